"""The inverse of the Newton matrix for a large, real, sparse Jacobian, in one pass over the factors.

SuperLU's own solve is several times slower than one that knows three things:

- By partial fractions, both ρ act on the same vector, so they share a pass.
- The factors of a symmetric matrix are each other's transpose, so half the memory is read.
- Species that diffuse alike make equal diagonal blocks, which share their factors.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hbpc_dask._checks import Array
from hbpc_dask.kernels.compiled import native
from hbpc_dask.kernels.compiled.entry import entry
from hbpc_dask.kernels.compiled.workspace import FACTOR, TRIANGLES, address, aligned_zeros
from hbpc_dask.kernels.factorize import Solve, sparse_lu

TRIANGULAR = "hbpc_dask.kernels.compiled.triangular"
WIDTH = 4

WORTH_COMPILING = 2000
LEAST_SIZE = 200
MAX_MULTIPLIER = 100


def serves(size: int) -> bool:
    """Small systems gain little, so they use the compiled solve only if it exists."""
    return size >= WORTH_COMPILING or (size >= LEAST_SIZE and native.is_cached(f"{TRIANGULAR} {WIDTH}"))


class Pencil:
    """M − ρJ for any ρ, cut down to one of its equal diagonal blocks."""

    def __init__(self, jacobian: Any, mass: Any) -> None:
        jacobian = sparse.csr_array(jacobian)
        mass = sparse.eye_array(jacobian.shape[0], format="csr") if mass is None else sparse.csr_array(mass)
        self.members = _equal_blocks(jacobian, mass)
        """A row of unknowns for each block."""
        self.jacobian, self.mass = (_block(matrix, self.members[0]) for matrix in (jacobian, mass))
        self.symmetric = all(_equal(matrix, matrix.T) for matrix in (self.jacobian, self.mass))

    def inverse(self, rho: complex, other: complex) -> Solve | None:
        """v ↦ (ρ (M − ρJ)⁻¹ v − ρ' (M − ρ'J)⁻¹ v) / (ρ − ρ'), unless the factors need pivoting of their own."""
        is_complex = isinstance(rho, complex)
        if not is_complex and abs(rho - other) < 0.01 * abs(rho):
            return None
        weights = (1.0, rho.real / rho.imag) if is_complex else (rho / (rho - other), -other / (rho - other))
        if self.symmetric and (triangles := self._without_pivoting(rho, other, weights)):
            return triangles
        lus = [sparse_lu(self.mass - shift * self.jacobian) for shift in ([rho] if is_complex else [rho, other])]
        order = lus[0].perm_c
        if not all(np.array_equal(order, p) for lu in lus for p in (lu.perm_r, lu.perm_c)):
            return None
        uppers = [lu.U for lu in lus]
        pivots = [1 / upper.diagonal() for upper in uppers]
        lower = _packed([lu.L for lu in lus])
        upper = lower
        if not self.symmetric:
            upper = _packed([(sparse.diags_array(p) @ u).T for p, u in zip(pivots, uppers, strict=True)])
        return _Triangles(self.members[:, np.argsort(order)], lower, upper, _pair(pivots), weights, is_complex)

    def _without_pivoting(self, rho: complex, other: complex, weights: Any) -> _Triangles | None:
        """Adaptive steps need many factorisations, and one on a known pattern is several times quicker."""
        order, (starts, rows), by_row, mass, jacobian = self._pattern
        shifts = [rho] if isinstance(rho, complex) else [rho, other]
        matrix = sparse.csc_array(_pair([mass - shift * jacobian for shift in shifts]))
        lower, pivots = (starts, rows, np.empty(len(rows), complex)), np.empty(len(order), complex)
        triangles = _Triangles(self.members[:, order], lower, lower, pivots, weights, len(shifts) == 1)
        triangles.factor(matrix, by_row)
        stable = np.abs(lower[2].view(float)).max(initial=0) < MAX_MULTIPLIER and np.isfinite(pivots).all()
        return triangles if stable else None

    @functools.cached_property
    def _pattern(self) -> tuple[Any, ...]:
        """The ordering, L's pattern by column and by row, and the lower triangles of M and J in that order."""
        links = sparse.csc_array((abs(self.jacobian) + abs(self.mass)) != 0, dtype=float)
        lu = sparse_lu(sparse.diags_array((1 + 1e-12) * links.sum(axis=0)) - links)  # Nothing cancels or underflows.
        order, factor = np.argsort(lu.perm_c), lu.L
        factor.sort_indices()
        starts, rows, _ = _packed([factor])
        places = sparse.csc_array((np.arange(len(rows)), rows, starts), shape=factor.shape).tocsr()
        by_row = places.indptr.astype(np.int64), places.indices.astype(np.uint32), places.data.astype(np.int64)
        lower = (sparse.tril(matrix[order][:, order], format="csc") for matrix in (self.mass, self.jacobian))
        return order, (starts, rows), by_row, *lower


def _pair(parts: list[Any]) -> Any:
    """Two real arrays as one complex array, which lays their entries side by side."""
    return parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]


