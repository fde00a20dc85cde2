"""The cost model: how long a run takes alone and in lanes. `solve` chooses its grain by it, and forecasts use it."""

from __future__ import annotations

import contextlib
import math
import sys
import time
from typing import NamedTuple

import numpy as np

from hbpc_dask.cluster.balance import FIRST_LOOK_SECONDS, better_layout
from hbpc_dask.core.checks import Array
from hbpc_dask.core.machine import Split, cores, seconds_queued
from hbpc_dask.method.control import LONGEST_SPAN
from hbpc_dask.method.stages.protocol import Kernel
from hbpc_dask.output.request import Progress
from hbpc_dask.stepping.blocks import compute_block, computing
from hbpc_dask.stepping.job import Job
from hbpc_dask.stepping.layout import Layout, depth_of, even_layout, first_layout, passes_of, usual_costs
from hbpc_dask.stepping.route import KernelKind
from hbpc_dask.stepping.stepper import Stepper

EMBEDDED_START_SECONDS = 1.2
"""For as many workers as there are cores."""
OPENING_SECONDS, OPENING_SECONDS_A_LANE, OPENING_BYTES_A_SECOND = 0.015, 0.012, 1.5e8
"""The bytes are those of the restart state. All were measured on stock workers, like the next."""
MESSAGE_SECONDS, PICKLED_MESSAGE_SECONDS, BYTES_A_SECOND = 5e-7, 1.5e-4, 5e9
"""Through shared memory: between compiled lanes, and between those that Python steps."""
DRAG = 0.2
"""Lanes that compute slow each other through shared caches, and all wait when one is held up. Fitted on two cores."""
FEW_ADAPTIVE_STEPS = 30
"""A run that has seen none of its steps is taken to have so many. It looks again once it has."""
STEADY_REACH, MOST_POWER = 10, 0.99
"""Steps keep their pace up to the first multiple of the time so far. They grow no faster than the time. Chosen."""
QUICK_TIMING_SECONDS = 0.5
USUAL_ITERATIONS = 1.5
"""A stage takes so many, in a run that is under way."""
THREAD_COUNTS = (1, 2, 3, 4, 6, 9, 12, 18, 36, 72)
MEETING_SECONDS = 0.8e-6
"""What two threads lose on a shared loop, as measured. It is taken to grow with the logarithm of their number."""
THREAD_DRAG = 0.1
"""Threads slow each other through the caches and the memory. Measured on two cores, and assumed for any more."""
USUAL_SERIAL_SHARE, LARGE_SERIAL_SHARE, LOOP_SECONDS_AN_UNKNOWN = 0.03, 0.7, 1.2e-9
"""The large share is that of callbacks, and of banded factors."""


class Costs(NamedTuple):
    """The times are those of one thread."""

    serial: float
    """The whole run takes so many seconds in one process."""
    first: Array
    later: Array
    """Each level's block takes so many seconds in a worker's lane: in the first step, and on average in the others."""
    steps: int
    """They include the rejected ones."""
    rejected: int
    busy: float
    """The share of the time for which blocks need a core. Some mostly wait, for a device or a service."""
    iteration: float = math.nan
    """The seconds of one Newton iteration, with its share of the rest."""
    split: Split | None = None
    timing: float = 0.0
    """A run that times its blocks loses so many seconds by it."""


def guessed_costs(job: Job, block_seconds: float, busy: float = 1.0) -> Costs:
    """Return the costs if the levels differ as they usually do, and one process saves its usual share of them."""
    levels, steps = block_seconds * usual_costs(job), job.n_steps or FEW_ADAPTIVE_STEPS
    return Costs(float(levels.sum()) * (1 + job.share_in_one_process * (steps - 1)), levels, levels, steps, 0, busy)


def tries_left(job: Job, earlier: Progress, now: Progress) -> int:
    """Adaptive steps are taken to keep the pace that they have had since `earlier`.

    On a span far longer than the part that is done, they go on growing with the same power of the time as so far.
    """
    if now.over or job.n_steps is not None:
        return 0 if now.over else max((job.n_steps or 0) - now.n_steps, 1)
    before, done, span = (abs(t - job.problem.t_span[0]) for t in (earlier.t, now.t, job.problem.t_span[1]))
    if not done > before:
        return FEW_ADAPTIVE_STEPS
    h, power = (done - before) / (now.tries - earlier.tries), MOST_POWER
    if before and now.tries >= FEW_ADAPTIVE_STEPS:  # Fewer say nothing of the growth.
        power = min(max(math.log(h * earlier.tries / before) / math.log(done / before), 0.0), MOST_POWER)
    horizon, span = min(STEADY_REACH * done, span), min(span, LONGEST_SPAN * done)
    beyond = horizon / h * ((span / horizon) ** (1 - power) - 1) / (1 - power)
    return math.ceil((horizon - done) / h + beyond)


