"""The `Runner` of the compiled loop for all levels. Its windows end with an empty pipeline."""

from __future__ import annotations

import math
import time

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.stepping.blocks import SETTLED, computing
from hbpc_dask.stepping.job import Job, RestartState
from hbpc_dask.stepping.watch import Effort
from hbpc_dask.stepping.wavefront.levels import NO_BLOCKS, CompiledLevels, joined
from hbpc_dask.stepping.windows import LaneOutcome

STEPS_TIMES_SIZE, LEAST_STEPS, MOST_STEPS = 1 << 21, 16, 64
"""A window can end only where no steps overlap. That costs about two steps, and is made to happen every so many."""


class WholeWavefront(CompiledLevels):
    def __init__(self, job: Job, restart: RestartState) -> None:
        depth = max(job.coupling.levels_per_worker(job.k_max), min(2, job.k_max + 1))
        super().__init__(job, restart, range(job.k_max + 1), depth)
        self._struct.settled = SETTLED if job.method.k_max == "auto" else 0.0
        self._struct.drains_every = min(max(STEPS_TIMES_SIZE // job.size, LEAST_STEPS), MOST_STEPS)

    @property
    def groups(self) -> int:
        """Its slots fill so many packs."""
        return self._arranged.groups

    def run(self, tries: int, seconds: float = math.inf) -> LaneOutcome:
        started, first = time.time(), self.progress.n_steps
        self._iterations.fill(0.0)
        with computing(self.job):
            logs = self._window(tries, started + seconds)
        ended, iterations = time.time(), self._iterations_by_level()
        shares = (ended - started) / max(sum(iterations.tolist()), 1) * iterations
        steps, threads = range(first, self.progress.n_steps), max(self.kernel.threads, self.recorder.threads)
        effort = Effort(self.levels, steps, started, ended, 0.0, shares, iterations, NO_BLOCKS, 0.0, 0.0, threads)
        outcome = LaneOutcome(effort, self._ends_by_level(), self.stepper.copy(), self.progress.copy())
        outcome.chunk = self.recorder.take()
        outcome.tries = joined(logs) if self.job.adaptive and logs else None
        return outcome

    def _window(self, tries: int, deadline: float) -> list[Array]:
        """Returns the steps that were tested, in several tables."""
        logs: list[Array] = []
        while tries and not self.progress.over and (not logs or time.time() <= deadline):
            batch = tries if self.kernel.pauses else self._batch(tries)
            new = self._drive(batch, deadline)
            self._check_for_crawling(joined(new))
            logs += new
            tries -= batch
        return logs

    def _batch(self, tries: int) -> int:
        """The tries of a call that cannot pause. They start few if steps may be wasted."""
        if (self.job.triggers and not self._events) or self._taken_back:
            tries = min(tries, max(32, 4 * self.job.k_max, self.progress.n_steps - self._taken_back))
        return min(tries, self._struct.rows)

    def _drive(self, tries: int, deadline: float) -> list[Array]:
        """Call the loop, and record its steps whenever it pauses, until the pipeline is empty."""
        logs, is_paused = [], True
        self._struct.tries_left, self._struct.is_due = tries, False
        while is_paused and not self.progress.over:
            is_paused = self._call(self.recorder.next_output() if self.kernel.pauses else np.nan, deadline)
            logs.append(self._collect(is_empty=not is_paused))
        return logs
