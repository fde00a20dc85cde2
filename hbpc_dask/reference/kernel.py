"""The `Kernel` that joins the scheme to its stage solvers. The compiled engine is tested against it.

It also serves without Numba, for the published Newton iteration, and for a fixed step that the engine gives up on.
"""

from __future__ import annotations

import contextlib
import functools

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.core.factors.lu import Solve
from hbpc_dask.core.problem import Problem
from hbpc_dask.functions.mass.switches import may_change_index
from hbpc_dask.functions.terms import Terms
from hbpc_dask.linalg.growth.spectrum import Growth
from hbpc_dask.method.options import HBPC
from hbpc_dask.method.point import F_DOT, ROWS, Y
from hbpc_dask.method.stages.growth import DAMPING_ERROR, followed_up_to
from hbpc_dask.method.stages.protocol import NO_CONVERGENCE, NOT_FINITE, Accuracy, Interval, Kernel, StageEquation
from hbpc_dask.method.stages.start import DRIFT_SHARE
from hbpc_dask.method.weights import corrector_coefficients
from hbpc_dask.reference.constraints import has_flipped, has_passed_pole, project
from hbpc_dask.reference.estimates import filtered_estimates, step_error
from hbpc_dask.reference.matrices import Matrices
from hbpc_dask.reference.paper_newton import solve_as_published
from hbpc_dask.reference.rescue.block import damp_end, sweep_verified
from hbpc_dask.reference.rescue.continuation import solve_on_branch
from hbpc_dask.reference.rescue.iteration import SafeguardedNewton
from hbpc_dask.reference.scheme import Scheme
from hbpc_dask.tracing.evaluate import written_points
from hbpc_dask.tracing.program import Trace


class ReferenceKernel(Kernel):
    def __init__(
        self, problem: Problem, method: HBPC, accuracy: Accuracy, breakpoints: Array, trace: Trace | None = None
    ) -> None:
        self.method, self.accuracy = method, accuracy
        self.scheme = Scheme(method)
        self.c = self.scheme.c
        self.terms = Terms(problem, breakpoints, trace)
        self.matrices = matrices = Matrices(problem, self.terms, accuracy, len(self.c) - 1)
        self.newton = SafeguardedNewton(matrices, accuracy)
        self._growth = Growth(self.terms, lambda: matrices.algebra, accuracy.rtol) if self.terms.implicit else None
        self._last_step: Interval | None = None
        self.is_tabulated = bool(trace and trace.is_tabulated)
        self._trace, self._watches_index, self._drift = trace, may_change_index(problem, trace), 0.0

    def point(self, t: float, y: Array, h: float) -> Array:
        with np.errstate(all="ignore"):
            self.terms.expect_steps(h)
            self.terms.verify(t, y)
            return self.matrices.starts(t, y)

    def points(self, t: Array, y: Array) -> Array:
        if self._trace and self._trace.reduction:
            return written_points(self._trace, t, y)
        return np.array([self.terms(*pair) for pair in zip(t.tolist(), y, strict=True)])

    @property
    def linear_solver(self) -> str:
        return self.matrices.algebra.name()

    @property
    def counts(self) -> tuple[int, int]:
        return self.matrices.algebra.counts["jacobians"], self.matrices.algebra.counts["factorizations"]

    @np.errstate(all="ignore")
    def block(self, level: int, step: Interval, base: Array, below: Array | None) -> tuple[Array, int]:
        self.terms.expect_steps(step.h)
        self.matrices.begin(step)
        before, is_new = self.newton.iterations, step != self._last_step
        sweep = functools.partial(self._sweep, level, step, base, below)
        points = sweep_verified(sweep, self.terms, step, base[Y], self.verified if is_new else None)
        if is_new:
            self._last_step = step
            self.verified = self.terms.derivative_methods
        if self.accuracy.negligible is not None:
            damp_end(points, step, self.method, self.matrices, self.accuracy.negligible)
        if not np.isfinite(points[-1, F_DOT]).all():
            raise StageFailure(NOT_FINITE)
        if self.terms.mass and self.terms.mass.is_singular:
            self._keep_constraints(level, step, points)
        return points, self.newton.iterations - before

    def _keep_constraints(self, level: int, step: Interval, points: Array) -> None:
        y, tolerance, is_top = points[-1, Y], self.accuracy.tolerance, self.method.k_max in (level, "auto")
        if self._trace and self._trace.reduction and tolerance:
            coefficients = corrector_coefficients(self.method.theta, step.h)
            moved = project(self.terms, self._inverse_at_end(step, points), step.last, y, *coefficients)
            self._drift = tolerance.norm(moved, points[0, Y], y)
        if is_top and has_flipped(self.terms, self._inverse_at_end(step, points), step, points):
            raise StageFailure(NO_CONVERGENCE)
        if is_top and has_passed_pole(self.terms, step, points):
            raise StageFailure(NO_CONVERGENCE)
        if is_top and self._watches_index and not self.matrices.starts.are_determined(step.last, y):
            raise StageFailure(NO_CONVERGENCE)

    def _inverse_at_end(self, step: Interval, points: Array) -> Solve:
        """Return that of the correctors' Newton matrix at the last stage."""
        matrix = self.matrices.nearest(step.last, points[-1, Y])
        return matrix.inverse(*corrector_coefficients(self.method.theta, step.h))

    def _sweep(self, level: int, step: Interval, base: Array, below: Array | None) -> Array:
        return self.scheme.sweep(step, base, below, functools.partial(self._solve_stage, level))

    def _solve_stage(self, level: int, equation: StageEquation, guess: Array, out: Array, l: int) -> None:
        if self.accuracy.paper:
            solve_as_published(self.newton, equation, out)
        elif self._growth and not self.accuracy.is_adaptive:  # An adaptive step that fails is shortened instead.
            solve_on_branch(self.newton, self._growth, equation, guess, out, (level, l))
        else:
            self.newton.solve_stage(equation, guess, out, (level, l))

    @np.errstate(all="ignore")
    def stages(self, equations: StageEquation, guesses: Array) -> Array:
        # Output must not disturb what the solver has learnt, or asking for it would change the steps.
        newton = SafeguardedNewton(self.matrices.fork(), self.accuracy)
        states, point = np.full_like(guesses[:, 0], np.nan), np.empty((ROWS, guesses.shape[-1]))
        for i, guess in enumerate(guesses):
            with contextlib.suppress(StageFailure):
                newton.solve_stage(StageEquation(*(column[i] for column in equations)), guess, point, None)
                states[i] = point[Y]
        return states

    def damps_growth(self, step: Interval, points: Array) -> bool:
        growth, tau = self._growth, step.h / followed_up_to(self.method.theta, self.accuracy.is_adaptive)
        stages = zip(self.c[1:].tolist(), points[1:], strict=True)
        return growth is not None and any(growth.is_damped(step.time(c), p, points[0, Y], tau) for c, p in stages)

    @np.errstate(all="ignore")
    def estimates(self, step: Interval, points: Array) -> Array:
        return filtered_estimates(self.terms, self._inverse_at_end(step, points), step, points, self.accuracy)

    def step_error(self, step: Interval, points: Array, change: float) -> float:
        change += DRIFT_SHARE * self._drift
        error = step_error(self.terms, self.estimates(step, points), step, points, change, self.accuracy)
        return DAMPING_ERROR if error <= 1 and self.damps_growth(step, points) else error
