"""The limit method's step: Y_l = b + Q_l(Y) for all stages at once.

Each stage's velocity V_l is an unknown too, with the equation V_l = F(Y_l), and Ḟ is taken along it, for the reason
that stage.py gives.
"""

from __future__ import annotations

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.core.factors.lu import Solve
from hbpc_dask.functions.terms import Terms
from hbpc_dask.linalg.in_python.newton_matrix import NewtonMatrix
from hbpc_dask.method.point import F_DOT, F, Y
from hbpc_dask.method.stages.protocol import NO_CONVERGENCE, Interval
from hbpc_dask.method.tableau import tableau
from hbpc_dask.reference.kernel import ReferenceKernel
from hbpc_dask.reference.limit.matrix import REACH, coupled_inverse

MOST_PARTS, SHRINKING, GROWING = 41, 4, 2
"""So many parts of a step are tried. What the next adds shrinks after a failure, and grows after a success. Chosen."""


class CoupledStages:
    """The `Equations` of a step from the point `b`. The rows are the stages after the first, then their velocities."""

    def __init__(self, terms: Terms, order: int, step: Interval, b: Array) -> None:
        c, B1, B2 = tableau(order)
        self.terms, self.order, self.h, self.base = terms, order, step.h, b[Y]
        self.B1, self.B2 = step.h * B1[1:, 1:], step.h**2 * B2[1:, 1:]
        self.rest = np.outer(step.h * B1[1:, 0], b[F]) + np.outer(step.h**2 * B2[1:, 0], b[F_DOT])
        self.times = [step.time(fraction) for fraction in c[1:]]
        self.row = (len(self.times) - 1) // 2
        self.t, self.scale = self.times[self.row], np.ones((order - 2, 1))

    def residual(self, x: Array) -> Array:
        stages, ahead = np.split(x, 2)
        velocities = (ahead - self.base) / (REACH * self.h)
        f, f_dot = map(np.array, zip(*map(self._right_side, self.times, stages, velocities), strict=True))
        times_mass = self.terms.times_mass
        known = times_mass(self.rest) + self.B1 @ f + self.B2 @ f_dot
        return times_mass(x - self.base) - np.concatenate([known, REACH * self.h * f])

    def _right_side(self, t: float, y: Array, velocity: Array) -> Array:
        """Return M y′ as the functions give it, and its derivative along `velocity`."""
        parts, total = self.terms.parts, np.zeros((2, y.size))
        values = [part.f(t, y) for part in parts]
        for part, value in zip(parts, values, strict=True):
            rows = np.array([value, part.total_derivative(t, y, value, velocity, lambda: velocity - sum(values))])
            total += self.terms.times_mass(rows) if part is self.terms.explicit else rows
        return total

    def inverse(self, matrix: NewtonMatrix) -> Solve:
        return matrix.inverse(self.h, -1.0, lambda: coupled_inverse(matrix, self.order, self.h))  # No stage has β < 0.

    def image(self, v: Array, product: Array) -> Array:
        stages = self.terms.times_mass(v) - np.outer(self.B1.sum(axis=1), product)
        return np.concatenate([stages, np.broadcast_to(-REACH * self.h * product, stages.shape)])


class LimitKernel(ReferenceKernel):
    """The `Kernel` of `LimitRK`. It has one level, whose block is the coupled step."""

    def _sweep(self, level: int, step: Interval, base: Array, below: Array | None) -> Array:
        """Where the base is too poor a guess, follow the solution from a shorter step up to the whole one."""
        reached, share = 0.0, 1.0
        x, reason = np.tile(base[Y], (self.method.order - 2, 1)), StageFailure(NO_CONVERGENCE)
        for _ in range(MOST_PARTS):
            end = step.time(share)
            part = step if share == 1 else step._replace(h=share * step.h, end=end, last=end)
            self.matrices.begin(part)
            try:
                found = self.newton.solve(CoupledStages(self.terms, self.method.order, part, base), x, "step")
            except StageFailure as failure:
                reason = failure
                share = reached + (share - reached) / SHRINKING
                continue
            x = found.x - found.update
            if share == 1:
                return np.array(
                    [base, *(self.matrices.starts(step.time(c), y) for c, y in zip(self.c[1:], x, strict=False))]
                )
            reached, share = share, min(share + GROWING * (share - reached), 1.0)
        raise reason
