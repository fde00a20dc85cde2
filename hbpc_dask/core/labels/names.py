"""The names along the first axis of a state."""

from __future__ import annotations

import collections
from collections.abc import Iterable
from typing import Any


def checked_names(names: Any, shape: tuple[int, ...]) -> tuple[str, ...] | None:
    if names is None:
        return None
    is_ordered = isinstance(names, Iterable) and not isinstance(names, str | set | frozenset)
    given = tuple(names) if is_ordered else ()
    if not is_ordered or not all(isinstance(name, str) for name in given):
        raise TypeError(f"names must be a list of strings, such as ['u', 'v'], not {names!r:.80}")
    if len(given) != shape[0]:
        hint = " For a single field, give y0 a first axis of length 1, as in y0[None]." * (len(given) == 1)
        raise ValueError(f"names has {len(given)} entries, but labels the first axis of y0, of shape {shape}.{hint}")
    if twice := [name for name, count in collections.Counter(given).items() if count > 1]:
        raise ValueError(f"names has {twice[0]!r} twice")
    if "t" in given or "" in given:
        raise ValueError("names must not have an empty string, nor 't', which stands for the time")
    return tuple(map(str, given))
