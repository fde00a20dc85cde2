"""Choosing the linear algebra from the Jacobian's pattern."""

from __future__ import annotations

import functools
import weakref
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hbpc_dask.core import sizes
from hbpc_dask.core.checks import Array
from hbpc_dask.core.machine import memory
from hbpc_dask.linalg.chebyshev.segments import Segments, constant_segments, varying_segments
from hbpc_dask.linalg.direct.elimination import NARROW, PANEL, eliminate, tables
from hbpc_dask.linalg.direct.subtrees import schedule
from hbpc_dask.tracing.looped import LoopedCode

MOST_PRODUCTS_AN_ENTRY = 30_000
"""Of the Jacobian. Factors that take more cost more than they save, as on a 3-D grid of over about 40³ cells."""
LEAST_SETS, MOST_SETS = 6, 16
SET_BYTES, MEMORY_SHARE = 1 << 27, 0.4
"""More than the least sets of factors are kept in so many bytes. The least must fit in this share of the memory."""
MOST_COPIES = 64


class Plan(NamedTuple):
    """Of the factors."""

    copies: int
    """Species that diffuse alike make equal diagonal blocks, which share their factors."""
    sides: int
    ordering: str
    tables: dict[str, Array]
    factor_cycles: float
    pass_cycles: float
    """Of a factorisation, and of a pass over the factors. Timing them would make results depend on the machine."""
    is_full: bool

    @property
    def packs(self) -> int:
        return self.sides * len(self.tables["rows"])

    @property
    def name(self) -> str:
        return "dense LU" if self.is_full else "banded sparse LU" if self.ordering == "banded" else "sparse LU"


class Pattern:
    """Of a sparse matrix by rows, with auxiliary rows from `size` on."""

    def __init__(self, size: int, starts: Array, columns: Array) -> None:
        self.size, self.starts, self.columns = size, starts.astype(np.int64), columns.astype(np.uint32)
        self._numbered = sparse.csr_array((np.arange(1.0, len(columns) + 1), columns, starts), (len(starts) - 1,) * 2)
        self._plans: dict[tuple[int, int], Plan | None] = {}
        self._last: tuple[Array, Segments] | None = None

    @functools.cached_property
    def rows(self) -> Array:
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    @functools.cached_property
    def _copies(self) -> int:
        """How many diagonal blocks of one pattern there are."""
        whole = self._numbered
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

    @functools.cached_property
    def _segments(self) -> Segments | None:
        if self.size < sizes.LEAST_FOR_CHEBYSHEV or len(self.starts) > self.size + 1 or not self.columns.size:
            return None
        return varying_segments(self.size, self.rows, self.columns)

    def segments(self, entries: Array | None) -> Segments | None:
        """None where they do not pay. A constant Jacobian gives its `entries`."""
        if (varying := self._segments) is None or entries is None:
            return varying
        if not (last := self._last) or not np.array_equal(last[0], entries):
            matrix = sparse.csr_array((entries, self._numbered.indices, self._numbered.indptr), self._numbered.shape)
            last = self._last = entries.copy(), constant_segments(matrix)
        return last[1]

    def factors(self, entries: Array | None, mass: Array | None = None) -> Plan | None:
        """None if they would cost too much. A constant Jacobian gives its `entries`."""
        copies, sides = 1, 2
        if entries is not None:
            values = np.array([entries] if mass is None else [entries, mass])
            blocks = values.reshape(len(values), self._copies, -1)
            copies = self._copies if (blocks == blocks[:, :1]).all() else 1
            is_square = len(self.starts) == self.size + 1 and self.mirrored.min(initial=0) >= 0
            sides = 1 if is_square and (values == values[:, self.mirrored]).all() else 2
        if (copies, sides) not in self._plans:
            self._plans[copies, sides] = self._new_plan(copies, sides)
        return self._plans[copies, sides]

    def _new_plan(self, copies: int, sides: int) -> Plan | None:
        size = self.size // copies
        block: Any = self._numbered[:size][:, :size] if copies > 1 else self._numbered
        most_rows = MEMORY_SHARE * memory() / (LEAST_SETS * sides * 64)
        found = eliminate(block, most_rows, MOST_PRODUCTS_AN_ENTRY * max(self._numbered.nnz, self.size) / sides)
        if found is None:
            return None
        rows, unknowns = len(found.rows), block.shape[0]
        cycles = sides * (found.products / 3 + 150 * unknowns + 10 * block.nnz)
        is_full, one_pass = PANEL * rows > unknowns**2 / 4, 12 * rows + 20 * unknowns
        arrays = tables(found, block, size, sides) | schedule(found.starts, found.rows)
        return Plan(copies, sides, found.ordering, arrays, cycles, one_pass, is_full)


_TRACED: weakref.WeakKeyDictionary[LoopedCode, Pattern] = weakref.WeakKeyDictionary()


def traced_pattern(code: LoopedCode) -> Pattern:
    """Of code that has a Jacobian. It is remembered as long as the code."""
    assert code.jacobian is not None
    if code not in _TRACED:
        _TRACED[code] = Pattern(code.layout.program.size, code.jacobian.starts, code.jacobian.columns)
    return _TRACED[code]


@functools.lru_cache(maxsize=4)
def _known_pattern(size: int, starts: bytes, columns: bytes) -> Pattern:
    return Pattern(size, np.frombuffer(starts, np.int64), np.frombuffer(columns, np.int64))


def pattern_of(size: int, matrix: Any) -> Pattern:
    """Of a matrix in canonical CSR form. The last few are remembered, with their plans."""
    return _known_pattern(size, matrix.indptr.astype(np.int64).tobytes(), matrix.indices.astype(np.int64).tobytes())
