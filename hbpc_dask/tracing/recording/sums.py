"""Sums of products: reductions, matrix products, einsum, convolutions and Fourier transforms."""

from __future__ import annotations

import functools
import math
import string
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from hbpc_dask.core.checks import Array
from hbpc_dask.tracing.program import ID, ONE, ZERO, as_operand
from hbpc_dask.tracing.recording import dtypes
from hbpc_dask.tracing.recording.formulas import joined, where
from hbpc_dask.tracing.recording.symbols import (
    DOUBLE,
    Traced,
    Types,
    Value,
    ids_of,
    is_complex,
    is_truth,
    lift,
    record,
    retyped,
    types_of,
    wrap,
)
from hbpc_dask.tracing.recording.tape import CURRENT, may_raise, refuse

LONGEST_WRITTEN_OUT, LEAST_ROWS = 32, 64
"""Many short sums of about one length become products and sums of whole arrays, which fuse with their neighbours."""
MOST_SOLVED = 12
MOST_WITH_ZEROS = 64
"""A matrix of more entries is taken to have a pattern: its zeros are left out."""


def _sums(a: Any, b: Any, starts: Array) -> Traced:
    """Element i is the sum of a[k] b[k] from starts[i] on. Both are flat arrays of ids, or `a` is ONE."""
    tape, rows = CURRENT.tape, len(starts) - 1
    if b.dtype.kind == "c" and not is_complex(a):
        return joined(_sums(a, b.real, starts), _sums(a, b.imag, starts))
    if is_complex(a):
        real, imag = _sums(a.real, b, starts), _sums(a.imag, b, starts)
        return joined(real.real - imag.imag, real.imag + imag.real) if is_complex(b) else joined(real, imag)
    if np.count_nonzero(a) + np.count_nonzero(b) < np.size(a) + b.size:
        kept = (a != ZERO) & (b != ZERO)
        a, b = a if np.ndim(a) == 0 else a[kept], b[kept]
        starts = np.append(0, np.cumsum(kept))[starts]
    if not b.size:
        return Traced(tape, np.zeros(rows), (rows,))
    lengths = np.diff(starts) if rows >= LEAST_ROWS else None
    if lengths is not None and (longest := lengths.max()) <= LONGEST_WRITTEN_OUT and longest * rows <= 1.5 * b.size:

        def column(ids: Array, k: int) -> Traced:
            return Traced(tape, np.where(k < lengths, ids.take(starts[:-1] + k, mode="clip"), 0.0), (rows,))

        def factor(k: int) -> Traced:
            """A short row repeats its last element, so that a stencil reads nothing but the state, at even strides."""
            last = b.take(starts[:-1] + np.minimum(k, lengths - 1), mode="clip")
            return Traced(tape, np.where(lengths > 0, last, 0.0), (rows,))

        terms = (column(b, k) if np.ndim(a) == 0 else column(a, k) * factor(k) for k in range(longest))
        return functools.reduce(np.add, terms)
    first = tape.record("sum", rows, a if type(a) is int else as_operand(a), as_operand(b), _bytes(starts))
    return Traced(tape, range(first, first + rows), (rows,))


def _bytes(ids: Array) -> bytes:
    return ids.astype(ID).tobytes()


def _scalar_if_empty(result: Traced, shape: tuple[int, ...]) -> Any:
    return result if result.shape == shape else result.reshape(shape) if shape else result[0]


def last_axes(x: Any, axis: Any) -> tuple[Traced, tuple[int, ...]]:
    """`x` with the axes to reduce made one, the last; and the shape that keeps them."""
    x = lift(x)
    axes = tuple(range(x.ndim)) if axis is None else normalize_axis_tuple(axis, x.ndim)
    others = [i for i in range(x.ndim) if i not in axes]
    shape = *(x.shape[i] for i in others), math.prod(x.shape[i] for i in axes)
    return x.transpose([*others, *axes]).reshape(shape), tuple(1 if i in axes else n for i, n in enumerate(x.shape))


def _operand(ufunc: Any, x: Any, dtype: Any) -> tuple[Any, Types]:
    """`x` as an array of doubles, and the type in which NumPy reduces it. Sums and products widen small integers."""
    x = lift(x if dtype is None else dtypes.cast(lift(x), dtype, False))
    if x.types is DOUBLE and ufunc not in (np.logical_and, np.logical_or):
        return x, DOUBLE
    return dtypes.as_double(x), types_of(ufunc.reduce(np.ones(1, x.dtype), dtype=dtype))


def _name(ufunc: Any) -> str:
    return "sum" if ufunc in (np.add, np.multiply) else ufunc.__name__


