"""Giving a state its terms if there is a mass matrix, as method/stages/start.py describes."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.core.factors.lu import Solve
from hbpc_dask.functions.terms import Terms
from hbpc_dask.linalg.in_python.newton_matrix import LinearAlgebra, NewtonMatrix
from hbpc_dask.method.newton_tuning import FINEST_ATOL, FINEST_RTOL, ROUNDING
from hbpc_dask.method.point import I_DOT, I, Y
from hbpc_dask.method.stages import start
from hbpc_dask.method.stages.protocol import Accuracy, bare_point


class Starts:
    def __init__(self, terms: Terms, algebra: LinearAlgebra, accuracy: Accuracy) -> None:
        self._terms, self._algebra, self._accuracy = terms, algebra, accuracy
        self._inverse: Solve | None = None

    def __call__(self, t: float, y: Array, out: Array | None = None) -> Array:
        """Return the point of the state y, whose algebraic unknowns are mended. If that fails, it has no terms."""
        terms, mass = self._terms, self._terms.mass
        if mass is None:
            return terms(t, y, out)
        point = bare_point(y) if out is None else np.positive(bare_point(y), out=out)
        with contextlib.suppress(StageFailure):
            if not mass.is_singular or (self._mend(t, point[Y]) and self.are_determined(t, point[Y])):
                self._find_rates(t, point, self._inverse or self._linearise(t, y))
        return point

    def _linearise(self, t: float, y: Array) -> Solve:
        """Return the inverse of an instant. Without constraints it is the same everywhere."""
        while self._algebra.successor:
            self._algebra = self._algebra.successor
        self._inverse = NewtonMatrix(self._algebra, t, y).new_inverse(0.0, start.INSTANT)
        return self._inverse

    def are_determined(self, t: float, y: Array) -> bool:
        """Return whether the constraints determine the algebraic unknowns at this state."""
        mass, part = self._terms.mass, self._terms.implicit
        assert part is not None
        product = part.jacobian_product(t, y, None, mass.free)
        g = np.array([self._terms.times_mass(mass.free), np.where(mass.is_differential, 0.0, -product)])
        with contextlib.suppress(StageFailure):
            return bool((np.abs(self._linearise(t, y)(g)[0] - mass.free) <= start.MOST_MISS).all())
        return False

    def _mend(self, t: float, y: Array) -> bool:
        """Overwrite y by damped Newton iteration on the constraints, and return whether that has converged."""
        accuracy, damped = self._accuracy, 0
        negligible = math.inf if accuracy.negligible is None else accuracy.negligible
        for _ in range(start.MOST_MENDING_ITERATIONS):
            inverse = self._linearise(t, y)
            step = self._update(inverse, t, y)
            sizes = np.fmax(np.abs(y), np.abs(y - step))
            weights = 1 / (accuracy.atol + FINEST_ATOL + max(accuracy.rtol, FINEST_RTOL) * sizes)
            size, length = np.sum((weights * step) ** 2), 1.0
            rounding = np.minimum(ROUNDING * np.abs(y).max(), ROUNDING * np.abs(y) + negligible)
            if size <= y.size or (np.abs(step) <= rounding).all():
                y -= step
                return True
            for _ in range(start.MOST_CUTS if size < math.inf else 0):
                following = np.sum((weights * self._update(inverse, t, y - length * step)) ** 2)
                if following <= size:
                    break
                length *= start.CUT if following < start.WILD_GROWTH * size else start.WILD_CUT
            else:
                return False
            y -= length * step
            damped += length < 1
            if damped > start.MOST_DAMPED:
                break
        return False

    def _update(self, inverse: Solve, t: float, y: Array) -> Array:
        mass, part = self._terms.mass, self._terms.implicit
        assert part is not None
        g = np.array([np.zeros_like(y), np.where(mass.is_differential, 0.0, -part.f.tentatively(t, y))])
        return np.where(mass.free, inverse(g)[0], 0.0) if np.isfinite(g).all() else np.full_like(y, np.nan)

    def _find_rates(self, t: float, point: Array, inverse: Solve) -> None:
        terms, y, zero = self._terms, point[Y], np.zeros_like(point[Y])
        is_differential = terms.mass.is_differential

        def update_of_first(w: Array) -> Array:
            value, dot = terms.implicit_terms(t, y, w)
            of_term = np.where(is_differential, terms.times_mass(w) - value, 0.0)
            return inverse(np.array([np.where(is_differential, 0.0, start.INSTANT * dot), of_term]))[1]

        def update_of_second(a: Array) -> Array:
            return inverse(np.array([np.where(is_differential, terms.times_mass(a) - dot, 0.0), zero]))[0]

        point[I] = _refined(update_of_first, zero)
        dot = terms.implicit_terms(t, y, point[I])[1]
        point[I_DOT] = _refined(update_of_second, zero)
        terms.add_explicit(t, point)


def _refined(update: Solve, x: Array) -> Array:
    """Take updates for as long as they shrink and matter, since the matrix or the solver may be inexact."""
    first, before = 0.0, math.inf
    for refinement in range(start.MOST_REFINEMENTS):
        change = update(x)
        x, size = x - change, float(change @ change)
        first = max(first, size)
        if not size > start.REFINED * first or (size >= before and refinement > 1):
            break
        before = size
    return x
