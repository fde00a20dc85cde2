"""Forecasting a run's wall time and memory for several numbers of workers, with the grain that `solve` would take."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hbpc_dask.core.machine import cores
from hbpc_dask.core.thread_warnings import filtered_here
from hbpc_dask.method.options import ADAPTIVE_METHOD
from hbpc_dask.planning.costs import Costs, Stopwatch, Work, fused_seconds, lane_seconds, quick_timing, serial_seconds
from hbpc_dask.planning.grain import Division, automatic_plan, divisions, seconds_of, within_limits
from hbpc_dask.planning.trial_run import NO_OUTPUT, MakeJob, TrialRun, trial_run
from hbpc_dask.stepping.job import Job
from hbpc_dask.stepping.lane import whole_lane

TRIAL_RUN_SECONDS = 10.0
TIGHT_RTOL = 1e-12
"""The error of fixed steps is not known beforehand. Few are more exact than adaptive ones at this."""
DASK_BYTES = 40e6
"""What a worker holds beyond a plain Python process."""
WORTHWHILE = 1.1
"""More workers help if they make a run at least this much faster."""


class Outlook(NamedTuple):
    """What ``grain="auto"`` would do with so many workers."""

    workers: int
    grain: str
    seconds: float
    memory: float
    """The bytes of all processes, without the output."""
    threads: int = 1
    """Of each process that computes."""


class Cheaper(NamedTuple):
    """The fewest corrections that give the same order, in one process."""

    k_max: int
    order: int
    seconds: float


@dataclasses.dataclass(frozen=True)
class Forecast:
    job: Job
    trial_run: TrialRun
    on_cluster: list[Outlook]
    """With a running cluster that has a core for each worker."""
    embedded: list[Outlook]
    """With workers that the run starts on this machine."""
    cheaper: Cheaper | None
    adaptive_seconds: float = math.inf
    """In place of fixed steps: the default adaptive method on one core at `TIGHT_RTOL`, if it finished in the time."""

    @property
    def serial_seconds(self) -> float:
        return serial_seconds(self.trial_run.costs)

    @property
    def best_serial_seconds(self) -> float:
        """On one core, of the runs that should be about as exact."""
        return min(self.serial_seconds, self.cheaper.seconds if self.cheaper else math.inf, self.adaptive_seconds)

    def on_cores(self, count: int) -> dict[Division, float]:
        """The seconds for each way of using a node of so many cores."""
        job, ways = self.job, divisions(count, min(count, self.job.coupling.useful_workers(self.job.k_max)))
        ways = [within_limits(job, way) for way in ways[: 1 if job.is_unrolled else None]]
        return {way: seconds_of(job, self.trial_run.costs, way, embedded=False) for way in ways}

    @property
    def forced_seconds(self) -> float:
        """With ``grain="lane"`` on the largest cluster."""
        return lane_seconds(self.job, self.trial_run.costs, self.on_cluster[-1].workers, embedded=False)

    @property
    def best(self) -> Outlook | None:
        """The fewest workers of a cluster that come near the shortest time; None if none beat one process."""
        shortest = min((outlook.seconds for outlook in self.on_cluster if outlook.grain == "lane"), default=math.inf)
        if min(self.serial_seconds, self.on_cluster[0].seconds) < WORTHWHILE * shortest:
            return None
        return next(o for o in self.on_cluster if o.grain == "lane" and o.seconds < WORTHWHILE * shortest)


def forecast_job(job: Job, seconds: float, make_job: MakeJob) -> Forecast:
    """Time parts of `job` for about `seconds`, and forecast the whole."""
    quick_timing(job)  # This loads and compiles what only a process's first run pays for.
    timed = trial_run(job, seconds if not job.is_unrolled else seconds / 4, make_job)
    outlook = functools.partial(_outlook, job, timed, functools.cache(lambda: _time_to_choose(job)))
    counts = _worker_counts(job.coupling.useful_workers(job.k_max))
    return Forecast(
        job,
        timed,
        [outlook(count, embedded=False) for count in counts],
        [outlook(count, embedded=True) for count in counts],
        _cheaper(job, timed.costs, seconds / 4),
        _adaptive_seconds(job, min(seconds / 2, 2 * serial_seconds(timed.costs)), make_job),
    )


def _worker_counts(useful: int) -> list[int]:
    """From all that can be used down to one, with lanes twice as long each time."""
    return sorted({math.ceil(useful / 2**halvings) for halvings in range(useful.bit_length() + 1)})


def _time_to_choose(job: Job) -> tuple[Costs, float]:
    watch = Stopwatch()
    return quick_timing(job), watch.seconds()


def _outlook(
    job: Job, timed: TrialRun, quickly_timed: Callable[[], tuple[Costs, float]], workers: int, *, embedded: bool
) -> Outlook:
    choosing = 0.0

    def costs(job: Job) -> Costs:
        nonlocal choosing
        seen, choosing = quickly_timed()
        return seen

    # The grain comes from solve's own rule and its own short look, even where the trial run knows better.
    plan = automatic_plan(job, workers, embedded=embedded, time_blocks=costs)
    if not plan.on_cluster:
        threads = min(job.threads_here(), job.useful_threads)
        return Outlook(workers, plan.grain, choosing + fused_seconds(job, timed.costs, threads), timed.memory, threads)
    lanes = plan.workers or workers if plan.grain == "lane" else 1
    threads = within_limits(job, Division(lanes, max(cores() // lanes, 1) if embedded else job.threads or 1)).threads
    seconds = choosing + lane_seconds(job, timed.costs, lanes, embedded=embedded, threads=threads)
    return Outlook(workers, plan.grain, seconds, (lanes + 1) * (timed.memory + DASK_BYTES), threads)


def _adaptive_seconds(job: Job, seconds: float, make_job: MakeJob) -> float:
    if job.adaptive:
        return math.inf
    tolerances = {"rtol": TIGHT_RTOL, "atol": TIGHT_RTOL * (np.abs(job.problem.y0).max() or 1.0)}
    with filtered_here("ignore"), contextlib.suppress(Exception):  # A run that fails is no rival.
        rival = make_job(job.problem, ADAPTIVE_METHOD, NO_OUTPUT, None, tolerances)
        rival.threads, watch = 1, Stopwatch()
        progress = whole_lane(rival, rival.start()).run(sys.maxsize, seconds).progress
        return watch.seconds() if progress and progress.finished else math.inf
    return math.inf


def _cheaper(job: Job, costs: Costs, seconds: float) -> Cheaper | None:
    def order(k_max: int) -> int:
        return job.coupling.level_order(k_max, k_max, job.method.order)

    k_max = next((k for k in range(job.adaptive, job.k_max) if order(k) == order(job.k_max)), None)
    if k_max is None or job.method.k_max == "auto":
        return None
    if not job.is_unrolled:
        first, later = (Work(work.levels[: k_max + 1]) for work in (costs.first, costs.later))
        return Cheaper(k_max, order(k_max), serial_seconds(costs._replace(first=first, later=later)))
    try:  # Compiled levels run side by side in one vector, so their times do not add up.
        fewer = trial_run(dataclasses.replace(job, method=dataclasses.replace(job.method, k_max=k_max)), seconds)
    except Exception:  # A method that fails is no rival.
        return None
    return Cheaper(k_max, order(k_max), serial_seconds(fewer.costs))
