"""Finding which rows of a mass matrix follow from the others, and which changes of the state it does not see."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, onenormest, splu

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.core.factors.lu import sparse_lu
from hbpc_dask.method.stages.protocol import EPS

SINGULAR = 100 * EPS
"""A singular value below this counts as zero, once rows and columns have a largest entry of 1. Chosen."""
MOST_DENSE_BLOCK, MOST_SPARSE_NULLITY = 1000, 32
"""A singular block of so many rows and columns gets all its singular values. A larger one may have so many of zero."""
INVERSE_ITERATIONS = 3
SNAP = 1e-12
"""An entry of a null vector this near a whole number is one, so that the currents of a capacitor cancel exactly."""


class NullSpace(NamedTuple):
    places: Array
    """Each vector has a 1 in its own place, and zeros in those of the others."""
    vectors: Any
    """They are the columns of this sparse matrix."""


class RankInDoubt(Exception):
    """A block is too large for all its singular values, and has too many of zero, or some that are nearly so."""


def null_spaces(matrix: Any, least: float = SINGULAR) -> tuple[NullSpace, NullSpace]:
    """The left one and the right one of a sparse square matrix that stores no zeros. Below the `least`, all is zero."""
    size, ones = matrix.shape[0], abs(matrix)
    used = [np.flatnonzero(ones.sum(axis=axis)) for axis in (1, 0)]
    empty = [np.setdiff1d(np.arange(size), indices) for indices in used]
    found = [[_Entries(places, places, np.ones(places.size, matrix.dtype))] for places in empty]
    if not _is_invertible(matrix[used[0]][:, used[1]], least):
        known: dict[Any, list[_Entries]] = {}  # The cells of a grid often have equal blocks.
        for rows, columns, block in _blocks(matrix):
            key = rows[0] if sparse.issparse(block) else (block.shape, block.tobytes())
            if key not in known:
                known[key] = [_in_echelon_form(vectors, least) for vectors in _of_block(block, least)]
            for side, own, entries in zip(found, (rows, columns), known[key], strict=True):
                side.append(_Entries(own[entries.rows], own[entries.places], entries.values))
    left, right = (_joined(side, size) for side in found)
    return left, right


class _Entries(NamedTuple):
    """Those of some null vectors."""

    rows: Array
    places: Array
    """That of each entry's vector."""
    values: Array


def _joined(parts: list[_Entries], size: int) -> NullSpace:
    rows, places, values = (np.concatenate(each) for each in zip(*parts, strict=True))
    places, columns = np.unique(places, return_inverse=True)
    return NullSpace(places, sparse.csc_array((values, (rows, columns)), (size, places.size)))


def _blocks(matrix: Any) -> Iterator[tuple[Array, Array, Any]]:
    """The rows, columns and entries of each set that no entry links with another, unless it has a single entry.

    A small block is dense. There may be one in each cell of a grid, and slicing a sparse matrix is slow.
    """
    size, ones, entries = matrix.shape[0], abs(matrix), sparse.coo_array(matrix)
    labels = connected_components(sparse.block_array([[None, ones], [ones.T, None]]), directed=False)[1]
    wanted = np.flatnonzero(np.bincount(labels) > 2)
    groups = (_with_each(wanted, each) for each in (labels[:size], labels[size:], labels[entries.row]))
    for rows, columns, own in zip(*groups, strict=True):
        places = rows.searchsorted(entries.row[own]), columns.searchsorted(entries.col[own])
        if max(rows.size, columns.size) > MOST_DENSE_BLOCK:
            yield rows, columns, sparse.csr_array((entries.data[own], places))
        else:
            block = np.zeros((rows.size, columns.size), matrix.dtype)
            np.add.at(block, places, entries.data[own])
            yield rows, columns, block


def _with_each(wanted: Array, labels: Array) -> list[Array]:
    """For each wanted label, the ascending places that have it."""
    order = np.argsort(labels, kind="stable")
    firsts, ends = (labels[order].searchsorted(wanted, side) for side in ("left", "right"))
    return [order[first:end] for first, end in zip(firsts.tolist(), ends.tolist(), strict=True)]


