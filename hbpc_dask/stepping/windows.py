"""A lane's outcome of a window, and the restart state that all lanes' outcomes add up to."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.method.point import ROWS, Y
from hbpc_dask.output.chunks import Chunk
from hbpc_dask.output.request import Progress
from hbpc_dask.stepping.blocks import Block
from hbpc_dask.stepping.job import RestartState, states_of
from hbpc_dask.stepping.stepper import Stepper, StepResult
from hbpc_dask.stepping.watch import Effort

MAX_SAMPLED_BLOCKS = 4096
_NO_STATE = np.zeros(0)


@dataclasses.dataclass
class LaneOutcome:
    effort: Effort
    ends: Array
    """The last point of each of the lane's levels. Once it has ended, it may give only their states, in one row."""
    stepper: Stepper | None = None
    """From the lowest lane. One from the top lane, which has rejected the last step, overrules it."""
    progress: Progress | None = None
    """From the top lane, like all that follows."""
    chunk: Chunk = dataclasses.field(default_factory=dict)
    step_results: Sequence[tuple[int, StepResult]] = ()
    """The last few, which the stepper may not have heard yet, each with its place among all."""
    tries: Array | None = None
    """For an adaptive run, a row for each step tested: its start, its size, and 1 if it was accepted."""
    has_ended: bool = False
    """Whether the lane has heard that the run is over. It then needs no more windows, nor do those above it."""


class Window(NamedTuple):
    """A finished window."""

    restart: RestartState
    chunk: Chunk
    iterations: Array
    tries: Array | None


def close_window(outcomes: Sequence[LaneOutcome]) -> Window:
    top = outcomes[-1]
    stepper = top.stepper or outcomes[0].stepper
    assert top.progress is not None
    ends, state = _joined_ends([outcome.ends for outcome in outcomes]), _NO_STATE
    if top.progress.failure or top.progress.at_event:  # The lower levels were somewhere ahead.
        ends[:] = np.nan
        states_of(ends)[-1] = top.progress.y
    elif stepper is not None:
        for place, step_result in top.step_results:
            if place == stepper.heard:
                stepper.hear(step_result)
        if stepper.retry_from is not None:
            ends[:] = stepper.retry_from if ends.shape[1] == ROWS else stepper.retry_from[Y]
        state = stepper.control
    iterations = _joined([outcome.effort.iterations for outcome in outcomes])
    return Window(RestartState(ends, state, top.progress), top.chunk, iterations, top.tries)


def _joined_ends(parts: list[Array]) -> Array:
    """If one lane gives only states, the run is over and needs no more of the others."""
    if any(part.shape[1] < ROWS for part in parts):
        parts = [states_of(part)[:, None] for part in parts]
    return _joined(parts)


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


class EffortSum:
    """Adds up one lane's blocks."""

    def __init__(self, levels: range) -> None:
        self.levels = levels
        self.iterations = [0] * len(levels)
        self.seconds = [0.0] * len(levels)
        self.samples: list[tuple[float, ...]] = []
        self.first = self.last = -1
        self.threads = 1
        self.in_system = self.without_core = 0.0

    def add(self, block: Block) -> None:
        if not block.started:
            return
        place, number = block.level - self.levels.start, block.step.number
        self.iterations[place] += block.iterations
        self.seconds[place] += block.seconds
        self.threads = block.threads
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
            self.threads,
        )
