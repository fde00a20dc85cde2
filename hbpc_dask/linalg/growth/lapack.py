"""LAPACK's eigenvalue routine for compiled code. Most runs never call it, so SciPy is imported only once one does."""

from __future__ import annotations

import ctypes

import numpy as np

from hbpc_dask.jit.native import exported_function


@ctypes.CFUNCTYPE(None, ctypes.c_int64)
def _load(_: int) -> None:
    from scipy.linalg import cython_lapack

    DGEEV[0] = exported_function(cython_lapack.__pyx_capi__["dgeev"])[1]


DGEEV = np.array([0, ctypes.cast(_load, ctypes.c_void_p).value], np.int64)
"""The routine's address, or 0; and that of a function which fills it in."""
