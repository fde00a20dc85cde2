"""The threads of an ensemble take turns to call the user's functions, which may share arrays to work in."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterator


class _Thread(threading.local):
    has_turn = False


_TURN, _THIS = threading.Lock(), _Thread()


@contextlib.contextmanager
def in_turn() -> Iterator[None]:
    """It may be nested, as when a function itself solves an ensemble."""
    is_nested = _THIS.has_turn
    try:
        _take()
        yield
    finally:
        if not is_nested:
            _give_up()


def out_of_turn(call: Callable[[int, int], int], address: int, task: int) -> int:
    """Call machine code that calls none of the user's functions. Another thread may have its turn meanwhile."""
    if not _THIS.has_turn:
        return call(address, task)
    try:
        _give_up()
        return call(address, task)
    finally:
        _take()


def _take() -> None:
    _THIS.has_turn = _THIS.has_turn or _TURN.acquire()


def _give_up() -> None:
    if _THIS.has_turn:
        _THIS.has_turn = False
        _TURN.release()
