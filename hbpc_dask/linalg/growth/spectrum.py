"""Finding whether a stage of any size damps a growing mode in which the solution has a share.

The engine asks only about a stage that its screen suspects. method/stages/growth.py says which modes count.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hbpc_dask.core import sizes
from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.core.factors.lu import Solve
from hbpc_dask.functions.differences import scattered, typical_size
from hbpc_dask.functions.terms import Terms
from hbpc_dask.linalg.in_python.krylov import krylov_solver
from hbpc_dask.linalg.in_python.newton_matrix import LinearAlgebra, NewtonMatrix
from hbpc_dask.method.point import F, Y
from hbpc_dask.method.stages.growth import LEAST_SHARE, RATE_ROUNDING, motion_noise, outgrows
from hbpc_dask.method.stages.start import INSTANT

CLEARED_SHARE = 1 / 32
"""Of the span: how long a large system that was found stable is taken to stay so, while nothing new is suspect."""
ARNOLDI_STEPS = 24
SHIFT_RATIO, MOST_SHIFTS = 10.0, 16
"""Each shift finds the rates within about a factor of three of its own, so the next lies this much further out."""
RESIDUAL_SAFETY = 4.0
"""Only a normal matrix has an eigenvalue within its residual of each Ritz value. Chosen."""
INEXACT_SOLVES = 0.05
"""How far off an iterative solver, or the user's, may put a Ritz value, as a share of it. Chosen."""
ALGEBRAIC_VALUE = 1e-9
"""A constraint's rate is infinite, and its Ritz value is zero to within this. Chosen."""


class Growth:
    """Examines the stages of one kernel's top level."""

    def __init__(self, terms: Terms, algebra: Callable[[], LinearAlgebra], newton_rtol: float) -> None:
        assert terms.implicit is not None
        self._terms, self._part, self._algebra, self._rtol = terms, terms.implicit, algebra, newton_rtol
        self._patience = CLEARED_SHARE * abs(self._part.span[1] - self._part.span[0])
        self._cleared = math.nan, 0, 0
        """When the last examination found nothing, with how many suspects, and how many components that moved."""

    @np.errstate(all="ignore")
    def is_damped(self, t: float, point: Array, base: Array, tau: float, suspects: int | None = None) -> bool:
        """For the stage `point` of a step from the state `base`. The engine's screen may have counted `suspects`."""
        y = point[Y].copy()
        moves, motion, mass = (y != base) | (point[F] != 0), y - base, self._terms.mass
        noise = motion_noise(np.abs(y), np.abs(motion), self._rtol)
        if not (np.abs(motion) > noise).any():
            return False
        rates, is_small = self._rates(t, y, tau, moves), y.size <= sizes.MOST_UNROLLED
        count = suspects or (1 if is_small else _suspects(rates, motion))
        when, *before = self._cleared
        is_known = abs(t - when) < self._patience and count <= before[0] and moves.sum() <= before[1]
        if not count or (is_known and not is_small):
            return False
        if y.size <= sizes.MOST_WITH_ALL_EIGENVALUES:
            if mass:
                rates = self._rates_of_mass(t, y, rates)
                motion, noise = mass.real @ motion, abs(mass.real) @ noise
            is_found = _has_growing_eigenvalue(rates, typical_size(y), motion, noise, self._rounding)
        else:
            # An odd power keeps the motion's symmetries, and this one gives slow components a say.
            start = np.where(np.abs(motion) > noise, np.cbrt(motion / (np.abs(y) + np.abs(base))), 0.0)
            least = ALGEBRAIC_VALUE if mass and mass.is_singular else 0.0
            inverse, is_exact = self._inverses(t, y, tau, rates, suspects is not None)
            is_found = _has_growing_ritz_value(inverse, start, moves, 0.0 if is_exact else INEXACT_SOLVES, least)
        self._cleared = math.nan if is_found else t, count, moves.sum()
        return is_found

    @property
    def _rounding(self) -> float:
        """How far off a rate may be, as a share of the largest."""
        return self._part.precision**0.5 if self._part.derivative_method == "differences" else RATE_ROUNDING

    def _rates(self, t: float, y: Array, tau: float, moves: Array) -> Solve:
        """v ↦ τ J v, without the constraints, and without the rows of the components that are at rest."""
        times = jacobian_times(self._terms, t, y)
        return lambda v: tau * moves * times(v)

    def _rates_of_mass(self, t: float, y: Array, rates: Solve) -> Solve:
        """The same for M Y, whose modes they are. The inverse of an instant's matrix leads from there to Y."""
        inverse = NewtonMatrix(self._algebra(), t, y).new_inverse(0.0, INSTANT)
        return lambda v: rates(inverse(np.array([v * self._terms.mass.is_differential, np.zeros_like(v)]))[0])

    def _inverses(
        self, t: float, y: Array, tau: float, rates: Solve, has_factors: bool
    ) -> tuple[Callable[[float], Solve], bool]:
        """A function from a shift s to (M − s τ J)⁻¹ M; and whether those are exact."""
        algebra = self._algebra()
        problem = algebra.problem
        is_own = problem.linear_solver or problem.preconditioner
        if not (has_factors or y.size <= sizes.MOST_DENSE or is_own or self._terms.mass):
            operator = LinearOperator((y.size, y.size), lambda v: rates(v.reshape(-1)), dtype=float)
            return functools.partial(krylov_solver, operator, None, dtype=float, preconditioner=None), False
        matrix = NewtonMatrix(algebra, t, y)

        def inverse(shift: float) -> Solve:
            solve = matrix.shifted_inverse(shift * tau)
            return lambda v: np.ascontiguousarray(solve(algebra.times_mass(v.view(algebra.dtype)))).view(float)

        return inverse, not (is_own or hasattr(matrix.jacobian, "matvec"))


