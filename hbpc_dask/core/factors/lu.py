"""LU factorisations of dense and sparse matrices, as functions that solve."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgetrf, dgetrs, zgetrf, zgetrs
from scipy.sparse.linalg import splu

from hbpc_dask.core import sizes
from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.core.factors.blas import more_blas_threads

Solve = Callable[[Array], Array]

SINGULAR = "the Newton matrix is singular"


def factorize(matrix: Any) -> Solve:
    """An unknown that is alone in its row gets no rounding from the others, so a constant of the state stays exact."""
    solve = sparse_lu(matrix).solve if sparse.issparse(matrix) else _dense_lu(matrix)
    if not (has_one := matrix.diagonal() == 1).any():
        return solve
    alone = np.flatnonzero(has_one & (np.ravel((matrix != 0).sum(axis=1)) == 1))

    def exactly(v: Array) -> Array:
        x = solve(v)
        x[alone] = v[alone]
        return x

    return exactly if alone.size else solve


def _dense_lu(matrix: Array) -> Solve:
    getrf, getrs = (zgetrf, zgetrs) if matrix.dtype.kind == "c" else (dgetrf, dgetrs)
    with more_blas_threads() if len(matrix) >= sizes.LEAST_FOR_BLAS_THREADS else contextlib.nullcontext():
        lu, pivots, info = getrf(matrix)
    if info:
        raise StageFailure(SINGULAR)
    return lambda v: getrs(lu, pivots, v)[0]


def sparse_lu(matrix: Any, *, has_full_rows: bool = False) -> Any:
    try:
        # Matrices from PDEs have a nearly symmetric pattern and a heavy diagonal, which these options exploit.
        options = {"SymmetricMode": True}
        # Minimum degree takes quadratic time over a full row, and a pivot from one fills the factors.
        ordering, threshold = ("COLAMD", 0.0) if has_full_rows else ("MMD_AT_PLUS_A", 0.01)
        return splu(sparse.csc_array(matrix), ordering, diag_pivot_thresh=threshold, options=options)
    except RuntimeError:
        raise StageFailure(SINGULAR) from None
