"""Simplified Newton iteration, as in Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.8.

The matrix is kept from one iteration to the next. If the updates Δx shrink at the rate θ, the error that is left after
one is at most η ‖Δx‖, with η = θ / (1 − θ). The iteration stops when that is within the tolerance.
"""

from __future__ import annotations

import math

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.method.newton_tuning import FADING, FINEST_ATOL, FINEST_RTOL, LEAST_RATE, error_share
from hbpc_dask.method.stages.protocol import EPS, NO_CONVERGENCE, NOT_FINITE, Accuracy
from hbpc_dask.reference.matrices import Matrices
from hbpc_dask.reference.stage import Equations, Iterate

FIXED_FLOOR = 4 * EPS
"""Fixed steps have no `atol`. They take this share of the largest component, which rounding leaves in all. Chosen."""


class SimplifiedNewton:
    is_measured: bool
    """Whether θ is the largest ratio of two updates on this matrix, or only expected."""

    def __init__(self, matrices: Matrices, accuracy: Accuracy) -> None:
        self.matrices, self.accuracy = matrices, accuracy
        self.iterations = 0
        self.most_iterations = accuracy.max_iter
        self.floor = 0.0 if accuracy.is_adaptive else FIXED_FLOOR
        self._atol = accuracy.atol + FINEST_ATOL
        self._rates: dict[object, float] = {}

    def solve(self, equations: Equations, x: Array, kind: object) -> Iterate:
        """Iterate from `x`, and return the last iterate. θ starts from that of the last equations of this `kind`."""
        self._begin(equations, x)
        theta = self._rates[kind] = max(self._rates.get(kind, 1.0), LEAST_RATE) ** FADING
        for count in range(self.most_iterations + 1):
            self.iterations += 1
            g = equations.residual(x)
            is_finite = math.isfinite(g.sum())
            if not count and not is_finite:
                raise StageFailure(NOT_FINITE)
            update = equations.inverse(self.matrix)(g) if is_finite else g
            if not count:
                self.weights = self._weights(x - update, self.floor)
            now = Iterate(x, g, update, norm(update * self.weights))
            ratio = now.size / (self.last.size or 1e-300) if now.size < math.inf else math.inf
            if self.last.size < math.inf:
                theta = self._rates[kind] = min(max(ratio, theta) if self.is_measured else ratio, 1.0)
                self.is_measured = True
            following = self._following(now, error_share(theta) * now.size <= 1, ratio, theta)
            if following is None:
                return now
            x = following
        raise StageFailure(NO_CONVERGENCE)

    def _begin(self, equations: Equations, x: Array) -> None:
        self.equations = equations
        self.matrix = self.matrices.nearest(equations.t, x[equations.row])
        self.last = Iterate(x, x, x, math.inf)
        self.is_measured = False

    def _following(self, now: Iterate, has_converged: bool, ratio: float, theta: float) -> Array | None:
        """Return the next iterate, or None to stop. rescue/iteration.py overrides it, and gives up later."""
        if ratio >= 1 and not has_converged:
            raise StageFailure(NO_CONVERGENCE)
        self.last = now
        return None if has_converged else now.x - now.update

    def _weights(self, x: Array, floor: float) -> Array:
        """Return the inverse of the error that each unknown may keep."""
        size = np.fmax(np.abs(x[self.equations.row]), np.abs(self.equations.base))
        atol = self._atol + floor * size.max() if floor else self._atol
        return self.equations.scale / (max(self.accuracy.rtol, FINEST_RTOL) * size + atol)


def norm(rows: Array) -> float:
    """Return the root mean square over the components, of all rows together. It is infinite in place of NaN."""
    square = np.vdot(rows, rows)
    return math.sqrt(square / rows.shape[-1]) if square < math.inf else math.inf
