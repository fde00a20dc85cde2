"""The mass matrix M, whose inverse is applied to every term."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, onenormest

from hbpc_dask.core.errors import StageFailure, refusal
from hbpc_dask.core.factors.lu import Solve, factorize, sparse_lu
from hbpc_dask.core.problem import Problem
from hbpc_dask.method.stages.protocol import EPS


def mass_solver(problem: Problem) -> Solve:
    """v ↦ M⁻¹ v on real views."""
    if problem.mass is None:
        return lambda v: v
    dtype = problem.y0.dtype
    solve = factorize(problem.mass.astype(dtype))
    return lambda v: solve(v.view(dtype)).view(float)


def check_invertible(mass: Any) -> None:
    """Refuse a mass matrix that is singular to working precision, whatever the scale of its rows."""
    mass = sparse.csr_array(mass)
    scale = abs(mass).sum(axis=1)
    try:
        lu = sparse_lu(sparse.diags_array(1 / np.where(scale, scale, 1)) @ mass)
        inverse = LinearOperator(mass.shape, lu.solve, lambda v: lu.solve(v, "H"), dtype=mass.dtype)
        invertible = onenormest(inverse, t=1) < 0.01 / EPS
    except StageFailure:
        invertible = False
    if not invertible:
        raise refusal(
            ValueError(
                "mass is singular, which makes the problem differential-algebraic. The method differentiates "
                "along M⁻¹F, so it needs an invertible mass matrix: eliminate the constraints first."
            )
        )
