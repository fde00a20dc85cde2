"""Settings of a process that hold while it computes blocks, and are taken back when its last run is done."""

from __future__ import annotations

import contextlib
import ctypes
import os
import platform
import sys
import threading
from collections.abc import Callable, Iterator

SWITCH_INTERVAL = 1e-4
"""Python's 5 ms would be added to every message, as the transport waits for the GIL."""

MALLOC_THRESHOLDS = {"MALLOC_TRIM_THRESHOLD_": 1 << 28, "MALLOC_MMAP_THRESHOLD_": 1 << 25, "MALLOC_TOP_PAD_": 1 << 26}
"""With low ones, glibc hands each block's arrays back to the system, and faults their pages in again for the next."""
_MALLOPT_NUMBERS = {"MALLOC_TRIM_THRESHOLD_": -1, "MALLOC_TOP_PAD_": -2, "MALLOC_MMAP_THRESHOLD_": -3}
_MALLOC_DEFAULT = 1 << 17


class _Shared:
    """A context that threads and runs share: the first to come enters it, and the last to go leaves it."""

    def __init__(self, setting: Callable[[], Iterator[None]]) -> None:
        self._setting = contextlib.contextmanager(setting)
        self._lock, self._users, self._entered = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._entered.enter_context(self._setting())
            self._users += 1

    def __exit__(self, *raised: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._entered.close()


@_Shared
def quick_thread_switches() -> Iterator[None]:
    before = sys.getswitchinterval()
    sys.setswitchinterval(SWITCH_INTERVAL)
    yield
    sys.setswitchinterval(before)


@_Shared
def memory_kept() -> Iterator[None]:
    """Raise the thresholds if the environment has fixed them, as Dask's nanny does.

    Otherwise glibc raises them by itself, which a call of `mallopt` would end for good.
    """
    fixed = {name: int(value) for name in MALLOC_THRESHOLDS if (value := _environment_at_start(name)).isdigit()}
    if not fixed or platform.libc_ver()[0] != "glibc":
        yield
        return
    mallopt = ctypes.CDLL(None).mallopt
    before = {name: min(fixed.get(name, _MALLOC_DEFAULT), 2**31 - 1) for name in MALLOC_THRESHOLDS}
    for name, wanted in MALLOC_THRESHOLDS.items():
        mallopt(_MALLOPT_NUMBERS[name], max(wanted, before[name]))
    yield
    for name, threshold in before.items():
        mallopt(_MALLOPT_NUMBERS[name], threshold)


def bind_to_a_core(place: int, lanes: int) -> None:
    """Bind the calling thread, if its host has as many lanes as cores.

    With no core to spare, the system often wakes a lane on its neighbour's. With some, it knows best.
    """
    if sys.platform == "linux" and len(cpus := sorted(os.sched_getaffinity(0))) == lanes:
        with contextlib.suppress(OSError):
            os.sched_setaffinity(0, {cpus[place]})


def _environment_at_start(name: str) -> str:
    """glibc reads its settings once. A nanny also puts them into its own process's environment, to no effect there."""
    if name not in os.environ:
        return ""
    with contextlib.suppress(OSError), open("/proc/self/environ", "rb") as file:
        for entry in file.read().split(b"\0"):
            if entry.startswith(f"{name}=".encode()):
                return entry.partition(b"=")[2].decode(errors="replace")
    return ""
