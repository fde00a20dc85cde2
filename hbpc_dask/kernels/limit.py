"""The limit method's step: Y_l = b + Q_l(Y) for all stages at once.

Laid end to end, the stages solve one stage equation of a larger system, Y − h Σ B1 F + h² (−Σ B2 Ḟ) = b + rest.
So they get the same Newton iteration as any other stage.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hbpc_dask._checks import Array
from hbpc_dask._problem import Problem
from hbpc_dask.kernels.factorize import Solve
from hbpc_dask.kernels.limit_matrix import LimitMatrix
from hbpc_dask.kernels.newton import StageSolver
from hbpc_dask.kernels.numpy_kernel import NumpyKernel
from hbpc_dask.kernels.protocol import F_DOT, I_DOT, ROWS, Accuracy, F, I, Interval, StageEquation, StageFailure, Y
from hbpc_dask.kernels.terms import Terms
from hbpc_dask.method.options import HBPC
from hbpc_dask.method.tableau import tableau


class CoupledStages:
    """The larger system. To a `StageSolver` it is both the `Terms` and the `NewtonMatrix`."""

    def __init__(self, terms: Terms, matrix: LimitMatrix, order: int) -> None:
        self.terms, self.matrix, self.order = terms, matrix, order
        self.c, self.B1, self.B2 = tableau(order)
        self.times: list[float] = []

    def equation(self, step: Interval, b: Array) -> StageEquation:
        """The equation of the step from the point `b`, which is the one to be evaluated from now on."""
        h, self.times = step.h, [step.time(c) for c in self.c[1:]]
        rest = np.outer(h * self.B1[1:, 0], b[F]) + np.outer(h * h * self.B2[1:, 0], b[F_DOT])
        return StageEquation(step.end, h, h * h, np.tile(b[Y], len(self.times)), rest.ravel())

    def points(self, y: Array) -> Array:
        return np.array([self.terms(t, x) for t, x in zip(self.times, y.reshape(len(self.times), -1), strict=True)])

    def __call__(self, t: float, y: Array, out: Array | None = None) -> Array:
        points, whole = self.points(y), np.empty((ROWS, y.size)) if out is None else out
        whole[Y] = y
        whole[I] = (self.B1[1:, 1:] @ points[:, F]).ravel()
        whole[I_DOT] = -(self.B2[1:, 1:] @ points[:, F_DOT]).ravel()
        return whole

    @property
    def noise(self) -> float:
        return self.terms.noise * np.abs(self.B1).sum(axis=1).max()

    def refresh(self, t: float, y: Array) -> None:
        middle = (len(self.times) - 1) // 2
        self.matrix.refresh(self.times[middle], y.reshape(len(self.times), -1)[middle])

    def inverse(self, alpha: float, beta: float) -> Solve:
        return self.matrix.coupled_inverse(self.order)


class LimitKernel(NumpyKernel):
    """The `Kernel` of `LimitRK`. It has one level, whose block is the coupled step."""

    def __init__(self, problem: Problem, method: HBPC, accuracy: Accuracy) -> None:
        super().__init__(problem, method, accuracy)
        self.matrix = matrix = LimitMatrix(problem, self.terms.implicit)
        self.system: Any = CoupledStages(self.terms, matrix, method.order)
        whole = accuracy._replace(atol=np.tile(accuracy.atol, len(self.c) - 1))
        self.coupled = StageSolver(self.system, self.system, whole)

    def _sweep(self, level: int, step: Interval, base: Array, below: Array | None, *, fresh: bool) -> Array:
        equation = self.system.equation(step, base)
        whole, before = np.empty((ROWS, equation.base.size)), self.coupled.iterations
        self.coupled.solve(equation, self.system(step.end, equation.base), whole, "step", fresh=fresh)
        self.solver.iterations += self.coupled.iterations - before
        return np.concatenate([base[None], self.system.points(whole[Y])])