def reduce(
    ufunc: Any, x: Any, axis: Any = 0, keepdims: bool = False, dtype: Any = None, only: tuple[Any, Any] | None = None
) -> Any:
    """`only` is a mask of the elements that count, and the neutral value that stands for the others."""
    counts = dtype is None and ufunc is np.add and is_truth(x)
    x, types = _operand(ufunc, x, dtype)
    result = _reduced(ufunc, x if only is None else where(only[0], x, float(only[1])), axis, keepdims)
    return retyped(result, types) if counts else dtypes.narrowed(result, types, _name(ufunc))


def _reduced(ufunc: Any, x: Any, axis: Any, keepdims: bool) -> Any:
    x, kept = last_axes(x, axis)
    shape = kept if keepdims else x.shape[:-1]
    if ufunc is np.add:
        CURRENT.tape.make_room(terms=x.size)
        starts = np.arange(math.prod(shape) + 1) * x.shape[-1]
        return _scalar_if_empty(_sums(ONE, x.ids.ravel(), starts), shape)
    if not x.shape[-1]:
        return ufunc.reduce(np.zeros(x.shape), axis=-1).reshape(shape)[()]
    if ufunc in (np.logical_and, np.logical_or):
        x = x.astype(bool)
    elif ufunc is np.hypot:
        x = abs(x) if x.shape[-1] == 1 else x
    elif ufunc not in (np.multiply, np.maximum, np.minimum, np.fmax, np.fmin, np.logaddexp):
        raise refuse(f"reduces with np.{ufunc.__name__}", "Write it as a loop")
    return _scalar_if_empty(in_pairs(ufunc, x).flatten(), shape)


def in_pairs(function: Any, x: Any) -> Any:
    """The last axis of `x`, reduced to a length of 1."""
    while (length := x.shape[-1]) > 1:
        half = length // 2
        x = np.concatenate([function(x[..., :half], x[..., length - half :]), x[..., half : length - half]], axis=-1)
    return x


def accumulate(ufunc: Any, x: Any, axis: Any = 0, dtype: Any = None) -> Any:
    x, types = _operand(ufunc, x, dtype)
    return dtypes.narrowed(_accumulated(ufunc, x, axis), types, _name(ufunc))


def _accumulated(ufunc: Any, x: Any, axis: Any) -> Any:
    """Each element is computed from the one before it."""
    x = lift(x).ravel() if axis is None else lift(x)
    axis = normalize_axis_index(axis or 0, x.ndim)
    if ufunc is np.add and is_complex(x):
        return joined(_accumulated(ufunc, x.real, axis), _accumulated(ufunc, x.imag, axis))
    if ufunc not in (np.add, np.multiply) or is_complex(x) or not x.size:
        results = list(np.moveaxis(x, axis, 0))
        for i in range(1, len(results)):
            results[i] = ufunc(results[i - 1], results[i])
        return np.stack(results, axis) if results else x.copy()
    tape, ids = CURRENT.tape, np.moveaxis(x.ids, axis, -1)
    tape.make_room(x.size, 2 * x.size)
    own = tape.size + np.arange(x.size, dtype=float).reshape(ids.shape)
    before = own - 1
    before[..., 0] = ZERO if ufunc is np.add else ONE
    if ufunc is np.add:
        tape.record("sum", x.size, ONE, _bytes(np.stack([before, ids], -1)), _bytes(np.arange(x.size + 1) * 2))
    else:
        tape.record("sum", x.size, _bytes(before), _bytes(ids), _bytes(np.arange(x.size + 1)))
    return wrap(tape, np.moveaxis(own, -1, axis).copy())


def gathered(places: Array, values: Any, length: int) -> Traced:
    """For each of so many places, the sum of the values that name it."""
    CURRENT.tape.make_room(terms=places.size)
    ids = np.broadcast_to(lift(values).ids, places.shape).ravel()
    order = np.argsort(places.ravel(), kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(places.ravel(), minlength=length)))
    return _sums(ONE, ids[order], starts)


def _constant(x: Any) -> Any:
    """Its numbers, if it has nothing else."""
    return x.numbers() if type(x) is Traced and x.is_constant else x


def _coefficients(x: Any) -> Array:
    """The ids of a factor, with its zeros left out."""
    if isinstance(x := _constant(x), Value) or np.size(x) <= MOST_WITH_ZEROS:
        return x.ids if type(x) is Traced else lift(x).ids
    if is_complex(x := np.asarray(x)):
        return _coefficients(x.real) + 1j * _coefficients(x.imag)
    ids = np.zeros(x.shape)
    ids[x != 0] = ids_of(x[x != 0])
    return ids


