"""Reductions that leave out NaN, and those of exponentials."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hbpc_dask.tracing.recording import dtypes, sums
from hbpc_dask.tracing.recording.dispatch import as_input, stored
from hbpc_dask.tracing.recording.formulas import where
from hbpc_dask.tracing.recording.symbols import Traced, is_complex, lift, record
from hbpc_dask.tracing.recording.tape import refuse


def _without_nan(function: Any, neutral: int) -> Callable[..., Any]:
    def reduction(a: Any, *args: Any, **keywords: Any) -> Any:
        a = as_input(a)
        return function(np.where(np.isnan(a), neutral, a) if a.dtype.kind in "fc" else a, *args, **keywords)

    return reduction


def _nanmean(a: Any, axis: Any = None, dtype: Any = None, out: Any = None, keepdims: bool = False) -> Any:
    if (a := as_input(a)).dtype.kind not in "fc":
        return np.mean(a, axis, dtype, out, keepdims)
    total, count = np.nansum(a, axis, dtype, keepdims=keepdims), np.sum(~np.isnan(a), axis, keepdims=keepdims)
    return stored(dtypes.cast(total / count, total.dtype, False), out)


def _nan_extreme(ufunc: Any) -> Callable[..., Any]:
    return lambda a, axis=None, out=None, **keywords: ufunc.reduce(as_input(a), axis, out=out, **keywords)


def _exponents(x: Any) -> Traced:
    if is_complex(x := lift(x)) or x.dtype.itemsize < 8:
        raise refuse(f"sums the exponentials of {x.dtype}", "Use float64")
    return dtypes.as_double(x)


def _shift(x: Traced, axis: Any) -> Any:
    """The largest, with its axes kept. It cancels in the result, so it is chosen without a switch."""
    x, shape = sums.last_axes(x, axis)
    return sums.in_pairs(lambda a, b: where(record("dominates", np.exp(a - b), 1.0) | np.isnan(a), a, b), x).reshape(
        shape
    )


def _softmax(_: Any, arguments: dict[str, Any]) -> Any:
    x, axis = _exponents(arguments["x"]), arguments.get("axis")
    weights = np.exp(x - _shift(x, axis))
    return weights / np.sum(weights, axis, keepdims=True)


def _log_softmax(_: Any, arguments: dict[str, Any]) -> Any:
    x, axis = _exponents(arguments["x"]), arguments.get("axis")
    x = x - where(np.isfinite(shift := _shift(x, axis)), shift, 0.0)
    return x - np.log(np.sum(np.exp(x), axis, keepdims=True))


def _log_of_sum(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False, return_sign: bool = False) -> Any:
    """The largest terms are summed apart, so that a result near zero keeps its digits."""
    a, weights = np.broadcast_arrays(np.atleast_1d(_exponents(a)), 1.0 if b is None else _exponents(1.0 * lift(b)))
    shift = _shift(a if b is None else where(weights == 0, -math.inf, a), axis)
    a = a - (shift := where(np.isfinite(shift), shift, 0.0))
    terms = where(a == 0, np.expm1(a), np.exp(a))
    largest = np.sum(where(a == 0, weights, 0.0), axis, keepdims=True)
    rest = np.sum(terms if b is None else record("guarded", weights, terms), axis, keepdims=True)
    total = largest + rest
    size = abs(total) if return_sign and b is not None else total
    result = shift + where((largest == 1) & (size == total), np.log1p(rest), np.log(size))
    results = [x if keepdims else np.squeeze(x, axis)[()] for x in (result, np.sign(total) if return_sign else result)]
    return tuple(results) if return_sign else results[0]


OF_NUMPY: dict[Any, Callable[..., Any]] = {
    np.nansum: _without_nan(np.sum, 0),
    np.nanprod: _without_nan(np.prod, 1),
    np.nancumsum: _without_nan(np.cumsum, 0),
    np.nanmean: _nanmean,
    np.nanmax: _nan_extreme(np.fmax),
    np.nanmin: _nan_extreme(np.fmin),
}
OF_SCIPY: dict[str, Callable[..., Any]] = {
    "scipy.special.softmax": _softmax,
    "scipy.special.log_softmax": _log_softmax,
    "scipy.special.logsumexp": lambda _, arguments: _log_of_sum(**arguments),
}
