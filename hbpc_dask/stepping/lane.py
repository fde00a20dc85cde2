"""A lane: some neighbouring levels, computed step after step. A lane of all levels is the fused grain."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Generator
from typing import Any, Protocol

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.method.point import ROWS, Y
from hbpc_dask.method.stages.protocol import Kernel
from hbpc_dask.output.recorder import Recorder
from hbpc_dask.stepping.blocks import SETTLED, Block, Step, compute_block, computing
from hbpc_dask.stepping.job import Job, RestartState
from hbpc_dask.stepping.layout import BASE, RESULT, STAGES
from hbpc_dask.stepping.stepper import ErrorTest, Stepper, StepResult
from hbpc_dask.stepping.windows import EffortSum, LaneOutcome


class Links(Protocol):
    @property
    def waited(self) -> float: ...

    def send(self, topic: str, message: Any) -> None: ...

    def receive(self, topic: str) -> Any: ...

    def between_blocks(self) -> None:
        """Raise if the lane is to stop."""


class Runner(Protocol):
    """It computes some levels of a job, window by window."""

    @property
    def kernel(self) -> Kernel: ...

    @property
    def recorder(self) -> Recorder:
        """That of the accepted steps. Only a runner that has the top level has one."""

    def run(self, tries: int, seconds: float = math.inf) -> LaneOutcome:
        """Do a window of so many tries, or fewer after `seconds`. Of several lanes, the lowest decides that."""


def to_the_end(window: Generator[None, None, LaneOutcome]) -> LaneOutcome:
    try:
        while True:
            next(window)
    except StopIteration as end:
        return end.value


class NoNeighbours:
    """The links of a lane that has all levels, and sends its step results to itself."""

    waited = 0.0

    def __init__(self) -> None:
        self._step_results: collections.deque[StepResult] = collections.deque()

    def send(self, topic: str, message: Any) -> None:
        self._step_results.append(message)

    def receive(self, topic: str) -> Any:
        return self._step_results.popleft()

    def between_blocks(self) -> None:
        pass


def result_lag(job: Job, lanes: int) -> int:
    """How many tries the lowest lane may be ahead of the step results: enough to keep every lane busy."""
    if job.adaptive or lanes == 1:
        return min(lanes + (lanes > 1), job.coupling.useful_workers(job.k_max))
    return lanes + 2


class Lane:
    """Computes its levels for one try after another. The lowest lane proposes steps, and the top one tests them."""

    def __init__(
        self, job: Job, restart: RestartState, levels: range, links: Links, lanes: int = 1, least_tries: int = 1
    ) -> None:
        """`restart.ends` starts at the lane's first level, and includes the one above its last."""
        self.job, self.levels, self.links = job, levels, links
        self.kernel = job.kernel()
        self.kernel.work_in_place()
        self.lag, self.least_tries = result_lag(job, lanes), least_tries
        self.stepper = Stepper(restart.control) if levels.start == 0 else None
        self.error_test = ErrorTest(job, restart.progress, restart.ends[-1]) if levels[-1] == job.k_max else None
        self.bases: dict[int, Array | None] = dict(enumerate(restart.ends, levels.start))
        self.step_results: collections.deque[tuple[int, StepResult]] = collections.deque(maxlen=self.lag)
        self.done, self.over = 0, False

    @property
    def recorder(self) -> Recorder:
        assert self.error_test is not None
        return self.error_test.recorder

    def run(self, tries: int, seconds: float = math.inf) -> LaneOutcome:
        return to_the_end(self.window(tries, seconds))

    def window(self, tries: int, seconds: float) -> Generator[None, None, LaneOutcome]:
        """It yields between its blocks."""
        started, waited, first = time.time(), self.links.waited, self.done
        effort_sum = EffortSum(self.levels)

        def is_due() -> bool:
            count = self.done + 1 - first
            return count >= tries or (count >= self.least_tries and time.time() - started > seconds)

        with contextlib.nullcontext() if self.over else computing(self.job):
            while not self.over and not (yield from self._try_step(effort_sum, is_due)):
                yield
        outcome = LaneOutcome(effort_sum.effort(started, time.time(), self.links.waited - waited), self._ends())
        outcome.stepper, outcome.has_ended = self.stepper and self.stepper.copy(), self.over
        if self.error_test:
            outcome.progress, outcome.step_results = self.error_test.progress.copy(), list(self.step_results)
            outcome.chunk, outcome.tries = self.error_test.recorder.take(), self.error_test.take_tries()
        return outcome

    def _ends(self) -> Array:
        ends = np.full((len(self.levels), ROWS, self.job.size), np.nan)
        for row, level in zip(ends, self.levels, strict=True):
            if (base := self.bases[level]) is not None:
                row[:] = base
        return ends

    def _try_step(self, effort_sum: EffortSum, is_due: Callable[[], bool]) -> Generator[None, None, bool]:
        """Returns whether the try ends the window."""
        job, links, levels = self.job, self.links, self.levels
        step, block = self._arrival()
        ends_window = block is not None and block.ends_window
        if step is None:
            self.over = True
            if not self.error_test:
                links.send(STAGES, None)
            return True
        for level in levels:
            if block and level > levels.start:
                effort_sum.add(block)
                yield
            links.between_blocks()
            if job.source(level) > levels[-1] and self.done:
                self.bases[job.source(level)] = links.receive(BASE)
            block = compute_block(job, self.kernel, step, level, self.bases[job.source(level)], block)
            end = block.end
            if step.interval:
                self.bases[level] = end
            if level == levels.start > 0 and job.source(level - 1) == level:
                links.send(BASE, None if end is None else end[Y:])
            if level == 1 and self.stepper:
                self.stepper.note(block)
            if job.method.k_max == "auto" and (block.change <= SETTLED or block.points is None):
                self.bases[job.k_max] = end
                break
        assert block is not None
        block.ends_window = is_due() if self.stepper else ends_window
        if self.error_test:
            began = time.perf_counter()
            step_result = self.error_test(block, self.kernel)
            block.seconds += time.perf_counter() - began
            self.step_results.append((self.done, step_result))
            links.send(RESULT, step_result)
        else:
            links.send(STAGES, _for_the_next_lane(job, block))
        effort_sum.add(block)
        self.done += 1
        return block.ends_window

    def _arrival(self) -> tuple[Step | None, Block | None]:
        """The next try and the block below this lane; no try once the run is over."""
        if not self.stepper:
            below = self.links.receive(STAGES)
            return below and below.step, below
        if self.done >= self.lag:
            self.stepper.hear(self.links.receive(RESULT))
        return None if self.stepper.over else self.stepper.propose(self.job.breakpoints), None


def _for_the_next_lane(job: Job, block: Block) -> Block:
    """With points of its own, as it travels while the kernel goes on. A Gauss–Seidel sweep needs no first stage."""
    if block.points is None:
        return block
    return dataclasses.replace(block, points=block.points[int(job.coupling.gauss_seidel) :].copy())
