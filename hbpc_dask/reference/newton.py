"""Newton's iteration with NumPy, on Jacobians and factors that are kept for as long as they work."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.core.factors.lu import Solve
from hbpc_dask.functions.terms import Terms
from hbpc_dask.linalg.in_python.newton_matrix import NewtonMatrix
from hbpc_dask.method.stages.protocol import EPS, NO_CONVERGENCE, NOT_FINITE, Accuracy
from hbpc_dask.reference.matrices import Matrices

ADAPTIVE_ITERATIONS, ADAPTIVE_DAMPING = 25, 2.0**-3
"""An adaptive step that needs more is better made shorter."""
LEAST_DAMPING = 2.0**-12
FAST, SLOW = 1e-3, 0.5
"""Rates of convergence: one that a new Jacobian would hardly better, and one at which the iteration has stalled."""
SECANTS = 12
DETOURS = 5
"""Full steps in a row that need not shrink the update. An error often passes from Y to W before it falls."""
SMALL, MISS, REST = 1e-4, 100.0, 200
"""Components of this share of the largest are refined if they miss their own tolerance by this factor. If that does
not work, as in the far tail of a front, it is not tried for so many solves."""


class Equations(Protocol):
    """Equations whose unknowns are rows of the state's length."""

    t: float
    row: int
    """The Jacobian is taken at time `t`, and at this row of the unknowns."""
    base: Array
    scale: Array
    """A column of factors that give each row the units of a state."""

    def residual(self, x: Array) -> Array: ...

    def inverse(self, matrix: NewtonMatrix) -> Solve:
        """From a residual to Newton's update."""

    def image(self, v: Array, product: Array) -> Array:
        """How the residual changes if the states alone move by v, and J v is `product`."""