def _sparse_product(matrix: Any, x: Traced) -> Any:
    """A constant matrix times the first axis of `x`."""
    if matrix.shape[1] != len(x):
        raise ValueError(f"matmul: dimension mismatch, {matrix.shape} and {x.shape}")
    matrix, columns = matrix.tocsr(), x.size // max(len(x), 1)
    CURRENT.tape.make_room(terms=matrix.nnz * columns)
    a = np.tile(ids_of(matrix.data[: matrix.nnz]), columns)
    b = x.ids.reshape(len(x), -1).T[:, matrix.indices[: matrix.nnz]].ravel()
    starts = np.append((matrix.indptr[:-1] + matrix.nnz * np.arange(columns)[:, None]), a.size)
    result = _sums(a, b, starts)
    return result if x.ndim == 1 else result.reshape(columns, -1).T.reshape(-1, *x.shape[1:]).copy()


def _as_sparse(x: Any) -> Any:
    """A large constant matrix as a sparse one; else None."""
    if hasattr(x, "tocsr"):
        return x
    if isinstance(x := _constant(x), np.ndarray) and x.ndim == 2 and x.size > 64 * 64:
        from scipy import sparse

        CURRENT.tape.make_room(np.count_nonzero(x))
        return sparse.csr_array(x)
    return None


def matmul(a: Any, b: Any) -> Any:
    return dtypes.of_products(_matrix_product(a, b), a, b)


def _matrix_product(a: Any, b: Any) -> Any:
    if isinstance(a, np.matrix) or isinstance(b, np.matrix):
        raise refuse("multiplies with an np.matrix", "Use np.array and @")
    if (matrix := _as_sparse(a)) is not None and np.ndim(b) in (1, 2):
        return _sparse_product(matrix, lift(b))
    if (matrix := _as_sparse(b)) is not None and np.ndim(a) in (1, 2):
        return _sparse_product(matrix.T, lift(a).T).T.copy()
    x, y = _coefficients(a), _coefficients(b)
    if not x.ndim or not y.ndim or x.shape[-1] != y.shape[-min(2, y.ndim)]:
        raise ValueError(f"matmul: shapes {x.shape} and {y.shape} do not fit")
    if y.ndim == 1:
        return _contracted(x, y)
    y = y.swapaxes(-1, -2)
    return _contracted(x, y) if x.ndim == 1 else _contracted(x[..., None, :], y[..., None, :, :])


def _contracted(a: Array, b: Array) -> Any:
    """The products of these ids, broadcast, and summed along the last axis."""
    shape = np.broadcast(a, b).shape
    CURRENT.tape.make_room(terms=math.prod(shape))
    a, b = (x.ravel() if x.shape == shape else (x + np.zeros(shape)).ravel() for x in (a, b))
    return _scalar_if_empty(_sums(a, b, np.arange(math.prod(shape[:-1]) + 1) * shape[-1]), shape[:-1])


def dot(a: Any, b: Any) -> Any:
    if not np.ndim(a) or not np.ndim(b):
        return np.multiply(a, b)
    return matmul(a, b) if np.ndim(b) <= 2 else np.tensordot(a, b, (-1, -2))


def einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Any:
    """The operands are contracted in pairs, from the left."""
    if not isinstance(subscripts, str):
        raise refuse("calls np.einsum with lists of axes", "Give the subscripts as a string")
    given, arrow, wanted = subscripts.replace(" ", "").partition("->")
    spare, terms, factors = "".join(c for c in string.ascii_letters if c not in subscripts), [], []
    for term, operand in zip(given.split(","), operands, strict=True):
        ids = _coefficients(operand)
        term = term.replace("...", spare[len(spare) - (ids.ndim - len(term) + 3) :])
        terms.append("".join(dict.fromkeys(term)))
        factors.append(np.einsum(f"{term}->{terms[-1]}", ids))
    dots = "".join(c for c in spare if c in "".join(terms))
    once = "".join(sorted(c for c in given if c.isalpha() and given.count(c) == 1))
    wanted = wanted.replace("...", dots) if arrow else dots + once
    term, ids = terms[0], factors[0]
    for i in range(1, max(len(terms), 2)):
        other, factor = (terms[i], factors[i]) if i < len(terms) else ("", np.array(float(ONE)))
        every, later = "".join(dict.fromkeys(term + other)), wanted + "".join(terms[i + 1 :])
        kept = "".join(c for c in dict.fromkeys(later) if c in every)
        order = kept + "".join(c for c in every if c not in kept)
        pair = np.broadcast_arrays(_along(ids, term, order), _along(factor, other, order))
        CURRENT.tape.make_room(pair[0].size)
        shape = *pair[0].shape[: len(kept)], math.prod(pair[0].shape[len(kept) :])
        term, ids = kept, lift(_contracted(pair[0].reshape(shape), pair[1].reshape(shape))).ids
    return dtypes.of_products(wrap(CURRENT.tape, np.einsum(f"{term}->{wanted}", ids)[()]), *operands)


