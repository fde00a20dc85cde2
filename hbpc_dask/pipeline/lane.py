"""A lane: some neighbouring levels, computed step after step. A lane of all levels is the fused grain."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import math
import time
from typing import Any, Protocol

import numpy as np

from hbpc_dask._checks import Array
from hbpc_dask.kernels.protocol import ROWS, Y
from hbpc_dask.pipeline.blocks import SETTLED, Block, Step, compute_block, computing
from hbpc_dask.pipeline.job import Edge, Job
from hbpc_dask.pipeline.reports import Report, Tally
from hbpc_dask.pipeline.stepper import Judge, Stepper, Verdict

STAGES, BASE, VERDICT = "stages", "base", "verdict"
"""For every try at a step, stages go up one lane, a base comes down one, and a verdict goes from top to bottom."""


class Links(Protocol):
    waited: float

    def send(self, topic: str, message: Any) -> None: ...

    def receive(self, topic: str) -> Any: ...

    def between_blocks(self) -> None:
        """Raise if the lane is to stop."""


class Runner(Protocol):
    def run(self, tries: int, seconds: float = math.inf) -> Report:
        """Do a window of so many tries. Only a lane without neighbours may be cut short after `seconds`."""


class NoNeighbours:
    """The links of a lane that has all levels, and sends its verdicts to itself."""

    waited = 0.0

    def __init__(self) -> None:
        self._verdicts: collections.deque[Verdict] = collections.deque()

    def send(self, topic: str, message: Any) -> None:
        self._verdicts.append(message)

    def receive(self, topic: str) -> Any:
        return self._verdicts.popleft()

    def between_blocks(self) -> None:
        pass


def verdict_lag(job: Job, lanes: int) -> int:
    """How many tries the lowest lane may be ahead of the verdicts: enough to keep every lane busy."""
    if job.adaptive or lanes == 1:
        return min(lanes + (lanes > 1), job.coupling.useful_workers(job.k_max))
    return lanes + 2


class Lane:
    def __init__(self, job: Job, edge: Edge, levels: range, links: Links, lanes: int = 1) -> None:
        """`edge.ends` starts at the lane's first level, and includes the one above its last."""
        self.job, self.levels, self.links = job, levels, links
        self.kernel = job.kernel()
        self.lag = verdict_lag(job, lanes)
        self.stepper = Stepper(edge.control) if levels.start == 0 else None
        self.judge = Judge(job, edge.progress, edge.ends[-1]) if levels[-1] == job.k_max else None
        self.bases: dict[int, Array | None] = dict(enumerate(edge.ends, levels.start))
        self.verdicts: collections.deque[tuple[int, Verdict]] = collections.deque(maxlen=self.lag)
        self.done, self.over = 0, False

    def run(self, tries: int, seconds: float = math.inf) -> Report:
        started, waited = time.time(), self.links.waited
        tally = Tally(self.levels)
        with contextlib.nullcontext() if self.over else computing(self.job):
            for _ in range(tries):
                if not self.over:
                    self._try_step(tally)
                if self.over or time.time() - started > seconds:
                    break
        report = Report(tally.effort(started, time.time(), self.links.waited - waited), self._ends())
        report.stepper = self.stepper and self.stepper.copy()
        if self.judge:
            report.progress, report.verdicts = self.judge.progress.copy(), list(self.verdicts)
            report.chunk, report.tries = self.judge.recorder.take(), self.judge.take_tries()
        return report

    def _ends(self) -> Array:
        ends = np.full((len(self.levels), ROWS, self.job.size), np.nan)
        for row, level in zip(ends, self.levels, strict=True):
            if (base := self.bases[level]) is not None:
                row[:] = base
        return ends

    def _try_step(self, tally: Tally) -> None:
        job, links, levels = self.job, self.links, self.levels
        step, block = self._arrival()
        if step is None:
            self.over = True
            if not self.judge:
                links.send(STAGES, None)
            return
        for level in levels:
            links.between_blocks()
            if job.source(level) > levels[-1] and self.done:
                self.bases[job.source(level)] = links.receive(BASE)
            block = compute_block(job, self.kernel, step, level, self.bases[job.source(level)], block)
            tally.add(block)
            if step.interval:
                self.bases[level] = block.end
            if level == levels.start > 0 and job.source(level - 1) == level:
                links.send(BASE, None if block.end is None else block.end[Y:])
            if level == 1 and self.stepper:
                self.stepper.note(block)
            if job.method.k_max == "auto" and (block.change <= SETTLED or block.points is None):
                self.bases[job.k_max] = block.end
                break
        assert block is not None
        if self.judge:
            verdict = self.judge(block, self.kernel)
            self.verdicts.append((self.done, verdict))
            links.send(VERDICT, verdict)
        else:
            links.send(STAGES, _without_needless_stage(job, block))
        self.done += 1

    def _arrival(self) -> tuple[Step | None, Block | None]:
        """The next try and the block below this lane; no try once the run is over."""
        if not self.stepper:
            below = self.links.receive(STAGES)
            return below and below.step, below
        if self.done >= self.lag:
            self.stepper.hear(self.links.receive(VERDICT))
        return None if self.stepper.over else self.stepper.propose(self.job.breakpoints), None


def _without_needless_stage(job: Job, block: Block) -> Block:
    if job.coupling.gauss_seidel and block.points is not None:
        return dataclasses.replace(block, points=block.points[1:])
    return block


def whole_lane(job: Job, edge: Edge) -> Runner:
    """The quickest way to compute all levels in this process."""
    if job.trace is not None:
        from hbpc_dask.pipeline.vector.lane import VectorLane

        return VectorLane(job, edge)
    return Lane(job, edge, range(job.k_max + 1), NoNeighbours())
