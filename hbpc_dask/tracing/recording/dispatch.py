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

from hbpc_dask.tracing.recording import dtypes, formulas, masks, sums, tables
from hbpc_dask.tracing.recording.masks import Selection
from hbpc_dask.tracing.recording.symbols import (
    DOUBLE,
    HANDLERS,
    PLAIN_REALS,
    REAL_SCALARS,
    Traced,
    Value,
    dtype_for,
    holds_symbols,
    ids_of,
    in_array,
    is_complex,
    lift,
    retyped,
    types_from,
    types_of,
    wrap,
)
from hbpc_dask.tracing.recording.tape import CURRENT, may_raise, refuse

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


def as_numpy(x: Any) -> Any:
    """With NumPy's type in place of Python's."""
    return retyped(x, in_array(x.types)) if isinstance(x, Value) else x


@functools.cache
def _formulas(ufunc: Any) -> tuple[Any, Any]:
    name = ufunc.__name__
    if name == "clip" or any(
        getattr(sys.modules.get(home), name, None) is ufunc for home in ("numpy", "scipy.special")
    ):
        return formulas.REAL.get(name), formulas.COMPLEX.get(name)
    return None, None


def _elementwise(ufunc: Any, inputs: Any, function: Any) -> Any:
    """`function` is the ufunc itself, or the operator of Python's that was applied."""
    has_complex, are_doubles = False, True
    if not PLAIN_REALS.issuperset(map(type, inputs)):
        inputs = tuple(map(as_input, inputs))
        if any(isinstance(x, Selection) for x in inputs):
            return masks.elementwise(ufunc, *inputs)
        has_complex = any(map(is_complex, inputs))
        are_doubles = dtypes.are_doubles(inputs) and (function is ufunc or type(inputs[0]) is not complex)
    if (formula := _formulas(ufunc)[has_complex]) is None:
        raise refuse(f"calls {ufunc.__name__}{' on a complex value' * has_complex}", ADVICE)
    if are_doubles and function not in (math.floor, math.ceil, int):
        return formula(*inputs)
    return dtypes.applied(function, ufunc.__name__, formula, inputs)


def _power(x: Any, exponent: float, function: Any) -> Any:
    """To an `exponent` that is written out in the source."""
    if isinstance(x, Selection):
        return Selection(_power(x.values, exponent, function), x.mask)
    if x.types is DOUBLE:
        return formulas.power(x, exponent)
    return dtypes.applied(function, "power", formulas.power, [x, exponent])


def cast(x: Any, dtype: Any, copy: bool | None = True) -> Any:
    """``x.astype(dtype)``. Without a `dtype` it is x."""
    if dtype is None:
        return x
    return Selection(cast(x.values, dtype, copy), x.mask) if isinstance(x, Selection) else dtypes.cast(x, dtype, copy)


def stored(result: Any, out: Any, mask: Any = True) -> Any:
    if out is None:
        return result
    if type(out) is not Traced:
        raise refuse("writes into an array that was made outside it", "Make the array inside, with np.empty_like(y)")
    out[...] = result if mask is True else masks.overwritten(out, mask, result)
    return out


