"""The limit method's step: Y_l = b + Q_l(Y) for all stages at once.

Each stage's velocity V_l is an unknown too, with the equation V_l = F(Y_l), and Ḟ is taken along it. Taken along F
itself, Ḟ would grow with the square of the stiffness as soon as an iterate left the slow solution, and Newton would
fail on stiff coarse steps. Laid end to end, these equations have the form of one stage equation, and get the same
iteration as any other.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hbpc_dask._checks import Array
from hbpc_dask._problem import Problem
from hbpc_dask.kernels.derivatives import Part
from hbpc_dask.kernels.factorize import Solve, mass_solver
from hbpc_dask.kernels.jacobian import typical_size
from hbpc_dask.kernels.limit_matrix import REACH, LimitMatrix
from hbpc_dask.kernels.newton import StageSolver, residual
from hbpc_dask.kernels.numpy_kernel import NumpyKernel
from hbpc_dask.kernels.protocol import (
    F_DOT,
    I_DOT,
    NO_CONVERGENCE,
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
from hbpc_dask.method.options import HBPC
from hbpc_dask.method.tableau import tableau

MAX_TRIES = 40


class CoupledStages:
    """The stages after the first, then their velocities. To a `StageSolver` it is both terms and matrix."""

    def __init__(self, problem: Problem, terms: Terms, matrix: LimitMatrix, order: int) -> None:
        self.terms, self.matrix, self.order = terms, matrix, order
        self.parts = [part for part in (terms.implicit, terms.explicit) if part]
        self.unmass = mass_solver(problem)
        self.c, self.B1, self.B2 = tableau(order)

    def begin(self, step: Interval, b: Array) -> StageEquation:
        """Turn to the step from the point `b`, and return its equation."""
        h = step.h
        self.h, self.base, self.times = h, b[Y], [step.time(c) for c in self.c[1:]]
        rest = np.outer(h * self.B1[1:, 0], b[F]) + np.outer(h * h * self.B2[1:, 0], b[F_DOT])
        return StageEquation(step.end, h, h * h, np.tile(b[Y], 2 * len(rest)), np.append(rest, np.zeros_like(rest)))

    def split(self, unknowns: Array) -> tuple[Array, Array]:
        stages, ahead = unknowns.reshape(2, len(self.times), -1)
        return stages, (ahead - self.base) / (REACH * self.h)

    def __call__(self, t: float, unknowns: Array, out: Array | None = None) -> Array:
        """The point whose I and İ make the stage equation read Y = b + Q and b + REACH h V = b + REACH h F."""
        f, f_dot = zip(*map(self._right_side, self.times, *self.split(unknowns)), strict=True)
        point = np.empty((ROWS, unknowns.size)) if out is None else out
        point[Y] = unknowns
        point[I] = np.append(self.B1[1:, 1:] @ f, np.multiply(REACH, f))
        point[I_DOT] = np.append(-self.B2[1:, 1:] @ f_dot, np.zeros_like(f))
        return point

    def _right_side(self, t: float, y: Array, velocity: Array) -> tuple[Array, Array]:
        """F, and its derivative along `velocity`."""
        values = [part.f(t, y) for part in self.parts]
        f, f_dot = self.unmass(sum(values[1:], values[0])), np.zeros_like(y)
        for part, value in zip(self.parts, values, strict=True):
            f_dot += part.total_derivative(t, y, value, velocity, self.h)
            if part.dot:  # The user's derivative is along F, whatever the velocity.
                f_dot += _times_jacobian(part, t, y, value, velocity - f)
        return f, self.unmass(f_dot)

    @property
    def noise(self) -> float:
        return self.terms.noise * np.abs(self.B1).sum(axis=1).max()

    def refresh(self, t: float, unknowns: Array) -> None:
        middle = (len(self.times) - 1) // 2
        self.matrix.refresh(self.times[middle], self.split(unknowns)[0][middle])

    def is_very_stiff(self, alpha: float) -> bool:
        """With the velocities as unknowns, kept factors serve at any stiffness."""
        return False

    def inverse(self, alpha: float, beta: float) -> Solve:
        return self.matrix.coupled_inverse(self.order)


def _times_jacobian(part: Part, t: float, y: Array, value: Array, v: Array) -> Array:
    length = np.abs(v / typical_size(y)).max()
    return length * part.jacobian_product(t, y, value, v / length) if 0 < length < np.inf else v


class LimitKernel(NumpyKernel):
    """The `Kernel` of `LimitRK`. It has one level, whose block is the coupled step."""

    def __init__(self, problem: Problem, method: HBPC, accuracy: Accuracy) -> None:
        super().__init__(problem, method, accuracy)
        self.matrix = matrix = LimitMatrix(problem, self.terms.implicit)
        system: Any = CoupledStages(problem, self.terms, matrix, method.order)
        tiled = accuracy._replace(atol=np.tile(accuracy.atol, method.order - 2))
        self.system, self.coupled = system, StageSolver(system, system, tiled)

    def _sweep(self, level: int, step: Interval, base: Array, below: Array | None, *, fresh: bool) -> Array:
        before = self.coupled.iterations
        try:
            unknowns = self._solve(step, base, None, fresh=fresh)
        except StageFailure:
            unknowns = self._solve_by_growing(step, base)
        self.solver.iterations += self.coupled.iterations - before
        return np.array([base, *map(self.terms, self.system.times, self.system.split(unknowns)[0])])

    def _solve(self, step: Interval, base: Array, guess: Array | None, *, fresh: bool) -> Array:
        self.matrix.expect_steps(step.h, step.start, base[Y])
        equation = self.system.begin(step, base)
        start = self.system(step.end, equation.base if guess is None else guess)
        solved = np.empty_like(start)
        self.coupled.solve(equation, start, solved, "step", fresh=fresh)
        # No later correction removes what Newton leaves, which would add up over the steps. One more update is free.
        return solved[Y] - self.system.inverse(equation.alpha, equation.beta)(residual(equation, solved))

    def _solve_by_growing(self, step: Interval, base: Array) -> Array:
        """Follow the solution from a short step up to the whole one, where the base is too poor a guess."""
        reached, share, unknowns, reason = 0.0, 0.25, None, StageFailure(NO_CONVERGENCE)
        for _ in range(MAX_TRIES):
            part = step if share == 1 else Interval(step.start, share * step.h, step.time(share))
            try:
                unknowns = self._solve(part, base, unknowns, fresh=True)
            except StageFailure as failure:
                reason, share = failure, reached + (share - reached) / 4
                continue
            if share == 1:
                return unknowns
            reached, share = share, min(share + 2 * (share - reached), 1.0)
        raise reason
