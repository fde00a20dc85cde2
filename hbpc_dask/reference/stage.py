"""One stage equation as Newton's iteration sees it.

Beside Y, the value W of I is an unknown too, and İ is taken along W + E:

    g₁ = Y − α W + β İ(Y, W) − r        g₂ = W − I(Y)

Taken along F(Y), İ would grow with the square of the stiffness as soon as an iterate left the slow solution, and only
the Jacobian at that very iterate would damp it.
"""

from __future__ import annotations

import math

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.factors.lu import Solve
from hbpc_dask.functions.terms import Terms
from hbpc_dask.linalg.in_python.krylov import KrylovFailure
from hbpc_dask.linalg.in_python.newton_matrix import NewtonMatrix
from hbpc_dask.method.point import I_DOT, I, Y
from hbpc_dask.method.stages.protocol import StageEquation
from hbpc_dask.reference.newton import Solver


class Stage:
    """The `Equations` of a stage."""

    row = 0
    velocity: Array | None = None
    """W + E at the next iterate, if that is known."""

    def __init__(self, equation: StageEquation, terms: Terms) -> None:
        self.t, self.alpha, self.beta, self.base, self.rest = equation
        self.terms = terms
        self.scale = np.array([[1.0], [abs(self.alpha) + math.sqrt(self.beta)]])

    def residual(self, x: Array) -> Array:
        y, w = x
        value, self.dot = self.terms.implicit_terms(self.t, y, w, self.velocity)
        self.velocity = None
        g = np.empty_like(x)
        np.subtract(y, self.base, out=g[0])
        g[0] -= self.rest
        g[0] -= np.multiply(self.alpha, w, out=g[1])
        g[0] += np.multiply(self.beta, self.dot, out=g[1])
        np.subtract(w, value, out=g[1])
        return g

    def inverse(self, matrix: NewtonMatrix) -> Solve:
        return matrix.inverse(self.alpha, self.beta)

    def image(self, v: Array, product: Array) -> Array:
        return np.array([v, -product])


def solve_stage(solver: Solver, equation: StageEquation, guess: Array, out: Array, kind: object) -> None:
    """Write the solution and its terms to the point `out`. `guess` holds a state, its I, and its F if that is known."""
    stage, terms = Stage(equation, solver.terms), solver.terms
    if terms.explicit and len(guess) > 2:
        stage.velocity = guess[2]
    if terms.implicit is None:
        solver.iterations += 1
        terms(stage.t, stage.base + stage.rest, out)
        return
    try:
        x, g, update = solver.solve(stage, guess[:2], kind)
    except KrylovFailure:
        solver.matrices.note_krylov_failure(stage.t)
        raise
    np.subtract(x[0], update[0], out=out[Y])
    if not stage.beta:  # İ is not in the equation.
        terms(stage.t, out[Y].copy(), out)
        return
    np.subtract(x[1], update[1], out=out[I])
    np.subtract(stage.dot, (g[0] - update[0] + stage.alpha * update[1]) / stage.beta, out=out[I_DOT])
    terms.add_explicit(stage.t, out)
