"""The Newton matrices that a kernel keeps, and the test that they can be trusted.

A matrix that is far stiffer than the problem, in any one mode, makes the updates of that mode tiny, which looks like
convergence. The Jacobian may be old, or the user's may be wrong, or their linear solver. So each matrix is tried
against the function itself, at each time that it serves.
"""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np

from hbpc_dask.core import sizes
from hbpc_dask.core.checks import Array
from hbpc_dask.core.factors.lu import Solve
from hbpc_dask.core.problem import Problem
from hbpc_dask.functions import supplied
from hbpc_dask.functions.differences import scattered, typical_size
from hbpc_dask.functions.jacobian import Jacobian
from hbpc_dask.functions.terms import Terms
from hbpc_dask.linalg.in_python.newton_matrix import LinearAlgebra, NewtonMatrix
from hbpc_dask.method import newton_tuning as tuning
from hbpc_dask.method.stages.protocol import Accuracy, Interval
from hbpc_dask.reference.stage import Equations, Iterate
from hbpc_dask.reference.start import Starts

SAME_SIZE = tuning.SAME_STEP / 3
"""Step sizes this close keep their factors, since β, which goes with h², is then within `SAME_STEP`."""
FAST, SHARE_OF_ITERATIONS = 1e-3, 1 / 3
"""A new matrix would hardly better this rate. It is due anyway if the old one needs this share of the limit. Chosen."""
NEGLIGIBLE_MODE = 0.01
"""The probe ends once this share is left of each mode. Chosen."""


