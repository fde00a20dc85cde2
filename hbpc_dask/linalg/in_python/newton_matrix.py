"""The Newton matrix of a stage, inverted through the factors M − ρJ, so that J² is never formed.

With ρ₁ + ρ₂ = α and ρ₁ρ₂ = β, the updates δY and δW that answer the residuals g₁ and g₂ satisfy

    (M − ρ₁J) (δY − ρ₂ δW) = g₁ + ρ₁ g₂

and the same with the two ρ exchanged.
"""

from __future__ import annotations

import cmath
import collections
import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import refusal
from hbpc_dask.core.factors.lu import Solve, factorize, sparse_lu
from hbpc_dask.core.problem import Problem, mass_of
from hbpc_dask.functions.differences import scattered, typical_size
from hbpc_dask.functions.jacobian import Jacobian
from hbpc_dask.linalg.in_python.krylov import check_solver, krylov_solver, on_real_views
from hbpc_dask.method.newton_tuning import SAME_STEP
from hbpc_dask.method.stages.start import INSTANT

SHORT_STEP = 1e-8
"""A solver that knows nothing of constraints loses them to rounding unless ρJ is at least about this. It is √eps."""


def shifts(alpha: float, beta: float) -> tuple[complex, complex]:
    """ρ₁ and ρ₂, with sum α and product β: a conjugate pair, or two floats."""
    alpha, root = float(alpha), cmath.sqrt(alpha**2 / 4 - beta)
    if abs(root.imag) > 1e-4 * abs(alpha):
        return alpha / 2 + root, alpha / 2 - root
    return alpha / 2 + root.real, alpha / 2 - root.real


class LinearAlgebra:
    """What all Newton matrices of a problem share."""

    def __init__(self, problem: Problem, jacobian: Jacobian | None, counts: Any = None) -> None:
        self.problem, self.jacobian = problem, jacobian
        self.counts = collections.Counter[str]() if counts is None else counts
        self.is_constant = jacobian is None or (jacobian.constant and not problem.linear_solver)
        # Only an estimated Jacobian can be right for a complex function that is not analytic.
        estimated = jacobian is not None and not jacobian.supplied and not problem.linear_solver
        self.dtype = np.dtype(float) if estimated else problem.y0.dtype
        self.checked: set[type] = set()
        """The kinds of ρ, real or complex, on which the user's solver has been tried."""
        self.successor: LinearAlgebra | None = None
        """What has taken its place, without something of the user's that proved wrong."""
        mass, is_real = mass_of(problem), self.dtype != problem.y0.dtype
        self.mass = mass and (mass.real if is_real else mass.matrix)
        self.constraints = mass.real_constraints if mass and is_real else mass.constraints if mass else np.zeros(0, int)

    def times_mass(self, v: Array) -> Array:
        return v if self.mass is None else self.mass @ v

    def name(self) -> str:
        """Of the solver."""
        if self.jacobian is None:
            return "none"
        if self.problem.linear_solver or self.problem.preconditioner:
            return "the problem's own" if self.problem.linear_solver else "preconditioned Krylov iteration"
        return "Krylov iteration" if (form := self.jacobian.form()[0]) == "operator" else f"{form} LU"


