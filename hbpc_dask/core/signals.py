"""Making Ctrl-C and SIGTERM arrive where a run can clean up after them, in whichever thread it runs."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any


class CalledOff(Exception):
    """The thread that started this one has stopped, as by Ctrl-C."""


class Terminated(BaseException):
    """SIGTERM has arrived. It is no `SystemExit` yet, which the tracer would take for a function's call of exit()."""


class _ThisThread(threading.local):
    event: threading.Event | None = None
    """It is set when the thread's work is called off."""
    deliveries: tuple[Callable[[], None], ...] = ()
    """Each `held_back` block that the thread is in has one, the innermost first."""


_THIS_THREAD = _ThisThread()


@contextlib.contextmanager
def called_off_by(event: threading.Event) -> Iterator[None]:
    """Once it is set, this thread's runs raise `CalledOff`."""
    before, _THIS_THREAD.event = _THIS_THREAD.event, event
    try:
        yield
    finally:
        _THIS_THREAD.event = before


def check_called_off() -> None:
    if _THIS_THREAD.event and _THIS_THREAD.event.is_set():
        raise CalledOff


def stop_if_asked() -> None:
    """End a long wait if a signal has been held back, or this thread has been called off."""
    for deliver in _THIS_THREAD.deliveries:
        deliver()
    check_called_off()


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

    outer = _THIS_THREAD.deliveries
    try:
        _THIS_THREAD.deliveries = (deliver, *outer)
        for number in handlers:
            signal.signal(number, hold)
        yield deliver
    finally:
        _THIS_THREAD.deliveries = outer
        for number, handler in handlers.items():
            signal.signal(number, handler)
        deliver()


@contextlib.contextmanager
def terminating_by_exception() -> Iterator[None]:
    """Let SIGTERM unwind the run and leave it as `SystemExit`, unless the program has its own use for it."""
    if not _in_main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return

    def terminate(number: int, frame: Any) -> None:
        raise Terminated

    signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    except Terminated as terminated:
        ending = SystemExit(128 + signal.SIGTERM)
        vars(ending).update(vars(terminated))  # It has the run's notes and its finished part.
        raise ending from None
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
