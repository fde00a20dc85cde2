"""Where the factors of a sparse matrix have entries. It is worked out once for all matrices of one pattern."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from hbpc_dask.core.checks import Array
from hbpc_dask.kernels.compiled.workspace import PANEL
from hbpc_dask.kernels.linalg.factorize import sparse_lu


class Pattern:
    """An ordering, and the index arrays that compiled/triangular.py works with."""

    def __init__(self, links: Any) -> None:
        """`links` is symmetric, with a one wherever the matrix or its transpose may have an entry."""
        self._links = links
        # The factors of this matrix have an entry wherever any can arise: nothing cancels or underflows.
        lu = sparse_lu(sparse.diags_array((1 + 1e-12) * links.sum(axis=0)) - links)
        factor = sparse.csc_array(sparse.tril(lu.L, -1))
        factor.sort_indices()
        again = _postorder(factor)
        factor = sparse.csc_array(factor[again][:, again])
        factor.sort_indices()
        self.order = np.argsort(lu.perm_c)[again]
        places = sparse.csc_array((np.arange(factor.nnz), factor.indices, factor.indptr), shape=factor.shape).tocsr()
        matrix = sparse.csc_array(sparse.tril(links[self.order][:, self.order]))
        self._entries = self.order[matrix.indices], np.repeat(self.order, np.diff(matrix.indptr))
        self.arrays = {
            "starts": factor.indptr.astype(np.int64),
            "rows": factor.indices.astype(np.uint32),
            "panels": _panels(factor),
            "row_starts": np.append(places.indptr, places.nnz).astype(np.int64),
            "row_columns": places.indices.astype(np.uint32),
            "in_row": places.data.astype(np.int64),
            "matrix_starts": np.append(matrix.indptr, matrix.nnz).astype(np.int64),
            "matrix_rows": matrix.indices.astype(np.uint32),
        }

    def covers(self, links: Any) -> bool:
        return links.shape == self._links.shape and (links > self._links).nnz == 0

    def triangle(self, matrix: Any) -> Array:
        """The entries of `matrix` that the ordering puts on the diagonal and below it, column by column."""
        return sparse.csr_array(matrix)[self._entries]


def _parents(factor: Any) -> Array:
    """The elimination tree: each column's first row, or the size for a root."""
    return np.where(np.diff(factor.indptr), np.append(factor.indices, 0)[factor.indptr[:-1]], factor.shape[0])


def _postorder(factor: Any) -> Array:
    """An order with the same fill, in which columns that need each other lie close together."""
    n = factor.shape[0]
    tree = sparse.csr_array((np.ones(n), (n - _parents(factor), n - np.arange(n))), shape=(n + 1, n + 1))
    return n - depth_first_order(tree, 0, return_predecessors=False)[:0:-1]


def _panels(factor: Any) -> Array:
    """One at the first column of each panel."""
    counts, columns = np.diff(factor.indptr), np.arange(factor.shape[0])
    # A column whose first row is the next column has no row that the next lacks.
    continued = (_parents(factor) == columns + 1) & (counts == np.append(counts[1:], -2) + 1)
    last = np.flatnonzero(~continued)
    left = last[np.searchsorted(last, columns)] - columns + 1
    return (left % PANEL == 0).astype(np.uint32)
