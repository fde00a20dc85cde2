"""The cost model: how long a run takes alone and in lanes. `solve` chooses its grain by it, and forecasts use it."""

from __future__ import annotations

import os
import time
from typing import NamedTuple

import numpy as np

from hbpc_dask._checks import Array
from hbpc_dask.pipeline.blocks import compute_block
from hbpc_dask.pipeline.job import Job
from hbpc_dask.pipeline.layout import even_layout
from hbpc_dask.pipeline.stepper import Stepper

EMBEDDED_START_SECONDS = 2.0
"""For as many workers as there are cores."""
OPENING_SECONDS, OPENING_SECONDS_A_LANE = 0.1, 0.02
MESSAGE_SECONDS, BYTES_A_SECOND = 5e-4, 1e9
ADAPTIVE_STEPS = 150
"""A guess, for a run that does not know its steps."""
GLANCE_SECONDS = 0.5


class Work(NamedTuple):
    """The seconds of one step."""

    levels: Array
    """Of each level's block, when one process computes them all."""
    repeated: float = 0.0
    """What every further lane does again for itself, such as factorising."""


class Costs(NamedTuple):
    first: Work
    later: Work
    """The mean of the other steps."""
    steps: int
    """With the rejected ones."""
    rejected: int
    busy: float
    """The share of the time for which blocks need a core. Some mostly wait, for a device or a service."""


def serial_seconds(costs: Costs) -> float:
    return float(costs.first.levels.sum() + (costs.steps - 1) * costs.later.levels.sum())


def lane_seconds(job: Job, costs: Costs, workers: int, *, embedded: bool) -> float:
    """The wall time in lanes. A given cluster has a core for each worker; an embedded one shares this machine's."""
    starts = [levels.start for levels in even_layout(job.coupling, job.k_max, workers)]
    lanes, later = len(starts), costs.later
    message = MESSAGE_SECONDS + 10 * job.method.order * job.size / BYTES_A_SECOND
    loads = np.add.reduceat(later.levels, starts) + later.repeated * np.sign(starts) + message * (lanes > 1)
    # Two levels on either side of a boundary take turns, and wait for a message each way.
    turns = [
        later.levels[k - 1 : k + 1].sum() + later.repeated + 2 * message for k in starts[1:] if job.source(k - 1) == k
    ]
    period = max(loads.max(), *turns, costs.busy * loads.sum() / cores() if embedded else 0.0)
    # The first step passes through the lanes one after another, and so does the step after a rejection.
    filling = costs.first.levels.sum() + (lanes - 1) * (costs.first.repeated + message)
    refilling = costs.rejected * max(loads.sum() - period, 0.0)
    start = OPENING_SECONDS + OPENING_SECONDS_A_LANE * lanes
    if embedded:
        start += EMBEDDED_START_SECONDS * max(1, lanes / cores())
    return float(start + filling + refilling + (costs.steps - 1) * period)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Stopwatch:
    def __init__(self) -> None:
        self._wall, self._cpu = time.perf_counter(), time.process_time()

    def seconds(self) -> float:
        return time.perf_counter() - self._wall

    def busy(self) -> float:
        return min((time.process_time() - self._cpu) / self.seconds(), 1.0)


def glance(job: Job) -> Costs:
    """Costs from a few blocks of the first step, which is all that a run can spare.

    Every block is taken to be as quick as the quickest: levels 0 and 1 pay for factorisations, and too low a guess
    errs towards doing without the cluster.
    """
    kernel, step, base, block = job.kernel(), Stepper(job.control).propose(), job.start().progress.y, None
    watch, quickest = Stopwatch(), np.inf
    for level in range(min(job.k_max, 3) + 1):
        block = compute_block(job, kernel, step, level, base, block)
        if block.points is None:
            break
        base, quickest = block.points[0], min(quickest, block.seconds)
        if level >= 2 and watch.seconds() > GLANCE_SECONDS:
            break
    work = Work(np.full(job.k_max + 1, min(quickest, watch.seconds())))
    return Costs(work, work, job.n_steps or ADAPTIVE_STEPS, 0, watch.busy())
