"""Solving (M − ρJ) x = v from products with J alone."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, bicgstab, gmres

from hbpc_dask._checks import Array
from hbpc_dask.kernels.factorize import Solve
from hbpc_dask.kernels.protocol import NOT_FINITE, StageFailure

RTOL = 1e-7
"""Tight, as a residual is mostly stiff modes, (hJ)² times their share of the error that it stands for."""
MAX_ITERATIONS = 2000
RESTART = 40


def krylov_solver(jacobian: Any, mass: Any, rho: complex, dtype: Any, preconditioner: Solve | None) -> Solve:
    def times_jacobian(v: Array) -> Array:
        if v.dtype.kind == "c" and np.dtype(jacobian.dtype).kind != "c":  # A real operator may not take it.
            return jacobian @ v.real.copy() + 1j * (jacobian @ v.imag.copy())
        return jacobian @ v

    shape = jacobian.shape
    shifted = LinearOperator(shape, lambda v: (v if mass is None else mass @ v) - rho * times_jacobian(v), dtype=dtype)
    inverse = None if preconditioner is None else LinearOperator(shape, preconditioner, dtype=dtype)

    def solve(v: Array) -> Array:
        size = np.linalg.norm(v)
        if not np.isfinite(size):
            raise StageFailure(NOT_FINITE)
        if not size:
            return np.zeros(v.shape, dtype)
        unit = (v / size).astype(dtype, copy=False)  # BiCGSTAB's test for a breakdown is absolute.
        x, failed = bicgstab(shifted, unit, rtol=RTOL, maxiter=MAX_ITERATIONS, M=inverse)
        if failed:
            cycles = MAX_ITERATIONS // RESTART
            x, failed = gmres(shifted, unit, rtol=RTOL, restart=RESTART, maxiter=cycles, M=inverse)
        if failed:
            raise StageFailure("Krylov iteration did not converge (a preconditioner or a sparse jac would help)")
        return x * size

    return solve
