"""The predictor, the corrector, and the sweep over a block's stages. Stages count from 0, and b is the base."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.method.coupling import COUPLINGS
from hbpc_dask.method.options import HBPC
from hbpc_dask.method.point import F_DOT, I_DOT, ROWS, F, I, Y
from hbpc_dask.method.predictor import predictions
from hbpc_dask.method.stages.protocol import Interval, StageEquation
from hbpc_dask.method.tableau import tableau
from hbpc_dask.method.weights import corrector_coefficients

SolveStage = Callable[[StageEquation, Array, Array, int], None]
"""It is given an equation, a guess, the point to write the solution to, and the stage's number."""


class Scheme:
    def __init__(self, method: HBPC) -> None:
        self.c, B1, B2 = tableau(method.order)
        self.B = np.stack([B1, B2], axis=-1)
        self.theta = method.theta
        self.gauss_seidel = COUPLINGS[method.coupling].gauss_seidel
        self.predictions = predictions(method.order, method.predictor, method.theta)

    def sweep(self, step: Interval, b: Array, Z: Array | None, solve: SolveStage) -> Array:
        """Return the points of a block. `Z` is the block below, counted from its end, or None at level 0."""
        s = len(self.c)
        points = np.zeros((s, ROWS, b.shape[-1]))
        points[0, -len(b) :] = b
        for l in range(1, s):
            if Z is None:
                solve(self.predictor(l, step, points), points[l - 1, [Y, I]], points[l], l)
            else:
                solve(self.corrector(l, step, points, Z), Z[l - s, [Y, I, F]], points[l], l)
        return points

    def predictor(self, l: int, step: Interval, points: Array) -> StageEquation:
        """Y_l = b + τ (I(Y_l) + E(b)) + τ²/2 (Ė(b) − İ(Y_l)), with τ = c_l h and E = F − I.

        The paper's has 1 for `first` and `second`. The chained one of method/predictor.py takes stage l − 1 for b.
        """
        p, h = self.predictions[l - 1], step.h
        b, tau = points[p.origin], p.tau * h
        rest = tau * (b[F] - p.first * b[I]) + tau**2 / 2 * (b[F_DOT] - p.second * b[I_DOT])
        return StageEquation(step.time(self.c[l]), p.alpha * h, p.beta * h * h, b[Y], rest)

    def corrector(self, l: int, step: Interval, points: Array, Z: Array) -> StageEquation:
        """Y_l = b + θ₁ h (I(Y_l) − I(Z_l)) − θ₂ h²/2 (İ(Y_l) − İ(Z_l)) + Q_l."""
        alpha, beta = corrector_coefficients(self.theta, step.h)
        rest = self.quadrature(l, step.h, points, Z) + np.array([-alpha, beta]) @ Z[l - len(self.c), I : I_DOT + 1]
        return StageEquation(step.time(self.c[l]), alpha, beta, points[0, Y], rest)

    def quadrature(self, l: int, h: float, points: Array, Z: Array) -> Array:
        """Q_l = h Σ_j B1[l, j] F_j + h² Σ_j B2[l, j] Ḟ_j, on Z_j. A Gauss–Seidel sweep takes Y_j for j < l."""
        weights = self.B[l] * (h, h**2)
        if not self.gauss_seidel:
            return _sum(weights, Z)
        return _sum(weights[l:], Z[l - len(self.c) :]) + _sum(weights[:l], points[:l])


def _sum(weights: Array, points: Array) -> Array:
    """Return the sum over the points of their F and Ḟ, each times its weight."""
    return np.einsum("jm,jmn->n", weights, points[:, F:])
