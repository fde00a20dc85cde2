"""Noticing that a cluster runs more slowly than this process would alone.

The two are timed on different steps, so work is counted in Newton iterations.
"""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

from hbpc_dask.stepping.job import Job
from hbpc_dask.stepping.local import HERE, window_here
from hbpc_dask.stepping.run_state import RunState
from hbpc_dask.stepping.runners import whole_lane
from hbpc_dask.stepping.watch import Effort

FIRST_LOOK_SECONDS = 1.5
"""Each serial trial that the cluster wins doubles it, so that trials stay a small share of the run."""
TRIAL_SECONDS, TRIAL_STEPS = 0.5, 2
"""A trial lasts for both at least, after a first step that pays for its factors."""
SLOWER = 1.1
FAR_SLOWER = 2.0
"""A run's first iterations can be this much cheaper than later ones, as an iterative solver has less to do."""


class Work(NamedTuple):
    """Of a run so far, or between two moments of it."""

    seconds: float
    steps: int
    iterations: int

    def since(self, earlier: Work) -> Work:
        return Work(self.seconds - earlier.seconds, self.steps - earlier.steps, self.iterations - earlier.iterations)

    @property
    def an_iteration(self) -> float:
        return self.seconds / max(self.iterations, 1)


def work_so_far(run_state: RunState) -> Work:
    progress = run_state.progress
    return Work(time.perf_counter(), progress.tries, int(run_state.reached.iterations.sum()))


class Speeds:
    """The seconds of an iteration on the cluster and in this process."""

    def __init__(self, serial: float) -> None:
        """`serial` is an estimate until a trial measures it. For NaN, the blocks' CPU times on the workers serve."""
        self.cluster, self.serial = math.nan, serial
        self._patience = FIRST_LOOK_SECONDS
        self._is_measured = False
        self._mark: Work | None = None
        self._computed, self._has_compiled = 0.0, False

    def begin(self) -> None:
        """The next window pays for opening lanes and for factors, and does not count."""
        self._mark = None

    def note(self, effort: Effort) -> None:
        self._has_compiled |= effort.has_compiled
        self._computed += float(effort.seconds.sum()) - effort.in_system - effort.without_core

    def calls_for_a_trial(self, run_state: RunState) -> bool:
        """After each window on the cluster. A worker that compiles holds all lanes up, but only once."""
        if self._has_compiled:
            self._mark, self._has_compiled = None, False
        now = work_so_far(run_state)
        work = now.since(self._mark or now)
        if self._mark and (work.seconds < self._patience or work.steps < 2 * TRIAL_STEPS):
            return False
        computed, self._mark, self._computed = self._computed, now, 0.0
        if not work.iterations:
            return False
        self.cluster = work.an_iteration
        share = run_state.job.share_in_one_process
        by_cpu_time = share * computed / work.iterations
        serial = by_cpu_time if math.isnan(self.serial) else self.serial
        if not self._is_measured:
            serial = min(max(serial, by_cpu_time), serial * FAR_SLOWER / SLOWER)
        left = (run_state.job.n_steps or math.inf) - run_state.progress.n_steps
        return self.cluster > SLOWER * serial and left > work.steps + 2 * TRIAL_STEPS

    def serial_wins(self, trial: Work) -> bool:
        self.serial, self._patience = trial.an_iteration, 2 * self._patience
        self._is_measured = True
        return self.cluster > SLOWER * self.serial


def serial_trial(job: Job, run_state: RunState, speeds: Speeds, between_windows: Callable[[], None]) -> None:
    """Take the run's next steps in this process, and tell `run_state` if that is faster."""
    run_state.place((HERE,) * (job.k_max + 1))
    window_here(job, runner := whole_lane(job, run_state.restart), run_state, 1)
    before = work_so_far(run_state)
    while not run_state.progress.over:
        between_windows()
        window_here(job, runner, run_state, sys.maxsize)
        trial = work_so_far(run_state).since(before)
        if trial.seconds > TRIAL_SECONDS and trial.steps >= TRIAL_STEPS:
            if speeds.serial_wins(trial):
                run_state.left_cluster = (
                    f"left the cluster at step {run_state.progress.n_steps}: "
                    f"it ran at {speeds.serial / speeds.cluster:.2f}× the speed of a trial in this process"
                )
            return
