"""The cost model: how long a run takes alone and in lanes. `solve` chooses its grain by it, and forecasts use it."""

from __future__ import annotations

import math
import time
from typing import NamedTuple

import numpy as np

from hbpc_dask.cluster.balance import FIRST_LOOK_SECONDS, better_layout
from hbpc_dask.core.checks import Array
from hbpc_dask.core.machine import Split, cores, seconds_queued
from hbpc_dask.planning.threads import splitting, thread_speed
from hbpc_dask.stepping.blocks import compute_block, computing
from hbpc_dask.stepping.job import Job
from hbpc_dask.stepping.layout import Layout, even_layout
from hbpc_dask.stepping.stepper import Stepper

EMBEDDED_START_SECONDS = 1.2
"""For as many workers as there are cores."""
OPENING_SECONDS, OPENING_SECONDS_A_LANE = 0.1, 0.02
MESSAGE_SECONDS, BYTES_A_SECOND = 2.5e-4, 3e8
DRAG = 0.2
"""Lanes that compute slow each other through shared caches, and all wait when one is held up. Fitted on two cores."""
ADAPTIVE_STEPS = 150
"""A guess, for a run that does not know its steps."""
QUICK_TIMING_SECONDS = 0.5
BLOCK_SECONDS_AN_UNKNOWN = 1.5e-7
"""Of a usual PDE."""
USUAL_ITERATIONS = 1.5
"""For each stage, in a run that is under way."""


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
    iteration: float = math.nan
    """The seconds of one Newton iteration, with its share of the rest."""
    serial_share: float = 1.0
    """`Job.share_in_one_process`"""
    split: Split | None = None
    """The other times are those of one thread."""


def serial_seconds(costs: Costs) -> float:
    """On one core."""
    return float(costs.first.levels.sum() + costs.serial_share * (costs.steps - 1) * costs.later.levels.sum())


def fused_seconds(job: Job, costs: Costs, threads: int) -> float:
    return serial_seconds(costs) / thread_speed(job, costs.split, threads)


def usual_costs(job: Job) -> Costs:
    """For a job that is too large to time."""
    work = Work(np.full(job.k_max + 1, BLOCK_SECONDS_AN_UNKNOWN * job.size))
    return Costs(work, work, job.n_steps or ADAPTIVE_STEPS, 0, 1.0, serial_share=job.share_in_one_process)


def lane_seconds(job: Job, costs: Costs, workers: int, *, embedded: bool, threads: int = 1) -> float:
    """The wall time in lanes. A given cluster has a core for each thread; an embedded one shares this machine's."""
    speed = thread_speed(job, costs.split, threads)
    first, later = (Work(work.levels / speed, work.repeated / speed) for work in (costs.first, costs.later))
    costs = costs._replace(first=first, later=later)
    layout = even_layout(job.coupling, job.k_max, workers)
    lanes, (period, all_lanes) = len(layout), _step_seconds(job, costs, layout, embedded)
    # The first step passes through the lanes one after another, and so does the step after a rejection.
    filling = costs.first.levels.sum() + (lanes - 1) * (costs.first.repeated + _message_seconds(job))
    refilling = costs.rejected * max(all_lanes - period, 0.0)
    opening = OPENING_SECONDS + OPENING_SECONDS_A_LANE * lanes
    start = EMBEDDED_START_SECONDS * max(1, lanes / cores()) if embedded else 0.0
    running = (costs.steps - 1) * period
    unmoved = 2 * FIRST_LOOK_SECONDS
    if running > unmoved and (better := better_layout(job.coupling, layout, costs.later.levels)):
        share = _step_seconds(job, costs, better, embedded)[0] / period
        running = unmoved + opening + filling + share * (running - unmoved)
    return float(start + opening + filling + refilling + running)


def _message_seconds(job: Job) -> float:
    """The mean of the stages and the base."""
    rows = (3 if job.condenses else 5) * (job.method.order // 2 - 1) + 3
    return MESSAGE_SECONDS + 4 * rows * job.size / BYTES_A_SECOND


def _step_seconds(job: Job, costs: Costs, layout: Layout, embedded: bool) -> tuple[float, float]:
    """The time from one step to the next in a full pipeline, and that of one step through all lanes."""
    starts, several = [levels.start for levels in layout], len(layout) > 1
    drag, message = 1 + DRAG * costs.busy * several, _message_seconds(job) * several
    levels, repeated = drag * costs.later.levels, drag * costs.later.repeated
    loads = np.add.reduceat(levels, starts) + repeated * np.sign(starts) + message
    # Two levels on either side of a boundary take turns, and wait for a message each way.
    turns = [levels[k - 1 : k + 1].sum() + repeated + 2 * message for k in starts[1:] if job.source(k - 1) == k]
    return max(loads.max(), *turns, costs.busy * loads.sum() / cores() if embedded else 0.0), loads.sum()


class Stopwatch:
    def __init__(self) -> None:
        self._wall, self._cpu, self._queued = time.perf_counter(), time.process_time(), seconds_queued()

    def seconds(self) -> float:
        return time.perf_counter() - self._wall

    def queued(self) -> float:
        """The share of the time in which this thread waited for a core."""
        return (seconds_queued() - self._queued) / self.seconds()

    def busy(self) -> float:
        """The share in which it had a core or wanted one. A large share counts as all: the rest may be hidden waits."""
        share = (time.process_time() - self._cpu) / self.seconds() + self.queued()
        return share if share < 0.4 else 1.0


def quick_timing(job: Job) -> Costs:
    """Costs from a few blocks of the first step, which is all that a run can spare.

    These blocks pay for factorisations and for poor guesses. So later ones are taken to need few Newton iterations, as
    quick as the quickest here: too low a guess errs towards doing without the cluster.
    """
    kernel, step = job.kernel_without_threads(), Stepper(job.control).propose(job.breakpoints)
    base, block = job.start().ends[0], None
    quickest, iteration = math.inf, math.inf
    with splitting(job, kernel) as splits:
        watch = Stopwatch()
        for level in range(min(job.k_max, 3) + 1):
            with computing(job):
                block = compute_block(job, kernel, step, level, base, block)
            if block.points is None:
                break
            base, quickest = block.points[0], min(quickest, block.seconds)
            iteration = min(iteration, block.seconds / max(block.iterations, 1))
            if level >= 2 and watch.seconds() > QUICK_TIMING_SECONDS:
                break
    usual = iteration * USUAL_ITERATIONS * (job.method.order // 2 - 1)
    work, share = Work(np.full(job.k_max + 1, min(quickest, usual, watch.seconds()))), job.share_in_one_process
    return Costs(work, work, job.n_steps or ADAPTIVE_STEPS, 0, watch.busy(), share * iteration, share, *splits)
