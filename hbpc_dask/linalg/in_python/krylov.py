"""Solving (M − ρJ) x = v from products with J alone."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, bicgstab, gmres

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure, refusal
from hbpc_dask.core.factors.lu import Solve
from hbpc_dask.method.stages.protocol import NOT_FINITE

RTOL = 1e-7
"""Tight, as a residual is mostly stiff modes, (hJ)² times their share of the error that it stands for."""
MAX_ITERATIONS = 2000
RESTART = 40


class KrylovFailure(StageFailure):
    pass


def krylov_solver(
    jacobian: Any, mass: Any, rho: complex, dtype: Any, preconditioner: Solve | None, scales: Array | None = None
) -> Solve:
    """With `scales`, J's rows are multiplied by them."""
    factors = 1.0 if scales is None else scales
    # A real operator may not take complex vectors.
    real_only = hasattr(jacobian, "matvec") and np.dtype(jacobian.dtype).kind != "c"

    def times_jacobian(v: Array) -> Array:
        if real_only and v.dtype.kind == "c":
            return jacobian @ v.real.copy() + 1j * (jacobian @ v.imag.copy())
        return jacobian @ v

    shape = jacobian.shape
    shifted = LinearOperator(
        shape, lambda v: (v if mass is None else mass @ v) - rho * factors * times_jacobian(v), dtype=dtype
    )
    inverse = None if preconditioner is None else LinearOperator(shape, preconditioner, dtype=dtype)

    methods = [
        partial(bicgstab, maxiter=MAX_ITERATIONS),
        partial(gmres, restart=RESTART, maxiter=MAX_ITERATIONS // RESTART),
    ]

    def solve(v: Array) -> Array:
        size = np.linalg.norm(v)
        if not np.isfinite(size):
            raise StageFailure(NOT_FINITE)
        if not size:
            return np.zeros(v.shape, dtype)
        unit = (v / size).astype(dtype, copy=False)  # BiCGSTAB's test for a breakdown is absolute.
        for _ in range(len(methods)):
            x, failed = methods[0](shifted, unit, rtol=RTOL, M=inverse)
            if not failed:
                return x * size
            methods.reverse()  # What fails on one vector is likely to fail on the next.
        advice = "a preconditioner or a sparse jac would help" if inverse is None else "check the preconditioner"
        raise KrylovFailure(f"Krylov iteration did not converge ({advice})")

    return solve


def on_real_views(solver: Callable[[complex], Solve], rho: complex) -> Solve:
    """A complex problem's solve of (M − ρJ) x = v, for a J that acts on real views of its states.

    A complex ρ then brings a second imaginary unit. The system splits into one where the two units are equal, and
    one where they are opposite, whose shift is the conjugate.
    """
    equal = solver(rho)
    if not isinstance(rho, complex):
        return lambda v: equal(np.ascontiguousarray(v).view(complex)).view(float)
    opposite = solver(rho.conjugate())

    def solve(v: Array) -> Array:
        a, b = v.real.copy().view(complex), v.imag.copy().view(complex)
        plus, minus = equal(a + 1j * b), opposite(a - 1j * b)
        return ((plus + minus) / 2).view(float) + 1j * ((plus - minus) / 2j).view(float)

    return solve


def check_solver(solve: Solve, times_jacobian: Solve, mass: Any, rho: complex, x: Array) -> None:
    """Refuse a `linear_solver` that does not get `x` back from (M − ρJ) x, not even roughly.

    One whose results are far too small would pass for converged Newton iteration.
    """

    def shifted(v: Array) -> Array:
        return (v if mass is None else mass @ v) - rho * times_jacobian(v)

    v, norm = shifted(x), np.linalg.norm
    miss = solve(v) - x
    # On a very stiff problem, an error in the product with J alone could cause the first of these.
    if norm(miss) > 0.5 * norm(x) and norm(shifted(miss)) > 0.5 * norm(v):
        raise refusal(
            ValueError(
                f"linear_solver does not solve (M - rho J) x = v for rho={rho:.3g}. Mind the sign, and that rho and v "
                "can be complex. Give a solver that is only approximate as preconditioner."
            )
        )
