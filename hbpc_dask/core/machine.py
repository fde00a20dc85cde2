"""Facts about the machine: the cores and the memory that this process may use, and what a thread got of them."""

from __future__ import annotations

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

if sys.platform != "win32":
    import resource


def cores() -> int:
    """Within the process's affinity and its container's CPU quota."""
    from dask.system import cpu_count

    return cpu_count()


def memory(root: Path = Path("/")) -> int:
    """The bytes that the machine, the process's limits and its control groups allow."""
    limits = [psutil.virtual_memory().total, *_cgroup_memory_limits(root)]
    if sys.platform != "win32":
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def _cgroup_memory_limits(root: Path) -> Iterator[int]:
    """Of the process's group and all above it. SLURM limits a nested one, where Dask's `memory_limit` does not look."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        innermost = PurePosixPath(group.lstrip("/"))
        for folder in (innermost, *innermost.parents):
            with contextlib.suppress(OSError, ValueError):  # A group without a limit says "max".
                yield int((root / "sys/fs/cgroup" / mount / folder / name).read_text())


class ThreadTimes(NamedTuple):
    """Seconds that the calling thread has run."""

    total: float
    system: float
    """Of those, in the operating system. Only Linux tells."""


def thread_times() -> ThreadTimes:
    system = resource.getrusage(resource.RUSAGE_THREAD).ru_stime if sys.platform == "linux" else 0.0
    return ThreadTimes(time.thread_time(), system)


def seconds_queued(thread: int | None = None) -> float:
    """For which a thread, by default the calling one, was ready to run but had no core. Only Linux tells."""
    file = Path(f"/proc/self/task/{thread or threading.get_native_id()}/schedstat")
    try:
        return int(file.read_text().split()[1]) / 1e9
    except (OSError, ValueError, IndexError):
        return 0.0


class Split(NamedTuple):
    """How some work would divide among threads, as one thread has measured it."""

    seconds: float
    loops: int
    """The shared ones. The threads meet after each."""
    paths: dict[int, float]
    """The seconds on the critical path, for some numbers of threads."""

    def without(self, alone: float) -> Split:
        """So many seconds that no threads share."""
        return Split(self.seconds - alone, self.loops, {count: path - alone for count, path in self.paths.items()})