def _along(ids: Array, term: str, order: str) -> Array:
    moved = np.einsum(f"{term}->{''.join(c for c in order if c in term)}", ids)
    return np.asarray(moved)[tuple(slice(None) if c in term else None for c in order) or ...]


def solve(a: Any, b: Any) -> Any:
    """By Givens rotations, which are stable without a choice of pivots."""
    a, b = lift(a), lift(b)
    dtypes.refuse_single(a, b)
    a, b = dtypes.as_double(a), dtypes.as_double(b)
    if a.is_constant:
        return matmul(np.linalg.inv(a.numbers()), b)
    if a.ndim != 2 or (n := len(a)) > MOST_SOLVED or is_complex(a):
        advice = f"Only real systems of up to {MOST_SOLVED} equations are compiled. Give a constant one as mass"
        raise refuse("calls numpy.linalg.solve", advice)
    rows = list(np.column_stack([a, b]))
    for k in range(n):
        for i in range(k + 1, n):
            x, y = rows[k][k].real, rows[i][k].real
            if isinstance(y, Value) or y:
                length = record("hypot", x, y)
                c, s = np.where(length == 0, 1.0, x / length), np.where(length == 0, 0.0, y / length)
                rows[k], rows[i] = c * rows[k] + s * rows[i], c * rows[i] - s * rows[k]
    results: list[Any] = []
    for k in reversed(range(n)):
        results.insert(0, (rows[k][n:] - sum(rows[k][k + 1 + j] * x for j, x in enumerate(results))) / rows[k][k])
    may_raise(solution := np.stack(results).reshape(b.shape))
    return solution


def convolve(a: Any, v: Any, mode: str = "full") -> Any:
    long, short = sorted((_coefficients(np.atleast_1d(x)) for x in (a, v)), key=len, reverse=True)
    edge = np.zeros(len(short) - 1)
    windows = np.lib.stride_tricks.sliding_window_view(np.concatenate([edge, long, edge]), len(short))
    first, count = {
        "full": (0, len(windows)),
        "same": ((len(short) - 1) // 2, len(long)),
        "valid": (len(edge), len(long) - len(edge)),
    }[mode]
    return dtypes.of_products(_contracted(short[::-1], windows[first : first + count]), a, v)


def conjugated(x: Traced) -> Any:
    """Unlike ``np.conj``, it leaves truth values as they are."""
    return np.conj(x) if is_complex(x) else x


def correlate(a: Any, v: Any, mode: str = "valid") -> Any:
    """NumPy puts the longer array first, and then reverses the result. That moves the middle for mode "same"."""
    a, v = lift(a), conjugated(lift(v))
    return convolve(a, v[::-1], mode) if len(a) >= len(v) else convolve(v, a[::-1], mode)[::-1]


def filtered(shift: Callable[[Array, Array, float], Array], x: Any, weights: Any, outside: Any) -> Any:
    """What a linear filter makes of `x`. With a single weight of 1 the filter only moves ids, by its own edge rules.

    `shift` applies it to an array, with these weights and this value outside.
    """
    if is_complex(x):
        return filtered(shift, x.real, weights, outside.real) + 1j * filtered(shift, x.imag, weights, outside.imag)
    ids = lift(x).ids
    weights = lift(weights) if isinstance(weights, Value) else np.asarray(weights)
    beyond = ids_of(outside)
    taps = np.flatnonzero(weights.ids if type(weights) is Traced else weights)
    CURRENT.tape.make_room(terms=ids.size * len(taps))
    units = [(np.arange(weights.size) == tap).reshape(weights.shape) * 1.0 for tap in taps.tolist() or [0]]
    moved = np.stack([shift(ids, unit, beyond) for unit in units], axis=-1)
    return _contracted(lift(weights.ravel()[taps if taps.size else [0]]).ids, moved)


def transformed(transform: Any, x: Any, n: int | None, axis: int, norm: Any) -> Any:
    """A Fourier transform along one axis."""
    dtypes.refuse_single(x := lift(x))
    return mapped(functools.partial(transform, n=n, norm=norm), x, axis)


def mapped(apply: Callable[[Array], Array], x: Traced, axis: int) -> Any:
    """A linear map along one axis, as a product with its matrices for the real and the imaginary parts.

    `apply` maps each row of an array.
    """
    x = wrap(x.tape, np.moveaxis(x.ids, axis, -1))
    CURRENT.tape.make_room(x.size * x.shape[-1] * 4)
    unit = np.eye(x.shape[-1])
    result = x.real @ apply(unit)
    if is_complex(x):
        result = result + x.imag @ apply(1j * unit)
    return np.moveaxis(result, -1, axis)
