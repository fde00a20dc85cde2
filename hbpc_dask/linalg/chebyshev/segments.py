"""A sparse matrix as iteration.py reads it: a stencil for each tile of rows, and segments of diagonals for the rest."""

from __future__ import annotations

import weakref
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hbpc_dask.core import sizes
from hbpc_dask.core.checks import Array
from hbpc_dask.functions.differences import scattered
from hbpc_dask.linalg.chebyshev import SEGMENT
from hbpc_dask.linalg.chebyshev.state import STENCIL, TILE
from hbpc_dask.linalg.pattern import Pattern

TILE_ROWS = TILE * SEGMENT
MOST_PADDING = 3


class Cut(NamedTuple):
    tables: dict[str, Array]
    """The arrays of `Segments`. Only a constant matrix has `values`."""
    packs: int

    @property
    def cycles(self) -> float:
        """Those of one iteration."""
        in_stencils = TILE * self.tables["offsets"][:, 0].sum()
        return 2.0 * len(self.tables["segments"]) + 0.8 * in_stencils + 5 * len(self.tables["bounds"])


_LAST: weakref.WeakKeyDictionary[Pattern, tuple[Array, Cut]] = weakref.WeakKeyDictionary()


def cut_into_segments(pattern: Pattern, constant: Array | None) -> Cut | None:
    """None where they do not pay. The cut of the last `constant` entries is remembered."""
    if (varying := pattern.remembered(_varying_segments)) is None or constant is None:
        return varying
    last = _LAST.get(pattern)
    if last is None or not np.array_equal(last[0], constant):
        matrix = sparse.csr_array((constant, pattern.numbered.indices, pattern.numbered.indptr), pattern.numbered.shape)
        last = _LAST[pattern] = constant.copy(), _constant_segments(matrix)
    return last[1]


def _varying_segments(pattern: Pattern) -> Cut | None:
    """None also if most of their entries would be zeros, as on a grid without structure."""
    size = pattern.size
    if size < sizes.LEAST_FOR_CHEBYSHEV or len(pattern.starts) > size + 1 or not pattern.columns.size:
        return None
    keys, places = _cut(pattern.rows, pattern.columns)
    if SEGMENT * len(keys) > MOST_PADDING * len(places):
        return None
    offsets = np.zeros((-(-size // TILE_ROWS), STENCIL), np.int64)
    tables = _tables(size, keys, np.arange(len(keys)), offsets)
    return Cut(tables | {"places": (SEGMENT * len(offsets) + places).astype(np.uint32)}, len(offsets) + len(keys))


def _constant_segments(matrix: Any) -> Cut:
    """Equal segments are stored once."""
    size, (offsets, weights) = matrix.shape[0], _stencils(matrix)
    rows = np.arange(size)
    columns = rows[:, None] + (offsets * (np.arange(STENCIL) > 0))[rows // TILE_ROWS]
    entries = weights[rows // TILE_ROWS, :STENCIL]
    is_used = (entries != 0) & (columns >= 0) & (columns < size)
    stencils = sparse.csr_array((entries[is_used], (is_used.nonzero()[0], columns[is_used])), matrix.shape)
    rest = sparse.coo_array(matrix - stencils)
    keys, places = _cut(*rest.coords)
    table = np.zeros(SEGMENT * len(keys))
    table[places] = rest.data
    _, firsts, numbers = np.unique(table.view(f"V{8 * SEGMENT}"), return_index=True, return_inverse=True)
    numbers = np.argsort(np.argsort(firsts))[numbers]  # In the order of their use
    values = np.append(weights, table.reshape(-1, SEGMENT)[np.sort(firsts)])
    tables = _tables(size, keys, numbers, offsets) | {"values": values}
    return Cut(tables | {"places": np.arange(values.size, dtype=np.uint32)}, values.size // SEGMENT)


def _cut(rows: Array, columns: Array) -> tuple[Array, Array]:
    """Each segment's group and first column as one key, and each entry's place among the segments."""
    group, slot = np.divmod(rows.astype(np.int64), SEGMENT)
    keys, numbers = np.unique(group << 32 | columns - slot + TILE_ROWS, return_inverse=True)
    return keys, SEGMENT * numbers + slot


def _tables(size: int, keys: Array, packs: Array, offsets: Array) -> dict[str, Array]:
    return {
        "bounds": np.searchsorted(keys >> 32, np.arange(-(-size // SEGMENT) + 1)),
        "segments": (len(offsets) + packs) << 32 | keys & 0xFFFFFFFF,
        "offsets": offsets,
    }


def _stencils(matrix: Any) -> tuple[Array, Array]:
    """For each tile, the row that at least half of its rows are like.

    The offsets start with their count, and the weights with the diagonal's. A last tile with rows to spare has none,
    as those must stay zero.
    """
    size, starts = matrix.shape[0], matrix.indptr
    rows, tiles = np.repeat(np.arange(size), np.diff(starts)), -(-size // TILE_ROWS)
    offsets, weights = np.zeros((tiles, STENCIL), np.int64), np.zeros((tiles, SEGMENT))
    distances = matrix.indices - rows
    marks = np.bincount(rows, matrix.data * scattered(1009)[distances % 1009], size)
    for tile in range(tiles - (size % SEGMENT > 0)):
        _, firsts, counts = np.unique(marks[TILE_ROWS * tile :][:TILE_ROWS], return_index=True, return_counts=True)
        if 2 * counts.max() >= counts.sum():
            row = TILE_ROWS * tile + firsts[counts.argmax()]
            own, entries = distances[starts[row] : starts[row + 1]], matrix.data[starts[row] : starts[row + 1]]
            beside = own.nonzero()[0][: STENCIL - 1]
            offsets[tile, : 1 + beside.size] = beside.size, *own[beside]
            weights[tile, : 1 + beside.size] = entries[own == 0].sum(), *entries[beside]
    return offsets, weights
