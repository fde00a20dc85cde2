"""The Newton matrix 1 − αJ + βJ², applied as (1 − ρ₁J)(1 − ρ₂J) so that J² is never formed."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from hbpc_dask._checks import Array
from hbpc_dask._problem import Problem
from hbpc_dask.kernels import sparse_pair
from hbpc_dask.kernels.derivatives import Part, scattered
from hbpc_dask.kernels.factorize import Solve, factorize
from hbpc_dask.kernels.jacobian import Jacobian, typical_size
from hbpc_dask.kernels.krylov import check_solver, krylov_solver, on_real_views

VERY_STIFF = 1e4
SAME_STEP = 1e-9
"""Step sizes this close differ by rounding, and share their factors."""
SHELF_BYTES = 1 << 27
"""For the factors of earlier step sizes, if the Jacobian is constant."""


def shifts(alpha: float, beta: float) -> tuple[complex, complex]:
    """ρ₁ and ρ₂, with sum α and product β: a conjugate pair, or two floats."""
    alpha, root = float(alpha), cmath.sqrt(alpha**2 / 4 - beta)
    if abs(root.imag) > 1e-4 * abs(alpha):
        return alpha / 2 + root, alpha / 2 - root
    return alpha / 2 + root.real, alpha / 2 - root.real


def _near(keys: Iterable[tuple[float, float]], alpha: float, beta: float) -> tuple[float, float] | None:
    for a, b in tuple(keys):
        if math.isclose(a, alpha, rel_tol=3 * SAME_STEP) and math.isclose(b, beta, rel_tol=3 * SAME_STEP):
            return a, b
    return None


class NewtonMatrix:
    """Keeps one Jacobian, and the factors for each (α, β) that was asked for since."""

    def __init__(self, problem: Problem, part: Part | None) -> None:
        self.problem, self.part = problem, part
        self.evaluate = Jacobian(problem, part) if part and not problem.linear_solver else None
        self.constant = part is None or bool(self.evaluate and self.evaluate.constant)
        self.jacobian: Any = None
        self.n_jacobians = self.n_factorizations = 0
        self._h = math.nan
        self._pencil: sparse_pair.Pencil | None = None
        self._pencil_is_old = False
        self._at: tuple[float, Array] | None = None
        self._solvers: dict[tuple[float, float], Solve] = {}
        self._shelf: dict[tuple[float, float], Any] = {}
        # Only an estimated Jacobian can be right for a complex function that is not analytic.
        estimated = self.evaluate is not None and not self.evaluate.supplied
        self._dtype = np.dtype(float) if estimated else problem.y0.dtype
        self._checked: set[type] = set()
        """The kinds of ρ, real or complex, on which the user's solver has been tried."""
        self._mass = problem.mass
        if self._mass is not None and self._dtype != problem.y0.dtype:
            turn = np.array([[0.0, -1.0], [1.0, 0.0]])
            self._mass = (sparse.kron(self._mass.real, np.eye(2)) + sparse.kron(self._mass.imag, turn)).tocsr()
        self._scattered = scattered(problem.y0.nbytes // 8)

    def refresh(self, t: float, y: Array) -> None:
        """Take the Jacobian anew, at (t, y)."""
        if self.constant and self._at is not None:
            return
        self._at = t, y.copy()
        self._solvers.clear()
        if self.evaluate:
            self.jacobian, self._pencil_is_old = self.evaluate(t, y), True
            self.n_jacobians += not self.constant

    def expect_steps(self, h: float, t: float, y: Array) -> None:
        """Put away the factors of another step size. New ones may as well have a new Jacobian."""
        if not math.isclose(h, self._h, rel_tol=SAME_STEP):
            self._h = h
            if self.constant:
                self._shelve()
            self._solvers.clear()
            self.refresh(t, y)

    def is_very_stiff(self, alpha: float) -> bool:
        """Whether the Jacobian changes, and is so large that kept factors would mislead Newton."""
        if self.constant or not isinstance(self.jacobian, np.ndarray):
            return False
        return abs(alpha) * np.abs(self.jacobian.diagonal()).max() > VERY_STIFF

    def inverse(self, alpha: float, beta: float) -> Solve:
        if key := _near(self._solvers, alpha, beta):
            return self._solvers[key]
        if key := _near(self._shelf, alpha, beta):
            solve = self._solvers[key] = self._shelf.pop(key)
        else:
            solve = self._solvers[alpha, beta] = self._factored_inverse(alpha, beta)
        return solve

    def _shelve(self) -> None:
        self._shelf |= {key: solve for key, solve in self._solvers.items() if hasattr(solve, "nbytes")}
        while sum(solve.nbytes for solve in self._shelf.values()) > SHELF_BYTES:
            del self._shelf[next(iter(self._shelf))]

    def _factored_inverse(self, alpha: float, beta: float) -> Solve:
        if self.part is None:
            return np.copy
        rho, other = shifts(alpha, beta)
        mass, dtype = self._mass, self._dtype
        factorized = sparse.issparse(self.jacobian) and not self.problem.preconditioner
        if dtype.kind != "c" and factorized and sparse_pair.serves(self._scattered.size):
            if self._pencil is None or self._pencil_is_old:
                self._pencil, self._pencil_is_old = sparse_pair.Pencil(self.jacobian, mass, self._pencil), False
            if paired := self._pencil.inverse(rho, other):
                self.n_factorizations += 1 + isinstance(rho, float)
                return paired
        first = self._shifted_inverse(rho)
        if isinstance(rho, complex) and dtype.kind != "c":
            weight = rho / rho.imag
            return lambda v: (weight * first(v if mass is None else mass @ v)).imag
        second = first if other == rho else self._shifted_inverse(other)

        def solve(v: Array) -> Array:
            x = v.view(dtype)
            for factor in (first, second):
                x = factor(x if mass is None else mass @ x)
            return np.ascontiguousarray(x).view(float)

        return solve

    def _shifted_inverse(self, rho: complex) -> Solve:
        """v ↦ (M − ρJ)⁻¹ v."""
        self.n_factorizations += 1
        jacobian, mass = self.jacobian, self._mass
        dtype = np.result_type(self._dtype, rho)
        if self.problem.linear_solver:
            return self._checked_solver(rho, dtype)
        if hasattr(jacobian, "matvec") or self.problem.preconditioner:
            return krylov_solver(jacobian, mass, rho, dtype, self._preconditioner(rho, dtype))
        if sparse.issparse(jacobian):
            mass = sparse.eye_array(jacobian.shape[0]) if mass is None else sparse.csr_array(mass)
        else:
            mass = np.eye(len(jacobian)) if mass is None else mass.toarray() if sparse.issparse(mass) else mass
        return factorize((mass - rho * jacobian).astype(dtype, copy=False))

    def _preconditioner(self, rho: complex, dtype: Any) -> Solve | None:
        if not self.problem.preconditioner:
            return None
        if self._dtype == self.problem.y0.dtype:
            return self._users_solver("preconditioner", rho, dtype)
        return on_real_views(lambda shift: self._users_solver("preconditioner", shift, self.problem.y0.dtype), rho)

    def _checked_solver(self, rho: complex, dtype: Any) -> Solve:
        solve = self._users_solver("linear_solver", rho, dtype)
        if type(rho) not in self._checked:
            assert self._at is not None
            x = (self._scattered * typical_size(self._at[1]).max()).view(self._dtype)
            check_solver(solve, self._times_jacobian, self._mass, rho, x)
            self._checked.add(type(rho))
        return solve

    def _times_jacobian(self, v: Array) -> Array:
        """J v at the kept state, from the implicit part alone."""
        assert self.part is not None and self._at is not None
        if v.dtype != self._dtype:
            return self._times_jacobian(v.real.copy()) + 1j * self._times_jacobian(v.imag.copy())
        return self.part.jacobian_product(*self._at, None, v.view(float)).view(self._dtype)

    def _users_solver(self, name: str, rho: complex, dtype: Any) -> Solve:
        assert self._at is not None
        problem, (t, y) = self.problem, self._at
        solve = getattr(problem, name)(t, y.copy().view(problem.y0.dtype), rho, *problem.args)
        if not callable(solve):
            raise TypeError(f"{name}(t, y, rho) must return a function of v, but returned {solve!r:.80}")

        def checked(v: Array) -> Array:
            x = np.asarray(solve(v.astype(dtype)))
            if x.shape != v.shape:
                raise ValueError(f"{name} returned shape {x.shape} for a vector of shape {v.shape}")
            return np.array(x if dtype.kind == "c" else x.real, dtype=dtype)

        return checked

    def still_fits(self, t: float, y: Array, alpha: float) -> bool:
        """Whether the kept factors resemble those at (t, y).

        Factors far stiffer than the problem has become make every update tiny, which looks like convergence.
        """
        if self.part is None or self.constant:
            return True
        v = self._scattered * typical_size(y)
        now = self.part.jacobian_product(t, y, None, v)
        if self.jacobian is None:  # The user's solver hides its Jacobian, so compare with the one at its state.
            assert self._at is not None
            kept = self.part.jacobian_product(*self._at, None, v)
        else:
            kept = np.asarray(self.jacobian @ v.view(self._dtype), dtype=self._dtype).view(float)
        if self.jacobian is None or hasattr(self.jacobian, "matvec"):
            reach = np.abs(kept) + np.abs(kept).mean()
        else:
            reach = (abs(self.jacobian) @ np.abs(v.view(self._dtype))).repeat(self._dtype.itemsize // 8)
        inertia = np.abs(v) if self._mass is None else np.abs(self._mass @ v.view(self._dtype)).max()
        return not (abs(alpha) * (np.abs(now - kept) - 0.5 * reach) > inertia).any()
