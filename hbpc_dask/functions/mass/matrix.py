"""A mass matrix in the form in which it stays in the stage equations.

The equations M y′ = F are *arranged* by a sparse matrix T. It adds up rows whose sum is zero, which lays a *constraint*
bare. It moves each other row to an unknown that it differentiates, and divides it by that entry. So the diagonal of
T M is 1, except in the constraints' rows, which are zero. An invertible diagonal M becomes the identity.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import refusal
from hbpc_dask.core.factors.lu import sparse_lu
from hbpc_dask.functions.differences import scattered
from hbpc_dask.functions.mass.rank import MOST_DENSE_BLOCK, MOST_SPARSE_NULLITY, RankInDoubt, null_spaces

LEAST_DIAGONAL = 1e-3
"""Rows keep their places if each one's diagonal entry has this share of its largest. Chosen."""
LEAST_PIVOT = 1e-8
"""A matrix with a smaller pivot on its diagonal needs pivoting. Chosen."""


@dataclasses.dataclass(frozen=True, eq=False)
class Mass:
    """All matrices are sparse, and act on the user's states. Those named `real` act on their real views."""

    arranging: Any
    """T."""
    restoring: Any
    """The inverse of T."""
    matrix: Any
    """T M."""
    constraints: Array
    """The rows of zeros. The unknowns in the same places are the *algebraic* ones."""
    null: Any
    """For each algebraic unknown, a column with the change of the state that M does not see and that moves it by 1."""
    is_matched: bool = False
    """Whether each constraint is known to be in the place of an unknown that it can be solved for, with no pivoting."""

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @functools.cached_property
    def is_singular(self) -> bool:
        return bool(self.constraints.size)

    @functools.cached_property
    def is_diagonal(self) -> bool:
        return self.matrix.nnz + self.constraints.size == self.matrix.shape[0]

    @property
    def is_mixed(self) -> bool:
        """Whether an algebraic unknown moves others too, as the two ends of a floating capacitor do."""
        return self.null.nnz > self.constraints.size

    @functools.cached_property
    def moves_rows(self) -> bool:
        """Whether T does more than to scale them."""
        return not np.array_equal(self.arranging.indices, np.arange(self.matrix.shape[0]))

    @functools.cached_property
    def changes_rows(self) -> bool:
        return self.moves_rows or bool((self.arranging.data != 1).any())

    @functools.cached_property
    def real(self) -> Any:
        return self.on_views(self.matrix)

    @functools.cached_property
    def real_null(self) -> Any:
        return self.on_views(self.null)

    @functools.cached_property
    def entries(self) -> list[tuple[int, int, float]]:
        """The row, the column and the value of each real one."""
        real = self.real.tocoo()
        return list(zip(real.row.tolist(), real.col.tolist(), real.data.tolist(), strict=True))

    @functools.cached_property
    def beside_diagonal(self) -> tuple[Array, Array, Array]:
        """The real entries there: where each row's begin, their columns and their values."""
        rest = _tidy(self.real - sparse.diags_array(1.0 * self.is_differential))
        return rest.indptr.astype(np.int64), rest.indices.astype(np.uint32), rest.data

    @functools.cached_property
    def null_pattern(self) -> tuple[tuple[int, int], ...]:
        """Pairs of a real unknown, and an algebraic one that moves it."""
        null = self.real_null.tocoo()
        return tuple(zip(null.row.tolist(), self.real_constraints[null.col].tolist(), strict=True))

    @functools.cached_property
    def is_differential(self) -> Array:
        """For each real equation, whether it is no constraint."""
        return np.diff(self.real.indptr) > 0

    @functools.cached_property
    def real_constraints(self) -> Array:
        return np.flatnonzero(~self.is_differential)

    @functools.cached_property
    def free(self) -> Array:
        """A real change that M does not see. It is zero in just the unknowns that M holds fast."""
        return self.real_null @ scattered(self.real_null.shape[1]) if self.is_singular else np.zeros(self.real.shape[0])

    @functools.cached_property
    def factors(self) -> Any:
        """Those of the real M with a 1 for each constraint. They solve M v = F for the v that is 0 where it is free."""
        return sparse_lu(self.real + sparse.diags_array(1.0 - self.is_differential))

    @functools.cached_property
    def has_safe_diagonal(self) -> bool:
        """Whether M's own rows can be eliminated in their places."""
        if self.is_diagonal:
            return True
        lu = self.factors
        return bool(np.array_equal(lu.perm_r, lu.perm_c) and lu.U.diagonal().min() > LEAST_PIVOT)

    @property
    def needs_pivots(self) -> bool:
        """Whether the factors of a large Newton matrix do."""
        return not self.has_safe_diagonal or (self.is_singular and not self.is_matched)

    def on_views(self, matrix: Any) -> Any:
        """What a matrix does to the real views of this problem's vectors."""
        return on_reals(matrix) if self.matrix.dtype.kind == "c" else matrix

    def sources_of(self, rows: Array) -> Array:
        """The user's equations from which these rows were made."""
        return np.unique(self.arranging[rows].indices)

    def reordered(self, order: Array) -> Mass:
        """The same with the constraints in this order."""
        rows = np.arange(self.matrix.shape[0])
        rows[self.constraints] = self.constraints[order]
        return dataclasses.replace(self, arranging=self.arranging[rows], restoring=_tidy(self.restoring[:, rows]))

    @functools.cached_property
    def matched(self) -> Mass:
        return dataclasses.replace(self, is_matched=True)


