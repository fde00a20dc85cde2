"""``--vary NAME=VALUES``, and the grid that several make."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hbpc_dask.cli.values import Count, parse

MAX_MEMBERS = 10_000_000
Columns = dict[str, Sequence[Any]]


def varied(text: str, read: Callable[[str], Any]) -> list[Any]:
    """A list, or a range such as 0:1:11 or 1e-3:1:7:log. `read` gives a value its parameter's type."""
    if ":" in text:
        return [read(repr(value)) for value in _range(text).tolist()]
    if ";" in text and "," in text:
        raise ValueError(f"the commas in {text!r} are ambiguous. Write numbers as 0.5, and separate them by commas")
    entries = [entry.strip() for entry in re.split("[,;]", text[1:-1] if text[0] + text[-1] == "[]" else text)]
    if any(re.fullmatch(r"0\d+", entry) for entry in entries[1:]):
        raise ValueError(f"the commas in {text!r} are ambiguous. Write numbers as 0.05 or 1000")
    if not any(entries):
        raise ValueError("the list is empty")
    return [read(entry) for entry in entries if entry]


def _range(text: str) -> Any:
    parts = [part.strip() for part in text.split(":")]
    if len(parts) < 3 or [part.lower() for part in parts[3:]] not in ([], ["log"], ["lin"]):
        raise ValueError(f"{text!r} is no range. Write FIRST:LAST:COUNT, or FIRST:LAST:COUNT:log")
    first, last, count = parse(parts[0]), parse(parts[1]), Count(2).read(parts[2])
    if not all(type(end) in (int, float) and math.isfinite(end) for end in (first, last)):
        raise ValueError(f"the ends of {text!r} must be finite real numbers")
    _check_count(count)
    if parts[-1].lower() != "log":
        values = np.linspace(float(first), float(last), count)
    elif first and np.sign(first) == np.sign(last):
        values = np.geomspace(float(first), float(last), count)
    else:
        raise ValueError(f"the ends of the logarithmic range {text!r} must have one sign, and not be zero")
    return np.array([first, *(float(f"{value:.15g}") for value in values[1:-1]), last], float)  # 0.3, not 0.300…04


def _check_count(count: int) -> None:
    if count > MAX_MEMBERS:
        raise ValueError(f"a sweep has at most {MAX_MEMBERS:,} members, not {count:,}")


def grid(axes: Sequence[Columns]) -> Columns:
    """Every row of each axis with every row of the others. The last changes fastest."""
    lengths = [len(next(iter(axis.values()))) for axis in axes]
    _check_count(count := math.prod(lengths))
    rows = np.unravel_index(np.arange(count), lengths)
    return {
        name: [column[row] for row in mine]
        for axis, mine in zip(axes, rows, strict=True)
        for name, column in axis.items()
    }
