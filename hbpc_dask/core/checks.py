"""Checks of single arguments, with messages that name the argument."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def suggestion(word: object, known: Iterable[str]) -> str:
    """The end of a message about a misspelt name: the nearest right one, and all of them."""
    names = list(known)
    nearest = difflib.get_close_matches(str(word).lower(), names, n=1, cutoff=0.5)
    hint = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return f"{hint}Choose from {', '.join(names)}."


def choice(name: str, value: object, known: Iterable[str]) -> str:
    if not isinstance(value, str):
        raise TypeError(f"{name} must be one of {', '.join(known)}, not {value!r}")
    if value not in known:
        raise ValueError(f"{name}={value!r} is unknown. {suggestion(value, known)}")
    return value


def no_other_keywords(owner: str, given: Iterable[str], known: Iterable[str]) -> None:
    for word in given:
        raise TypeError(f"{owner} has no argument {word!r}. {suggestion(word, known)}")


def integer(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def real(name: str, value: object, *, infinite: bool = False) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, float | int | numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    number = float(value)
    if math.isnan(number) or (math.isinf(number) and not infinite):
        raise ValueError(f"{name} must be finite, not {number}")
    return number


def positive(name: str, value: object, *, zero: bool = False, infinite: bool = False) -> float:
    number = real(name, value, infinite=infinite)
    if number < 0 or (number == 0 and not zero):
        raise ValueError(f"{name} must be {'zero or ' if zero else ''}positive, not {value}")
    return number


def vector(name: str, value: object) -> Array:
    if (array := numbers_in(name, value)).ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, but has shape {array.shape}; flatten it first")
    return array


def numbers_in(name: str, value: object, *, complex_too: bool = False) -> Array:
    """A new, finite array of double precision, in C order. A single number has length 1."""
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufcO" or value is None:
            raise TypeError
        array = np.array(array, dtype=complex if array.dtype.kind == "c" else float, ndmin=1, order="C")
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or a sequence of numbers, not {value!r:.80}") from None
    if array.dtype.kind == "c" and not complex_too:
        raise TypeError(f"{name} must be real, not complex")
    if not np.isfinite(array).all():
        index = np.unravel_index(np.argmin(np.isfinite(array)), array.shape)
        raise ValueError(f"{name} must be finite, but {name}[{', '.join(map(str, index))}] is {array[index]}")
    return array
