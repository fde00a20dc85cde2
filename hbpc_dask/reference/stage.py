"""The stage equation G(Y) = Y − α I(Y) + β İ(Y) − r = 0, as Newton's iteration sees it.

Beside Y, the value W of I is an unknown too, and İ is taken along W + E:

    g₁ = M (Y − α W − r) + β İ(Y, W)        g₂ = M W − I(Y)

M is the mass matrix, or the identity. Taken along F(Y), İ would grow with the square of the stiffness as soon as an
iterate left the slow solution, and only the Jacobian at that very iterate would damp it.
"""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.factors.lu import Solve
from hbpc_dask.functions.terms import Terms
from hbpc_dask.linalg.in_python.newton_matrix import NewtonMatrix
from hbpc_dask.method.point import I_DOT, I, Y
from hbpc_dask.method.stages.protocol import StageEquation


class Iterate(NamedTuple):
    x: Array
    residual: Array
    update: Array
    size: float
    """The update has this norm, in tolerances."""


class Equations(Protocol):
    """Equations whose unknowns are rows of the state's length: those of a stage, or of the limit method's step."""

    t: float
    row: int
    """The Jacobian is taken at time `t`, and at this row of the unknowns."""
    base: Array
    scale: Array
    """This column of factors gives each row the units of a state."""

    def residual(self, x: Array) -> Array: ...

    def inverse(self, matrix: NewtonMatrix) -> Solve:
        """Return the map from a residual to Newton's update."""

    def image(self, v: Array, product: Array) -> Array:
        """Return how the residual changes if the states alone move by v, and J v is `product`."""


class Stage(Equations):
    """The unknowns are Y and W. `velocity` is W + E at the first iterate, if that is known."""

    def __init__(self, equation: StageEquation, terms: Terms, velocity: Array | None = None) -> None:
        self.t, self.alpha, self.beta, self.base, self.rest = equation
        self.terms, self.velocity = terms, velocity
        self.row = 0
        self.scale = np.array([[1.0], [abs(self.alpha) + math.sqrt(self.beta)]])

    def residual(self, x: Array) -> Array:
        y, w = x
        value, dot = self.terms.implicit_terms(self.t, y, w, self.velocity)
        self.velocity = None
        return self.terms.times_mass(np.array([self._gap(x), w])) + np.array([self.beta * dot, -value])

    def _gap(self, x: Array) -> Array:
        return x[0] - self.base - self.rest - self.alpha * x[1]

    def inverse(self, matrix: NewtonMatrix) -> Solve:
        return matrix.inverse(self.alpha, self.beta)

    def image(self, v: Array, product: Array) -> Array:
        return np.array([self.terms.times_mass(v), -product])

    def write(self, last: Iterate, out: Array) -> None:
        """Write the point of the last iterate after its update. Its İ is the one that satisfies the equation."""
        x, _, update, _ = last
        out[Y], out[I] = x - update
        out[I_DOT] = -(self._gap(x) - update[0] + self.alpha * update[1]) / self.beta
        self.terms.add_explicit(self.t, out)
