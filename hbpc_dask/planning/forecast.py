"""Forecasting a run's wall time and memory for several numbers of workers, with the grain that `solve` would take."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from hbpc_dask.cluster.current import Cluster
from hbpc_dask.core.machine import cores
from hbpc_dask.core.thread_warnings import filtered_here
from hbpc_dask.planning.costs import Costs, lane_seconds, quick_timing
from hbpc_dask.planning.grain import Division, automatic_plan, divisions, plan_for, seconds_of, within_limits
from hbpc_dask.planning.trial_run import Timing, TrialRun, trial_run
from hbpc_dask.stepping.job import Job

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
    threads: int
    """Each process that computes has so many."""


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
        return self.trial_run.costs.serial

    @property
    def best_serial_seconds(self) -> float:
        """On one core, of the runs that should be about as exact."""
        return min(self.serial_seconds, self.cheaper.seconds if self.cheaper else math.inf, self.adaptive_seconds)

    def on_cores(self, count: int) -> dict[Division, float]:
        """The seconds for each way of using a node of so many cores."""
        job, ways = self.job, divisions(count, min(count, self.job.coupling.useful_workers(self.job.k_max)))
        ways = [within_limits(job, way) for way in ways]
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


def forecast_job(
    job: Job, seconds: float, make_adaptive: Callable[[], Job], make_later: Callable[[float], Job]
) -> Forecast:
    """Time parts of `job` for about `seconds`, and forecast the whole. `make_adaptive` gives its rival."""
    quick_timing(job)  # This loads and compiles what only a process's first run pays for.
    trial = trial_run(job, seconds if not job.is_unrolled else seconds / 4, make_later)
    useful = job.coupling.useful_workers(job.k_max)
    counts = sorted({math.ceil(useful / 2**halvings) for halvings in range(useful.bit_length() + 1)})
    outlook = functools.partial(_outlook, job, trial, functools.cache(quick_timing))
    return Forecast(
        job,
        trial,
        [outlook(count, embedded=False) for count in counts],
        [outlook(count, embedded=True) for count in counts],
        _cheaper(job, trial.costs, seconds / 4),
        math.inf if job.adaptive else _adaptive_seconds(make_adaptive, min(seconds / 2, 2 * trial.costs.serial)),
    )


def _outlook(job: Job, trial: TrialRun, look: Callable[[Job], Costs], workers: int, *, embedded: bool) -> Outlook:
    # The grain comes from solve's own rule and its own short look. Only its second look knows what the trial run does.
    cluster = Cluster(workers, embedded, is_here=embedded or workers * (job.threads or 1) <= cores())
    plan = automatic_plan(job, cluster, look)
    choosing = look(job).timing if math.isfinite(plan.serial_iteration or math.nan) else 0.0
    if plan.may_move:
        plan = plan_for(job, cluster, trial.costs, "")
    lanes = plan.workers or workers if plan.grain == "lane" else 1
    threads = max(cores() // lanes, 1) if embedded else job.threads or 1
    way = within_limits(job, Division(lanes, threads if plan.on_cluster else job.threads_here()))
    seconds = choosing + seconds_of(job, trial.costs, way, embedded=embedded)
    memory = (lanes + 1) * (trial.alone.memory + DASK_BYTES) if plan.on_cluster else trial.alone.memory
    return Outlook(workers, plan.grain, seconds, memory, way.threads)


def _adaptive_seconds(make_adaptive: Callable[[], Job], seconds: float) -> float:
    with filtered_here("ignore"), contextlib.suppress(Exception):  # A run that fails is no rival.
        rival = Timing(make_adaptive(), seconds)
        return rival.seconds() if rival.progress.finished else math.inf
    return math.inf


def _cheaper(job: Job, costs: Costs, seconds: float) -> Cheaper | None:
    orders = [job.coupling.level_order(k, k, job.method.order) for k in range(job.k_max + 1)]
    k_max = orders.index(orders[-1], job.adaptive)
    if k_max == job.k_max or job.method.k_max == "auto":
        return None
    if not job.is_unrolled:
        levels = costs.first + (costs.steps - 1) * costs.later
        return Cheaper(k_max, orders[-1], costs.serial * levels[: k_max + 1].sum() / levels.sum())
    with contextlib.suppress(Exception):  # Compiled levels run side by side, so their times do not add up.
        fewer = dataclasses.replace(job, method=dataclasses.replace(job.method, k_max=k_max))
        return Cheaper(k_max, orders[-1], Timing(fewer, seconds).seconds())
    return None  # A method that fails is no rival.
