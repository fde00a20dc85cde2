"""Noticing that a cluster runs more slowly than this process would alone.

The two are timed on different steps, so work is counted in Newton iterations.
"""

from __future__ import annotations

import math
import time
from typing import NamedTuple

from hbpc_dask.pipeline.ledger import Ledger
from hbpc_dask.pipeline.watch import Effort

FIRST_LOOK_SECONDS = 1.5
"""Each serial trial that the cluster wins doubles it, so that trials stay a small share of the run."""
TRIAL_SECONDS, TRIAL_STEPS = 0.5, 2
"""A trial lasts for both at least, after a first step that pays for its factors."""
SLOWER = 1.1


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


def work_so_far(ledger: Ledger) -> Work:
    progress = ledger.edge.progress
    return Work(time.perf_counter(), progress.n_steps + progress.n_rejected, int(ledger.state.iterations.sum()))


class Speeds:
    """The seconds of an iteration on the cluster and in this process."""

    def __init__(self, serial: float) -> None:
        """`serial` is an estimate until a trial measures it. For NaN, the blocks' CPU times on the workers serve."""
        self.cluster, self.serial = math.nan, serial
        self._patience = FIRST_LOOK_SECONDS
        self._mark: Work | None = None
        self._computed = 0.0

    def begin(self) -> None:
        """The next window pays for opening lanes and for factors, and does not count."""
        self._mark = None

    def note(self, effort: Effort) -> None:
        self._computed += float(effort.seconds.sum()) - effort.in_system - effort.without_core

    def calls_for_a_trial(self, ledger: Ledger) -> bool:
        """After each window on the cluster."""
        now = work_so_far(ledger)
        work = now.since(self._mark or now)
        if self._mark and (work.seconds < self._patience or work.steps < 2 * TRIAL_STEPS):
            return False
        computed, self._mark, self._computed = self._computed, now, 0.0
        if not work.iterations:
            return False
        self.cluster = work.an_iteration
        serial = computed / work.iterations if math.isnan(self.serial) else self.serial
        left = (ledger.job.n_steps or math.inf) - ledger.edge.progress.n_steps
        return self.cluster > SLOWER * serial and left > work.steps + 2 * TRIAL_STEPS

    def serial_wins(self, trial: Work) -> bool:
        self.serial, self._patience = trial.an_iteration, 2 * self._patience
        return self.cluster > SLOWER * self.serial
