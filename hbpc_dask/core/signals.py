"""Making Ctrl-C and SIGTERM arrive where a run can clean up after them."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def held_back() -> Iterator[Callable[[], None]]:
    """Delay both until the block ends or calls what this yields. A second one is not delayed.

    An exception at any odd moment could leave a lock held, or a process or task that nobody knows of.
    """
    numbers = (signal.SIGINT, signal.SIGTERM) if _in_main_thread() else ()
    handlers = {int(number): handler for number in numbers if callable(handler := signal.getsignal(number))}
    arrived: list[int] = []

    def deliver() -> None:
        while arrived:
            number = arrived.pop()
            handlers[number](number, None)

    def hold(number: int, frame: Any) -> None:
        if number in arrived:
            deliver()
        else:
            arrived.append(number)

    try:
        for number in handlers:
            signal.signal(number, hold)
        yield deliver
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        deliver()


@contextlib.contextmanager
def terminating_by_exception() -> Iterator[None]:
    """Let SIGTERM unwind the run, unless the program has its own use for it."""
    if not _in_main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return

    def terminate(number: int, frame: Any) -> None:
        raise SystemExit(128 + number)

    signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