class Solver:
    """Solves equations, and learns from each how fast the next will converge."""

    def __init__(self, terms: Terms, matrices: Matrices, accuracy: Accuracy) -> None:
        self.terms, self.matrices, self.accuracy = terms, matrices, accuracy
        self.iterations = 0
        self.took_detour = False
        """Whether an update of the last solve shrank slowly, or not at all."""
        adaptive = accuracy.negligible is not None
        self._most = min(accuracy.max_iter, ADAPTIVE_ITERATIONS) if adaptive else accuracy.max_iter
        self._least_damping = ADAPTIVE_DAMPING if adaptive else LEAST_DAMPING
        self._rates: dict[object, float] = {}
        self._atol = accuracy.atol + 1e-100
        self._floor = 0.0 if adaptive else 4 * EPS
        """Without `atol`: the share of the largest component that rounding leaves in the others."""
        self._resting = 0
        self._wasted = 0.0
        """The iterations that a newer Jacobian might have saved."""

    def solve(self, equations: Equations, x: Array, kind: object) -> tuple[Array, Array, Array]:
        """The last iterate, its residual and its update, after which the error is within the accuracy.

        The iteration starts from `x`. Equations of one `kind` are expected to converge alike.
        """
        matrices, row = self.matrices, equations.row
        matrix = matrices.nearest(equations.t, x[row])
        rate = self._rates[kind] = max(self._rates.get(kind, 1.0), 1e-8) ** 0.8  # Trust in it fades.
        best = last = _Iterate(x, x, x, math.inf)
        secants, measured, inverse_tolerances = _Secants(), False, None
        damping, detours, renewals, unrefined = 1.0, 0, 0, math.inf
        self.took_detour = False
        for _ in range(self._most + 1):
            self.iterations += 1
            g = equations.residual(x)
            if not (is_finite := math.isfinite(g.sum())) and inverse_tolerances is None:
                raise StageFailure(NOT_FINITE)
            update = equations.inverse(matrix)(g) if is_finite else g
            if inverse_tolerances is None:
                inverse_tolerances = self._inverse_tolerances(equations, x[row] - update[row], self._floor)
            now = _Iterate(x, g, update, _size(update * inverse_tolerances))
            ratio = now.size / (last.size or 1e-300) if now.size < math.inf else math.inf
            if last.size < math.inf:
                rate = self._rates[kind] = min(max(ratio, rate) if measured else ratio, 1.0)
                measured, self._wasted = True, self._wasted + (ratio > FAST)

            left = min(rate / (1.01 - rate), 1.0)
            converged = now.size * left <= 1 or (SLOW < ratio < math.inf and self._is_rounding(equations, now))
            if converged and not matrices.hides_error(matrix, equations, x[row]):
                if not (unrefined := self._unrefined(equations, now, unrefined)):
                    return x, g, update
                best, last, x = now, now, x - update
                continue

            self.took_detour |= ratio > SLOW
            if last.size < math.inf and ratio < math.inf:
                secants.add(last, now, inverse_tolerances)
            if converged or best.size == math.inf or now.size < (1 - damping / 10) * best.size:
                best = last = now
                damping, detours = min(4 * damping, 1.0), 0
            elif damping == 1 and detours < DETOURS and ratio < math.inf:
                last, detours = now, detours + 1
            else:
                secants = secants if last is best else _Secants()
                last, damping = best, damping / (2 if ratio < 100 else 8)
            # Where new Jacobians have not helped, the secants get time to make up for the rest.
            is_due = secants.count >= min(renewals // 2, SECANTS // 3) or ratio == math.inf
            if converged or (is_due and self._should_renew(matrix, equations, last, ratio, rate)):
                matrix, self._wasted, is_best = matrices.renew(equations, last.x[row]), 0.0, last is best
                update = equations.inverse(matrix)(last.residual)
                if is_best:  # The first weights may have come from a wild update.
                    inverse_tolerances = self._inverse_tolerances(equations, last.x[row] - update[row], self._floor)
                last = last._replace(update=update, size=_size(update * inverse_tolerances))
                best = last if is_best else best
                secants, measured, renewals = _Secants(), False, renewals + 1
            if damping < self._least_damping or last.size == math.inf:
                raise StageFailure(NO_CONVERGENCE if now.size < math.inf else NOT_FINITE)
            step = secants.accelerated(last.update)
            x = last.x - (step if damping == 1 else damping * step)
        raise StageFailure(NO_CONVERGENCE)

    def _should_renew(
        self, matrix: NewtonMatrix, equations: Equations, last: _Iterate, ratio: float, rate: float
    ) -> bool:
        """Whether an old Jacobian is what slows the iteration, and has cost or will cost as much as a new one."""
        matrices, y = self.matrices, last.x[equations.row]
        if ratio == 0 or (rate <= FAST and ratio < 1) or matrices.is_final(matrix, equations.t, y):
            return False
        ahead = math.log(max(last.size, 1.0)) / -math.log(ratio) if ratio < SLOW else math.inf
        if self._wasted + ahead < matrices.cost and ahead < self._most / 3:
            return False
        if ratio == math.inf or matrices.drift(matrix, equations, y, last.update[equations.row]) > rate / 10:
            return True
        self._wasted = -matrices.cost  # It is the terms that the matrix leaves out.
        return False

    def _inverse_tolerances(self, equations: Equations, y: Array, floor: float) -> Array:
        """The inverse of the error that each unknown may keep."""
        size = np.fmax(np.abs(y), np.abs(equations.base))
        least = self._atol + floor * size.max() if floor else self._atol
        size *= max(self.accuracy.rtol, 2 * EPS)
        size += least
        return equations.scale / size

    def _unrefined(self, equations: Equations, now: _Iterate, before: float) -> float:
        """By how much small components miss their tolerance, while iterating on for them pays; otherwise 0."""
        self._resting -= 1
        if not self._floor or self._resting > 0:
            return 0.0
        y = now.x[equations.row]
        size = np.abs(y)
        if not (small := size < SMALL * size.max()).any():
            return 0.0
        miss = _size(small * now.update * self._inverse_tolerances(equations, y, 0.0))
        if miss > MISS and not miss < SLOW * before:
            self._resting = REST
        return miss if MISS < miss < SLOW * before else 0.0

    def _is_rounding(self, equations: Equations, now: _Iterate) -> bool:
        """Rounding in the largest component can reach all others, but must stay negligible there."""
        change, size = np.abs(now.update * equations.scale).max(axis=0), np.abs(now.x[equations.row])
        noise, negligible = self.terms.noise, self.accuracy.negligible
        if change.max() > noise * size.max() or (negligible is not None and (change > noise * size + negligible).any()):
            return False
        if self._floor:
            self._floor = max(self._floor, _size(change) / size.max())
        return True


class _Iterate(NamedTuple):
    x: Array
    residual: Array
    update: Array
    size: float
    """Of the update, in tolerances."""


class _Secants:
    """Anderson's acceleration, which makes up for the terms that the Newton matrix leaves out."""

    def __init__(self) -> None:
        self.count = 0
        self._inverse_tolerances: Array | None = None
        self._pairs: list[tuple[Array, Array]] = []
        """Orthonormal changes of the weighted update, each with the change of ``x − update`` that goes with it."""

    def add(self, before: _Iterate, now: _Iterate, inverse_tolerances: Array) -> None:
        if self._inverse_tolerances is None or len(self._pairs) >= min(SECANTS, now.x.size):
            self._inverse_tolerances, self._pairs = inverse_tolerances, []
        self.count, change = self.count + 1, now.update - before.update
        first = q, p = change * self._inverse_tolerances, now.x - before.x - change
        for earlier_q, earlier_p in self._pairs:
            share = np.vdot(earlier_q, q)
            q, p = q - share * earlier_q, p - share * earlier_p
        if not _size(q) > 1e-6 * _size(first[0]):  # It says nothing new about the direction, but is more recent.
            (q, p), self._pairs = first, []
        if 0 < (square := np.vdot(q, q)) < math.inf:
            self._pairs.append((q / math.sqrt(square), p / math.sqrt(square)))

    def accelerated(self, update: Array) -> Array:
        weighted = update * self._inverse_tolerances if self._pairs else update
        for q, p in self._pairs:
            update = update + np.vdot(q, weighted) * p
        return update


def _size(rows: Array) -> float:
    """The root mean square over the components, of all rows together; infinite in place of NaN."""
    square = np.vdot(rows, rows)
    return math.sqrt(square / rows.shape[-1]) if square < math.inf else math.inf
