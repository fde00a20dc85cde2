"""What NumPy's ufuncs and functions do when they meet a symbol or a traced array."""

from __future__ import annotations

import functools
import inspect
import math
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from hbpc_dask.tracing.recording import formulas, masks, sums, tables
from hbpc_dask.tracing.recording.masks import Selection
from hbpc_dask.tracing.recording.symbols import (
    HANDLERS,
    PLAIN_REALS,
    REAL_SCALARS,
    Traced,
    Value,
    holds_symbols,
    ids_of,
    is_complex,
    is_truth,
    lift,
    wrap,
)
from hbpc_dask.tracing.recording.tape import CURRENT, refuse

ADVICE = "Write it with arithmetic, np.where, np.max and the other functions of the manual's 'What is compiled'"


def as_input(x: Any) -> Any:
    """A symbol, a traced array, or a plain array or number."""
    if type(x) in REAL_SCALARS or isinstance(x, Value | np.generic | bool | complex):
        return x
    if holds_symbols(x):
        return lift(x)
    if isinstance(x, np.matrix | np.ma.MaskedArray) or hasattr(x, "tocsr"):
        raise refuse(f"computes element by element with a {type(x).__name__}", "Use a plain array")
    values = np.asarray(x)
    return values.astype(float) if values.dtype.kind == "O" else values


@functools.cache
def _formulas(ufunc: Any) -> tuple[Any, Any]:
    name = ufunc.__name__
    if name == "clip" or any(
        getattr(sys.modules.get(home), name, None) is ufunc for home in ("numpy", "scipy.special")
    ):
        return formulas.REAL.get(name), formulas.COMPLEX.get(name)
    return None, None


def _elementwise(ufunc: Any, *inputs: Any) -> Any:
    has_complex = False
    if not PLAIN_REALS.issuperset(map(type, inputs)):
        inputs = tuple(map(as_input, inputs))
        if any(isinstance(x, Selection) for x in inputs):
            return masks.elementwise(ufunc, *inputs)
        has_complex = any(map(is_complex, inputs))
    if (formula := _formulas(ufunc)[has_complex]) is None:
        raise refuse(f"calls {ufunc.__name__}{' on a complex value' * has_complex}", ADVICE)
    return formula(*inputs)


def stored(result: Any, out: Any, mask: Any = True) -> Any:
    if out is None:
        return result
    if type(out) is not Traced:
        raise refuse("writes into an array that was made outside it", "Make the array inside, with np.empty_like(y)")
    out[...] = result if mask is True else formulas.where(mask, result, out)
    return out


