"""The published solver of a stage equation: damped Newton from the base, with the exact Jacobian."""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.functions.differences import typical_size
from hbpc_dask.method.newton_tuning import PUBLISHED_STALL
from hbpc_dask.method.point import I_DOT, I, Y
from hbpc_dask.method.stages.protocol import NO_CONVERGENCE, NOT_FINITE, StageEquation
from hbpc_dask.reference.newton import SimplifiedNewton
from hbpc_dask.reference.stage import Stage

DIFFERENCE, GMRES_RTOL, GMRES_STEPS = 1e-7, 1e-8, 30
"""Products with the exact Jacobian are differences over this share of the state. GMRES stops at the others. Chosen."""


def solve_as_published(newton: SimplifiedNewton, equation: StageEquation, out: Array) -> None:
    """Write the solution and its terms to the point `out`."""
    terms, starts, accuracy = newton.matrices.terms, newton.matrices.starts, newton.accuracy
    y, damping = equation.base, 1.0
    g = _residual(equation, starts(equation.t, y, out))
    size = float(np.linalg.norm(g))
    goal = max(accuracy.rtol * size, accuracy.atol.max())
    for _ in range(accuracy.max_iter):
        if size <= goal or not math.isfinite(size):
            break
        newton.iterations += 1
        update = _exact_update(newton, equation, y, g)
        y = y - damping * update
        g = _residual(equation, starts(equation.t, y, out))
        size, before = float(np.linalg.norm(g)), size
        if size > PUBLISHED_STALL * before:
            if np.abs(update).max() <= terms.noise * np.abs(y).max():
                return
            damping /= 2
    if not size <= goal:
        raise StageFailure(NO_CONVERGENCE if math.isfinite(size) else NOT_FINITE)


def _residual(equation: StageEquation, point: Array) -> Array:
    return (point[Y] - equation.base) + (equation.beta * point[I_DOT] - equation.alpha * point[I] - equation.rest)


def _exact_update(newton: SimplifiedNewton, equation: StageEquation, y: Array, g: Array) -> Array:
    """Return the update with the residual's whole Jacobian. It comes from GMRES, preconditioned by new factors."""
    stage = Stage(equation, newton.matrices.terms)
    factors, scale = stage.inverse(newton.matrices.renew(stage, y)), typical_size(y)

    def inverse(v: Array) -> Array:
        return factors(np.array([stage.terms.times_mass(v), np.zeros_like(v)]))[0]

    def matvec(v: Array) -> Array:
        shift = DIFFERENCE / (np.abs(v).max() or 1.0)
        moved = _residual(equation, newton.matrices.starts(equation.t, y + shift * scale * v))
        return inverse(moved - g) / (shift * scale) if np.isfinite(moved).all() else v

    if not np.isfinite(simple := inverse(g)).all():
        raise StageFailure(NOT_FINITE)
    operator = LinearOperator((y.size, y.size), matvec, dtype=float)
    update = scale * gmres(operator, simple / scale, rtol=GMRES_RTOL, restart=min(y.size, GMRES_STEPS), maxiter=1)[0]
    return update if np.isfinite(update).all() and update.any() else simple
