"""SciPy's sparse matrices whose entries depend on t or y.

As a traced array does, such a matrix wraps an ordinary one that holds the ids of its entries. So SciPy itself lays out
the diagonals, transposes and converts.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.tracing.recording import dispatch, dtypes, sums
from hbpc_dask.tracing.recording.dispatch import numbers_in
from hbpc_dask.tracing.recording.masks import Selection
from hbpc_dask.tracing.recording.symbols import HANDLERS, Value, ids_of, lift, wrap
from hbpc_dask.tracing.recording.tape import CURRENT, refuse


def _doubles(x: Any, dtype: Any = None) -> Array:
    """The ids of entries, which become doubles."""
    x = lift(x)
    if np.dtype(x.dtype if dtype is None else dtype).char not in "dD":
        raise refuse(f"makes a sparse matrix of {np.dtype(dtype or x.dtype)}", "Convert its entries to float")
    return lift(dtypes.cast(x, dtype or x.dtype, False)).ids


def _moving(name: str) -> Callable[..., Any]:
    return lambda self, *args, **keywords: Matrix(getattr(self.ids, name)(*args, **keywords))


def _dense(name: str) -> Callable[..., Any]:
    return lambda self, *args, **keywords: wrap(CURRENT.tape, getattr(self.ids, name)(*args, **keywords))


def _is_scalar(x: Any) -> bool:
    return not hasattr(x, "tocsr") and np.ndim(x) == 0


class Matrix:
    """It has what sums.py asks of a sparse matrix."""

    __array_ufunc__ = None

    def __init__(self, ids: Any) -> None:
        self.ids = ids.tocsr()

    shape = property(lambda self: self.ids.shape)
    ndim = 2
    dtype = property(lambda self: self.ids.dtype)
    nnz = property(lambda self: self.ids.nnz)
    indices = property(lambda self: self.ids.indices)
    indptr = property(lambda self: self.ids.indptr)
    data = property(lambda self: wrap(CURRENT.tape, self.ids.data.copy()))
    tocsr, tocsc, tocoo, todia, tolil = map(_moving, ("tocsr", "tocsc", "tocoo", "todia", "tolil"))
    asformat, copy, transpose = map(_moving, ("asformat", "copy", "transpose"))
    T = property(transpose)
    toarray, diagonal = _dense("toarray"), _dense("diagonal")

    @property
    def _is_array(self) -> bool:
        """Otherwise it is one of SciPy's older matrices, whose `*` is the matrix product."""
        return type(self.ids).__name__.endswith("_array")

    @property
    def _rows(self) -> Array:
        return np.repeat(np.arange(self.shape[0]), np.diff(self.indptr))

    def _with(self, values: Any) -> Matrix:
        return Matrix(type(self.ids)((lift(values).ids, self.indices, self.indptr), self.shape))

    def _summed(self, rows: Array, columns: Array, values: Any, shape: tuple[int, int]) -> Matrix:
        """A matrix of this kind, from entries that may share their places."""
        places, which = np.unique(rows.astype(np.int64) * shape[1] + columns, return_inverse=True)
        totals = sums.gathered(which, values, len(places))
        return Matrix(type(self.ids)((totals.ids, np.divmod(places, shape[1])), shape))

    def __neg__(self) -> Matrix:
        return self._with(-self.data)

    def __add__(self, other: Any) -> Any:
        if not hasattr(other, "tocsr"):
            if type(other) in (int, float) and other == 0:
                return self.copy()
            return self.toarray() + other if self._is_array and np.ndim(other) == 2 else NotImplemented
        if (other := as_matrix(other)).shape != self.shape:
            raise ValueError("inconsistent shapes")
        rows, columns = np.append(self._rows, other._rows), np.append(self.indices, other.indices)
        return self._summed(rows, columns, np.append(self.data, other.data), self.shape)

    def __radd__(self, other: Any) -> Any:
        return as_matrix(other) + self if hasattr(other, "tocsr") else self.__add__(other)

    def __sub__(self, other: Any) -> Any:
        return self.__add__(-other)

    def __rsub__(self, other: Any) -> Any:
        return (-self).__radd__(other)

    def __truediv__(self, other: Any) -> Any:
        return self._with(self.data / other) if _is_scalar(other) else NotImplemented

    def multiply(self, other: Any) -> Matrix:
        """Element by element."""
        if _is_scalar(other):
            return self._with(self.data * other)
        if not hasattr(other, "tocsr"):
            return self._with(self.data * np.broadcast_to(other, self.shape)[self._rows, self.indices])
        if (other := as_matrix(other)).shape != self.shape:
            raise refuse("multiplies sparse matrices of unlike shapes element by element", "Use a dense row or column")
        places = (x._rows.astype(np.int64) * self.shape[1] + x.indices for x in (self, other))
        _, own, theirs = np.intersect1d(next(places), next(places), return_indices=True)
        return self._summed(self._rows[own], self.indices[own], self.data[own] * other.data[theirs], self.shape)

    def __mul__(self, other: Any) -> Any:
        return self.multiply(other) if self._is_array or _is_scalar(other) else self @ other

    def __rmul__(self, other: Any) -> Any:
        if hasattr(other, "tocsr"):
            return as_matrix(other) * self
        return self.multiply(other) if self._is_array or _is_scalar(other) else self.__rmatmul__(other)

    def __matmul__(self, other: Any) -> Any:
        if not hasattr(other, "tocsr"):
            return sums.matmul(self, other)
        if (other := as_matrix(other)).shape[0] != self.shape[1]:
            raise ValueError(f"matmul: dimension mismatch, {self.shape} and {other.shape}")
        counts = np.diff(other.indptr)[self.indices].astype(np.int64)
        CURRENT.tape.make_room(counts.sum())
        own = np.repeat(np.arange(self.nnz), counts)
        theirs = np.arange(len(own)) + (other.indptr[self.indices] - (np.cumsum(counts) - counts))[own]
        products, shape = self.data[own] * other.data[theirs], (self.shape[0], other.shape[1])
        return self._summed(self._rows[own], other.indices[theirs], products, shape)

    def __rmatmul__(self, other: Any) -> Any:
        return as_matrix(other) @ self if hasattr(other, "tocsr") else sums.matmul(other, self)

    def dot(self, other: Any) -> Any:
        return self * other if _is_scalar(other) else self @ other


