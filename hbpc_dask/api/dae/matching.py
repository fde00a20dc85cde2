"""Matching equations to unknowns by a matrix's pattern, as in the decomposition of Dulmage and Mendelsohn."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components, maximum_bipartite_matching

from hbpc_dask.core.checks import Array
from hbpc_dask.functions.mass.matrix import pivot_rows

ROUNDING = 1e-12


def without_zeros(matrix: Any) -> Any:
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.eliminate_zeros()
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix


def overdetermined(matrix: Any) -> tuple[Array, Array]:
    """The rows that have fewer columns between them than they are many, and those columns."""
    matrix, size = without_zeros(matrix), matrix.shape[0]
    row_of = maximum_bipartite_matching(matrix, perm_type="row")
    spare = np.setdiff1d(np.arange(size), row_of)
    if not spare.size:
        return spare, spare
    rows, columns = matrix.nonzero()
    is_matched = row_of[columns] >= 0
    ends = np.append(rows[is_matched], np.full(spare.size, size)), np.append(row_of[columns[is_matched]], spare)
    paths = sparse.csr_array((np.ones(ends[0].size), ends), (size + 1, size + 1))
    found = np.sort(breadth_first_order(without_zeros(paths), size, return_predecessors=False)[1:])
    return found, np.unique(matrix[found].indices)


def has_safe_diagonal(block: Any) -> bool:
    """Whether a matrix can be eliminated in any order without pivoting, for as long as it keeps its character.

    That holds if each irreducible part is a single entry, has a dominant diagonal, or is symmetric.
    """
    size, rows, columns = block.shape[0], np.repeat(np.arange(block.shape[0]), np.diff(block.indptr)), block.indices
    sizes, is_diagonal = np.abs(block.data), rows == columns
    diagonal = np.bincount(rows, sizes * is_diagonal, size)
    if not diagonal.all():
        return False
    if (np.bincount(rows, sizes, size) <= (2 + ROUNDING) * diagonal).all():
        return True
    parts = connected_components(
        sparse.csr_array((np.ones(block.nnz), (rows, columns)), block.shape), connection="strong"
    )[1]
    is_inside = parts[rows] == parts[columns]
    inside = sparse.csr_array((block.data * is_inside, (rows, columns)), block.shape)
    is_dominant = (abs(inside).sum(axis=axis) <= (2 + ROUNDING) * diagonal for axis in (0, 1))
    is_symmetric = abs(inside - inside.T).sum(axis=1) <= ROUNDING * diagonal
    faults = [np.bincount(parts, ~is_sound) for is_sound in (*is_dominant, is_symmetric)]
    return not np.min(faults, axis=0).any()


def safe_order(block: Any) -> Array | None:
    """An order of the rows that has a safe diagonal, or None."""
    if overdetermined(block)[0].size:
        return None
    order = pivot_rows(without_zeros(block), 1.0)
    return order if has_safe_diagonal(block[order]) else None