def on_reals(matrix: Any) -> Any:
    """What a complex matrix does to the real views of vectors."""
    turn = np.array([[0.0, -1.0], [1.0, 0.0]])
    result = sparse.csr_array(sparse.kron(matrix.real, np.eye(2)) + sparse.kron(matrix.imag, turn))
    result.eliminate_zeros()
    return result


def mass_from(matrix: Any, dtype: np.dtype[Any]) -> Mass:
    """That of a dense or sparse matrix, for states of this type. The last few are remembered."""
    if isinstance(matrix, np.ndarray):
        places = np.flatnonzero(matrix != 0)
        starts = places.searchsorted(np.arange(0, matrix.size + 1, len(matrix)))
        parts = matrix.reshape(-1)[places], places % len(matrix), starts
    else:
        parts = matrix.data, matrix.indices, matrix.indptr
    return _known_mass(dtype, *[(part.tobytes(), part.dtype) for part in parts])


@functools.lru_cache(maxsize=8)
def _known_mass(dtype: np.dtype[Any], *parts: tuple[bytes, np.dtype[Any]]) -> Mass:
    """The `parts` are the entries, their columns, and where each row's begin."""
    entries, columns, starts = (np.frombuffer(*part).copy() for part in parts)
    size = len(starts) - 1
    given = sparse.csr_array((entries.astype(dtype), columns, starts), (size, size))
    given.sum_duplicates()
    given.eliminate_zeros()
    try:
        left, right = null_spaces(given)
    except RankInDoubt:
        message = (
            f"mass links more than {MOST_DENSE_BLOCK:,} unknowns in one singular block, whose rank is short by more "
            f"than {MOST_SPARSE_NULLITY}, or is in doubt. State its constraints as rows of zeros, and give each sum "
            "of unknowns that is differentiated an unknown of its own."
        )
        raise refusal(ValueError(message)) from None
    rows, columns = (np.setdiff1d(np.arange(size), side.places) for side in (left, right))
    sources = np.empty(size, int)
    sources[columns] = rows[pivot_rows(given[rows][:, columns], LEAST_DIAGONAL)]
    sources[right.places] = right.places
    sources[np.setdiff1d(right.places, left.places)] = np.setdiff1d(left.places, right.places)
    one, is_kept = sparse.eye_array(size, dtype=dtype, format="csr"), np.isin(np.arange(size), columns)
    added = one[:, left.places] @ (left.vectors.T - one[left.places])
    moved = sparse.csr_array(sparse.diags_array(is_kept * 1.0) @ given[sources])
    pivots = np.where(is_kept, moved.diagonal(), 1)
    matrix = _tidy(sparse.diags_array(1 / pivots) @ moved)
    matrix.data[matrix.indices == np.repeat(np.arange(size), np.diff(matrix.indptr))] = 1
    arranging = _tidy(sparse.diags_array(1 / pivots) @ (one + added)[sources])
    restoring = _tidy((one - added)[:, sources] @ sparse.diags_array(pivots))
    return Mass(arranging, restoring, matrix, right.places, _tidy(right.vectors.astype(dtype)))


def _tidy(matrix: Any) -> Any:
    matrix = sparse.csr_array(matrix)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return matrix


def pivot_rows(matrix: Any, enough: float) -> Array:
    """For each column of a sparse matrix of full rank a row, such that the product of those entries is the largest.

    The rows stay as they are if each one's diagonal entry has the share `enough` of its largest.
    """
    sizes = sparse.csr_array(abs(matrix))
    if not sizes.nnz:
        return np.zeros(0, int)
    largest = np.maximum.reduceat(sizes.data, sizes.indptr[:-1])
    if (sizes.diagonal() >= enough * largest).all():
        return np.arange(len(largest))
    sizes.data = 1 + np.log(np.repeat(largest, np.diff(sizes.indptr))) - np.log(sizes.data)
    sizes.indices, sizes.indptr = sizes.indices.astype(np.int32), sizes.indptr.astype(np.int32)
    return np.argsort(min_weight_full_bipartite_matching(sizes)[1])
