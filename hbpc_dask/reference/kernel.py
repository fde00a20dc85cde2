"""The predictor and the corrector in plain NumPy, which the compiled engine is tested against.

It also serves without Numba, for the published Newton iteration, and for a fixed step that the engine gives up on.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.core.problem import Problem
from hbpc_dask.functions.terms import Terms
from hbpc_dask.linalg.growth.spectrum import Growth, changes_branch
from hbpc_dask.method.coupling import COUPLINGS
from hbpc_dask.method.options import HBPC
from hbpc_dask.method.point import F_DOT, I_DOT, ROWS, F, I, Y
from hbpc_dask.method.predictor import predictions
from hbpc_dask.method.stages.growth import followed_up_to
from hbpc_dask.method.stages.protocol import NOT_FINITE, RUNAWAY, Accuracy, Interval, Kernel, StageEquation
from hbpc_dask.method.tableau import curvature_weights, tableau
from hbpc_dask.method.weights import corrector_coefficients
from hbpc_dask.reference.continuation import solve_on_branch
from hbpc_dask.reference.estimates import error_residuals
from hbpc_dask.reference.matrices import Matrices
from hbpc_dask.reference.newton import Solver
from hbpc_dask.reference.paper_newton import solve_as_published
from hbpc_dask.reference.stage import solve_stage
from hbpc_dask.tracing.program import Trace


class ReferenceKernel(Kernel):
    """A `Kernel` for any callable of any size."""

    def __init__(
        self,
        problem: Problem,
        method: HBPC,
        accuracy: Accuracy,
        breakpoints: Sequence[float] | Array,
        trace: Trace | None = None,
    ) -> None:
        self.method = method
        self.c, B1, B2 = tableau(method.order)
        self.B = np.stack([B1, B2], axis=-1)
        self.gauss_seidel = COUPLINGS[method.coupling].gauss_seidel
        self._predictions = predictions(method.order, method.predictor, method.theta)
        self.terms = Terms(problem, breakpoints, trace)
        self.matrices = matrices = Matrices(problem, self.terms, accuracy.negligible, len(self.c) - 1)
        self.solver = Solver(self.terms, self.matrices, accuracy)
        self._growth = Growth(self.terms, lambda: matrices.algebra, accuracy.rtol) if self.terms.implicit else None
        self._last_step: Interval | None = None

    def point(self, t: float, y: Array, h: float) -> Array:
        return self.terms.at_start(t, y, h)

    def points(self, t: Array, y: Array) -> Array:
        return np.array([self.terms(*pair) for pair in zip(t.tolist(), y, strict=True)])

    @property
    def linear_solver(self) -> str:
        return self.matrices.algebra.name()

    @property
    def counts(self) -> tuple[int, int]:
        counts = self.matrices.algebra.counts
        return counts["jacobians"], counts["factorizations"]

    @np.errstate(all="ignore")
    def block(self, level: int, step: Interval, base: Array, below: Array | None) -> tuple[Array, int]:
        self.terms.expect_steps(step.h)
        if not self.terms.is_verified:
            self.terms.verify(step.first, base[Y])
        self.solver.matrices.begin(step)
        before = self.solver.iterations
        try:
            points = self._sweep(level, step, base, below)
        except StageFailure:
            if self.terms.verify(step.first, base[Y]):
                raise
            points = self._sweep(level, step, base, below)
        if step != self._last_step:
            differentiated_well = self.verified == self.terms.derivative_methods or self.terms.verify(
                step.last, points[-1, Y]
            )
            self._last_step, self.verified = step, self.terms.derivative_methods
            if not differentiated_well:
                points = self._sweep(level, step, base, below)
        self._damp_end(step, points)
        if not np.isfinite(points[-1, F_DOT]).all():
            raise StageFailure(NOT_FINITE)
        return points, self.solver.iterations - before

    def _sweep(self, level: int, step: Interval, base: Array, below: Array | None) -> Array:
        points = np.empty((len(self.c), ROWS, base.shape[-1]))
        points[0, : -len(base)] = 0
        points[0, -len(base) :] = base
        for l in range(1, len(self.c)):
            if below is None:
                equation, guess = self._predictor(l, step, points), points[l - 1, [Y, I]]
            else:
                equation, guess = self._corrector(l, step, points, below), below[l - len(self.c), [Y, I, F]]
            if self.solver.accuracy.paper:
                solve_as_published(self.solver, equation, points[l])
            else:
                self._solve_stage(equation, guess, points[l], (level, l))
        return points

    def _solve_stage(self, equation: StageEquation, guess: Array, out: Array, kind: object) -> None:
        """An adaptive step that fails here is shortened. A fixed one goes on by continuation."""
        if self._growth and self.solver.accuracy.negligible is None:
            solve_on_branch(self.solver, self._growth.is_damped, equation, guess, out, kind)
        else:
            solve_stage(self.solver, equation, guess, out, kind)

    def _damp_end(self, step: Interval, points: Array) -> None:
        """In stiff modes, replace a last Ḟ that has run away by the curvature of the stages."""
        negligible, h, last = self.solver.accuracy.negligible, step.h, points[-1]
        alpha, beta = corrector_coefficients(self.method.theta, h)
        if negligible is None or not beta:
            return
        if not (h * h * np.abs(last[I_DOT]) > RUNAWAY * (np.abs(last[Y]) + negligible)).any():
            return
        weights = curvature_weights(self.method.order) / (h * h, h)
        excess = last[F_DOT] - np.einsum("jm,jmn->n", weights, points[:, Y:F_DOT])
        inverse = self.solver.matrices.nearest(step.last, last[Y]).inverse(alpha, beta)
        update = inverse(np.array([excess, np.zeros_like(excess)]))
        last[[I_DOT, F_DOT]] -= excess - update[0] + alpha * update[1]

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
        solver = Solver(self.terms, self.solver.matrices.fork(), self.solver.accuracy._replace(paper=False))
        states, point = np.full_like(guesses[:, 0], np.nan), np.empty((ROWS, guesses.shape[-1]))
        for i, guess in enumerate(guesses):
            with contextlib.suppress(StageFailure):
                solve_stage(solver, StageEquation(*(column[i] for column in equations)), guess, point, None)
                states[i] = point[Y]
        return states

    def damps_growth(self, step: Interval, points: Array) -> bool:
        if self._growth is None:  # Without an implicit part, nothing is damped and a stage has one root.
            return False
        is_adaptive = self.solver.accuracy.negligible is not None
        if is_adaptive and changes_branch(self.terms, step, points, self.solver.accuracy):
            return True
        tau = step.h / followed_up_to(self.method.theta, is_adaptive)
        stages = zip(self.c[1:].tolist(), points[1:], strict=True)
        return any(self._growth.is_damped(step.time(c), point, points[0, Y], tau) for c, point in stages)

    @np.errstate(all="ignore")
    def estimates(self, step: Interval, points: Array) -> Array:
        matrix = self.solver.matrices.nearest(step.last, points[-1, Y])
        inverse = matrix.inverse(*corrector_coefficients(self.method.theta, step.h))
        residuals = error_residuals(self.terms, step, points, self.solver.accuracy)
        return np.array([inverse(g)[0] for g in residuals])
