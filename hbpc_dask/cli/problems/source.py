"""The text of a Python file, however an editor saved it."""

from __future__ import annotations

import codecs
import io
import tokenize

# The mark of UTF-32 starts with that of UTF-16, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def decode(data: bytes, path: str) -> str:
    """`data` as text with plain line ends. A code page that the file does not declare is never guessed."""
    encoding = _encoding(data, path)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path}, line {line}: the byte {error.object[error.start]:#x} is not valid {error.encoding}. "
            "Save the file as UTF-8, or name its encoding in the first line, as in '# coding: cp1252'."
        ) from None
    if "\0" in text:
        raise ValueError(f"{path} is not a Python file in a known encoding. Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def unicode_encoding(data: bytes) -> str | None:
    """That which its first bytes show."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    if data[:2].count(0) == 1:  # Source starts with ASCII, which UTF-16 pads with a zero.
        return "utf-16-le" if data[0] else "utf-16-be"
    return None


def _encoding(data: bytes, path: str) -> str:
    if encoding := unicode_encoding(data):
        return encoding
    head = b"\n".join(data.splitlines()[:2]).decode("ascii", "ignore").encode()
    try:
        return tokenize.detect_encoding(io.BytesIO(head).readline)[0]
    except SyntaxError as error:
        raise ValueError(f"{path}: {error.msg}") from None
