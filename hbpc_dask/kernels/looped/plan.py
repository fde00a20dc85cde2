"""Choosing a large system's linear algebra from its Jacobian's pattern."""

from __future__ import annotations

import functools
import weakref
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hbpc_dask.core.checks import Array
from hbpc_dask.core.machine import memory
from hbpc_dask.kernels.looped.elimination import PANEL, eliminate, tables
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
    cost: float
    """Of a factorisation, in Newton iterations. Timing it would make results depend on the machine."""
    is_full: bool

    @property
    def packs(self) -> int:
        return self.sides * len(self.tables["rows"])

    @property
    def sets(self) -> int:
        return min(max(SET_BYTES // (32 * self.packs), LEAST_SETS), MOST_SETS)

    @property
    def name(self) -> str:
        return "dense LU" if self.is_full else "banded sparse LU" if self.ordering == "banded" else "sparse LU"


class _Pattern:
    def __init__(self, code: LoopedCode) -> None:
        assert code.jacobian is not None
        self.size, (_, starts, columns, _) = code.layout.program.size, code.jacobian
        self._numbered = sparse.csr_array((np.arange(1.0, len(columns) + 1), columns, starts), (len(starts) - 1,) * 2)
        self._plans: dict[tuple[int, int], Plan | None] = {}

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

    @functools.cached_property
    def _mirrored(self) -> Array | None:
        """For each entry the one across the diagonal, if all have one."""
        whole, turned = self._numbered, sparse.csr_array(self._numbered.T)
        is_symmetric = np.array_equal(whole.indptr, turned.indptr) and np.array_equal(whole.indices, turned.indices)
        return turned.data.astype(int) - 1 if is_symmetric and whole.shape[0] == self.size else None

    def plan(self, entries: Array | None) -> Plan | None:
        copies, sides = 1, 2
        if entries is not None:
            blocks = entries.reshape(self._copies, -1)
            copies = len(blocks) if (blocks == blocks[0]).all() else 1
            sides = 1 if self._mirrored is not None and (entries == entries[self._mirrored]).all() else 2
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
        cost = cycles / (copies * (3 * rows + 40 * unknowns))
        return Plan(
            copies, sides, found.ordering, tables(found, block, size, sides), cost, PANEL * rows > unknowns**2 / 4
        )


_PATTERNS: weakref.WeakKeyDictionary[LoopedCode, _Pattern] = weakref.WeakKeyDictionary()


def plan_for(code: LoopedCode, entries: Array | None) -> Plan | None:
    """None if Krylov iteration is to serve. A constant Jacobian gives its `entries`."""
    if code.jacobian is None:
        return None
    if code not in _PATTERNS:
        _PATTERNS[code] = _Pattern(code)
    return _PATTERNS[code].plan(entries)