class Matrices:
    """It keeps at most one for each stage of the step at hand. A stage uses the one that is nearest in time."""

    def __init__(self, problem: Problem, terms: Terms, accuracy: Accuracy, stages: int) -> None:
        self.terms, self._most, negligible = terms, stages, accuracy.negligible
        self.algebra = LinearAlgebra(problem, Jacobian(problem, terms.implicit, negligible) if terms.implicit else None)
        self.starts = Starts(terms, self.algebra, accuracy)
        self._kept: list[NewtonMatrix] = []
        self._step = Interval(*[math.nan] * 5)
        self._scattered = scattered(problem.y0.nbytes // 8)
        self._wasted = 0.0
        """A newer Jacobian might have saved so many iterations."""

    def begin(self, step: Interval) -> None:
        """Keep only the matrix nearest to a new step, and its factors if the step size has held."""
        if step != self._step and self._kept:
            self._kept = [min(self._kept, key=lambda matrix: abs(matrix.t - step.time(0.5)))]
            self._kept[0].tried.clear()
            if not math.isclose(step.h, self._step.h, rel_tol=SAME_SIZE):
                self._kept[0].drop_factors()
        self._step = step

    def nearest(self, t: float, y: Array) -> NewtonMatrix:
        """Return the matrix nearest to t. One is taken at (t, y) if there is none yet."""
        self._follow()
        return min(self._kept, key=lambda matrix: abs(matrix.t - t)) if self._kept else self._add(t, y)

    def forget(self) -> None:
        """The next equation is unlike the last. A constant Jacobian stays."""
        self._kept = self._kept[: self.algebra.is_constant]
        for matrix in self._kept:
            matrix.drop_factors()

    def fork(self) -> Matrices:
        """Return a copy that keeps any new matrices to itself."""
        twin = copy.copy(self)
        twin._kept = [matrix.fork() for matrix in self._kept]
        twin._wasted = 0.0
        return twin

    def _add(self, t: float, y: Array) -> NewtonMatrix:
        # The old factors go first, to make room.
        kept = [m for m in self._kept if m.t != t and 0 < (m.t - self._step.start) / self._step.h <= 1 + SAME_SIZE]
        self._kept = kept[max(len(kept) + 1 - self._most, 0) :]
        matrix = NewtonMatrix(self.algebra, t, y)
        if self.algebra.jacobian and supplied.is_spoilt(self.algebra.jacobian, matrix.jacobian, t, y):
            self._do_without("jac", t, matrix.jacobian)
            return self._add(t, y)
        self._kept.append(matrix)
        return matrix

    def note_krylov_failure(self, t: float) -> None:
        self.algebra.counts["Krylov failures"] += 1
        assert self.algebra.jacobian is not None
        if supplied.is_preconditioner_hopeless(self.algebra.jacobian, self.algebra.counts["Krylov failures"]):
            self._do_without("preconditioner", t, None)

    def _is_final(self, matrix: NewtonMatrix, t: float, y: Array) -> bool:
        """Return whether a new matrix at (t, y) could be no better."""
        return self._is_exact() or (matrix.is_renewed and matrix.t == t and np.array_equal(matrix.y, y))

    def _is_exact(self) -> bool:
        """Return whether the factors are those of a constant Jacobian that is known to be the function's own."""
        jacobian, problem = self.algebra.jacobian, self.algebra.problem
        return jacobian is None or (jacobian.is_exact and not problem.linear_solver and not problem.preconditioner)

    def renew(self, equations: Equations, y: Array) -> NewtonMatrix:
        """Return a new matrix at the state y. What the user supplied for it is given up if it proves wrong."""
        while True:
            matrix = self._kept[0] if self._kept and self.algebra.is_constant else self._add(equations.t, y)
            matrix.t, matrix.y = equations.t, y.copy()
            matrix.is_renewed = True
            suspect = supplied.first_suspect(self.algebra.jacobian) if self.algebra.jacobian else None
            if suspect is None or self._is_exact() or not self._misleads(matrix, equations, y):
                self._wasted = 0.0
                return matrix
            self._do_without(suspect, matrix.t, matrix.jacobian)

    def _misleads(self, matrix: NewtonMatrix, equations: Equations, y: Array) -> bool:
        """A matrix under which Newton diverges only shortens steps, so it stays where a dense one would cost more."""
        ratio, is_stuck = self._worst_mode(matrix, equations, y)
        return is_stuck or (ratio > 1 and y.size <= sizes.MOST_DENSE)

    def _do_without(self, suspect: str, t: float, jacobian: Any) -> None:
        assert self.algebra.jacobian is not None
        estimate = supplied.without(self.algebra.jacobian, suspect, t, jacobian)
        self.algebra.successor = LinearAlgebra(estimate.problem, estimate, self.algebra.counts)
        self._follow()

    def _follow(self) -> None:
        """What one copy has given up, all do without."""
        while self.algebra.successor:
            self.algebra, self._kept = self.algebra.successor, []

    def hides_error(self, matrix: NewtonMatrix, equations: Equations, y: Array) -> bool:
        """Return whether a small update at the state y could go with a large error."""
        if equations.t in matrix.tried or self._is_final(matrix, equations.t, y):
            return False
        is_stuck = self._worst_mode(matrix, equations, y)[1]
        if not is_stuck:
            matrix.tried.add(equations.t)
        return is_stuck

    def note_ratio(self, ratio: float) -> None:
        """Count an iteration that shrank the update by `ratio`."""
        self._wasted += ratio > FAST

    def is_too_old(
        self, matrix: NewtonMatrix, equations: Equations, last: Iterate, ratio: float, theta: float, limit: int
    ) -> bool:
        """Return whether the matrix is what slows the iteration, and has cost or will cost as much as a new one."""
        y, jacobian = last.x[equations.row], self.algebra.jacobian
        if not jacobian or ratio == 0 or (theta <= FAST and ratio < 1) or self._is_final(matrix, equations.t, y):
            return False
        # The cost is in iterations. Timing it would make results depend on the machine.
        cost = jacobian.calls / tuning.CALLS_AN_ITERATION + 1 + tuning.FACTORING_COST * math.sqrt(y.size)
        ahead = math.log(max(last.size, 1.0)) / -math.log(ratio) if ratio < tuning.SLOW else math.inf
        if self._wasted + ahead < cost and ahead < SHARE_OF_ITERATIONS * limit:
            return False
        size = typical_size(y)
        v = last.update[equations.row] / size
        if ratio == math.inf or not 0 < np.abs(v).max() < math.inf:
            return True
        v /= np.abs(v).max()
        drift = np.linalg.norm(self._iteration(matrix, equations, y, size)(v)) / np.linalg.norm(v)
        if drift > tuning.SHARE_OF_SLOW_RATE * theta:
            return True
        self._wasted = -cost  # It is the terms that the matrix leaves out.
        return False

    def _worst_mode(self, matrix: NewtonMatrix, equations: Equations, y: Array) -> tuple[float, bool]:
        """Probe by power iteration. Return the rate of the slowest error, and whether that barely moves."""
        iterate = self._iteration(matrix, equations, y, typical_size(np.maximum(np.abs(y), np.abs(equations.base))))
        v, length, ratios = self._scattered, 1.0, []
        for _ in range(tuning.PROBE_POWERS):
            left = iterate(v)
            before, after = np.linalg.norm(v), np.linalg.norm(left)
            if not NEGLIGIBLE_MODE < length * after < math.inf:  # Each mode began with a length of about 1.
                return 0.0, False
            if np.linalg.norm(left - v) < (1 - tuning.HIDING_RATE) * before:
                return 1.0, True
            largest = np.abs(left).max()
            v, length = left / largest, length * largest
            ratios.append(after / before)
        return float(np.exp(np.log(ratios[tuning.PROBE_POWERS // 2 :]).mean())), False

    def _iteration(self, matrix: NewtonMatrix, equations: Equations, y: Array, size: Array) -> Solve:
        """Return the map from an error to what an iteration leaves of it, both in units of `size`."""
        part = self.terms.implicit
        assert part is not None
        value = None if part.derivative_method == "complex step" else part.f(equations.t, y)

        def left(v: Array) -> Array:
            product = part.jacobian_product(equations.t, y, value, v * size)
            if not np.isfinite(product).all():
                return np.zeros_like(v)
            return v - equations.inverse(matrix)(equations.image(v * size, product))[equations.row] / size

        return left
