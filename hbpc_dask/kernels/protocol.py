"""What the pipeline asks of a backend.

Kernels see real vectors only: a complex state is viewed as its real and imaginary parts, interleaved.
A *point* is an array of five rows, a state and its four terms. A block is s points.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import numpy as np

from hbpc_dask._checks import Array

# Rows count from the end, so that a point cut down to what a corrector needs of its base is read the same way.
I, I_DOT, Y, F, F_DOT = range(-5, 0)
ROWS = 5

EPS = float(np.finfo(float).eps)

NOT_FINITE = "the state or its right side is no longer finite"
NO_CONVERGENCE = "Newton's iteration did not converge"


class StageFailure(Exception):
    """A stage equation could not be solved. The message says why."""


class Interval(NamedTuple):
    """The times of one step. `end` is `start + h` but for rounding, and exactly where the next step starts."""

    start: float
    h: float
    end: float

    def time(self, fraction: float) -> float:
        if fraction == 1:
            return self.end
        return (min if self.h > 0 else max)(self.start + fraction * self.h, self.end)


class StageEquation(NamedTuple):
    """Y − α I(Y) + β İ(Y) = base + rest, at time t. The base stands apart to spare it a rounding."""

    t: Any
    alpha: Any
    beta: Any
    base: Array
    rest: Array


class Accuracy(NamedTuple):
    """Newton's options, with the defaults filled in for one run."""

    rtol: float
    atol: Array
    max_iter: int
    paper: bool
    adaptive: bool = False
    loosening: float = 1.0
    """How much more error a level may keep than the one above it. The top two keep the same."""

    def slacks(self, k_max: int) -> list[float]:
        """For each level, the factor by which it may miss this accuracy."""
        return [self.loosening ** min(max(k_max - 1 - level, 0), 12) for level in range(k_max + 1)]


class Kernel(Protocol):
    """Computes blocks. One thread uses it at a time. Every method may raise `StageFailure`."""

    vouched: str
    """The ways of differentiating that were found right for the step at hand. Each block hands it to the one above."""

    def point(self, t: float, y: Array, h: float) -> Array:
        """The state `y` with its terms, to start steps of about size h from."""

    def block(self, level: int, step: Interval, base: Array, below: Array | None) -> tuple[Array, int]:
        """The points of one block, and the Newton iterations that they took.

        `below` holds the points of the level below; a Gauss–Seidel sweep does without the first.
        """

    def stages(self, equations: StageEquation, guesses: Array) -> Array:
        """The states that solve a batch of stage equations, one a row; NaN where that fails."""

    def damp(self, step: Interval, point: Array, v: Array) -> Array:
        """`v`, passed through the inverse of the correctors' Newton matrix at the end of the last block."""


def as_real(y: Array) -> Array:
    return np.ascontiguousarray(y).view(float)
