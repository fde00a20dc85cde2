"""What a lane reports of a window, and the edge that all lanes' reports add up to."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hbpc_dask._checks import Array
from hbpc_dask.kernels.protocol import Y
from hbpc_dask.pipeline.blocks import Block
from hbpc_dask.pipeline.job import Edge, Progress
from hbpc_dask.pipeline.output import Chunk
from hbpc_dask.pipeline.stepper import Stepper, Verdict
from hbpc_dask.pipeline.watch import Effort

MAX_SAMPLED_BLOCKS = 4096
_NO_STATE = np.zeros(0)


@dataclasses.dataclass
class Report:
    effort: Effort
    ends: Array
    """The last point of each of the lane's levels."""
    stepper: Stepper | None = None
    """From the lowest lane."""
    progress: Progress | None = None
    """From the top lane, like all that follows."""
    chunk: Chunk = dataclasses.field(default_factory=dict)
    verdicts: Sequence[tuple[int, Verdict]] = ()
    """The last few, which the stepper may not have heard yet, each with its place among all."""
    tries: Array | None = None
    """For an adaptive run, a row for each step judged: its start, its size, and 1 if it was accepted."""


class Window(NamedTuple):
    """A finished window."""

    edge: Edge
    chunk: Chunk
    iterations: Array
    tries: Array | None


def close_window(reports: Sequence[Report]) -> Window:
    stepper, top = reports[0].stepper, reports[-1]
    assert top.progress is not None
    ends, state = _joined([report.ends for report in reports]), _NO_STATE
    if top.progress.failure or top.progress.at_event:  # The lower levels were somewhere ahead.
        ends[:] = np.nan
        ends[-1, Y] = top.progress.y
    elif stepper is not None:
        for place, verdict in top.verdicts:
            if place == stepper.heard:
                stepper.hear(verdict)
        if stepper.restart is not None:
            ends[:] = stepper.restart
        state = stepper.control
    iterations = _joined([report.effort.iterations for report in reports])
    return Window(Edge(ends, state, top.progress), top.chunk, iterations, top.tries)


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


class Tally:
    """Adds up one lane's blocks."""

    def __init__(self, levels: range) -> None:
        self.levels = levels
        self.iterations = [0] * len(levels)
        self.seconds = [0.0] * len(levels)
        self.samples: list[tuple[float, ...]] = []
        self.first = self.last = -1
        self.in_system = self.without_core = 0.0

    def add(self, block: Block) -> None:
        if not block.started:
            return
        place, number = block.level - self.levels.start, block.step.number
        self.iterations[place] += block.iterations
        self.seconds[place] += block.seconds
        self.in_system += block.in_system
        self.without_core += block.without_core
        self.first, self.last = number if self.first < 0 else min(self.first, number), number
        if len(self.samples) < MAX_SAMPLED_BLOCKS:
            self.samples.append((number, block.level, block.started, block.seconds, block.iterations))

    def effort(self, started: float, ended: float, waited: float) -> Effort:
        steps = range(max(self.first, 0), self.last + 1)
        blocks = np.array(self.samples).reshape(-1, 5)
        return Effort(
            self.levels,
            steps,
            started,
            ended,
            waited,
            np.array(self.seconds),
            np.array(self.iterations),
            blocks,
            self.in_system,
            self.without_core,
        )