def _packed(factors: list[Any]) -> tuple[Array, Array, Array]:
    """The columns of unit lower triangles, without their diagonal."""
    matrix = sparse.csc_array(_pair([sparse.csc_array(factor) for factor in factors]))
    keep = matrix.indices != np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))
    starts = matrix.indptr.astype(np.int64) - np.arange(matrix.shape[0] + 1)
    return starts, matrix.indices[keep].astype(np.uint32), matrix.data[keep]


class _Triangles:
    def __init__(self, members: Array, lower: Any, upper: Any, pivots: Array, weights: Any, is_complex: bool) -> None:
        self._entry = entry(TRIANGULAR, WIDTH)
        self._arrays = {
            "members": np.ascontiguousarray(members, dtype=np.int64),
            "inverse_pivots": pivots,
            **dict(zip(("lower_starts", "lower_indices", "lower"), lower, strict=True)),
            **dict(zip(("upper_starts", "upper_indices", "upper"), upper, strict=True)),
            "work": aligned_zeros(members.shape[1], WIDTH),
        }
        self._memory = np.zeros(1, TRIANGLES)
        self._record = record = self._memory[0]
        for name, array in self._arrays.items():
            record[name] = address(array)
        record["copies"], record["n"] = members.shape
        record["is_complex"] = is_complex
        record["first_weight"], record["second_weight"] = weights

    def factor(self, matrix: Any, by_row: tuple[Array, Array, Array]) -> None:
        arrays = {
            "matrix_starts": matrix.indptr.astype(np.int64),
            "matrix_indices": matrix.indices.astype(np.uint32),
            "matrix": matrix.data.astype(complex),
            **dict(zip(("row_starts", "row_indices", "row"), by_row, strict=True)),
            "pivots": np.empty(matrix.shape[0], complex),
        }
        for name, array in arrays.items():
            self._record[name] = address(array)
        self._entry.call(address(self._memory), FACTOR)

    def __call__(self, v: Array) -> Array:
        v, x = np.ascontiguousarray(v, dtype=float), np.empty(self._arrays["members"].size)
        assert v.shape == x.shape
        self._record["source"], self._record["target"] = address(v), address(x)
        for copy in range(0, self._record["copies"], 2):
            self._entry.call(address(self._memory), copy)
        return x


def _equal_blocks(jacobian: Any, mass: Any) -> Array:
    count, labels = connected_components(abs(jacobian) + abs(mass), directed=False)
    if 1 < count <= 64 and np.ptp(np.bincount(labels)) == 0:
        members = np.argsort(labels, kind="stable").reshape(count, -1)
        for matrix in (jacobian, mass):
            first = _block(matrix, members[0])
            if not all(_equal(first, _block(matrix, unknowns)) for unknowns in members[1:]):
                break
        else:
            return members
    return np.arange(len(labels))[None]


def _block(matrix: Any, unknowns: Array) -> Any:
    return matrix if len(unknowns) == matrix.shape[0] else matrix[unknowns][:, unknowns]


def _equal(a: Any, b: Any) -> bool:
    return (a != b).nnz == 0
