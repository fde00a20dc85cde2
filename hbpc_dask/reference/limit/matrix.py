"""The Newton matrix of all stages and their velocities, inverted through factors M − ρhJ alone.

The matrix is 1⊗M − K⊗hJ, with K = [[B1, B2], [1, 0]] over the stages after the first. K's Schur form makes it block
triangular, so J² is never formed, J's sparsity is kept, and every kind of linear solver serves.
"""

from __future__ import annotations

import functools

import numpy as np
from scipy.linalg import rsf2csf, schur

from hbpc_dask.core.checks import Array
from hbpc_dask.core.factors.lu import Solve
from hbpc_dask.linalg.in_python.newton_matrix import NewtonMatrix
from hbpc_dask.method.tableau import tableau

REACH = 0.05
"""A velocity V is held as the state b + REACH h V, so that a tolerance on states suits it too. Chosen."""
SAME_SHIFT = 1e-12
"""Two shifts are conjugate if they miss that by less than this share, which rounding explains. Chosen."""


@functools.cache
def _schur_form(order: int) -> tuple[Array, Array]:
    """Return T and U in K = U T Uᴴ. Eigenvectors would be ill-conditioned at high order."""
    _, B1, B2 = tableau(order)
    unit = np.eye(len(B1) - 1)
    return rsf2csf(*schur(np.block([[B1[1:, 1:], B2[1:, 1:] / REACH], [REACH * unit, 0 * unit]])))


def coupled_inverse(matrix: NewtonMatrix, order: int, h: float) -> Solve:
    """Return the map from the residual's rows to the update's: the stages, and then the velocities."""
    if matrix.algebra.jacobian is None:
        return np.copy
    T, U = _schur_form(order)
    factors, dtype = _factors(matrix, h * T.diagonal()), matrix.algebra.dtype
    adjoint, ratios = U.conj().T, T / T.diagonal()

    def solve(g: Array) -> Array:
        x = adjoint @ g.view(dtype)
        gains = np.empty_like(x)  # T[i, i] hJ x[i], which each solve gives for nothing
        for i in reversed(range(len(x))):
            right = x[i] + ratios[i, i + 1 :] @ gains[i + 1 :]
            x[i] = factors[i](right)
            gains[i] = matrix.algebra.times_mass(x[i]) - right
        x = U @ x
        return x.view(float) if dtype.kind == "c" else x.real

    return solve


def _factors(matrix: NewtonMatrix, shifts: Array) -> list[Solve]:
    """With a real Jacobian, conjugate shifts share their factors."""
    factors: list[Solve] = []
    for i, rho in enumerate(shifts):
        is_twin = i and matrix.algebra.dtype.kind != "c" and abs(rho - shifts[i - 1].conj()) < SAME_SHIFT * abs(rho)
        factors.append(_conjugate(factors[-1]) if is_twin else matrix.shifted_inverse(complex(rho)))
    return factors


def _conjugate(solve: Solve) -> Solve:
    return lambda v: solve(v.conj()).conj()
