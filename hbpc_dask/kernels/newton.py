"""Solving one stage equation with NumPy: quickly on kept factors, or carefully with the exact Jacobian."""

from __future__ import annotations

import itertools
import math

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from hbpc_dask._checks import Array
from hbpc_dask.kernels.factorize import Solve
from hbpc_dask.kernels.jacobian import typical_size
from hbpc_dask.kernels.newton_matrix import NewtonMatrix
from hbpc_dask.kernels.protocol import (
    EPS,
    I_DOT,
    NO_CONVERGENCE,
    NOT_FINITE,
    Accuracy,
    I,
    StageEquation,
    StageFailure,
    Y,
)
from hbpc_dask.kernels.terms import Terms

SMALL = 64
"""Up to this many unknowns, a new factorisation costs no more than a few iterations."""
QUICK_ITERATIONS = 15
LEAST_DAMPING = 2.0**-12


def residual(equation: StageEquation, point: Array) -> Array:
    g = np.array([-equation.alpha, equation.beta]) @ point[I : I_DOT + 1]
    g -= equation.rest
    g += point[Y] - equation.base
    return g


def rms(v: Array) -> float:
    return math.sqrt(v @ v / v.size)


class StageSolver:
    """Solves stage equations, and learns from each how fast the next will converge."""

    def __init__(self, terms: Terms, matrix: NewtonMatrix, accuracy: Accuracy) -> None:
        self.terms, self.matrix, self.accuracy = terms, matrix, accuracy
        self.iterations = 0
        self._slack, self._shares_weights = 1.0, False
        self._block_weights: Array | None = None
        self._rates: dict[object, float] = {}
        self._fewest: dict[object, int] = {}
        self._wasted = 0

    def start_block(self, slack: float) -> None:
        """The block's level may miss the accuracy by the factor `slack`."""
        self._slack, self._block_weights = slack, None
        # An adaptive step changes the state little, so its stages can do with the first one's weights.
        self._shares_weights = self.accuracy.adaptive and self.accuracy.loosening > 1

    def solve(self, equation: StageEquation, start: Array, out: Array, kind: object, *, fresh: bool) -> None:
        """Write the solution and its terms to `out`, starting from the point `start`.

        Stages of one `kind` are expected to converge alike. `fresh` forbids a kept Jacobian.
        """
        if self.accuracy.paper:
            return self._as_published(equation, out)
        if self.matrix.is_very_stiff(equation.alpha) and start[Y].size <= SMALL:
            before = self.iterations
            if not self._freshly(equation, start, out):
                self._carefully(equation, start[Y], out, self.accuracy.max_iter - (self.iterations - before))
            return
        # Renew the factors once their age has cost as many iterations as new ones would.
        if fresh or self._wasted > (4 if start[Y].size <= SMALL else 100):
            self._refresh(equation.t, start[Y])
        before = self.iterations
        if self._quickly(equation, start, out, kind):
            taken = self.iterations - before
            self._fewest[kind] = min(self._fewest.get(kind, taken), taken)
            self._wasted += taken - self._fewest[kind]
            return
        self._rates.pop(kind, None)
        self._shares_weights, self._block_weights = False, None
        self._carefully(equation, start[Y], out, self.accuracy.max_iter - (self.iterations - before))

    def start_afresh(self, t: float, y: Array) -> None:
        self._refresh(t, y)
        self._rates.clear()

    def _refresh(self, t: float, y: Array) -> None:
        self.matrix.refresh(t, y)
        self._wasted = 0
        self._fewest.clear()

    def _weights(self, equation: StageEquation, y: Array) -> Array:
        """The inverse of the error that each component may keep."""
        if self._block_weights is not None:
            return self._block_weights
        size = np.maximum(np.abs(y), np.abs(equation.base))
        # In a large system, rounding in the largest components reaches all others.
        floor = 4 * EPS * size.max() if y.size > SMALL else 0.0
        size *= max(self.accuracy.rtol, 2 * EPS)
        size += self.accuracy.atol + (floor + 1e-100)
        np.divide(1 / self._slack, size, out=size)
        if self._shares_weights:
            self._block_weights = size
        return size

    def _quickly(self, equation: StageEquation, start: Array, out: Array, kind: object) -> bool:
        """Broyden's iteration on the kept factors. It makes up for the terms that they leave out."""
        inverse = self.matrix.inverse(equation.alpha, equation.beta)
        g = residual(equation, start)
        update = inverse(g)
        y = start[Y] - update
        weights = self._weights(equation, y)
        updates = [update * weights]
        size, g_size = rms(updates[0]), rms(g * weights)
        rate = self._rates[kind] = max(self._rates.get(kind, 1.0), 1e-8) ** 0.8  # Trust in it fades.
        for iteration in range(min(QUICK_ITERATIONS, self.accuracy.max_iter)):
            if not math.isfinite(size):
                return False
            self.iterations += 1
            g = residual(equation, self.terms(equation.t, y, out))
            g_size, g_before = rms(g * weights), g_size
            if not math.isfinite(g_size):
                return False
            if size <= 1 and g_size <= max(g_before, 1):
                return True
            if size * max(rate, g_size / (g_before or 1e-300)) <= 0.5:
                return True
            scaled = inverse(g) * weights
            rate = rms(scaled) / (size or 1e-300)
            if iteration == 0:
                self._rates[kind] = min(rate, 1.0)
            if rate * size <= 1:
                return True
            if rate > 0.5 and rms(scaled / (weights * np.maximum(np.abs(y), 1e-100))) <= self.terms.noise:
                return True
            if iteration and not rate < 1:
                return False
            if rate < 1:
                updates.append(_broyden(scaled, updates))
            else:  # The start's terms may have been those of another time.
                updates = [scaled]
            y = y - updates[-1] / weights
            size = rms(updates[-1])
        return False

    def _freshly(self, equation: StageEquation, start: Array, out: Array) -> bool:
        """Newton with new factors at every iterate.

        İ is J F. Only factors with this very J damp all of it; others leak its stiff part into the slow modes.
        """
        y, g, size = start[Y], residual(equation, start), math.inf
        for iteration in range(min(QUICK_ITERATIONS, self.accuracy.max_iter) + 1):
            self._refresh(equation.t, y)
            update = self.matrix.inverse(equation.alpha, equation.beta)(g)
            size, before = rms(update * self._weights(equation, y - update)), size
            if iteration and size <= 1:
                return True
            if not size < (math.inf if iteration < 2 else before / 2):
                return iteration > 0 and bool((np.abs(update) <= self.terms.noise * np.abs(y)).all())
            y = y - update
            self.iterations += 1
            g, g_before = residual(equation, self.terms(equation.t, y, out)), g
            if not np.isfinite(g).all():
                return False
            if size <= 1 and (np.abs(g) <= np.abs(g_before)).all():  # The start's terms may be of another time.
                return True
        return False

    def _carefully(self, equation: StageEquation, y: Array, out: Array, iterations: int) -> None:
        """Damped Newton, whose steps must shrink the next update."""
        g = residual(equation, self.terms(equation.t, y, out))
        if not np.isfinite(g).all():
            raise StageFailure(NOT_FINITE)
        damping = 1.0
        for iteration in range(iterations):
            self.iterations += 1
            if iteration == 0 or damping < 1 or y.size <= SMALL:
                self._refresh(equation.t, y)
            inverse = self.matrix.inverse(equation.alpha, equation.beta)
            simple = inverse(g)
            update = self._exact_update(equation, y, g, simple, inverse, 1e-4)
            weights = self._weights(equation, np.maximum(np.abs(y), np.abs(y - update)))
            size = rms(simple * weights)
            damping = min(1.0, 4 * damping)
            while True:
                trial = y - damping * update
                g = residual(equation, self.terms(equation.t, trial, out))
                left = rms(inverse(g) * weights) if np.isfinite(g).all() else math.inf
                if left <= 1 or (size / 2 < left < math.inf and self._is_rounding(update, y)):
                    return
                if left < (1 - damping / 10) * size:
                    break
                damping /= 2
                if damping < LEAST_DAMPING:
                    raise StageFailure(NO_CONVERGENCE if math.isfinite(left) else NOT_FINITE)
            y = trial
        raise StageFailure(NO_CONVERGENCE)

    def _as_published(self, equation: StageEquation, out: Array) -> None:
        rtol, atol, max_iter = self.accuracy[:3]
        y, damping = equation.base, 1.0
        g = residual(equation, self.terms(equation.t, y, out))
        size = float(np.linalg.norm(g))
        goal = max(rtol * size, atol.max())
        for _ in range(max_iter):
            if size <= goal or not math.isfinite(size):
                break
            self.iterations += 1
            self._refresh(equation.t, y)
            inverse = self.matrix.inverse(equation.alpha, equation.beta)
            update = self._exact_update(equation, y, g, inverse(g), inverse, 1e-8)
            y = y - damping * update
            g = residual(equation, self.terms(equation.t, y, out))
            size, before = float(np.linalg.norm(g)), size
            if size > 0.9 * before:
                if self._is_rounding(update, y):
                    return
                damping /= 2
        if not size <= goal:
            raise StageFailure(NO_CONVERGENCE if math.isfinite(size) else NOT_FINITE)

    def _is_rounding(self, update: Array, y: Array) -> bool:
        return bool(np.abs(update).max() <= self.terms.noise * np.abs(y).max())

    def _exact_update(
        self, equation: StageEquation, y: Array, g: Array, simple: Array, inverse: Solve, rtol: float
    ) -> Array:
        """Newton's update with the whole Jacobian of the residual: GMRES, preconditioned by the factors."""
        if not np.isfinite(simple).all():
            raise StageFailure(NOT_FINITE)
        scale = typical_size(y)

        def matvec(v: Array) -> Array:
            shift = 1e-7 / (np.abs(v).max() or 1.0)
            moved = residual(equation, self.terms(equation.t, y + shift * scale * v))
            return inverse(moved - g) / (shift * scale) if np.isfinite(moved).all() else v

        operator = LinearOperator((y.size, y.size), matvec, dtype=float)
        update = scale * gmres(operator, simple / scale, rtol=rtol, restart=min(y.size, 30), maxiter=1)[0]
        return update if np.isfinite(update).all() and update.any() else simple


def _broyden(update: Array, earlier: list[Array]) -> Array:
    """`update`, as the matrix would give it after Broyden's corrections along the `earlier` updates."""
    for before, after in itertools.pairwise(earlier):
        update += after * (before @ update / (before @ before))
    last = earlier[-1]
    return update / max(1 - last @ update / (last @ last), 0.1)