class NewtonMatrix:
    """The Jacobian at (t, y), and its factors for each (α, β) that was asked for."""

    def __init__(self, algebra: LinearAlgebra, t: float, y: Array) -> None:
        self.algebra, self.problem, self.t, self.y = algebra, algebra.problem, t, y.copy()
        self.jacobian: Any = None
        if algebra.jacobian and not self.problem.linear_solver:
            self.jacobian = algebra.jacobian(t, y)
            algebra.counts["jacobians"] += not algebra.is_constant
        self.is_renewed = False
        """Whether it is known to be the best that can be had at (t, y)."""
        self.tried: set[float] = set()
        """The times at which it was found to hide no error."""
        self._solvers: dict[tuple[float, float], Solve] = {}

    def fork(self) -> NewtonMatrix:
        twin = copy.copy(self)
        twin.tried, twin._solvers = set(self.tried), dict(self._solvers)
        return twin

    def drop_factors(self) -> None:
        self._solvers.clear()

    def inverse(self, alpha: float, beta: float, make: Callable[[], Solve] | None = None) -> Solve:
        """From the rows g₁ and g₂ to the rows δY and δW. `make` builds another inverse to keep in its place."""
        if (alpha, beta) not in self._solvers:
            for a, b in tuple(self._solvers):
                if math.isclose(a, alpha, rel_tol=SAME_STEP) and math.isclose(b, beta, rel_tol=SAME_STEP):
                    return self._solvers[a, b]
            self._solvers[alpha, beta] = make() if make else self.new_inverse(alpha, beta)
        return self._solvers[alpha, beta]

    def new_inverse(self, alpha: float, beta: float) -> Solve:
        algebra, dtype, (rho, other) = self.algebra, self.algebra.dtype, shifts(alpha, beta)
        if algebra.jacobian is None or not (alpha or beta > INSTANT or algebra.constraints.size):
            solve = self._solve_with_mass
            return lambda g: np.array([solve(row.view(dtype)) for row in (g[0] + alpha * g[1], g[1])]).view(float)
        if isinstance(rho, complex) and dtype.kind != "c":
            return _conjugate_pair(self.shifted_inverse(rho), rho)
        rho, other = sorted((rho, other), key=abs)
        second = self.shifted_inverse(other)
        first = second if rho == other else self.shifted_inverse(rho) if rho else self._solve_with_mass

        def in_turn(rows: Array) -> Array:
            g = rows.view(dtype)
            u = first(g[0] + rho * g[1])
            change = second(algebra.times_mass(u) + other * g[1])
            return np.array([change, (change - u) / other]).view(float)

        return in_turn

    def _solve_with_mass(self, v: Array) -> Array:
        """It stands for M − ρJ where ρ is zero."""
        mass = mass_of(self.problem)
        return mass.factors.solve(np.ascontiguousarray(v).view(float)).view(v.dtype) if mass else v

    def shifted_inverse(self, rho: complex) -> Solve:
        """v ↦ (M − ρJ)⁻¹ v. The constraints are divided by ρ, or a short step would hide them from the solver."""
        self.algebra.counts["factorizations"] += 1
        constraints = self.algebra.constraints
        if not constraints.size:
            return self._scaled_inverse(rho, None)
        scales = np.ones(self.algebra.mass.shape[0])
        scales[constraints] = 1 / abs(rho)
        solve = self._scaled_inverse(rho, scales)
        return lambda v: solve(scales * v)

    def _scaled_inverse(self, rho: complex, scales: Array | None) -> Solve:
        """That of M − ρJ, with each row multiplied by one of the `scales`. Those of M's own rows are 1."""
        jacobian, mass = self.jacobian, self.algebra.mass
        dtype = np.result_type(self.algebra.dtype, rho)
        if self.problem.linear_solver:
            return self._unscaled(self._checked_solver, rho, dtype, scales)
        if hasattr(jacobian, "matvec") or self.problem.preconditioner:
            approximate = self.problem.preconditioner and self._unscaled(self._preconditioner, rho, dtype, scales)
            return krylov_solver(jacobian, mass, rho, dtype, approximate, scales)
        if jacobian.shape[0] > self.y.size:  # A traced one may have auxiliary rows.
            return _bordered(jacobian, sparse.eye_array(self.y.size) if mass is None else mass, rho, scales)
        if scales is not None:
            jacobian = sparse.diags_array(scales) @ jacobian
        if sparse.issparse(jacobian):
            mass = sparse.eye_array(jacobian.shape[0]) if mass is None else sparse.csr_array(mass)
        else:
            mass = np.eye(len(jacobian)) if mass is None else mass.toarray()
        return factorize((mass - rho * jacobian).astype(dtype, copy=False))

    def _unscaled(
        self, solver: Callable[[complex, Any], Solve], rho: complex, dtype: Any, scales: Array | None
    ) -> Solve:
        """The user's `solver`, for rows that have these `scales`. It gets a short step in place of an instant."""
        if scales is None:
            return solver(rho, dtype)
        if abs(rho) ** 2 > 2 * INSTANT:
            solve = solver(rho, dtype)
            return lambda v: solve(v / scales)
        own, is_constraint = self.algebra.dtype, scales != 1
        rate = np.abs(self._times_jacobian(scattered(self.y.size).view(own))[~is_constraint]).max(initial=0)
        short = SHORT_STEP / (rate or 1.0)
        solve, factors = solver(short, own), np.where(is_constraint, short * abs(rho) / rho, 1)
        if own.kind == "c":
            return lambda v: solve(factors * v)
        return lambda v: solve((factors * v).real) + 1j * solve((factors * v).imag)

    def _preconditioner(self, rho: complex, dtype: Any) -> Solve:
        if self.algebra.dtype == self.problem.y0.dtype:
            return self._users_solver("preconditioner", rho, dtype)
        return on_real_views(lambda shift: self._users_solver("preconditioner", shift, self.problem.y0.dtype), rho)

    def _checked_solver(self, rho: complex, dtype: Any) -> Solve:
        solve = self._users_solver("linear_solver", rho, dtype)
        algebra = self.algebra
        if type(rho) not in algebra.checked:
            x = (scattered(self.y.size) * typical_size(self.y).max()).view(algebra.dtype)
            check_solver(solve, self._times_jacobian, algebra.mass, rho, x)
            algebra.checked.add(type(rho))
        return solve

    def _times_jacobian(self, v: Array) -> Array:
        """J v from the implicit part alone."""
        assert self.algebra.jacobian is not None
        if v.dtype != self.algebra.dtype:
            return self._times_jacobian(v.real.copy()) + 1j * self._times_jacobian(v.imag.copy())
        return self.algebra.jacobian.part.jacobian_product(self.t, self.y, None, v.view(float)).view(v.dtype)

    def _users_solver(self, name: str, rho: complex, dtype: Any) -> Solve:
        problem, t, y = self.problem, self.t, self.y
        solve = getattr(problem, name)(t, y.copy().view(problem.y0.dtype), rho, *problem.args)
        if not callable(solve):
            raise refusal(TypeError(f"{name}(t, y, rho) must return a function of v, but returned {solve!r:.80}"))

        def checked(v: Array) -> Array:
            x = np.asarray(solve(v.astype(dtype)))
            if x.shape != v.shape:
                raise refusal(ValueError(f"{name} returned shape {x.shape} for a vector of shape {v.shape}"))
            return np.array(x if dtype.kind == "c" else x.real, dtype=dtype)

        return checked


def _bordered(jacobian: Any, mass: Any, rho: complex, scales: Array | None) -> Solve:
    """The equations of the auxiliary unknowns are algebraic, and have the rows of 1 − J."""
    n, extra = mass.shape[0], jacobian.shape[0] - mass.shape[0]
    factors = np.append(np.full(n, rho) if scales is None else rho * scales, np.ones(extra))
    matrix = sparse.block_diag([mass, sparse.eye_array(extra)]) - sparse.diags_array(factors) @ jacobian
    solve = sparse_lu(matrix, has_full_rows=True).solve
    return lambda v: solve(np.append(v, np.zeros(extra)))[:n]


def _conjugate_pair(solve: Solve, rho: complex) -> Solve:
    """For real data the second equation is the conjugate of the first."""
    unmix = np.array([[1, rho.real / rho.imag], [0, 1 / rho.imag]])
    return lambda g: unmix @ solve(g[0] + rho * g[1]).view(float).reshape(-1, 2).T
