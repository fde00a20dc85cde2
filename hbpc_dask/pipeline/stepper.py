"""The two ends of the pipeline: the lowest level proposes steps, and the top level judges them."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from hbpc_dask._checks import Array
from hbpc_dask.kernels.protocol import F, Interval, Kernel, Y
from hbpc_dask.method import control
from hbpc_dask.method.tableau import error_weights
from hbpc_dask.pipeline.blocks import Block, Step
from hbpc_dask.pipeline.failure import Failure
from hbpc_dask.pipeline.job import Job, Progress
from hbpc_dask.pipeline.output import Accepted, Recorder

TOO_INEXACT = "the error stayed above the tolerance"


class Verdict(NamedTuple):
    """The top level's answer to one try. Every try gets one, in order."""

    over: bool
    number: int = -1
    """The step, unless there is nothing to say about it."""
    start: float = 0.0
    error: float = 0.0
    restart: Array | None = None
    """If the step is rejected, the last accepted state."""


class Stepper:
    """Proposes steps."""

    def __init__(self, state: Array) -> None:
        self.control = state.copy()
        self.epoch = 0
        self.restart: Array | None = None
        self.heard = 0
        self.over = False

    def copy(self) -> Stepper:
        twin = Stepper(self.control)
        twin.epoch, twin.restart, twin.heard, twin.over = self.epoch, self.restart, self.heard, self.over
        return twin

    def propose(self) -> Step:
        c = self.control
        if self.over or not control.next_step(c):
            return Step(-1, None)
        restart, self.restart = self.restart, None
        interval = Interval(*c[control.START : control.END + 1].tolist())
        return Step(int(c[control.INDEX]) - 1, interval, self.epoch, restart)

    def note(self, block: Block) -> None:
        """Learn from level 1 of the step proposed last."""
        if block.change < math.inf and not self.control[control.N_STEPS]:
            control.note_indicator(self.control, block.step.number, block.change)

    def hear(self, verdict: Verdict) -> None:
        self.heard += 1
        self.over = verdict.over
        if verdict.restart is not None:
            control.reject(self.control, verdict.number, verdict.start, verdict.error)
            self.epoch, self.restart = self.epoch + 1, verdict.restart
        elif verdict.number >= 0:
            control.accept(self.control, verdict.number, verdict.error)


class Judge:
    """Accepts or rejects the top level's blocks, and has the accepted ones recorded."""

    def __init__(self, job: Job, progress: Progress, epoch: int = 0) -> None:
        self.job, self.epoch = job, epoch
        self.progress = progress.copy()
        self.recorder = Recorder(job, self.progress)
        self.accepted: Accepted | None = None
        """The last step accepted."""
        self.tries: list[tuple[float, float, bool]] = []

    def take_tries(self) -> Array | None:
        tries, self.tries = self.tries, []
        return np.array(tries).reshape(-1, 3) if self.job.adaptive else None

    def __call__(self, block: Block, kernel: Kernel) -> Verdict:
        step, progress = block.step, self.progress
        if progress.over or step.interval is None or step.epoch != self.epoch:
            return Verdict(progress.over)
        failure, error = block.failure, math.inf
        try:
            if block.points is not None:
                error = self._error(block, step.interval, kernel) if self.job.adaptive else 0.0
            self.tries.append((step.interval.start, step.interval.h, error <= 1))
            if error <= 1:
                return self._accept(block, step.interval, error, kernel)
        except Exception as raised:
            failure = Failure.caught(raised, step.interval.start, step.number, block.level)
        if not self.job.adaptive or (failure and failure.error) or error <= 1:
            progress.failure = failure
        elif control.is_hopeless(step.interval.start, step.interval.h):
            failure = failure or Failure(TOO_INEXACT, step.interval.start, step.number, block.level)
            progress.failure = dataclasses.replace(failure, hopeless=True)
        else:
            progress.n_rejected += 1
            self.epoch += 1
            return Verdict(False, step.number, step.interval.start, error, progress.y)
        return Verdict(True)

    def _error(self, block: Block, interval: Interval, kernel: Kernel) -> float:
        """The larger of the last correction and the quadrature's error, in tolerances."""
        points, h = block.points, interval.h
        assert points is not None
        quadrature = np.einsum("jm,jmn->n", error_weights(self.job.method.order) * (h, h * h), points[:, F:])
        damped = kernel.damp(interval, points[-1], quadrature)  # Or stiff modes would inflate it.
        error = self.job.tolerance.norm(damped, points[0, Y], points[-1, Y])
        return float(max(error, block.change)) if error < math.inf else math.inf

    def _accept(self, block: Block, interval: Interval, error: float, kernel: Kernel) -> Verdict:
        assert block.points is not None
        trails = np.array([block.trail]) if block.trail else None
        self.accepted = Accepted(np.array([interval]), block.points[None], trails)
        self.recorder.record(self.accepted, kernel)
        self.progress.last_level = block.level
        return Verdict(self.progress.over, block.step.number if self.job.adaptive else -1, interval.start, error)
