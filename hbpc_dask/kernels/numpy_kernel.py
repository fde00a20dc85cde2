"""The predictor and the corrector, for any callable of any size."""

from __future__ import annotations

import contextlib

import numpy as np

from hbpc_dask._checks import Array
from hbpc_dask._problem import Problem
from hbpc_dask.kernels.newton import StageSolver
from hbpc_dask.kernels.newton_matrix import NewtonMatrix
from hbpc_dask.kernels.protocol import (
    F_DOT,
    I_DOT,
    NOT_FINITE,
    ROWS,
    Accuracy,
    F,
    I,
    Interval,
    StageEquation,
    StageFailure,
    Y,
)
from hbpc_dask.kernels.terms import Terms
from hbpc_dask.method.coupling import COUPLINGS
from hbpc_dask.method.options import HBPC, top_level
from hbpc_dask.method.predictor import predictions
from hbpc_dask.method.tableau import tableau
from hbpc_dask.method.weights import corrector_coefficients

TINY = 32
"""So few unknowns that each block can afford its own Jacobian."""


class NumpyKernel:
    """The `Kernel` of the numpy backend."""

    def __init__(self, problem: Problem, method: HBPC, accuracy: Accuracy) -> None:
        self.method = method
        self.c, B1, B2 = tableau(method.order)
        self.B = np.stack([B1, B2], axis=-1)
        self.gauss_seidel = COUPLINGS[method.coupling].gauss_seidel
        self._predictions = predictions(method.order, method.predictor, method.theta)
        self.terms = Terms(problem)
        self.matrix = NewtonMatrix(problem, self.terms.implicit)
        self.solver = StageSolver(self.terms, self.matrix, accuracy)
        self._slack = accuracy.slacks(top_level(method))
        self._last_step: Interval | None = None
        self.vouched = ""

    def point(self, t: float, y: Array, h: float) -> Array:
        return self.terms.at_start(t, y, h)

    @np.errstate(all="ignore")
    def block(self, level: int, step: Interval, base: Array, below: Array | None) -> tuple[Array, int]:
        self.terms.h = step.h
        if not self.terms.is_verified:
            self.terms.verify(step.start, base[Y])
        self.matrix.expect_steps(step.h, step.start, base[Y])
        on_its_own = self.solver.accuracy.adaptive and base.shape[-1] <= TINY
        if on_its_own:
            # Adaptive steps magnify the least difference, so a block must not depend on which levels share its lane.
            self.solver.start_afresh(step.start, base[Y])
        before = self.solver.iterations
        try:
            points = self._sweep(level, step, base, below, fresh=False)
        except StageFailure:
            if self.terms.verify(step.start, base[Y]):
                raise
            points = self._sweep(level, step, base, below, fresh=False)
        if step != self._last_step or on_its_own:
            differentiated_well = self.vouched == self.terms.ways or self.terms.verify(step.end, points[-1, Y])
            self._last_step, self.vouched = step, self.terms.ways
            fits = self.matrix.still_fits(step.end, points[-1, Y], step.h)
            if not (differentiated_well and fits):
                points = self._sweep(level, step, base, below, fresh=not fits)
        if not np.isfinite(points[-1, F_DOT]).all():
            raise StageFailure(NOT_FINITE)
        return points, self.solver.iterations - before

    def _sweep(self, level: int, step: Interval, base: Array, below: Array | None, *, fresh: bool) -> Array:
        self.solver.start_block(self._slack[level])
        points = np.empty((len(self.c), ROWS, base.shape[-1]))
        points[0, : -len(base)] = 0
        points[0, -len(base) :] = base
        for l in range(1, len(self.c)):
            if below is None:
                equation, start = self._predictor(l, step, points), points[l - 1]
            else:
                equation, start = self._corrector(l, step, points, below), below[l - len(self.c)]
            self.solver.solve(equation, start, points[l], (level, l), fresh=fresh)
        return points

    def _predictor(self, l: int, step: Interval, points: Array) -> StageEquation:
        """Y = P + τ F(P) + τ²/2 Ḟ(P) + α (I(Y) − I(P) − τ İ(P)) − β (İ(Y) − İ(P))."""
        p, h = self._predictions[l - 1], step.h
        known, tau = points[p.origin], p.tau * h
        rest = tau * (known[F] - p.first * known[I]) + tau**2 / 2 * (known[F_DOT] - p.second * known[I_DOT])
        return StageEquation(step.time(self.c[l]), p.alpha * h, p.beta * h * h, known[Y], rest)

    def _corrector(self, l: int, step: Interval, points: Array, below: Array) -> StageEquation:
        """Y = b + θ₁ h (I(Y) − I(Z)) − θ₂ h²/2 (İ(Y) − İ(Z)) + Q."""
        alpha, beta = corrector_coefficients(self.method.theta, step.h)
        s, own = len(self.c), l if self.gauss_seidel else 0
        weights = self.B[l] * (step.h, step.h**2)
        rest = np.einsum("jm,jmn->n", weights[own:], below[own - s :, F:])
        if own:
            rest += np.einsum("jm,jmn->n", weights[:own], points[:own, F:])
        rest += np.array([-alpha, beta]) @ below[l - s, I : I_DOT + 1]
        return StageEquation(step.time(self.c[l]), alpha, beta, points[0, Y], rest)

    @np.errstate(all="ignore")
    def stages(self, equations: StageEquation, guesses: Array) -> Array:
        # Output must not disturb what the solver has learnt, or asking for it would change the steps.
        solver = StageSolver(self.terms, self.matrix, self.solver.accuracy._replace(paper=False))
        states, point = np.full_like(guesses, np.nan), np.empty((ROWS, guesses.shape[1]))
        for i, guess in enumerate(guesses):
            equation = StageEquation(*(column[i] for column in equations))
            with contextlib.suppress(StageFailure):
                solver.solve(equation, self.terms(equation.t, guess), point, None, fresh=False)
                states[i] = point[Y]
        return states

    @np.errstate(all="ignore")
    def damp(self, step: Interval, point: Array, v: Array) -> Array:
        return self.matrix.inverse(*corrector_coefficients(self.method.theta, step.h))(v)
