"""What the time loop asks of a kernel.

Kernels see real vectors only: a complex state is viewed as its real and imaginary parts, interleaved.

A stage's terms are those that satisfy its equation. Evaluating them again at its state would magnify what Newton and
rounding left in a stiff mode by (hλ)², so points are handed on whole.
"""

from __future__ import annotations

import abc
import contextlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.machine import Split
from hbpc_dask.method.error_test import Tolerance
from hbpc_dask.method.point import ROWS, F, Y

EPS = float(np.finfo(float).eps)

SAMPLING = 0.8e-3
"""Of the span: the most time between two looks at the right side, so that none misses a feature of a thousandth."""
SPACING = 2.4e-3
"""Of the span: the same along the solution's path, for switches. None is missed that lasts a four-hundredth."""
LEAST_PARTS = 3
"""Samples of the path cut the time from one stage to the next into at least so many parts."""
STANDS_OUT = 30.0
"""A smooth right side's departures from its polynomial are within this factor of each other, from stage to stage.

Their shape accounts for a factor of three. With this margin, the problems of benchmarks/standard.py keep their steps.
"""
FURTHER, STEADY = 4.0, 1e-6
"""A start on a switch is looked at one rounding away, and so many. Its terms are steady if they agree to this share."""
RUNAWAY = 1e1
"""An h² İ of so many times a component's size is not the solution's, but a stiff mode's departure from it."""

NOT_FINITE = "the state or its right side is no longer finite"
NO_CONVERGENCE = "Newton's iteration did not converge"
TOO_INEXACT = "the error stayed above the tolerance"


class Interval(NamedTuple):
    """The times of one step. `end` is `start + h` but for rounding, and exactly where the next step starts."""

    start: float
    h: float
    end: float
    first: float
    last: float
    """Where the first and last stage are evaluated: at `start` and `end`, or just inside if those are breakpoints."""

    def time(self, fraction: float) -> float:
        if fraction == 1:
            return self.last
        return (min if self.h > 0 else max)(self.start + fraction * self.h, self.last)


class StageEquation(NamedTuple):
    """Y − α I(Y) + β İ(Y) = base + rest, at time t. The base stands apart to spare it a rounding."""

    t: Any
    alpha: Any
    beta: Any
    base: Array
    rest: Array


class Accuracy(NamedTuple):
    """How exactly the kernel works: Newton's options with the defaults filled in, and what the steps add."""

    rtol: float
    atol: Array
    max_iter: int
    paper: bool
    negligible: Array | None = None
    """With adaptive steps, their `atol`."""
    sampling: float = math.inf
    """The right side is looked at this often in time, also between the stages."""
    by_level: bool = False
    """Whether the blocks should be the same however the levels are shared among workers."""
    spacing: float = math.inf
    """The solution's path is looked at this often in time, if the right side may have switches."""
    tolerance: Tolerance | None = None
    """Errors of steps, and the corrections of k_max="auto", are measured against it."""

    @property
    def is_adaptive(self) -> bool:
        return self.negligible is not None


class Kernel(Protocol):
    """It computes blocks. One thread uses it at a time. Every method may raise `StageFailure`.

    Kernels inherit from it. The defaults suit one that has no threads.
    """

    verified: str = ""
    """The ways of differentiating that were found right for the step at hand. Each block hands it to the one above."""
    slots: int = 1
    """A pack holds so many blocks."""
    is_tabulated: bool = False
    """Whether tables stand for some of the functions' code, so that its values are not exact to rounding."""

    @property
    @abc.abstractmethod
    def linear_solver(self) -> str:
        """Its name, for display."""

    @property
    def shares_solves(self) -> bool:
        """Whether blocks that are computed at once share each pass over the factors."""
        return False

    @property
    def is_banded(self) -> bool:
        """Whether its factors are."""
        return False

    @property
    @abc.abstractmethod
    def counts(self) -> tuple[int, int]:
        """The Jacobians and the factorisations so far."""

    @abc.abstractmethod
    def point(self, t: float, y: Array, h: float) -> Array:
        """The state `y` with its terms, to start steps of about size h from.

        Its algebraic unknowns are mended. If that fails, the point is bare, and has the last state that was tried.
        """

    @abc.abstractmethod
    def points(self, t: Array, y: Array) -> Array:
        """What the traced functions give at each time and state, in a point's rows. No mass matrix enters."""

    @abc.abstractmethod
    def block(self, level: int, step: Interval, base: Array, below: Array | None) -> tuple[Array, int]:
        """The points of one block, and the Newton iterations that they took.

        `below` holds the points of the level below; a Gauss–Seidel sweep does without the first.
        """

    def work_in_place(self) -> None:
        """Let it overwrite each block's points with the next block's, if that is quicker."""
        return

    @abc.abstractmethod
    def stages(self, equations: StageEquation, guesses: Array) -> Array:
        """The states that solve a batch of stage equations, one a row; NaN where that fails.

        Each of `guesses` is a state and its I.
        """

    @abc.abstractmethod
    def step_error(self, step: Interval, points: Array, change: float) -> float:
        """The error of an adaptive step in tolerances, by all terms of the test.

        The `points` are the top level's block, which was computed last. Its correction had the size `change`.
        """

    @abc.abstractmethod
    def damps_growth(self, step: Interval, points: Array) -> bool:
        """Whether this block of a fixed step, or an earlier one, damps a mode that grows. See growth.py."""

    @property
    def threads(self) -> int:
        """The most that share a block."""
        return 1

    def use_threads(self, count: int) -> None:
        """Let up to so many share each block."""
        return

    def measuring(self, counts: Sequence[int]) -> contextlib.AbstractContextManager[list[Split]]:
        """A context whose list gets the `Split` of the kernel's work within it, if threads could share that."""
        return contextlib.nullcontext([])


def bare_point(y: Array) -> Array:
    """A point whose terms are yet to be evaluated."""
    point = np.full((ROWS, y.size), np.nan)
    point[Y] = y
    return point


def is_bare(point: Array) -> bool:
    return math.isnan(point[F, 0])


def as_real(y: Array) -> Array:
    return np.ascontiguousarray(y).view(float)


def repeated(y: Array, rows: int) -> Array:
    """`y` in so many rows, which share its memory."""
    return np.ndarray((rows, *y.shape), float, y, strides=(0, *y.strides))