def varies(x: Any) -> bool:
    """Whether an argument depends on t or y. A list may hold arrays of several shapes, as factors or diagonals do."""
    if isinstance(x, list | tuple):
        return any(map(varies, x))
    return isinstance(x, Matrix | Selection) or dispatch.varies(x)


def as_matrix(x: Any) -> Matrix:
    """One of SciPy's becomes one of ids."""
    if type(x) is Matrix:
        return x
    (x := x.tocsr(copy=True)).sum_duplicates()
    return Matrix(type(x)((ids_of(x.data), x.indices, x.indptr), x.shape))


def _scaled(matrix: Any, factor: Value) -> Any:
    if type(matrix) is not Matrix and np.result_type(matrix.dtype, factor.dtype).char not in "dD":
        raise refuse(f"makes a sparse matrix of {matrix.dtype}", "Convert its entries to float")
    return as_matrix(matrix).multiply(factor)


def _from_diagonals(function: Any, arguments: dict[str, Any]) -> Matrix:
    """Their lengths may differ, and beside doubles some may be whole numbers."""
    name = "diagonals" if "diagonals" in arguments else "data"
    given, dtype = arguments.pop(name), arguments.pop("dtype", None)
    parts = [lift(x) for x in (given if isinstance(given, list | tuple) else [given])]
    ids = [_doubles(x, dtype or np.result_type(*(x.dtype for x in parts))) for x in parts]
    diagonals = [x[()] for x in ids] if isinstance(given, list | tuple) else ids[0]
    return Matrix(function(diagonals, **{key: numbers_in(x) for key, x in arguments.items()}))


def converted(kind: Any, matrix: Matrix) -> Matrix:
    return Matrix(kind(matrix.ids))


CONSTRUCTORS = {f"scipy.sparse.{name}": _from_diagonals for name in ("diags", "diags_array", "spdiags")}
HANDLERS["scaled"] = _scaled
