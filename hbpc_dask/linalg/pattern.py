"""The pattern of a Jacobian, which remembers what the solvers have worked out from it."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Mass
from hbpc_dask.tracing.looped import LoopedCode

MOST_COPIES = 64
NARROW = 12
"""A band of no more entries a row than this needs no better order."""

Result = TypeVar("Result")


class Pattern:
    """That of a sparse matrix by rows, with auxiliary rows from `size` on."""

    def __init__(self, size: int, starts: Array, columns: Array) -> None:
        self.size, self.starts, self.columns = size, starts.astype(np.int64), columns.astype(np.uint32)
        self.numbered = sparse.csr_array((np.arange(1.0, len(columns) + 1), columns, starts), (len(starts) - 1,) * 2)
        self._remembered: dict[Any, Any] = {}

    def remembered(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """``function(self, *arguments)``, which is called only the first time."""
        if (key := (function, *arguments)) not in self._remembered:
            self._remembered[key] = function(self, *arguments)
        return self._remembered[key]

    @functools.cached_property
    def rows(self) -> Array:
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    @functools.cached_property
    def _copies(self) -> int:
        """How many diagonal blocks of one pattern there are."""
        whole = self.numbered
        count = connected_components(whole, directed=False)[0]
        if whole.shape[0] > self.size or count > MOST_COPIES or self.size % count or whole.nnz % count:
            return 1
        columns = whole.indices.reshape(count, -1) - self.size // count * np.arange(count)[:, None]
        lengths = np.diff(whole.indptr).reshape(count, -1)
        is_inside = not whole.nnz or 0 <= columns.min() <= columns.max() < self.size // count
        return count if is_inside and (columns == columns[0]).all() and (lengths == lengths[0]).all() else 1

    def places(self, rows: Array, columns: Array) -> Array:
        """The numbers of these entries, or -1."""
        keys, wanted = self.rows << 32 | self.columns, rows.astype(np.int64) << 32 | columns
        places = np.searchsorted(keys, wanted)
        return np.where(keys.take(places, mode="clip") == wanted, places, -1) if keys.size else places - 1

    @functools.cached_property
    def mirrored(self) -> Array:
        """For each entry the one across the diagonal, or -1."""
        return self.places(self.columns, self.rows)

    @functools.cached_property
    def is_narrow(self) -> bool:
        """Whether it is a band whose factors cost little, in the order given."""
        return bool(np.abs(self.rows - self.columns).max(initial=0) <= NARROW)

    def symmetries(self, entries: Array | None, mass: Array | None) -> tuple[int, int]:
        """How many equal diagonal blocks constant `entries` make, as species do that diffuse alike; and the sides.

        A symmetric matrix has one side, and any other two.
        """
        if entries is None:
            return 1, 2
        values = np.array([entries] if mass is None else [entries, mass])
        blocks = values.reshape(len(values), self._copies, -1)
        is_square = len(self.starts) == self.size + 1 and self.mirrored.min(initial=0) >= 0
        is_symmetric = is_square and (values == values[:, self.mirrored]).all()
        return self._copies if (blocks == blocks[:, :1]).all() else 1, 1 if is_symmetric else 2


def links_of(matrix: Any) -> Any:
    """A 1 for each entry of a matrix, with the zeros that it stores."""
    links = sparse.csr_array(matrix, copy=True)
    links.sum_duplicates()
    return sparse.csr_array((np.ones(links.nnz), links.indices, links.indptr), links.shape)


def entries_at(matrix: Any, rows: Array, columns: Array) -> Array:
    return np.asarray(sparse.csr_array(matrix)[rows, columns]).reshape(-1) if rows.size else np.zeros(0)


def with_mass(pattern: Pattern, mass: Mass) -> tuple[Pattern, Array]:
    """The pattern that also has the entries of M − 1; and the number of each of its entries in this one, or -1."""
    rest = _less_identity(mass, pattern.numbered.shape[0])
    links = sparse.csr_array(pattern.numbered + abs(rest))
    links.sort_indices()
    union = Pattern(pattern.size, links.indptr, links.indices)
    return union, pattern.places(union.rows, union.columns)


def mass_entries(pattern: Pattern, mass: Mass) -> Array:
    """Those of M − 1, in a pattern that has them."""
    rest, entries = _less_identity(mass, pattern.numbered.shape[0]).tocoo(), np.zeros(len(pattern.columns))
    entries[pattern.places(rest.row, rest.col)] = rest.data
    return entries


def _less_identity(mass: Mass, rows: int) -> Any:
    rest = sparse.csr_array(mass.real - sparse.eye_array(mass.real.shape[0]))
    rest.eliminate_zeros()
    rest.resize(rows, rows)
    return rest


_TRACED: weakref.WeakKeyDictionary[LoopedCode, Pattern] = weakref.WeakKeyDictionary()


def traced_pattern(code: LoopedCode) -> Pattern:
    """That of code that has a Jacobian. It is remembered as long as the code."""
    assert code.jacobian is not None
    if code not in _TRACED:
        _TRACED[code] = Pattern(code.layout.program.size, code.jacobian.starts, code.jacobian.columns)
    return _TRACED[code]


@functools.lru_cache(maxsize=4)
def _known_pattern(size: int, starts: bytes, columns: bytes) -> Pattern:
    return Pattern(size, np.frombuffer(starts, np.int64), np.frombuffer(columns, np.int64))


def pattern_of(size: int, matrix: Any) -> Pattern:
    """That of a matrix in canonical CSR form. The last few are remembered."""
    return _known_pattern(size, matrix.indptr.astype(np.int64).tobytes(), matrix.indices.astype(np.int64).tobytes())
