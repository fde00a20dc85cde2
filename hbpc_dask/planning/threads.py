"""How much faster threads make a block."""

from __future__ import annotations

import contextlib
import math
import sys
from collections.abc import Iterator

import numpy as np

from hbpc_dask.core.machine import Split
from hbpc_dask.method.stages.protocol import Kernel
from hbpc_dask.stepping.job import Job

COUNTS = (1, 2, 3, 4, 6, 9, 12, 18, 36, 72)
MEETING_SECONDS = 0.8e-6
"""What two threads lose on a shared loop, as measured. It is taken to grow with the logarithm of their number."""
THREAD_DRAG = 0.1
"""Threads slow each other through the caches and the memory. Measured on two cores, and assumed for any more."""
USUAL_SERIAL_SHARE, SERIAL_SHARE_WITH_CALLBACKS, LOOP_SECONDS_AN_UNKNOWN = 0.03, 0.6, 1.2e-9


def thread_speed(job: Job, split: Split | None, threads: int) -> float:
    """Against one thread. Without a measured `split`, that of a usual PDE of this size is taken."""
    threads = min(threads, job.useful_threads)
    if threads == 1:
        return 1.0
    split = split or _usual_split(job)
    counts = sorted(split.paths, reverse=True)
    path = np.interp(1 / threads, [1 / count for count in counts], [split.paths[count] for count in counts])
    return float(split.seconds / ((1 + THREAD_DRAG) * path + split.loops * MEETING_SECONDS * math.log2(threads)))


def _usual_split(job: Job) -> Split:
    alone = SERIAL_SHARE_WITH_CALLBACKS if job.route.calls_python else USUAL_SERIAL_SHARE
    loops = round((1 - alone) / (LOOP_SECONDS_AN_UNKNOWN * job.size))
    return Split(1.0, loops, {count: alone + (1 - alone) / count for count in COUNTS})


@contextlib.contextmanager
def splitting(job: Job, kernel: Kernel) -> Iterator[list[Split]]:
    """Yields a list that gets the `Split` of what the kernel does in this block, if threads can share that."""
    can_measure = job.useful_threads > 1 and sys.platform != "win32"
    with kernel.measuring(COUNTS) if can_measure else contextlib.nullcontext([]) as found:
        yield found
