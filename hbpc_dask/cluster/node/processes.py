"""Child processes that are bound to CPUs, and that end when this one does."""

from __future__ import annotations

import contextlib
import ctypes
import os
import signal
import subprocess
import sys
import time
from collections.abc import Collection, Sequence
from typing import Any

GRACE_SECONDS = 5
_HANG_UP = getattr(signal, "SIGHUP", None)
"""Windows has none."""
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, *filter(None, [_HANG_UP]))
_PR_SET_PDEATHSIG = 1


class Stopped(BaseException):
    """One of `STOP_SIGNALS` came; the argument is its number."""


class Children(contextlib.ExitStack):
    """On leaving, ends its processes in reverse order, with all that they started."""

    def __enter__(self) -> Children:
        if not hasattr(os, "killpg"):
            raise OSError("hbpc node needs process groups, which Windows lacks. Use --workers, or Dask's LocalCluster.")
        for number in STOP_SIGNALS:
            if number != _HANG_UP or signal.getsignal(number) != signal.SIG_IGN:  # Respect nohup.
                signal.signal(number, _raise_stopped)
        return self

    def __exit__(self, *raised: Any) -> Any:
        _ignore_stop_signals()
        return super().__exit__(*raised)

    def start(
        self, command: Sequence[str], cpus: Collection[int], *, grace: float = 0, **options: Any
    ) -> subprocess.Popen:
        """`grace` is how long it gets to end by itself after an interrupt."""
        prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None

        def prepare() -> None:
            if prctl:
                os.sched_setaffinity(0, cpus)  # Before it starts, so that its memory is near its core.
                prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)  # Even if this process gets no time to clean up.

        process = subprocess.Popen(command, preexec_fn=prepare, start_new_session=True, **options)
        self.callback(_end, process, grace)
        return process


def _raise_stopped(number: int, frame: object) -> None:
    _ignore_stop_signals()
    raise Stopped(number)


def _ignore_stop_signals() -> None:
    """A second Ctrl-C must not cut the cleaning short."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def _end(process: subprocess.Popen, grace: float) -> None:
    if process.returncode is not None and not grace:
        return  # It may have ended long ago, and its number be another's by now.
    with contextlib.suppress(ProcessLookupError, PermissionError):
        if grace:
            os.killpg(process.pid, signal.SIGINT)
            deadline = time.monotonic() + grace
            while process.poll() is None and time.monotonic() < deadline:
                time.sleep(0.02)
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()
