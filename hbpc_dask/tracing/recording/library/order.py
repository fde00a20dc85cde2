"""The order of an array's elements, from comparisons of pairs. Each is a switch, as those of ``np.max`` are.

NaN counts as in NumPy. Of equal elements, the first comes first.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.tracing.recording import dtypes, sums
from hbpc_dask.tracing.recording.dispatch import stored
from hbpc_dask.tracing.recording.formulas import where
from hbpc_dask.tracing.recording.symbols import is_complex, lift, retyped, types_from
from hbpc_dask.tracing.recording.tape import may_raise, refuse

MOST_SORTED = 128
"""Each sorted value depends on all others, so the Jacobian of more takes longer than calling back."""
INDEX = types_from([np.intp])


def _reals(a: Any) -> Any:
    if is_complex(a := lift(a)):
        raise refuse("orders complex values", "Order their sizes or their real parts")
    return dtypes.as_double(a)


def _places(like: Any) -> Any:
    return np.broadcast_to(lift(np.arange(float(like.shape[-1]))), like.shape)


def _place_of_extreme(beats: Any, a: Any, axis: Any = None, out: Any = None, *, keepdims: bool = False) -> Any:
    """Neighbours are compared, so that the first of a pair always has the lower index."""
    values: Any
    values, kept = sums.last_axes(_reals(a), axis)
    places = _places(values)
    while (length := values.shape[-1]) > 1:
        first, second, odd = np.s_[..., : length - 1 : 2], np.s_[..., 1::2], np.s_[..., length - length % 2 :]
        a, b = values[first], values[second]
        wins = beats(b, a) | np.isnan(b) & ~np.isnan(a)
        values, places = (np.concatenate([where(wins, x[second], x[first]), x[odd]], -1) for x in (values, places))
    return stored(retyped(places.reshape(kept if keepdims else places.shape[:-1]).copy()[()], INDEX), out)


def _rounds(n: int) -> Iterator[tuple[Array, Array]]:
    """Batcher's merge exchange: the places that each round compares, of which none occurs twice."""
    powers = [1 << k for k in reversed(range(max(n - 1, 0).bit_length()))]
    for p in powers:
        for distance, bit in [(p, 0), *((q - p, p) for q in powers if q > p)]:
            if (first := np.flatnonzero(np.arange(n - distance) & p == bit)).size:
                yield first, first + distance


def _through_network(exchange: Callable[..., Any], a: Any, axis: Any, *, with_places: bool) -> Any:
    """`exchange` takes the pairs' first and second values, and then their places. It returns the same in order."""
    values = _reals(a).ravel() if axis is None else np.moveaxis(_reals(a), axis, -1)
    if (n := values.shape[-1]) > MOST_SORTED:
        raise refuse(f"sorts {n:,} values", f"Up to {MOST_SORTED} are compiled. Beyond, calling NumPy is quicker")
    arrays = [values.copy(), *([_places(values).copy()] if with_places else [])]
    for pair in _rounds(n):
        ends = [(array, end) for array in arrays for end in pair]
        for (array, end), result in zip(ends, exchange(*(array[..., end] for array, end in ends)), strict=True):
            array[..., end] = result
    return arrays[-1] if axis is None else np.moveaxis(arrays[-1], -1, axis).copy()


def _ordered(a: Any, b: Any) -> tuple[Any, Any]:
    """Where the two are equal, each result has the slope of another one."""
    return where(np.isnan(a), b, where(np.isnan(b), a, np.minimum(a, b))), np.maximum(b, a)


def _ordered_with_places(a: Any, b: Any, i: Any, j: Any) -> list[Any]:
    is_tie = (a == b) | np.isnan(a) & np.isnan(b)
    swaps = where(is_tie, j < i, (b < a) | np.isnan(a))
    return [where(swaps, x, y) for x, y in ((b, a), (a, b), (j, i), (i, j))]


def _sort(a: Any, axis: Any = -1, kind: Any = None, *, stable: Any = None) -> Any:
    return retyped(_through_network(_ordered, a := lift(a), axis, with_places=False), a.types)


def _argsort(a: Any, axis: Any = -1, kind: Any = None, *, stable: Any = None) -> Any:
    return retyped(_through_network(_ordered_with_places, a, axis, with_places=True), INDEX)


def _median(a: Any, axis: Any = None, out: Any = None, overwrite_input: bool = False, keepdims: bool = False) -> Any:
    values, kept = sums.last_axes(a, axis)
    values, n = _sort(values), values.shape[-1]
    middle, last = np.mean(values[..., (n - 1) // 2 : n // 2 + 1], -1, keepdims=True), values[..., -1:]
    result = dtypes.where(np.isnan(last), math.nan, middle)
    return stored(result.reshape(kept if keepdims else values.shape[:-1])[()], out)


def _unravel_index(indices: Any, shape: Any) -> tuple[Any, ...]:
    rest, shape, places = dtypes.as_double(lift(indices)[()]), np.atleast_1d(shape).tolist(), list[Any]()
    may_raise((rest < 0) | (rest >= math.prod(shape)))
    for length in reversed(shape):
        rest, place = np.divmod(rest, length)
        places.insert(0, retyped(place, INDEX))
    return tuple(places)


OF_NUMPY: dict[Any, Callable[..., Any]] = {
    np.argmax: functools.partial(_place_of_extreme, np.greater),
    np.argmin: functools.partial(_place_of_extreme, np.less),
    np.unravel_index: _unravel_index,
    np.sort: _sort,
    np.argsort: _argsort,
    np.median: _median,
}