def _ufunc(ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
    if method == "__call__" and not keywords:
        return sums.matmul(*inputs) if ufunc is np.matmul else _elementwise(ufunc, inputs, ufunc)
    [out], dtype, mask = keywords.pop("out", [None]), keywords.pop("dtype", None), keywords.pop("where", True)
    keywords = {name: value for name, value in keywords.items() if name not in ("casting", "subok")}
    if method == "reduce":
        return _reduction(ufunc, inputs[0], keywords.pop("axis", 0), dtype, out, where=mask, **keywords)
    if method == "accumulate":
        result = sums.accumulate(ufunc, inputs[0], dtype=dtype, **keywords)
    elif method == "outer":
        a, b = map(lift, inputs)
        result = _ufunc(ufunc, "__call__", a.reshape(a.shape + (1,) * b.ndim), b, dtype=dtype, **keywords)
    elif method == "at" and ufunc in (np.add, np.subtract):
        target, index, values = inputs
        places = np.arange(np.size(target)).reshape(np.shape(target))[index]
        stored(ufunc(target, sums.gathered(np.asarray(places), values, target.size).reshape(target.shape)), target)
        return None
    elif method == "__call__" and not keywords:
        is_test = dtype is not None and np.dtype(dtype).kind == "b"  # A comparison's dtype is not its operands'.
        result = _ufunc(ufunc, method, *(x if is_test else cast(x, dtype, False) for x in inputs))
    else:
        raise refuse(f"calls np.{ufunc.__name__}.{method} with {', '.join(keywords) or 'such values'}", ADVICE)
    return stored(result, out, mask)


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
        if ufunc.identity is None and initial is None:
            may_raise(np.logical_not(np.any(a.mask)))
        a, axis, where = a.values, None, a.mask
    result = sums.reduce(ufunc, a, axis, keepdims, dtype, None if where is True else (where, neutral))
    return stored(result if initial is None else ufunc(cast(initial, result.dtype), result), out)


def _reduction_without_dtype(ufunc: Any) -> Callable[..., Any]:
    return lambda a, axis=None, *args, **keywords: _reduction(ufunc, a, axis, None, *args, **keywords)


def _mean(a: Any, axis: Any = None, dtype: Any = None, out: Any = None, keepdims: bool = False) -> Any:
    a = as_input(a)
    total = _reduction(np.add, a, axis, dtype or (float if a.dtype.kind in "biu" else None), keepdims=keepdims)
    count = np.sum(a.mask) if isinstance(a, Selection) else np.size(a) // np.size(total)
    return stored(cast(total / count, dtype, False), out)


def _var(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    off = a - np.mean(a, axis, keepdims=True)
    total = np.sum((off * np.conj(off)).real, axis, keepdims=keepdims)
    return total / (np.size(a) // np.size(total) - ddof)


def _where(condition: Any, *choices: Any) -> Any:
    inputs = [as_input(x) for x in (condition, *choices)]
    if not choices:
        return _nonzero(*inputs)
    if any(isinstance(x, Selection) for x in inputs):
        return masks.elementwise(dtypes.where, *inputs)
    return dtypes.where(*inputs)


def _nonzero(a: Traced) -> Any:
    if a.is_constant:
        return np.nonzero(a.numbers())
    return (masks.Positions(formulas.truth(a)),) if a.ndim == 1 else masks.unshaped()


def _count_nonzero(a: Any, axis: Any = None) -> Any:
    """Older versions of NumPy give a Python int for the whole array."""
    return retyped(np.sum(formulas.truth(a), axis), types_of(np.count_nonzero(np.ones(1), None if axis is None else 0)))


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    result = default
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        result = _where(condition, choice, result)
    return _among(result, *choicelist, default)


def _among(result: Any, *choices: Any) -> Any:
    """A `result` that was chosen in pairs, in the type that NumPy gives to all `choices` together."""
    if not isinstance(result, Value) or result.types is DOUBLE or isinstance(result, Selection):
        return result
    return cast(result, dtype_for(dtypes.promoted(*map(as_input, choices))), False)


def _piecewise(x: Any, condlist: Any, funclist: Any, *args: Any, **keywords: Any) -> Any:
    """Each function gets only the elements for which its condition holds, and the last that holds counts."""
    x, given = lift(x), lift(condlist).astype(bool)
    conditions = list(given if given.ndim > x.ndim else given[None])
    if len(funclist) > len(conditions):
        conditions.append(np.logical_not(functools.reduce(np.logical_or, conditions)))
    result = _filled_like(x, None)
    for condition, piece in zip(conditions, funclist, strict=True):
        if callable(piece):
            part = Selection(x.copy(), condition) if x.ndim else x[()]
            piece = HANDLERS["translate"](piece)(part, *args, **keywords)
        result = masks.overwritten(result, condition, masks.unselected(piece, condition) if x.ndim else piece)
    return result


def _clip(a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, *, min: Any = None, max: Any = None) -> Any:
    result = a
    for ufunc, bound in ((np.maximum, a_min), (np.maximum, min), (np.minimum, a_max), (np.minimum, max)):
        result = result if bound is None else ufunc(result, bound)
    return stored(_among(result, *(x for x in (a, a_min, a_max, min, max) if x is not None)), out)


def _nan_to_num(x: Any, copy: bool = True, nan: float = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    x = as_input(x)
    if x.dtype.kind in "biu":
        result = x.copy()
    elif is_complex(x):
        result = formulas.joined(*(_nan_to_num(part, True, nan, posinf, neginf) for part in (x.real, x.imag)))
    else:
        largest = float(np.finfo(x.dtype).max)
        limits = largest if posinf is None else posinf, -largest if neginf is None else neginf
        result = _select([np.isnan(x), x == math.inf, x == -math.inf], [nan, *limits], x)
    return result if copy or type(x) is not Traced else stored(result, x)


def _round(a: Any, decimals: int = 0) -> Any:
    a, scale = as_input(a), 10.0 ** abs(decimals)
    if a.dtype.kind in "iu" and decimals >= 0:
        return np.positive(a)
    if not decimals:
        return np.rint(a)
    result = np.rint(np.multiply(a, scale)) / scale if decimals > 0 else np.rint(np.divide(a, scale)) * scale
    return cast(result, a.dtype, False)


def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8, equal_nan: bool = False) -> Any:
    b = np.multiply(b, 1.0)
    is_close = (np.abs(np.subtract(a, b)) <= atol + rtol * np.abs(b)) & np.isfinite(b) | np.equal(a, b)
    return is_close | np.isnan(a) & np.isnan(b) if equal_nan else is_close


def _cross(a: Any, b: Any, axis: int = -1) -> Any:
    a, b = (np.moveaxis(as_input(x), axis, -1) for x in (a, b))
    if a.shape[-1] == b.shape[-1] == 2:
        return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    return np.moveaxis(a[..., [1, 2, 0]] * b[..., [2, 0, 1]] - a[..., [2, 0, 1]] * b[..., [1, 2, 0]], -1, axis)


def _bincount(x: Any, weights: Any, minlength: int = 0) -> Any:
    places = np.asarray(x)
    return sums.gathered(places, cast(weights, float, False), max(minlength, places.max(initial=-1) + 1))


def _filled_like(a: Any, fill_value: Any, dtype: Any = None, order: Any = "K", *, shape: Any = None) -> Any:
    a = as_input(a)
    is_traced = dtype is None or np.dtype(dtype).kind == "b"
    return filled(np.shape(a) if shape is None else shape, fill_value, dtype or a.dtype, is_traced=is_traced)


def filled(shape: Any, fill_value: Any, dtype: Any = None, order: Any = "C", *, is_traced: bool = False) -> Any:
    """``np.full``, but it can hold symbols. One of other numbers than doubles can only if it `is_traced`."""
    if dtype is None:
        dtype = float if fill_value is None else complex if is_complex(fill_value) else dtype_for(types_of(fill_value))
    dtype = np.dtype(dtype)
    if dtype.char not in "dD" and not is_traced and not holds_symbols(fill_value):
        return np.full(shape, 0 if fill_value is None else fill_value, dtype, order)
    ids = np.zeros(shape, complex if dtype.kind == "c" else float, order)
    if fill_value is not None:
        ids[...] = ids_of(fill_value if dtype.char in "dD" else cast(fill_value, dtype, False))
    return wrap(CURRENT.tape, ids, types_from([dtype.type]))


def _rearranged(function: Any, data: tuple[int, ...], *args: Any, **keywords: Any) -> Any:
    """Have `function` move ids. Those of its arguments in the places `data` are arrays, or lists of them."""
    out, dtype, kinds = keywords.pop("out", None), keywords.pop("dtype", None), []

    def ids(x: Any, depth: int) -> Any:
        if depth and isinstance(x, list | tuple):
            return type(x)(ids(item, depth - 1) for item in x)
        kinds.append((array := lift(x)).types)
        return array.ids

    def wrapped(x: Any) -> Any:
        """Arrays that are not joined keep their own types."""
        if isinstance(x, list | tuple):
            each = kinds if not data else kinds * len(x)
            return type(x)(wrap(CURRENT.tape, item, types) for item, types in zip(x, each, strict=True))
        return wrap(CURRENT.tape, x, in_array(frozenset().union(*kinds)))

    if max(data, default=0) >= len(args):
        bound = inspect.signature(function).bind(*args, **keywords)
        args, keywords = bound.args, bound.kwargs
    depth = 9 if function is np.block else int(function in _JOINING)
    args = tuple(ids(x, depth) if i in data or not data else x for i, x in enumerate(args))
    if any(map(holds_symbols, (*args, *keywords.values()))):
        raise refuse(f"calls np.{function.__name__} with a count or an index that depends on t or y", ADVICE)
    return stored(cast(wrapped(function(*args, **keywords)), dtype, False), out)


def _insert(arr: Any, obj: Any, values: Any, axis: Any = None) -> Any:
    arr = lift(arr)
    values = values if arr.types is DOUBLE and not is_complex(values) else cast(values, arr.dtype, False)
    return _rearranged(np.insert, (0, 2), arr, obj, values, axis)


def _pad(array: Any, pad_width: Any, mode: Any = "constant", **keywords: Any) -> Any:
    if mode not in ("constant", "edge", "wrap", "reflect", "symmetric"):
        raise refuse(f"pads with mode {mode!r}", "Set the new cells yourself")
    if "constant_values" in keywords:
        keywords["constant_values"] = ids_of(cast(keywords["constant_values"], lift(array).dtype, False))
    if keywords.pop("reflect_type", "even") == "even":
        return _rearranged(np.pad, (0,), array, pad_width, mode, **keywords)
    for axis, widths in enumerate(np.broadcast_to(pad_width, (np.ndim(array), 2))):
        if max(widths) >= np.shape(array)[axis]:
            raise refuse("pads by more than the array's length", "Set the new cells yourself")
        width = np.outer(np.arange(np.ndim(array)) == axis, widths)
        array = cast(2 * _pad(array, width, "edge") - _pad(array, width, mode), lift(array).dtype, False)
    return array


def _take(a: Any, indices: Any, axis: Any = None, **keywords: Any) -> Any:
    if holds_symbols(indices) and axis is None and not keywords:
        return lift(a).ravel()[as_input(indices)]
    return _rearranged(np.take, (0,), a, indices, axis, **keywords)


def _fill_diagonal(a: Traced, val: Any) -> None:
    a[(np.arange(min(a.shape)),) * a.ndim] = val


def _of_dtypes(function: Any) -> Callable[..., Any]:
    return lambda *args: function(*(dtypes.examples(x)[0] if isinstance(x, Value) else x for x in args))


def _transform(function: Any) -> Callable[..., Any]:
    def transform(a: Any, n: Any = None, axis: int = -1, norm: Any = None, out: Any = None) -> Any:
        return stored(sums.transformed(function, a, n, axis, norm), out)

    return transform


def _accumulation(ufunc: Any) -> Callable[..., Any]:
    return lambda a, axis=None, dtype=None, out=None: stored(sums.accumulate(ufunc, a, axis, dtype), out)


_JOINING = (np.concatenate, np.stack, np.hstack, np.vstack, np.dstack, np.column_stack, np.block)
_MOVING = """reshape ravel transpose swapaxes moveaxis rollaxis squeeze expand_dims roll flip fliplr flipud rot90
    tile repeat split array_split hsplit vsplit dsplit unstack broadcast_to diag diagflat diagonal tril triu delete
    resize take_along_axis matrix_transpose
    fft.fftshift fft.ifftshift lib.stride_tricks.sliding_window_view"""
_DATA = (
    dict.fromkeys([*_JOINING, *(functools.reduce(getattr, name.split("."), np) for name in _MOVING.split())], (0,))
    | dict.fromkeys((np.atleast_1d, np.atleast_2d, np.atleast_3d, np.broadcast_arrays, np.meshgrid), ())
    | {np.append: (0, 1), np.compress: (1,)}
)

FUNCTIONS: dict[Any, Callable[..., Any]] = {
    **{function: functools.partial(_rearranged, function, data) for function, data in _DATA.items()},
    **{function: _of_dtypes(function) for function in (np.iscomplexobj, np.isrealobj, np.result_type, np.can_cast)},
    **{f: _transform(f) for f in (np.fft.fft, np.fft.ifft, np.fft.rfft, np.fft.irfft)},
    **dict.fromkeys((np.zeros_like, np.empty_like), lambda a, *args, **more: _filled_like(a, None, *args, **more)),
    **dict.fromkeys((np.max, np.amax), _reduction_without_dtype(np.maximum)),
    **dict.fromkeys((np.min, np.amin), _reduction_without_dtype(np.minimum)),
    **dict.fromkeys((np.round, np.around), _round),
    np.ones_like: lambda a, *args, **keywords: _filled_like(a, True, *args, **keywords),
    np.full_like: _filled_like,
    np.copy: lambda a, order="K": (lift(a) if isinstance(a, list | tuple) else as_numpy(a)).copy(),
    np.copyto: lambda dst, src, casting=None, where=True: stored(as_input(src), dst, where),
    np.fill_diagonal: _fill_diagonal,
    np.astype: lambda x, dtype, copy=True: cast(x, dtype, copy),
    np.shape: lambda a: a.shape,
    np.ndim: lambda a: a.ndim,
    np.size: lambda a, axis=None: a.size if axis is None else a.shape[axis],
    np.real: lambda a: as_input(a).real,
    np.imag: lambda a: as_input(a).imag,
    np.isreal: lambda a: np.equal(a.imag, 0),
    np.iscomplex: lambda a: np.not_equal(a.imag, 0),
    np.insert: _insert,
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
    np.count_nonzero: _count_nonzero,
    np.mean: _mean,
    np.var: _var,
    np.std: lambda *args, **keywords: np.sqrt(_var(*args, **keywords)),
    np.trace: lambda a, *args, **keywords: np.sum(np.diagonal(a, *args, **keywords), -1),
    np.cumsum: _accumulation(np.add),
    np.cumprod: _accumulation(np.multiply),
    np.bincount: _bincount,
    np.cross: _cross,
    np.dot: lambda a, b, out=None: stored(sums.dot(as_input(a), as_input(b)), out),
    np.vdot: lambda a, b: sums.dot(sums.conjugated(lift(a).ravel()), lift(b).ravel()),
    np.inner: lambda a, b: np.tensordot(a, b, (-1, -1))[()] if np.ndim(a) and np.ndim(b) else np.multiply(a, b),
    np.einsum: lambda *args, out=None, **keywords: stored(sums.einsum(*args, **keywords), out),
    np.convolve: sums.convolve,
    np.linalg.matmul: sums.matmul,
    np.linalg.solve: sums.solve,
    np.linalg.inv: lambda a: sums.solve(a, np.eye(len(a))),
    np.interp: tables.interp,
    np.searchsorted: tables.searchsorted,
    np.digitize: lambda x, bins, right=False: tables.searchsorted(bins, x, "left" if right else "right"),
}

COMPOSED = {"diff", "ediff1d", "gradient", "trapezoid", "outer", "kron", "tensordot", "average", "ptp", "polyval"}
COMPOSED |= {"norm", "vector_norm", "multi_dot", "matrix_power", "sinc", "angle", "allclose"}
"""NumPy writes these in Python, with functions that can be traced. So their own code is run."""


ELEMENTWISE: dict[Any, int] = {
    **dict.fromkeys((np.interp, np.sinc, np.round, np.nan_to_num, np.zeros_like, np.ones_like, np.full_like), 0),
    np.polyval: 1,
}
"""These treat each element of the argument in this place by itself. For a selection, they can take the whole array."""


def _function(function: Any, *args: Any, **keywords: Any) -> Any:
    if (place := ELEMENTWISE.get(function, len(args))) < len(args) and isinstance(x := args[place], Selection):
        return Selection(_function(function, *args[:place], x.values, *args[place + 1 :], **keywords), x.mask)
    if handler := FUNCTIONS.get(function):
        return handler(*args, **keywords)
    if function.__name__ in COMPOSED and isinstance(code := inspect.unwrap(function), types.FunctionType):
        return HANDLERS["by names"](code)(*map(as_numpy, args), **keywords)
    if any(map(varies, (*args, *keywords.values()))):
        raise refuse(f"calls {function.__module__}.{function.__name__}", ADVICE)
    return function(*map(numbers_in, args), **{name: numbers_in(x) for name, x in keywords.items()})


def varies(x: Any) -> bool:
    return holds_symbols(x) and not lift(x).is_constant


def numbers_in(x: Any) -> Any:
    return np.asarray(x) if type(x) is Traced else type(x)(map(numbers_in, x)) if type(x) in (list, tuple) else x


HANDLERS.update(
    ufunc=_ufunc,
    function=_function,
    power=_power,
    elementwise=_elementwise,
    round=dtypes.rounded,
    cast=cast,
    get=masks.get,
    set=masks.put,
    unshaped=masks.unshaped,
)