def _balanced(block: Any) -> tuple[Any, Array, Array]:
    """The block with a largest entry of 1 in each row and column, and the factors of both."""

    def factors(block: Any, axis: int) -> Array:
        largest = abs(block).max(axis=axis)
        return 1 / (largest.toarray().ravel() if sparse.issparse(largest) else largest)

    of_rows = factors(block, 1)
    block = block * of_rows[:, None]
    of_columns = factors(block, 0)
    return block * of_columns, of_rows, of_columns


def _is_invertible(block: Any, least: float) -> bool:
    rows, columns = block.shape
    if rows != columns or block.nnz == rows:
        return rows == columns
    try:
        lu = sparse_lu(_balanced(block)[0])
    except StageFailure:
        return False
    inverse = LinearOperator(block.shape, lu.solve, lambda v: lu.solve(v, "H"), dtype=block.dtype)
    return bool(onenormest(inverse, t=1) < 1 / least)


def _of_block(block: Any, least: float) -> tuple[Array, Array]:
    """Columns l with lᵀ block = 0, and columns r with block r = 0."""
    scaled, of_rows, of_columns = _balanced(block)
    if not sparse.issparse(block):
        u, values, vh = np.linalg.svd(scaled)
        rank = np.count_nonzero(values > least * values[0])
        left, right = u[:, rank:], vh[rank:].conj().T
    else:
        left, right = _by_inverse_iteration(scaled, least)
    left, right = (np.where(np.abs(vectors) > least, vectors, 0) for vectors in (left, right))
    return of_rows[:, None] * left.conj(), of_columns[:, None] * right


def _by_inverse_iteration(block: Any, least: float) -> tuple[Array, Array]:
    """The matrix [ε, A; Aᴴ, −ε] is invertible, and its inverse magnifies the null vectors of both sides the most."""
    (rows, columns), count = block.shape, MOST_SPARSE_NULLITY + 1
    shifts = sparse.diags_array(np.repeat([least, -least], block.shape))
    solve = splu(sparse.csc_array(sparse.block_array([[None, block], [block.conj().T, None]]) + shifts)).solve
    found = []
    for own, product in ((slice(rows), block.conj().T), (slice(rows, None), block)):
        vectors = np.zeros((rows + columns, count), block.dtype)
        basis = np.random.default_rng(0).standard_normal(vectors[own].shape)
        for _ in range(INVERSE_ITERATIONS):
            vectors[own] = basis
            basis = np.linalg.qr(solve(vectors)[own])[0]
        _, values, vh = np.linalg.svd(product @ basis, full_matrices=False)
        found.append(basis @ vh[values <= least].conj().T)
    if max(each.shape[1] for each in found) == count or rows - found[0].shape[1] != columns - found[1].shape[1]:
        raise RankInDoubt
    return found[0], found[1]


def _in_echelon_form(vectors: Array, least: float) -> _Entries:
    """The basis that is the identity in the places of the largest entries. Ties go to the later place."""
    if not vectors.size:
        return _Entries(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
    leaning = np.linalg.qr(vectors)[0] * np.linspace(1, 1.001, len(vectors))[:, None]
    places = linalg.qr(leaning.T, mode="r", pivoting=True)[1][: vectors.shape[1]]
    reduced = np.linalg.solve(vectors[places].T, vectors.T).T
    whole = np.round(reduced)
    is_rounding = np.abs(reduced) <= least * np.abs(vectors).max(axis=1, keepdims=True) / np.abs(vectors).max()
    reduced = np.where(is_rounding | (np.abs(reduced - whole) <= SNAP * np.abs(whole)), whole, reduced)
    reduced[places] = np.eye(len(places))
    rows, columns = reduced.nonzero()
    return _Entries(rows, places[columns], reduced[rows, columns])
