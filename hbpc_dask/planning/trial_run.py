"""Timing a run without making it: its first steps and some later ones, with the runners that would compute them."""

from __future__ import annotations

import contextlib
import dataclasses
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import psutil

from hbpc_dask.core.checks import Array
from hbpc_dask.core.machine import Split
from hbpc_dask.core.thread_warnings import filtered_here
from hbpc_dask.output.request import Request
from hbpc_dask.planning.costs import Costs, Stopwatch, splitting, tries_left
from hbpc_dask.stepping.job import Job, RestartState
from hbpc_dask.stepping.lane import Lane, NoNeighbours, Runner
from hbpc_dask.stepping.route import KernelKind
from hbpc_dask.stepping.runners import whole_lane
from hbpc_dask.stepping.windows import close_window

NO_OUTPUT = Request(t_eval=np.zeros(0))
MOST_UNSHARED = 1.15
"""A compiled lane's blocks take about so many times those of one process. Any more in their timing is Python's."""
LEAST_LOAD_SECONDS = 0.2
"""The system counts its load in ticks, so a shorter time says nothing about it."""


class TrialRun(NamedTuple):
    costs: Costs
    alone: Timing
    """It is that of one process, from the start."""
    reached: float
    """The latest t at which a step was timed."""
    disturbance: float
    """The share of the time in which it waited for a core, or of the machine that others used, if that is more."""


class Timing:
    """It times windows, each twice as long as the last, for at least two windows and half of `seconds`."""

    def __init__(
        self, job: Job, seconds: float, lane_from: RestartState | None = None, *, splits: bool = False
    ) -> None:
        """The runner is that of one process, or a worker's `Lane` that starts at `lane_from`.

        If it `splits`, it computes one more step, to find how threads would share that.
        """
        job, at = dataclasses.replace(job, cores=1, threads=None), lane_from or job.start()
        watch = Stopwatch()
        runner = Lane(job, at, range(job.k_max + 1), NoNeighbours()) if lane_from else whole_lane(job, at)
        self.tries = longest = 0
        self.windows: list[Array] = []
        """Each holds the seconds of each level, with an even share of the time between blocks."""
        while not at.progress.over and (len(self.windows) < 2 or np.sum(self.windows[1:]) < seconds / 2):
            outcome = runner.run(self.tries + 1, seconds)
            end, blocks = close_window([outcome]).restart, outcome.effort.seconds
            if failure := end.progress.failure:
                raise failure.error or RuntimeError(f"This run would fail. {failure}")
            self.windows.append(blocks + (watch.seconds() - np.sum(self.windows) - blocks.sum()) / blocks.size)
            tries = end.progress.tries - at.progress.tries
            if tries >= longest:  # The longest window stands for the steps that are not timed.
                longest, self.start = tries, at
                self.per_step = self.windows[-1] / max(tries, 1)
            self.tries += tries
            at = end
        self.progress, self.memory = at.progress, psutil.Process().memory_info().rss
        self.steps = self.tries + tries_left(job, self.start.progress, at.progress)
        self.split = _split(job, runner) if splits and not at.progress.over and job.useful_threads > 1 else None

    def seconds(self, like: Timing | None = None) -> float:
        """The whole run would take so long, if the steps that are left are `like` another's, or else like its own."""
        return float(np.sum(self.windows) + (self.steps - self.tries) * (like or self).per_step.sum())


def _split(job: Job, runner: Runner) -> Split | None:
    with splitting(job, runner.kernel) as splits:
        ended = runner.run(1).effort.ended
        handing_in = time.time() - ended  # A run does that only once in many steps.
    return splits[0].without(handing_in) if splits else None


def _later_timing(make_later: Callable[[float], Job], seconds: float) -> Timing | None:
    """A state off the true solution may be one that the user's functions reject. The start then has to do."""
    with filtered_here("ignore"), contextlib.suppress(Exception):
        return Timing(make_later(seconds / 2), seconds / 2)
    return None


def trial_run(job: Job, seconds: float, make_later: Callable[[float], Job]) -> TrialRun:
    """Time `job` in one process, and then some of the same steps in a worker's lane, for about `seconds` in all.

    An initial layer makes fixed steps dear. So `make_later` gets some seconds to find the job for the rest of the span.
    """
    watch, process = Stopwatch(), psutil.Process()
    psutil.cpu_percent()  # The next calls give the load since these.
    process.cpu_percent()
    looks_ahead = not job.adaptive and not job.is_unrolled
    lane = alone = Timing(job, seconds / 2 if looks_ahead else seconds, splits=True)
    is_early = looks_ahead and 2 * alone.tries < alone.steps
    last = (_later_timing(make_later, seconds / 2) if is_early else None) or alone
    if job.route.kernel is KernelKind.ROWS:  # The reference has one runner, and a small system's blocks are not timed.
        lane = Timing(job, seconds / 4, lane_from=alone.start)
    mean = (alone.seconds(last) - alone.windows[0].sum()) / max(alone.steps - 1, 1)
    # A lane saves nothing over one process. If it seems to, it has got further, to steps that cost less.
    unshared = min(max(lane.per_step.sum() / alone.per_step.sum(), 1.0), MOST_UNSHARED)
    later = mean * unshared * lane.per_step / lane.per_step.sum()
    rejected = alone.progress.n_rejected * alone.steps // alone.tries
    costs = Costs(alone.seconds(last), lane.windows[0], later, alone.steps, rejected, watch.busy(), split=alone.split)
    others = (psutil.cpu_percent() - process.cpu_percent() / (psutil.cpu_count() or 1)) / 100
    disturbance = max(watch.queued(), others if watch.seconds() > LEAST_LOAD_SECONDS else 0.0)
    return TrialRun(costs, alone, last.progress.t, disturbance)
