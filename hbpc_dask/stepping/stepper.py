"""The two ends of the pipeline: the lowest level proposes steps, and the top level tests them."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import EventFailure, StageFailure
from hbpc_dask.method import control
from hbpc_dask.method.error_test import ACCEPT, RETRY, decision
from hbpc_dask.method.stages.failure import Failure
from hbpc_dask.method.stages.protocol import TOO_INEXACT, Interval, Kernel
from hbpc_dask.output.recorder import Recorder
from hbpc_dask.output.request import Progress
from hbpc_dask.output.steps import Accepted
from hbpc_dask.stepping.blocks import Block, Step
from hbpc_dask.stepping.job import Job


def shorter_step_may_mend(error: Exception) -> bool:
    return isinstance(error, StageFailure) and not isinstance(error, EventFailure)


class StepResult(NamedTuple):
    """The top level's answer to one try. Every try gets one, in order."""

    over: bool
    number: int = -1
    """The step, unless there is nothing to say about it."""
    start: float = 0.0
    h: float = 0.0
    error: float = 0.0
    retry_from: Array | None = None
    """If the step is rejected, the last accepted point. After a reset it is the new one, and the step is the next."""


class Stepper:
    """Proposes steps, by method/control.py. Its `epoch` counts rejections and resets, which make earlier tries void."""

    def __init__(self, state: Array) -> None:
        self.control = state.copy()
        self.epoch = 0
        self.retry_from: Array | None = None
        self.heard = 0
        self.over = False

    def copy(self) -> Stepper:
        twin = Stepper(self.control)
        twin.epoch, twin.retry_from, twin.heard, twin.over = self.epoch, self.retry_from, self.heard, self.over
        return twin

    def propose(self, breakpoints: Array) -> Step:
        c = self.control
        if self.over or not control.next_step(c, breakpoints):
            return Step(-1, None)
        retry_from, self.retry_from = self.retry_from, None
        start, h, end = c[control.START : control.END + 1].tolist()
        first, last = control.inside(c, breakpoints, start, h), control.inside(c, breakpoints, end, -h)
        interval = Interval(start, h, end, float(first), float(last))
        return Step(int(c[control.INDEX]) - 1, interval, self.epoch, retry_from)

    def note(self, block: Block) -> None:
        """Learn from level 1 of the step proposed last."""
        if block.change < math.inf and not self.control[control.N_STEPS]:
            control.note_indicator(self.control, block.step.number, block.change)

    def hear(self, step_result: StepResult) -> None:
        self.heard += 1
        self.over = step_result.over
        if step_result.retry_from is not None:
            control.reject(self.control, step_result.number, step_result.start, step_result.h, step_result.error)
            self.epoch, self.retry_from = self.epoch + 1, step_result.retry_from
        elif step_result.number >= 0:
            control.accept(self.control, step_result.number, step_result.error)


class ErrorTest:
    """Accepts or rejects the top level's blocks, and has the accepted ones recorded."""

    def __init__(self, job: Job, progress: Progress, last: Array) -> None:
        """`last` is the top level's point at `progress`."""
        self.job, self.last, self.epoch = job, last, 0
        self.progress = progress.copy()
        self.recorder = Recorder(job, self.progress)
        self.tries: list[tuple[float, float, bool]] = []

    def take_tries(self) -> Array | None:
        tries, self.tries = self.tries, []
        return np.array(tries).reshape(-1, 3) if self.job.adaptive else None

    def __call__(self, block: Block, kernel: Kernel) -> StepResult:
        step, progress = block.step, self.progress
        if progress.over or step.interval is None or step.epoch != self.epoch:
            return StepResult(progress.over)
        failure, error, (start, h) = block.failure, math.inf, step.interval[:2]
        may_shorten = self.job.adaptive and not (failure and failure.error)
        try:
            if block.points is not None:
                error = kernel.step_error(step.interval, block.points, block.change) if self.job.adaptive else 0.0
            if decision(error, may_shorten, start, h) == ACCEPT:
                return self._accept(block, step.interval, error, kernel)
        except Exception as raised:
            failure, error = Failure.caught(raised, start, step.number, block.level), math.inf
            may_shorten &= shorter_step_may_mend(raised)
        self.tries.append((start, h, False))
        if decision(error, may_shorten, start, h) == RETRY:
            progress.n_rejected += 1
            self.epoch += 1
            return StepResult(False, step.number, start, h, error, self.last)
        failure = failure or Failure(TOO_INEXACT, start, step.number, block.level)
        progress.failure = dataclasses.replace(failure, hopeless=may_shorten)
        return StepResult(True)

    def _accept(self, block: Block, interval: Interval, error: float, kernel: Kernel) -> StepResult:
        assert block.points is not None
        trails = np.array([block.trail]) if block.trail else None
        accepted = Accepted(np.array([interval[:3]]), block.points[None], trails)
        restart = self.recorder.record(accepted, kernel)
        self.last = restart.point if restart else block.points[-1].copy()
        self.tries.append((interval.start, interval.h, True))
        self.progress.last_level = block.level
        if restart:
            self.epoch += 1
            return StepResult(self.progress.over, block.step.number + 1, *restart[:2], control.AFTER_RESET, self.last)
        return StepResult(self.progress.over, block.step.number if self.job.adaptive else -1, *interval[:2], error)
