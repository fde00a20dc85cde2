"""Timing a run without making it: its first steps, with the runners that would compute them."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import psutil

from hbpc_dask.core.checks import Array
from hbpc_dask.output.request import Request
from hbpc_dask.planning.costs import ADAPTIVE_STEPS, Costs, Stopwatch, splitting
from hbpc_dask.stepping.job import Job, RestartState
from hbpc_dask.stepping.lane import Lane, NoNeighbours, Runner, whole_lane
from hbpc_dask.stepping.route import KernelKind

NO_OUTPUT = Request(t_eval=np.zeros(0))
LEAST_LOAD_SECONDS = 0.2
"""The system counts its load in ticks, so a shorter time says nothing about it."""


class TrialRun(NamedTuple):
    costs: Costs
    timed_steps: int
    reached: float
    """The latest t at which a step was timed."""
    finished: bool
    memory: int
    """The bytes that this process held while it computed."""
    disturbance: float
    """The share of the time in which it waited for a core, or of the machine that others used, if that is more."""


def trial_run(job: Job, seconds: float) -> TrialRun:
    """Time `job` in one process and in a worker's lane, on one core and for about `seconds` in all."""
    if job.route.kernel is not KernelKind.ROWS:  # The reference has one runner, and small systems take no lanes.
        return timed(job, seconds)
    alone = timed(job, seconds / 2)
    lane = timed(job, seconds / 2, lambda job, start: Lane(job, start, range(job.k_max + 1), NoNeighbours())).costs
    return alone._replace(costs=alone.costs._replace(first=lane.first, later=lane.later))


def timed(job: Job, seconds: float, make_runner: Callable[[Job, RestartState], Runner] = whole_lane) -> TrialRun:
    """Run two windows at least, each longer than all before it. The steps left are taken to cost what the last did."""
    job, process = dataclasses.replace(job, cores=1, threads=None), psutil.Process()
    psutil.cpu_percent()  # The next calls give the load since these.
    process.cpu_percent()
    watch, runner = Stopwatch(), make_runner(job, job.start())
    done, spent = 0, 0.0
    windows: list[Array] = []
    while len(windows) < 2 or spent - windows[0].sum() < seconds / 2:
        outcome = runner.run(done + 1, seconds)
        assert outcome.progress is not None
        progress, blocks = outcome.progress, outcome.effort.seconds
        if failure := progress.failure:
            raise failure.error or RuntimeError(f"This run would fail. {failure}")
        windows.append(blocks + max(watch.seconds() - spent - blocks.sum(), 0.0) / blocks.size)
        spent += windows[-1].sum()
        before, done = done, max(progress.n_steps + progress.n_rejected, done + 1)
        if progress.over:
            break
    steps = done if progress.over else job.n_steps or max(ADAPTIVE_STEPS, 2 * done)
    later = sum(windows[1:]) + windows[-1] * (steps - done) / (done - before)
    alone = float(windows[0].sum() + later.sum())
    costs = Costs(
        alone, windows[0], later / max(steps - 1, 1), steps, progress.n_rejected * steps // done, watch.busy()
    )
    others = (psutil.cpu_percent() - process.cpu_percent() / (psutil.cpu_count() or 1)) / 100
    disturbance = max(watch.queued(), others if spent > LEAST_LOAD_SECONDS else 0.0)
    if job.useful_threads > 1 and not progress.over:
        with splitting(job, runner.kernel) as splits:
            ended = runner.run(1).effort.ended
            handing_in = time.time() - ended  # A run does that only once in many steps.
        costs = costs._replace(split=splits[0].without(handing_in) if splits else None)
    return TrialRun(costs, done, progress.t, progress.finished, process.memory_info().rss, disturbance)