def _ufunc(ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
    if method == "__call__" and not keywords:
        return sums.matmul(*inputs) if ufunc is np.matmul else _elementwise(ufunc, *inputs)
    [out], dtype, mask = keywords.pop("out", [None]), keywords.pop("dtype", None), keywords.pop("where", True)
    keywords = {name: value for name, value in keywords.items() if name not in ("casting", "subok")}
    if method == "reduce":
        return _reduction(ufunc, inputs[0], keywords.pop("axis", 0), dtype, out, where=mask, **keywords)
    if method == "accumulate":
        result = sums.accumulate(ufunc, *inputs, **keywords)
    elif method == "outer":
        a, b = map(lift, inputs)
        result = ufunc(a.reshape(a.shape + (1,) * b.ndim), b, **keywords)
    elif method == "at" and ufunc in (np.add, np.subtract):
        target, index, values = inputs
        places = np.arange(np.size(target)).reshape(np.shape(target))[index]
        stored(ufunc(target, sums.gathered(np.asarray(places), values, target.size).reshape(target.shape)), target)
        return None
    elif method == "__call__" and not keywords:
        result = _ufunc(ufunc, method, *inputs)
    else:
        raise refuse(f"calls np.{ufunc.__name__}.{method} with {', '.join(keywords) or 'such values'}", ADVICE)
    return stored(result if dtype is None else formulas.cast(result, dtype, False), out, mask)


def _reduction(
    ufunc: Any,
    a: Any,
    axis: Any = None,
    dtype: Any = None,
    out: Any = None,
    keepdims: bool = False,
    initial: Any = None,
    where: Any = True,
) -> Any:
    neutral = {np.maximum: -math.inf, np.minimum: math.inf}.get(ufunc, ufunc.identity)
    if isinstance(a, Selection):
        a, axis = a.filled(neutral), None
    result = sums.reduce(ufunc, a if where is True else np.where(where, a, neutral), axis, keepdims)
    return stored(result if initial is None else ufunc(initial, result), out)


def _reduction_without_dtype(ufunc: Any) -> Callable[..., Any]:
    return lambda a, axis=None, *args, **keywords: _reduction(ufunc, a, axis, None, *args, **keywords)


def _mean(a: Any, axis: Any = None, dtype: Any = None, out: Any = None, keepdims: bool = False) -> Any:
    total = np.sum(a, axis, keepdims=keepdims)
    return stored(total / (np.sum(a.mask) if isinstance(a, Selection) else np.size(a) // np.size(total)), out)


def _var(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    off = a - np.mean(a, axis, keepdims=True)
    total = np.sum((off * np.conj(off)).real, axis, keepdims=keepdims)
    return total / (np.size(a) // np.size(total) - ddof)


def _where(condition: Any, *choices: Any) -> Any:
    inputs = [as_input(x) for x in (condition, *choices)]
    if not choices:
        return _nonzero(*inputs)
    if any(isinstance(x, Selection) for x in inputs):
        return masks.elementwise(formulas.where, *inputs)
    return formulas.where(*inputs)


def _nonzero(a: Traced) -> Any:
    if a.is_constant:
        return np.nonzero(a.numbers())
    return (masks.Positions(formulas.truth(a)),) if a.ndim == 1 else masks.unshaped()


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = np.where(condition, choice, default)
    return default


def _piecewise(x: Any, condlist: Any, funclist: Any, *args: Any, **keywords: Any) -> Any:
    conditions = list(condlist) if isinstance(condlist, list | tuple) else [condlist]
    values = [HANDLERS["translate"](f)(x, *args, **keywords) if callable(f) else f for f in funclist]
    default = values.pop() if len(values) > len(conditions) else 0.0
    return _select(conditions[::-1], values[::-1], default) + np.zeros(np.shape(x))


def _clip(a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for ufunc, bound in ((np.maximum, a_min), (np.maximum, min), (np.minimum, a_max), (np.minimum, max)):
        a = a if bound is None else ufunc(a, bound)
    return stored(a, out)


def _nan_to_num(x: Any, copy: bool = True, nan: float = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    if is_complex(x):
        result = formulas.joined(*(_nan_to_num(part, True, nan, posinf, neginf) for part in (x.real, x.imag)))
    else:
        largest = sys.float_info.max
        limits = largest if posinf is None else posinf, -largest if neginf is None else neginf
        result = _select([np.isnan(x), x == math.inf, x == -math.inf], [nan, *limits], x)
    return result if copy or type(x) is not Traced else stored(result, x)


def _round(a: Any, decimals: int = 0) -> Any:
    return np.rint(a * 10.0**decimals) / 10.0**decimals if decimals else np.rint(a)


def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    return np.abs(np.subtract(a, b)) <= atol + rtol * np.abs(b)


def _cross(a: Any, b: Any, axis: int = -1) -> Any:
    a, b = (np.moveaxis(as_input(x), axis, -1) for x in (a, b))
    if a.shape[-1] == b.shape[-1] == 2:
        return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    return np.moveaxis(a[..., [1, 2, 0]] * b[..., [2, 0, 1]] - a[..., [2, 0, 1]] * b[..., [1, 2, 0]], -1, axis)


def _bincount(x: Any, weights: Any, minlength: int = 0) -> Any:
    places = np.asarray(x)
    return sums.gathered(places, weights, max(minlength, places.max(initial=-1) + 1))


def _filled_like(a: Any, fill_value: Any, dtype: Any = None, order: Any = "K", *, shape: Any = None) -> Any:
    dtype = dtype or (a if isinstance(a, Value) else as_input(a)).dtype
    return filled(np.shape(a) if shape is None else shape, fill_value, dtype, can_be_truth=True)


def filled(shape: Any, fill_value: Any, dtype: Any = None, order: Any = "C", *, can_be_truth: bool = False) -> Any:
    """``np.full``, but it can hold symbols."""
    kind = np.dtype(
        dtype or (complex if is_complex(fill_value) else type(fill_value) if type(fill_value) in (int, bool) else float)
    )
    if kind.char not in ("dD?" if can_be_truth else "dD"):
        return np.full(shape, fill_value or 0, kind, order)
    result = wrap(CURRENT.tape, np.zeros(shape, complex if kind.char == "D" else float, order), kind.char == "?")
    if fill_value is not None:
        result.ids[...] = ids_of(fill_value)
    return result


def _rearranged(function: Any, data: tuple[int, ...], *args: Any, **keywords: Any) -> Any:
    """Have `function` move ids. Those of its arguments in the places `data` are arrays, or lists of them."""
    out, dtype, truths = keywords.pop("out", None), keywords.pop("dtype", None), []

    def ids(x: Any, depth: int) -> Any:
        if depth and isinstance(x, list | tuple):
            return type(x)(ids(item, depth - 1) for item in x)
        truths.append(is_truth(x))
        return lift(x).ids

    def wrapped(x: Any) -> Any:
        return type(x)(map(wrapped, x)) if isinstance(x, list | tuple) else wrap(CURRENT.tape, x, all(truths))

    if max(data, default=0) >= len(args):
        bound = inspect.signature(function).bind(*args, **keywords)
        args, keywords = bound.args, bound.kwargs
    depth = 9 if function is np.block else int(function in _JOINING)
    args = tuple(ids(x, depth) if i in data or not data else x for i, x in enumerate(args))
    if any(map(holds_symbols, (*args, *keywords.values()))):
        raise refuse(f"calls np.{function.__name__} with a count or an index that depends on t or y", ADVICE)
    result = wrapped(function(*args, **keywords))
    return stored(result if dtype is None else formulas.cast(result, dtype, False), out)


def _pad(array: Any, pad_width: Any, mode: Any = "constant", **keywords: Any) -> Any:
    if mode not in ("constant", "edge", "wrap", "reflect", "symmetric"):
        raise refuse(f"pads with mode {mode!r}", "Set the new cells yourself")
    if "constant_values" in keywords:
        keywords["constant_values"] = ids_of(keywords["constant_values"])
    if keywords.pop("reflect_type", "even") == "even":
        return _rearranged(np.pad, (0,), array, pad_width, mode, **keywords)
    for axis, widths in enumerate(np.broadcast_to(pad_width, (np.ndim(array), 2))):
        if max(widths) >= np.shape(array)[axis]:
            raise refuse("pads by more than the array's length", "Set the new cells yourself")
        width = np.outer(np.arange(np.ndim(array)) == axis, widths)
        array = 2 * _pad(array, width, "edge") - _pad(array, width, mode)
    return array


def _take(a: Any, indices: Any, axis: Any = None, **keywords: Any) -> Any:
    if holds_symbols(indices) and axis is None and not keywords:
        return lift(a).ravel()[as_input(indices)]
    return _rearranged(np.take, (0,), a, indices, axis, **keywords)


def _fill_diagonal(a: Traced, val: Any) -> None:
    a[(np.arange(min(a.shape)),) * a.ndim] = val


def _of_dtypes(function: Any) -> Callable[..., Any]:
    return lambda *args: function(*(np.zeros((), x.dtype) if isinstance(x, Value) else x for x in args))


_JOINING = (np.concatenate, np.stack, np.hstack, np.vstack, np.dstack, np.column_stack, np.block)
_MOVING = """reshape ravel transpose swapaxes moveaxis rollaxis squeeze expand_dims roll flip fliplr flipud rot90
    tile repeat split array_split hsplit vsplit dsplit unstack broadcast_to diag diagflat diagonal tril triu delete
    resize compress take_along_axis matrix_transpose
    fft.fftshift fft.ifftshift lib.stride_tricks.sliding_window_view"""
_DATA = (
    dict.fromkeys([*_JOINING, *(functools.reduce(getattr, name.split("."), np) for name in _MOVING.split())], (0,))
    | dict.fromkeys((np.atleast_1d, np.atleast_2d, np.atleast_3d, np.broadcast_arrays, np.meshgrid), ())
    | {np.append: (0, 1), np.insert: (0, 2)}
)

FUNCTIONS: dict[Any, Callable[..., Any]] = {
    **{function: functools.partial(_rearranged, function, data) for function, data in _DATA.items()},
    **{function: _of_dtypes(function) for function in (np.iscomplexobj, np.isrealobj, np.result_type, np.can_cast)},
    **{f: functools.partial(sums.transformed, f) for f in (np.fft.fft, np.fft.ifft, np.fft.rfft, np.fft.irfft)},
    **dict.fromkeys((np.zeros_like, np.empty_like), lambda a, *args, **more: _filled_like(a, None, *args, **more)),
    **dict.fromkeys((np.max, np.amax), _reduction_without_dtype(np.maximum)),
    **dict.fromkeys((np.min, np.amin), _reduction_without_dtype(np.minimum)),
    **dict.fromkeys((np.round, np.around), _round),
    np.ones_like: lambda a, *args, **keywords: _filled_like(a, True, *args, **keywords),
    np.full_like: _filled_like,
    np.copy: lambda a, order="K": a.copy(),
    np.copyto: lambda dst, src, casting=None, where=True: stored(as_input(src), dst, where),
    np.fill_diagonal: _fill_diagonal,
    np.astype: lambda x, dtype, copy=True: formulas.cast(x, dtype, copy),
    np.shape: lambda a: a.shape,
    np.ndim: lambda a: a.ndim,
    np.size: lambda a, axis=None: a.size if axis is None else a.shape[axis],
    np.real: lambda a: a.real,
    np.imag: lambda a: a.imag,
    np.isreal: lambda a: np.equal(a.imag, 0),
    np.iscomplex: lambda a: np.not_equal(a.imag, 0),
    np.pad: _pad,
    np.take: _take,
    np.where: _where,
    np.nonzero: _nonzero,
    np.flatnonzero: lambda a: _nonzero(a.ravel())[0],
    np.select: _select,
    np.piecewise: _piecewise,
    np.clip: _clip,
    np.nan_to_num: _nan_to_num,
    np.isclose: _isclose,
    np.fix: np.trunc,
    np.sum: functools.partial(_reduction, np.add),
    np.prod: functools.partial(_reduction, np.multiply),
    np.any: _reduction_without_dtype(np.logical_or),
    np.all: _reduction_without_dtype(np.logical_and),
    np.count_nonzero: lambda a, axis=None: np.sum(formulas.truth(a), axis),
    np.mean: _mean,
    np.var: _var,
    np.std: lambda *args, **keywords: np.sqrt(_var(*args, **keywords)),
    np.trace: lambda a, *args, **keywords: np.sum(np.diagonal(a, *args, **keywords), -1),
    np.cumsum: lambda a, axis=None, dtype=None, out=None: stored(sums.accumulate(np.add, a, axis), out),
    np.cumprod: lambda a, axis=None, dtype=None, out=None: stored(sums.accumulate(np.multiply, a, axis), out),
    np.bincount: _bincount,
    np.cross: _cross,
    np.dot: lambda a, b, out=None: stored(sums.dot(as_input(a), as_input(b)), out),
    np.vdot: lambda a, b: sums.dot(np.conj(np.ravel(a)), np.ravel(b)),
    np.inner: lambda a, b: np.tensordot(a, b, (-1, -1))[()] if np.ndim(a) and np.ndim(b) else np.multiply(a, b),
    np.einsum: lambda *args, out=None, **keywords: stored(sums.einsum(*args, **keywords), out),
    np.convolve: sums.convolve,
    np.linalg.solve: sums.solve,
    np.linalg.inv: lambda a: sums.solve(a, np.eye(len(a))),
    np.interp: tables.interp,
    np.searchsorted: tables.searchsorted,
    np.digitize: lambda x, bins, right=False: tables.searchsorted(_rising(bins), x, "left" if right else "right"),
}

COMPOSED = {"diff", "ediff1d", "gradient", "trapezoid", "outer", "kron", "tensordot", "average", "ptp", "polyval"}
COMPOSED |= {"norm", "vector_norm", "multi_dot", "matrix_power", "sinc", "angle", "allclose"}
"""NumPy writes these in Python, with functions that can be traced. So their own code is run."""


def _rising(bins: Any) -> Any:
    if bins[0] > bins[-1]:
        raise refuse("calls np.digitize with bins that fall", "Sort them")
    return bins


def _function(function: Any, *args: Any, **keywords: Any) -> Any:
    if handler := FUNCTIONS.get(function):
        return handler(*args, **keywords)
    if function.__name__ in COMPOSED and isinstance(code := inspect.unwrap(function), types.FunctionType):
        return HANDLERS["by names"](code)(*args, **keywords)
    if any(map(_varies, (*args, *keywords.values()))):
        raise refuse(f"calls {function.__module__}.{function.__name__}", ADVICE)
    return function(*map(_numbers, args), **{name: _numbers(x) for name, x in keywords.items()})


def _varies(x: Any) -> bool:
    return holds_symbols(x) and not lift(x).is_constant


def _numbers(x: Any) -> Any:
    return np.asarray(x) if type(x) is Traced else type(x)(map(_numbers, x)) if type(x) in (list, tuple) else x


def _power(x: Any, exponent: float) -> Any:
    return masks.elementwise(formulas.power, x, exponent) if isinstance(x, Selection) else formulas.power(x, exponent)


HANDLERS.update(
    ufunc=_ufunc,
    function=_function,
    power=_power,
    cast=formulas.cast,
    get=masks.get,
    set=masks.put,
    unshaped=masks.unshaped,
)