def jacobian_times(terms: Terms, t: float, y: Array) -> Solve:
    """v ↦ J v, without the constraints, whose scale says nothing of any rate."""
    part, size = terms.implicit, typical_size(y)
    assert part is not None
    is_counted = terms.mass.is_differential if terms.mass else True
    value = part.f(t, y) if part.derivative_method == "differences" else None

    def times(v: Array) -> Array:
        length = np.abs(v / size).max() or 1.0
        product = length * part.jacobian_product(t, y, value, v / length)
        return np.where(np.isfinite(product) & is_counted, product, 0.0)

    return times


def _suspects(rates: Solve, motion: Array) -> int:
    """A screen by products alone: the rows in which a uniform change outgrows the step, and the motion itself.

    Changes of scattered signs find some of the rows whose diagonal does not dominate, if there are many.
    """
    direction = motion / np.abs(motion).max()
    grows_along = direction @ rates(direction) > direction @ direction
    signs = np.sign(scattered(motion.size))
    return int(np.count_nonzero(rates(np.ones(motion.size)) > 1) + grows_along + (signs * rates(signs) > 1).any())


def _has_growing_eigenvalue(rates: Solve, size: Array, motion: Array, noise: Array, rounding: float) -> bool:
    """A mode's share of the motion is the product with its left eigenvector."""
    transposed = np.array([rates(column) for column in np.diag(size)]) / size[:, None]
    values, left = np.linalg.eig(transposed)
    growing = left.T[outgrows(values.real, np.abs(values), rounding * np.abs(values).max())]
    return bool((np.abs(growing @ motion) > np.abs(growing) @ noise).any())


def _has_growing_ritz_value(
    inverse: Callable[[float], Solve], start: Array, moves: Array, inexact: float, least: float
) -> bool:
    """By Arnoldi's method on 1 / (1 − s rate), which maps all stable rates into the disc from 0 to 1.

    The shifts s fall until no rate is beyond them. The Krylov space of the motion has only modes with a share in it.
    Values below the `least` are those of constraints.
    """
    for shift in 0.5 / SHIFT_RATIO ** np.arange(MOST_SHIFTS):
        with contextlib.suppress(StageFailure, np.linalg.LinAlgError):
            values, residuals, shares = _arnoldi(inverse(float(shift)), start, moves)
            sizes_, errors = np.abs(values), RESIDUAL_SAFETY * residuals + inexact * np.abs(values) + least
            rates = (1 - 1 / values) / shift
            doubts = np.where(errors < sizes_, errors / (sizes_ * (sizes_ - errors)) / shift, np.inf)
            if (outgrows(rates.real, np.abs(rates), doubts) & (shares > LEAST_SHARE / math.sqrt(start.size))).any():
                return True
            if ((np.abs(values - 1) < 0.5) | (sizes_ < least)).all():
                break
    return False


def _arnoldi(apply: Solve, start: Array, moves: Array) -> tuple[Array, Array, Array]:
    """The Ritz values, their residuals, and their vectors' shares of `start`."""
    basis, hessenberg = np.zeros((ARNOLDI_STEPS + 1, start.size)), np.zeros((ARNOLDI_STEPS + 1, ARNOLDI_STEPS))
    basis[0] = start / np.linalg.norm(start)
    for count in range(1, ARNOLDI_STEPS + 1):
        v = apply(basis[count - 1].copy()) * moves
        length = np.linalg.norm(v)
        for _ in range(2):  # Gram–Schmidt needs a second pass.
            projection = basis[:count] @ v
            hessenberg[:count, count - 1] += projection
            v -= projection @ basis[:count]
        left = hessenberg[count, count - 1] = np.linalg.norm(v)
        if not left > LEAST_SHARE / math.sqrt(start.size) * length:
            break
        basis[count] = v / left
    values, vectors = np.linalg.eig(hessenberg[:count, :count])
    return values, left * np.abs(vectors[-1]), np.abs(np.linalg.solve(vectors, np.eye(count)[0]))
