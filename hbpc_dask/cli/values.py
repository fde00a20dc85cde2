"""Numbers and lists as people type them. Nothing that is typed is ever run as code."""

from __future__ import annotations

import ast
import cmath
import math
import operator
import re
import unicodedata
from collections.abc import Callable
from typing import Any

import click

_WORDS = {"pi": math.pi, "π": math.pi, "inf": math.inf, "true": True, "false": False, "none": None}
_SIGNS = str.maketrans({"−": "-", "–": "-", "×": "*", "⁄": "/", "^": "**"})
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: lambda base, exponent: (base * 1.0) ** exponent,  # With integers, 9^9^9 would take hours.
}
_SUPERSCRIPT = re.compile("[⁺⁻]?[⁰¹²³⁴-⁹]+")
_MIXED_FRACTION = re.compile(r"\d[¼-¾⅐-⅞]")
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])d(?=[+-]?\d)")
_LEADING_ZEROS = re.compile(r"(?<![\w.])0+(?=\d)")
_IMAGINARY_UNIT = re.compile(r"(?<=[\d.])i\b")


def parse(text: str) -> Any:
    """A number, a truth value, None, or a list of them in brackets. Anything else is a ValueError."""
    source = _as_python(text)
    if "," in source and not source.startswith(("[", "(")):
        raise ValueError(f"the comma in {text!r} is ambiguous. Write numbers as 0.5 or 1000, and lists as [1, 2]")
    try:
        return _evaluate(ast.parse(source, mode="eval").body)
    except ArithmeticError:
        raise ValueError(f"{text!r} is not finite") from None
    except (KeyError, RecursionError, SyntaxError, TypeError, ValueError):
        raise ValueError(f"{text!r} is not a number, such as 0.5, 1e-3, 1/3 or 2*pi") from None


def _as_python(text: str) -> str:
    # Normalising alone would turn 10³ into 103, and 1½ into 11/2.
    if _MIXED_FRACTION.search(text):
        raise ValueError(f"{text!r} is a mixed fraction. Write it with a decimal point")
    source = unicodedata.normalize("NFKC", _SUPERSCRIPT.sub(r"^\g<0>", text))
    source = source.translate(_SIGNS).strip().lower()
    return _IMAGINARY_UNIT.sub("j", _LEADING_ZEROS.sub("", _FORTRAN_EXPONENT.sub("e", source)))


def _evaluate(node: ast.expr) -> Any:
    match node:
        case ast.Constant(int() | float() | complex() as number) if cmath.isfinite(number):
            return number
        case ast.Constant(float() | complex()):
            raise OverflowError
        case ast.Name(word):
            return _WORDS[word]
        case ast.List(entries):
            return [_evaluate(entry) for entry in entries]
        case ast.Tuple(entries):
            return tuple(_evaluate(entry) for entry in entries)
        case ast.UnaryOp(sign, operand):
            return _OPERATORS[type(sign)](_number(operand))
        case ast.BinOp(left, sign, right):
            return _OPERATORS[type(sign)](_number(left), _number(right))
    raise TypeError


def _number(node: ast.expr) -> Any:
    if not isinstance(value := _evaluate(node), int | float | complex):
        raise TypeError
    return value


def integer_if_whole(value: Any) -> Any:
    """1e5 as an integer; whatever is not a whole number stays as it is."""
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else value


class Numeric(click.ParamType):
    """An option that is read by `parse`, or is one of some `words`. The library checks its range."""

    name = "number"

    def __init__(self, *words: str) -> None:
        self.words = words

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if (word := value.strip().lower()) in self.words:
            return word
        try:
            return self.read(value)
        except ValueError as error:
            self.fail("".join([f"{error}.", *(f" {word!r} is allowed too." for word in self.words)]), param, ctx)

    def read(self, text: str) -> Any:
        if (value := parse(text)) is None:
            raise ValueError(f"{text!r} is not a number")
        return value


class Count(Numeric):
    """An option that is a whole number, `least` or more."""

    def __init__(self, least: int, *words: str) -> None:
        super().__init__(*words)
        self.least = least

    def read(self, text: str) -> int:
        if re.fullmatch(r"\s*[1-9]\d{0,2}\.000\s*", text):
            raise ValueError(f"the point in {text!r} is ambiguous. Write a thousand as 1000 or 1e3")
        value = None if text.strip().isalpha() else integer_if_whole(parse(text))
        if type(value) is not int or value < self.least:
            raise ValueError(f"{text!r} is not a whole number from {self.least} up")
        return value


class TwoNumbers(Numeric):
    """An option that is two numbers, with or without brackets."""

    def read(self, text: str) -> Any:
        entries = text.strip().strip("[]()").split(",")
        if len(entries) != 2:
            raise ValueError(f"{text!r} is not two numbers, such as 0.5,1/6")
        return tuple(map(parse, entries))


class Numbers(Numeric):
    """An option that is a list of numbers, with or without brackets."""

    def read(self, text: str) -> Any:
        text = text.strip()
        text = text[1:-1] if text[:1] + text[-1:] in ("[]", "()") else text
        if ";" in text and "," in text:
            raise ValueError(f"the commas in {text!r} are ambiguous. Write numbers as 0.5, and separate them by commas")
        separator = "[,;]" if re.search("[,;]", text) else r"(?<=[\w.)])\s+(?=[\w.(])"
        numbers = [parse(entry) for entry in re.split(separator, text) if entry.strip()]
        if not all(type(number) in (int, float) for number in numbers):
            raise ValueError(f"{text!r} is not a list of real numbers, such as 41,42.5")
        return numbers