def thread_speed(job: Job, split: Split | None, threads: int) -> float:
    """Return the speed-up over one thread. Without a measured `split`, that of a usual PDE of this size is taken."""
    if job.is_unrolled and not job.adaptive:  # Its threads are lanes.
        return max(_speed_in_slots(job, even_layout(job.coupling, job.k_max, threads)) / (1 + DRAG), 1.0)
    threads = min(threads, job.useful_threads)
    if threads == 1:
        return 1.0
    if split is None:
        alone = LARGE_SERIAL_SHARE if job.route.calls_python or job.route.is_banded else USUAL_SERIAL_SHARE
        loops = round((1 - alone) / (LOOP_SECONDS_AN_UNKNOWN * job.size))
        split = Split(1.0, loops, {count: alone + (1 - alone) / count for count in THREAD_COUNTS})
    counts = sorted(split.paths, reverse=True)
    path = np.interp(1 / threads, [1 / count for count in counts], [split.paths[count] for count in counts])
    return float(split.seconds / ((1 + THREAD_DRAG) * path + split.loops * MEETING_SECONDS * math.log2(threads)))


def _speed_in_slots(job: Job, layout: Layout) -> float:
    """That of a small system's busiest lane, over that of one process. A pack takes as long however full it is."""
    whole = passes_of(job, range(job.k_max + 1), max(job.coupling.levels_per_worker(job.k_max), 2))
    return whole / max(passes_of(job, levels, depth_of(job, levels)) for levels in layout)


def lane_seconds(job: Job, costs: Costs, workers: int, *, embedded: bool, threads: int = 1) -> float:
    """The wall time in lanes. A given cluster has a core for each thread; an embedded one shares this machine's."""
    speed = 1.0 if job.is_unrolled else thread_speed(job, costs.split, threads)
    costs = costs._replace(first=costs.first / speed, later=costs.later / speed)
    layout = first_layout(job, workers)
    lanes, (period, all_lanes) = len(layout), _step_seconds(job, costs, layout, embedded)
    # The first step passes through the lanes one after another, and so does the step after a rejection. Each lane
    # factorises for itself, which is what makes a block of the first step dearer than later ones.
    factorising = max((costs.first - costs.later).max(), 0.0)
    filling = costs.first.sum() + (lanes - 1) * (factorising + _message_seconds(job))
    refilling = costs.rejected * max(all_lanes - period, 0.0)
    opening = OPENING_SECONDS + OPENING_SECONDS_A_LANE * lanes + job.restart_bytes / OPENING_BYTES_A_SECOND
    start = EMBEDDED_START_SECONDS * max(1, lanes / cores()) if embedded else 0.0
    running = (costs.steps - 1) * period
    unmoved = 2 * FIRST_LOOK_SECONDS
    if running > unmoved and not job.is_unrolled and (better := better_layout(job.coupling, layout, costs.later)):
        share = _step_seconds(job, costs, better, embedded)[0] / period
        running = unmoved + opening + filling + share * (running - unmoved)
    return float(start + opening + filling + refilling + running)


def _message_seconds(job: Job) -> float:
    """The mean of the stages and the base."""
    rows = (3 if job.condenses else 5) * (job.method.order // 2 - 1) + 3
    is_compiled = job.route.kernel in (KernelKind.SLOTS, KernelKind.ROWS)
    return (MESSAGE_SECONDS if is_compiled else PICKLED_MESSAGE_SECONDS) + 4 * rows * job.size / BYTES_A_SECOND


def _step_seconds(job: Job, costs: Costs, layout: Layout, embedded: bool) -> tuple[float, float]:
    """The time from one step to the next in a full pipeline, and that of one step through all lanes."""
    starts, several = [levels.start for levels in layout], len(layout) > 1
    levels, message = (1 + DRAG * costs.busy * several) * costs.later, _message_seconds(job) * several
    loads = np.add.reduceat(levels, starts) + message
    if job.is_unrolled:
        loads[:] = levels.sum() / _speed_in_slots(job, layout) + 2 * message
    # Two levels on either side of a boundary take turns, and wait for a message each way.
    turns = [levels[k - 1 : k + 1].sum() + 2 * message for k in starts[1:] if job.source(k - 1) == k]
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


def splitting(job: Job, kernel: Kernel) -> contextlib.AbstractContextManager[list[Split]]:
    """Return a context whose list gets the `Split` of what the kernel does in it, if threads can share that."""
    can_measure = job.useful_threads > 1 and sys.platform != "win32"
    return kernel.measuring(THREAD_COUNTS) if can_measure else contextlib.nullcontext([])


def quick_timing(job: Job) -> Costs:
    """Costs from a few blocks of the first step, which is all that a run can spare.

    These blocks pay for factorisations and for poor guesses. So later ones are taken to need few Newton iterations, as
    quick as the quickest here: too low a guess errs towards doing without the cluster.
    """
    started = time.perf_counter()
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
    costs = guessed_costs(job, min(quickest, usual, watch.seconds()), watch.busy())
    split, timing = splits[0] if splits else None, time.perf_counter() - started
    return costs._replace(iteration=job.share_in_one_process * iteration, split=split, timing=timing)
