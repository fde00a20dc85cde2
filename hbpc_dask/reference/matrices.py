"""The Newton matrices that a kernel keeps, and the test that they can be trusted.

A matrix that is far stiffer than the problem, in any one mode, makes the updates of that mode tiny, which looks like
convergence. The Jacobian may be old, or the user's may be wrong, or their linear solver. So each matrix is tried
against the function itself, at each time that it serves.
"""

from __future__ import annotations

import copy
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from hbpc_dask.core import sizes
from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Problem
from hbpc_dask.functions import supplied as aids
from hbpc_dask.functions.differences import scattered, typical_size
from hbpc_dask.functions.jacobian import Jacobian
from hbpc_dask.functions.terms import Terms
from hbpc_dask.linalg.in_python.newton_matrix import SAME_STEP, LinearAlgebra, NewtonMatrix
from hbpc_dask.method.stages.protocol import Interval

if TYPE_CHECKING:
    from hbpc_dask.reference.newton import Equations

POWERS = 12
"""The most steps of the power iteration that looks for a mode which Newton's iteration leaves as it is."""


class Matrices:
    """At most one for each stage of the step at hand. A stage uses the one that is nearest in time."""

    def __init__(self, problem: Problem, terms: Terms, negligible: Array | None, stages: int) -> None:
        self.terms, self.part, self._negligible, self._most = terms, terms.implicit, negligible, stages
        self.algebra = LinearAlgebra(problem, Jacobian(problem, self.part, negligible) if self.part else None)
        self._kept: list[NewtonMatrix] = []
        self._step = Interval(*[math.nan] * 5)
        self._scattered = scattered(problem.y0.nbytes // 8)

    @property
    def cost(self) -> float:
        """About as many iterations as a new matrix takes. Timing it would make results depend on the machine."""
        return self.algebra.jacobian.calls / 3 + 1 + math.sqrt(self._scattered.size) / 3 if self.algebra.jacobian else 0

    def begin(self, step: Interval) -> None:
        """Keep only the matrix nearest to a new step, and its factors if the step size has held."""
        if step != self._step and self._kept:
            self._kept = [min(self._kept, key=lambda matrix: abs(matrix.t - step.time(0.5)))]
            self._kept[0].tried.clear()
            if not math.isclose(step.h, self._step.h, rel_tol=SAME_STEP):
                self._kept[0].drop_factors()
        self._step = step

    def nearest(self, t: float, y: Array) -> NewtonMatrix:
        """One is taken at (t, y) if there is none yet."""
        self._follow()
        if len(self._kept) == 1:
            return self._kept[0]
        return min(self._kept, key=lambda matrix: abs(matrix.t - t)) if self._kept else self._add(t, y)

    def forget(self) -> None:
        """The next equation is unlike the last. A constant Jacobian stays."""
        self._kept = self._kept[: self.algebra.is_constant]
        for matrix in self._kept:
            matrix.drop_factors()

    def fork(self) -> Matrices:
        """A copy that keeps any new matrices to itself."""
        twin = copy.copy(self)
        twin._kept = [matrix.fork() for matrix in self._kept]
        return twin

    def _add(self, t: float, y: Array) -> NewtonMatrix:
        # The old factors go first, to make room.
        step, kept = self._step, self._kept
        kept = [m for m in kept if m.t != t and 0 < (m.t - step.start) / step.h <= 1 + 1e-9]
        self._kept = kept[max(len(kept) + 1 - self._most, 0) :]
        matrix = NewtonMatrix(self.algebra, t, y)
        if self.algebra.jacobian and aids.is_spoilt(self.algebra.jacobian, matrix.jacobian, t, y):
            self._do_without("jac", t, matrix.jacobian)
            return self._add(t, y)
        self._kept.append(matrix)
        return matrix

    def note_krylov_failure(self, t: float) -> None:
        self.algebra.counts["Krylov failures"] += 1
        assert self.algebra.jacobian is not None
        if aids.is_preconditioner_hopeless(self.algebra.jacobian, self.algebra.counts["Krylov failures"]):
            self._do_without("preconditioner", t, None)

    def is_final(self, matrix: NewtonMatrix, t: float, y: Array) -> bool:
        """Whether a new matrix at (t, y) could be no better."""
        return self._is_exact() or (matrix.is_renewed and matrix.is_at(t, y))

    def _is_exact(self) -> bool:
        """Whether we factorise a constant Jacobian that is known to be the function's own."""
        jacobian, problem = self.algebra.jacobian, self.algebra.problem
        return jacobian is None or (jacobian.is_exact and not problem.linear_solver and not problem.preconditioner)

    def renew(self, equations: Equations, y: Array) -> NewtonMatrix:
        """A new matrix at the state y. What the user supplied for it is given up if it proves wrong."""
        while True:
            matrix = self._kept[0] if self._kept and self.algebra.is_constant else self._add(equations.t, y)
            matrix.t, matrix.y, matrix.is_renewed = equations.t, y.copy(), True
            aid = aids.first_suspect(self.algebra.jacobian) if self.algebra.jacobian else None
            if aid is None or self._is_exact() or not self._misleads(matrix, equations, y):
                return matrix
            self._do_without(aid, matrix.t, matrix.jacobian)

    def _misleads(self, matrix: NewtonMatrix, equations: Equations, y: Array) -> bool:
        """One under which Newton diverges only shortens the steps, so it stays where a dense one would cost more."""
        ratio, is_stuck = self._worst_mode(matrix, equations, y)
        return is_stuck or (ratio > 1 and y.size <= sizes.MOST_DENSE)

    def _do_without(self, aid: str, t: float, jacobian: Any) -> None:
        assert self.algebra.jacobian is not None
        estimate = aids.without(self.algebra.jacobian, aid, t, jacobian)
        self.algebra.successor = LinearAlgebra(estimate.problem, estimate, self.algebra.counts)
        self._follow()

    def _follow(self) -> None:
        """What one copy has given up, all do without."""
        while self.algebra.successor:
            self.algebra, self._kept = self.algebra.successor, []

    def hides_error(self, matrix: NewtonMatrix, equations: Equations, y: Array) -> bool:
        """Whether a small update at the state y could go with a large error."""
        if equations.t in matrix.tried or self.is_final(matrix, equations.t, y):
            return False
        is_stuck = self._worst_mode(matrix, equations, y)[1]
        if not is_stuck:
            matrix.tried.add(equations.t)
        return is_stuck

    def drift(self, matrix: NewtonMatrix, equations: Equations, y: Array, v: Array) -> float:
        """The share of an error `v` that an iteration leaves because the matrix is not the Jacobian's at y."""
        size = typical_size(y)
        if not 0 < (length := np.abs(v / size).max()) < math.inf:
            return math.inf
        v = v / size / length
        left = self._left(matrix, equations, y, size, self._value(equations.t, y), v)
        return float(np.linalg.norm(left) / np.linalg.norm(v))

    def _worst_mode(self, matrix: NewtonMatrix, equations: Equations, y: Array) -> tuple[float, bool]:
        """By power iteration: the share of the slowest error that an iteration leaves, and whether it barely moves."""
        size, value = typical_size(np.maximum(np.abs(y), np.abs(equations.base))), self._value(equations.t, y)
        v, length, ratios = self._scattered, 1.0, []
        for _ in range(POWERS):
            left = self._left(matrix, equations, y, size, value, v)
            before, after = np.linalg.norm(v), np.linalg.norm(left)
            if not 0.01 < length * after < math.inf:  # Each mode began with a length of about 1.
                return 0.0, False
            if np.linalg.norm(left - v) < 0.2 * before:
                return 1.0, True
            largest = np.abs(left).max()
            v, length = left / largest, length * largest
            ratios.append(after / before)
        return float(np.exp(np.log(ratios[POWERS // 2 :]).mean())), False

    def _value(self, t: float, y: Array) -> Array | None:
        assert self.part is not None
        return None if self.part.derivative_method == "complex step" else self.part.f(t, y)

    def _left(
        self, matrix: NewtonMatrix, equations: Equations, y: Array, size: Array, value: Array | None, v: Array
    ) -> Array:
        """What an iteration leaves of the error v, both in units of `size`."""
        assert self.part is not None
        product = self.terms.unmass(self.part.jacobian_product(equations.t, y, value, v * size))
        if not np.isfinite(product).all():
            return np.zeros_like(v)
        return v - equations.inverse(matrix)(equations.image(v * size, product))[equations.row] / size
