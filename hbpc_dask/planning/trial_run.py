"""Timing a run without making it: its first steps, and a few steps at later times."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import psutil

from hbpc_dask.core.checks import Array
from hbpc_dask.core.machine import Split
from hbpc_dask.core.problem import Problem
from hbpc_dask.core.thread_warnings import filtered_here
from hbpc_dask.method.options import HBPC
from hbpc_dask.output.request import Request
from hbpc_dask.planning.costs import ADAPTIVE_STEPS, Costs, Stopwatch, Work
from hbpc_dask.planning.threads import splitting
from hbpc_dask.stepping.job import Job
from hbpc_dask.stepping.lane import Lane, NoNeighbours, whole_lane

MOST_LEVELS, TOP_LEVELS = 16, 4
"""A method with more levels is timed with this many. Those left out, below the top ones, all cost about the same."""
PLACES = (0.08, 0.25, 0.55, 0.85)
"""Where in the span later steps are timed. They lean to the start, where an initial layer makes steps expensive."""
START_SHARE, COARSE_SHARE = 0.25, 0.4
"""Of the time allowed. The later steps get the rest."""
SETTLING_STEPS = 2
"""After a cold start, these pay for factorisations and for poor guesses."""
COARSE_METHOD, COARSE_RTOL = HBPC(order=4, k_max=2), 1e-3
NO_OUTPUT = Request(t_eval=np.zeros(0))

MakeJob = Callable[[Problem, HBPC, Request, int | None, dict[str, float]], Job]
"""A job for the same backend, with so many steps or else with these tolerances."""


class TrialRun(NamedTuple):
    costs: Costs
    timed_steps: int
    reached: float
    """The latest t at which a step was timed."""
    finished: bool
    """Whether all steps were."""
    memory: int
    """The bytes that this process held while it computed."""
    disturbance: float
    """The share of the time in which it waited for a core, or of the machine that others used, if that is more."""


class _Stretch(NamedTuple):
    """Neighbouring steps that were timed together."""

    start: float
    steps: int
    seconds: Array
    """For each level, and for one step."""


def trial_run(job: Job, seconds: float, make_job: MakeJob | None = None) -> TrialRun:
    """Time `job` for about `seconds`, but for two steps at least. With `make_job`, later steps are timed too."""
    watch, others, short = Stopwatch(), _OtherPrograms(), dataclasses.replace(_shortened(job), cores=1, threads=None)
    looks_ahead = not job.is_unrolled and not job.adaptive
    run = _Run(short)
    stretches = [run.timed(0, 1)]
    until = watch.seconds() + seconds * (START_SHARE if looks_ahead else 1)
    while not run.progress.over and (len(stretches) < 2 or watch.seconds() < until):
        done = sum(stretch.steps for stretch in stretches)
        stretches.append(run.timed(done, 1 + done // 4, max(until - watch.seconds(), 1e-3)))
    progress, busy, memory = run.progress, watch.busy(), psutil.Process().memory_info().rss
    splits = [] if progress.over else run.split()
    del run  # With its factors.
    if failure := progress.failure:
        raise failure.error or RuntimeError(f"This run would fail. {failure}")
    steps, rejected, reached = progress.n_steps + progress.n_rejected, progress.n_rejected, progress.t
    if not progress.finished:
        steps = job.n_steps or max(ADAPTIVE_STEPS, 2 * steps)
        rejected = rejected * steps // (progress.n_steps + rejected)
        for t, stretch in _later_stretches(short, reached, seconds, make_job) if looks_ahead and make_job else ():
            stretches.append(stretch)
            reached = t
    first, later = stretches[0].seconds, _mean(stretches[1:] or stretches, steps)
    works = _work(first, short, job), _work(later, short, job)
    costs = Costs(*works, steps, rejected, busy, math.nan, job.share_in_one_process, *splits)
    timed, disturbance = sum(stretch.steps for stretch in stretches), max(watch.queued(), others.load())
    return TrialRun(costs, timed, reached, progress.finished, memory, disturbance)


class _OtherPrograms:
    def __init__(self) -> None:
        self._before = self._seconds()

    def _seconds(self) -> Array:
        """Summed over the machine's cores: in all, idle, and this process's."""
        times = psutil.cpu_times()
        return np.array([sum(times), times.idle + getattr(times, "iowait", 0.0), time.process_time()])

    def load(self) -> float:
        """Their share of the machine so far. The system counts in ticks, so a brief time says nothing."""
        total, idle, own = self._seconds() - self._before
        return float((total - idle - own) / total) if total > 0.2 * (psutil.cpu_count() or 1) else 0.0


def _shortened(job: Job) -> Job:
    if job.is_unrolled or job.method.k_max == "auto" or job.k_max < MOST_LEVELS:
        return job
    return dataclasses.replace(job, method=dataclasses.replace(job.method, k_max=MOST_LEVELS - 1))


def _boundary(job: Job) -> int | None:
    """The level at which the trial run changes to a second kernel, to see what a lane of its own costs."""
    return (
        (job.k_max + 1) // 2
        if not job.is_unrolled and job.coupling.useful_workers(job.k_max) > 1 and job.k_max > 2
        else None
    )


class _TwoKernels:
    verified = ""

    def __init__(self, lower: Any, upper: Any, boundary: int) -> None:
        self._lower, self._upper, self._boundary = lower, upper, boundary

    def __getattr__(self, name: str) -> Any:
        return getattr(self._upper, name)

    def work_in_place(self) -> None:
        self._lower.work_in_place()
        self._upper.work_in_place()

    def block(self, level: int, *inputs: Any) -> Any:
        kernel = self._lower if level < self._boundary else self._upper
        kernel.verified = self.verified
        result = kernel.block(level, *inputs)
        self.verified = kernel.verified
        return result


class _TrialJob(Job):
    def kernel(self) -> Any:
        boundary = _boundary(self)
        return _TwoKernels(super().kernel(), super().kernel(), boundary) if boundary else super().kernel()


class _Run:
    def __init__(self, job: Job) -> None:
        self._job = job = _TrialJob(*(getattr(job, field.name) for field in dataclasses.fields(job) if field.init))
        start, levels = job.start(), range(job.k_max + 1)
        self.progress = start.progress
        self._runner = whole_lane(job, start) if job.is_unrolled else Lane(job, start, levels, NoNeighbours())

    def split(self) -> list[Split]:
        """Of one more step. Its levels are all left to one kernel."""
        lane: Any = self._runner
        if self._job.useful_threads == 1:
            return []
        lane.kernel = getattr(lane.kernel, "_upper", lane.kernel)
        with splitting(self._job, lane.kernel) as found:
            ended = lane.run(1).effort.ended
            handing_in = time.time() - ended  # A run does that only once in many steps.
        return [split.without(handing_in) for split in found]

    def timed(self, start: float, tries: int, seconds: float = np.inf) -> _Stretch:
        watch, before = Stopwatch(), self.progress
        outcome = self._runner.run(tries, seconds)
        assert outcome.progress is not None
        self.progress, blocks = outcome.progress, outcome.effort.seconds
        steps = max(self.progress.n_steps + self.progress.n_rejected - before.n_steps - before.n_rejected, 1)
        between = max(watch.seconds() - blocks.sum(), 0.0) / blocks.size
        return _Stretch(start, steps, (blocks + between) / steps)


def _later_stretches(job: Job, reached: float, seconds: float, make_job: MakeJob) -> Iterator[tuple[float, _Stretch]]:
    """Steps of the real size, from states that a rough adaptive solve finds in a fraction of the run's time."""
    assert job.n_steps
    (t0, end), count = job.problem.t_span, job.n_steps
    numbers = np.unique(np.floor(np.multiply(PLACES, count)))
    numbers = numbers[(numbers / count > (reached - t0) / (end - t0)) & (numbers + SETTLING_STEPS < count)]
    times, each = t0 + numbers / count * (end - t0), seconds * (1 - START_SHARE - COARSE_SHARE) / len(PLACES)
    # States off the true solution may be ones that the user's functions reject. The start then has to do.
    with filtered_here("ignore"), contextlib.suppress(Exception):
        for number, t, y in zip(
            numbers, times, _coarse_solve(job, times, seconds * COARSE_SHARE, make_job), strict=False
        ):
            rest = copy.copy(job.problem)
            vars(rest).update(y0=y.view(rest.y0.dtype), t_span=(float(t), end))
            run = _Run(dataclasses.replace(make_job(rest, job.method, NO_OUTPUT, count - int(number), {}), cores=1))
            run.timed(number, SETTLING_STEPS)
            stretch = run.timed(number + SETTLING_STEPS, count // 8 + 1, each)
            if run.progress.failure is None:
                yield run.progress.t, stretch


def _coarse_solve(job: Job, times: Array, seconds: float, make_job: MakeJob) -> Array:
    """The states at as many of `times` as it reaches in `seconds`."""
    if not times.size:
        return times
    scale = np.abs(job.problem.y0).max() or 1.0
    tolerances = {"rtol": COARSE_RTOL, "atol": 1e-3 * COARSE_RTOL * scale}
    coarse = make_job(job.problem, COARSE_METHOD, Request(times), None, tolerances)
    return whole_lane(coarse, coarse.start()).run(sys.maxsize, seconds).chunk.get("y", times[:0])


def _mean(stretches: list[_Stretch], steps: int) -> Array:
    """Each stretch stands for its own steps, and for half of the gaps beside it."""
    starts = np.array([stretch.start for stretch in stretches], dtype=float)
    ends = starts + [stretch.steps for stretch in stretches]
    weights = np.diff([starts[0], *(ends[:-1] + starts[1:]) / 2, max(steps, ends[-1])])
    seconds = np.array([stretch.seconds for stretch in stretches])
    if ends[-1] < steps and (starts[1:] == ends[:-1]).all():
        # With only the start to go by, its second half is the best guess for the rest.
        late = ends > ends[-1] / 2
        weights = (ends - starts) * (1 + late * (steps - ends[-1]) / (ends - starts)[late].sum())
    return np.average(seconds, axis=0, weights=np.maximum(weights, 0))


def _work(seconds: Array, short: Job, job: Job) -> Work:
    """From the levels that were timed to those of `job`."""
    levels, repeated = seconds.copy(), 0.0
    if k := _boundary(short):
        alone = min(levels[k], (levels[k - 1] + levels[k + 1]) / 2 if k > 2 else levels[k + 1])
        levels[k], repeated = alone, float(levels[k] - alone)
    if missing := job.k_max - short.k_max:
        typical = levels[-2 * TOP_LEVELS : -TOP_LEVELS].mean()
        levels = np.insert(levels, -TOP_LEVELS, np.full(missing, typical))
    return Work(levels, repeated)
