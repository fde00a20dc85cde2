"""Indexing with values that depend on t or y: masks, as in ``y[y < 0] = 0``, and whole numbers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hbpc_dask.tracing.program import STATE, Nodes, Operand, as_ids
from hbpc_dask.tracing.recording.dtypes import as_double, cast
from hbpc_dask.tracing.recording.formulas import joined, where
from hbpc_dask.tracing.recording.symbols import DOUBLE, Traced, Value, is_complex, lift, operand_of, record, retyped
from hbpc_dask.tracing.recording.tape import CURRENT, may_raise, refuse

MAX_CHOICES = 64
"""Among so many values that depend on t or y, an array of indices that do too may choose."""
MAX_INDICES = 128
"""Among more, so many indices may. Each is compared with every place."""


def unshaped(*_: Any) -> Any:
    raise refuse("makes an array whose length depends on t or y", "Keep all elements, and choose with np.where")


class Selection(Value):
    """``values[mask]``. Its length is unknown, so all `values` are carried along."""

    __slots__ = ("mask", "tape", "values")

    def __init__(self, values: Any, mask: Traced) -> None:
        self.tape, self.values, self.mask = mask.tape, values, mask

    is_scalar = False
    types = property(lambda self: self.values.types)
    dtype = property(lambda self: self.values.dtype)
    shape = property(unshaped)
    __len__ = __iter__ = __bool__ = __array__ = __getitem__ = unshaped

    def copy(self) -> Selection:
        return Selection(self.values.copy(), self.mask)


class Positions(Selection):
    """``np.nonzero(mask)[0]``, which serves as an index only."""

    __slots__ = ()

    def __init__(self, mask: Traced) -> None:
        super().__init__(lift(np.arange(len(mask))), mask)


def elementwise(function: Callable[..., Any], *inputs: Any) -> Selection:
    """`function` of selections by one mask, and of scalars."""
    mask = next(x.mask for x in inputs if isinstance(x, Selection))
    return Selection(function(*(unselected(x, mask) for x in inputs)), mask)


def unselected(x: Any, mask: Traced) -> Any:
    if not isinstance(x, Selection):
        return x if np.ndim(x) == 0 else unshaped()
    if x.mask is not mask and not (x.mask.shape == mask.shape and _are_same(x.mask, mask)):
        unshaped()
    return x.values


def _are_same(a: Traced, b: Traced) -> bool:
    """Whether two masks are computed alike, as in ``y[y > 0] = 2 * y[y > 0]``."""
    if np.array_equal(a.ids, b.ids):
        return True
    tape = a.tape
    nodes = Nodes(tape.operations, STATE + tape.unknowns)

    def same(first: Operand, second: Operand) -> bool:
        if first == second or isinstance(first, float):
            return first == second
        x, y = as_ids(first), as_ids(second)
        if x.shape != y.shape or max(x.max(), y.max()) <= 0:
            return x.shape == y.shape and np.array_equal(tape.numbers_of(x), tape.numbers_of(y))
        owners = [list(nodes.owners(operand)) for operand in (first, second)]
        if min(x.min(), y.min()) < nodes.first or len(owners[0]) != 1 or len(owners[1]) != 1:
            return False
        p, q = nodes[owners[0][0]], nodes[owners[1][0]]
        is_alike = (p.name, p.length) == (q.name, q.length) and np.array_equal(x - p.first, y - q.first)
        return is_alike and all(map(same, p.operands, q.operands))

    return same(operand_of(a, a.shape), operand_of(b, b.shape))


def _plain_index(index: Any) -> Any:
    """Without the arrays in it that are traced but hold numbers only."""
    parts = index if type(index) is tuple else (index,)
    parts = tuple(x.mask if isinstance(x, Positions) else x for x in parts)
    parts = tuple(x.numbers() if type(x) is Traced and x.is_constant else x for x in parts)
    return tuple(x.astype(int) if isinstance(x, np.ndarray) and x.dtype.kind == "f" else x for x in parts)


def _mask_in(array: Traced, index: tuple[Any, ...]) -> tuple[Traced, Traced] | None:
    """If the index is one mask among integers and slices: the view that it selects from, and the mask."""
    traced = [x for x in index if isinstance(x, Value)]
    if len(traced) != 1 or type(mask := traced[0]) is not Traced or not mask.is_truth:
        return None
    view = array[tuple(part for x in index for part in ((slice(None),) * mask.ndim if x is mask else (x,)))]
    is_basic = all(x is mask or x is Ellipsis or isinstance(x, int | np.integer | slice) for x in index)
    return (view, mask) if is_basic and view.shape == mask.shape else unshaped()


def get(array: Traced, index: Any) -> Any:
    index = _plain_index(index)
    if not any(isinstance(x, Value) for x in index):
        return array[index]
    if found := _mask_in(array, index):
        return Selection(found[0].copy(), found[1].copy())
    if any(isinstance(x, Selection) for x in index) or any(isinstance(x, slice) for x in index[:-1]):
        unshaped()
    if isinstance(index[-1], slice):
        return get(array[(slice(None),) * (len(index) - 1) + index[-1:]], index[:-1])
    flat, is_inside = 0.0, True
    for k, length in zip(map(as_double, index), array.shape, strict=False):
        flat, is_inside = flat * length + where(k < 0, k + length, k), is_inside & (k >= -length) & (k < length)
    may_raise(np.logical_not(is_inside))
    rest = array.shape[len(index) :]
    if rest:
        flat, is_inside = (lift(x).reshape(*np.shape(x), *[1] * len(rest)) for x in (flat, is_inside))
        flat = flat * int(np.prod(rest)) + np.arange(np.prod(rest)).reshape(rest)
    return retyped(where(is_inside, _element_at(as_double(array.ravel()), flat), np.nan), array.types)


def _element_at(array: Traced, index: Any) -> Any:
    if is_complex(array):
        return joined(_element_at(array.real, index), _element_at(array.imag, index))
    if array.is_constant:
        return record("take", CURRENT.tape.table(array.numbers()) + index)
    if array.size > MAX_CHOICES:
        if np.size(index) > MAX_INDICES:
            raise refuse("indexes the state with many values that depend on t or y", "Weigh all its elements instead")
        return np.sum(where(lift(index)[..., None] == np.arange(array.size), array, 0.0), -1)
    result = array[0]
    for i in range(1, array.size):
        result = where(index == i, array[i], result)
    return result


def put(array: Traced, index: Any, value: Any) -> None:
    index = _plain_index(index)
    if not any(isinstance(x, Value) for x in index):
        array[index] = value
    elif found := _mask_in(array, index):
        view, mask = found
        view[...] = overwritten(view, mask, unselected(value, mask))
    elif len(index) == array.ndim == 1 and np.ndim(index[0]) == 0:
        k = as_double(index[0])
        is_chosen = np.arange(len(array)) == where(k < 0, k + len(array), k)
        may_raise(np.logical_not(np.any(is_chosen)))
        array[...] = overwritten(array, is_chosen, value)
    else:
        unshaped()


def overwritten(array: Traced, mask: Any, value: Any) -> Any:
    """A copy of the array, with `value` stored where the mask is true."""
    value = value if array.types is DOUBLE else cast(value, array.dtype, False)
    return retyped(where(mask, value, array), array.types)
