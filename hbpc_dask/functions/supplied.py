"""What a user gives to speed up the linear algebra, and doing without it once it proves wrong."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy import sparse

from hbpc_dask.core import sizes
from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import altered
from hbpc_dask.functions.jacobian import Jacobian
from hbpc_dask.method.newton_tuning import MOST_KRYLOV_FAILURES


def first_suspect(jacobian: Jacobian) -> str | None:
    """The name of the one to suspect first."""
    given = (name for name in ("linear_solver", "preconditioner", "jac") if getattr(jacobian.problem, name) is not None)
    return next(given, None if jacobian.pattern is None else "jac_sparsity")


def is_spoilt(jacobian: Jacobian, matrix: Any, t: float, y: Array) -> bool:
    """Whether the user's jac has given NaN where the function has a value."""
    entries = matrix.data if sparse.issparse(matrix) else matrix
    has_nan = jacobian.supplied and isinstance(entries, np.ndarray) and np.isnan(entries).any()
    return bool(has_nan and np.isfinite(jacobian.part.f(t, y)).all())


def is_preconditioner_hopeless(jacobian: Jacobian, failures: int) -> bool:
    """Adaptive steps would shrink for ever under one that does not work."""
    patience = MOST_KRYLOV_FAILURES if jacobian.problem.y0.nbytes // 8 > sizes.MOST_DENSE else 1
    return jacobian.negligible is not None and failures >= patience and bool(jacobian.problem.preconditioner)


def without(jacobian: Jacobian, name: str, t: float, matrix: Any) -> Jacobian:
    """Warn, and estimate the Jacobian without what has that name. The pattern of a sparse `matrix` is still used."""
    message = f"{name} does not fit implicit at t={t:g}. The run goes on without it, which may be much slower."
    warnings.warn(message, RuntimeWarning, stacklevel=1)
    problem = altered(jacobian.problem, **{name: None})
    if name == "jac" and sparse.issparse(matrix) and problem.jac_sparsity is None:
        problem = altered(problem, jac_sparsity=(matrix != 0) + sparse.eye_array(problem.y0.size))
    return Jacobian(problem, jacobian.part, jacobian.negligible)
