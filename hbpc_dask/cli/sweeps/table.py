"""A table of parameters from a CSV file, as people save it. What could be read in two ways is refused."""

from __future__ import annotations

import csv
import functools
import io
import itertools
import re
from collections.abc import Callable, Collection, Iterator
from typing import Any

from hbpc_dask.cli.problems.source import unicode_encoding
from hbpc_dask.core import checks

MAX_BYTES = 1 << 27
SEPARATORS = ";\t,| "
TITLE_LINES = 100

_Row = tuple[int, list[str]]
"""A line's number and its cells."""
_SPACES = "' \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_SHEET_ERROR = re.compile(r"#(N/A|NV|[A-ZÀ-Ý/0]+[!?])")
_DATE = re.compile(r"\d{1,4}([-/])\d{1,2}\1\d{1,4}")
_NUMBER = {
    mark: re.compile(rf"[-+−]?(?:\d*|[1-9]\d{{0,2}}(?:[{other}{_SPACES}]\d{{3}})+)(?:[{mark}]\d*)?(?:[eEdD][-+−]?\d+)?")
    for mark, other in (".,", ",.")
}


def read_table(path: str, names: Collection[str], read: Callable[[str, str], Any]) -> dict[str, list[Any]]:
    """Its header holds some of `names`. `read` gives a parameter's value from its name and text."""
    try:
        text = _text(path)
        text = _with_header(text, names)
        separator, header, rows = _split(text, names)
        mark = _decimal_mark([(line, cell) for line, cells in rows for cell in cells], separator)
        columns: dict[str, list[Any]] = {name: [] for name in header}
        for line, cells in rows:
            for name, cell in zip(header, cells, strict=True):
                try:
                    columns[name].append(_value(functools.partial(read, name), cell, mark))
                except ValueError as error:
                    raise ValueError(f"line {line}, {name}: {error}") from None
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None
    return columns


def _value(read: Callable[[str], Any], cell: str, mark: str) -> Any:
    if isinstance(value := read(_plain(cell, mark)), str):
        return read(cell)
    if _DATE.fullmatch(cell):
        raise ValueError(f"{cell} looks like a date, which a spreadsheet may have made of a number")
    if cell[0] + cell[-1] == "()" and _NUMBER[mark].fullmatch(cell[1:-1].strip()):
        raise ValueError(f"{cell} may be negative, as accounts write it. Write it with a sign, or without brackets")
    return value


def _text(path: str) -> str:
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"it cannot be read: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise ValueError(f"a table has at most {MAX_BYTES >> 20} MB")
    if data.startswith((b"PK\3\4", b"\xd0\xcf")):
        raise ValueError("it is a workbook. Save its sheet as CSV.")
    return data.decode(unicode_encoding(data) or "utf-8", "replace").rstrip("\x1a\0")


def _with_header(text: str, names: Collection[str]) -> str:
    """`numpy.savetxt` writes the header as a comment, just above the numbers."""
    found = re.search(r"^#(.*)\n(?=\s*[-+.\d])", text[:10_000], re.MULTILINE)
    if found and set(re.split(f"[{SEPARATORS}]+", found[1].strip())) <= set(names):
        above = text[: found.start()].splitlines()
        if all(line.startswith("#") or not line.strip() for line in above):
            return text[: found.start()] + text[found.start() + 1 :]
    return text


def _rows(text: str, separator: str) -> Iterator[_Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip().lstrip("\ufeff") for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells and (not cells[0].startswith("#") or _SHEET_ERROR.fullmatch(cells[0])):
            yield reader.line_num, cells


def _split(text: str, names: Collection[str]) -> tuple[str, list[str], list[_Row]]:
    """The header is the first line that names the most parameters. A first column without a name is an index."""
    known = {name.lower(): name for name in names} | {name: name for name in names}
    head, best = "".join(text.splitlines(keepends=True)[:TITLE_LINES]), (0, 0, ";", [""])
    for separator in SEPARATORS:
        for line, cells in _rows(head, separator):
            named = [known.get(cell) or known.get(cell.lower(), cell) for cell in cells]
            found = sum(name in names for name in named)
            is_whole = found == len(named) - (not named[0])
            if (score := found + is_whole * 1000) > best[0] and (is_whole or separator != " "):
                best = score, line, separator, named
    score, first, separator, header = best
    if not score:
        raise ValueError(f"no line names the problem's parameters, which are {', '.join(names) or 'none'}")
    skip = int(not header[0])
    for k, name in enumerate(header := header[skip:]):
        if name not in names:
            raise ValueError(f"line {first}: there is no parameter {name!r}. {checks.suggestion(name, names)}")
        if name in header[:k]:
            raise ValueError(f"line {first}: {name} has two columns")
    rows = [(line, cells[skip:]) for line, cells in _rows(text, separator) if line > first and cells[skip:] != header]
    for line, cells in rows:
        if len(cells) > len(header):
            hint = "Decimal commas need another separator, such as a semicolon."
            raise ValueError(f"line {line} has {len(cells)} values, but the header names {len(header)}. {hint}")
        if empty := [name for name, cell in itertools.zip_longest(header, cells) if not cell]:
            raise ValueError(f"line {line} has no value for {empty[0]}")
    if not rows:
        raise ValueError("it has no row below its header")
    return separator, header, rows


def _decimal_mark(cells: list[tuple[int, str]], separator: str) -> str:
    shown: dict[str, str] = {}
    for line, cell in cells:
        marks = "".join(mark for mark, number in _NUMBER.items() if number.fullmatch(cell))
        if len(marks) == 1 or (
            marks and ("," in cell or ("." in cell and separator == ";" and "e" not in cell.lower()))
        ):
            shown.setdefault(marks, f"{cell!r} in line {line}")
    if "." in shown and "," in shown:
        raise ValueError(f"it has both decimal points, as {shown['.']}, and decimal commas, as {shown[',']}")
    if shown.keys() == {".,"}:
        raise ValueError(
            f"{shown['.,']} is ambiguous: its mark may separate decimals or thousands. "
            "Write no separator of thousands, or another number of decimals."
        )
    return "," if "," in shown else "."


def _plain(cell: str, mark: str) -> str:
    if "\N{REPLACEMENT CHARACTER}" in cell:
        raise ValueError(f"{cell!r} is not in a known encoding. Save the file as UTF-8.")
    if _SHEET_ERROR.fullmatch(cell):
        raise ValueError(f"{cell} is a spreadsheet's error")
    if not _NUMBER[mark].fullmatch(cell):
        return cell
    return re.sub(f"[{',' if mark == '.' else '.'}{_SPACES}]", "", cell).replace(",", ".")
