"""Noticing that a cluster runs more slowly than this process would alone."""

from __future__ import annotations

import math
import time

from hbpc_dask.pipeline.job import Job, Progress
from hbpc_dask.pipeline.watch import Effort

FIRST_LOOK_SECONDS = 1.5
"""Each serial trial that the cluster wins doubles it, so that trials stay a small share of the run."""
TRIAL_SECONDS, TRIAL_STEPS = 0.5, 2
"""A trial lasts for both at least, after a first step that pays for its factors."""
SLOWER = 1.1


def tried_steps(progress: Progress) -> int:
    return progress.n_steps + progress.n_rejected


class StepTimes:
    """The seconds of a step on the cluster and in one process. The second is an estimate until a trial measures it."""

    def __init__(self, job: Job, serial_iteration: float) -> None:
        """If the seconds of a Newton iteration in this process are NaN, the blocks' own CPU times give the estimate."""
        self.cluster = self.serial = math.nan
        self._iteration = serial_iteration
        self._job, self._patience = job, FIRST_LOOK_SECONDS
        self._mark: tuple[float, int] | None = None
        self._computed = 0.0

    def restart(self) -> None:
        """The next window pays for opening lanes and for factors, and does not count."""
        self._mark = None

    def note(self, effort: Effort) -> None:
        if math.isnan(self._iteration):
            self._computed += float(effort.seconds.sum()) - effort.in_system - effort.without_core
        else:
            self._computed += self._iteration * int(effort.iterations.sum())

    def calls_for_a_trial(self, progress: Progress) -> bool:
        """After each window on the cluster."""
        now, tried = time.perf_counter(), tried_steps(progress)
        began, before = self._mark or (now, tried)
        if self._mark and (now - began < self._patience or tried - before < 2 * TRIAL_STEPS):
            return False
        computed, self._mark, self._computed = self._computed, (now, tried), 0.0
        if tried == before:
            return False
        self.cluster = (now - began) / (tried - before)
        serial = computed / (tried - before) if math.isnan(self.serial) else self.serial
        left = math.inf if self._job.n_steps is None else self._job.n_steps - progress.n_steps
        return self.cluster > SLOWER * serial and left > 4 * TRIAL_STEPS and left * self.cluster > self._patience

    def serial_wins(self, seconds: float, steps: int) -> bool:
        """Given what a trial measured."""
        self.serial, self._patience = seconds / steps, 2 * self._patience
        return self.cluster > SLOWER * self.serial
