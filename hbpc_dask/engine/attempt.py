"""Step control and the error test, made callable from compiled code."""

from __future__ import annotations

import types

from numba.extending import register_jitable

from hbpc_dask.method import control, error_test

__all__ = ["control", "error_test"]

for _function in (vars(control) | vars(error_test)).values():
    if isinstance(_function, types.FunctionType):
        register_jitable(error_model="numpy", _nrt=False, forceinline=_function is error_test.in_tolerances)(_function)
