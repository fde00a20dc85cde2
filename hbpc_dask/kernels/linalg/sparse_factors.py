"""The inverse of the Newton matrix for a large, real, sparse Jacobian, in one pass over the factors.

SuperLU is several times slower than a solver that knows four things:

- The pattern stays when ρ changes, and the diagonal is heavy enough to do without pivoting.
- The solves for the two ρ are independent, so they share a pass.
- The factors of a symmetric matrix are each other's transpose, so half the memory is read.
- Species that diffuse alike make equal diagonal blocks, which share their factors.
"""

from __future__ import annotations

import logging
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import CannotCompile
from hbpc_dask.kernels.compiled.workspace import FACTOR, PANEL, TRIANGLES, address, aligned_zeros
from hbpc_dask.kernels.linalg.factorize import Solve
from hbpc_dask.kernels.linalg.sparse_pattern import Pattern
from hbpc_dask.tracing.entry import FAILURES, entry

TRIANGULAR = "hbpc_dask.kernels.compiled.triangular"
WIDTH = 4

MAX_MULTIPLIER = 100


def can_compile() -> bool:
    is_news = TRIANGULAR not in FAILURES
    try:
        return bool(entry(TRIANGULAR, WIDTH))
    except CannotCompile as failure:
        if is_news:
            logging.getLogger("hbpc_dask").warning("Sparse matrices go to SuperLU, which is slower: %s", failure)
        return False


class Pencil:
    """M − ρJ for any ρ, cut down to one of its equal diagonal blocks."""

    def __init__(self, jacobian: Any, mass: Any, earlier: Pattern | None = None) -> None:
        """An `earlier` pattern is used again, if it fits."""
        jacobian, self._mass = sparse.csr_array(jacobian), mass
        mass = sparse.eye_array(jacobian.shape[0], format="csr") if mass is None else sparse.csr_array(mass)
        members = _equal_blocks(jacobian, mass)
        matrices = [_block(matrix, members[0]) for matrix in (mass, jacobian)]
        links = abs(matrices[0]) + abs(matrices[1]) + sparse.eye_array(members.shape[1])
        links = sparse.csc_array((links + links.T) != 0, dtype=float)
        self.pattern: Pattern = earlier if earlier and earlier.covers(links) else Pattern(links)
        self._members = np.ascontiguousarray(members[:, self.pattern.order], dtype=np.int64)
        """A row of unknowns for each block."""
        sides = [matrices] if all(_equal(m, m.T) for m in matrices) else [matrices, [m.T for m in matrices]]
        self._sides = [[self.pattern.triangle(matrix) for matrix in side] for side in sides]

    def inverse(self, rho: complex, other: complex) -> Solve | None:
        """`NewtonMatrix.inverse`, unless the factors need pivoting."""
        if isinstance(rho, complex):
            weights = [1, 0], [rho.real, rho.imag], [1, 0], [rho.real / rho.imag, 1 / rho.imag]
            sides = [mass - rho * jacobian for mass, jacobian in self._sides]
        elif abs(rho - other) < 0.01 * abs(rho):
            return None
        else:  # Two real arrays as one complex array, which lays their entries side by side.
            gap = rho - other
            weights = [1, 1], [rho, other], [rho / gap, 1 / gap], [-other / gap, -1 / gap]
            sides = [mass - rho * jacobian + 1j * (mass - other * jacobian) for mass, jacobian in self._sides]
        triangles = _Triangles(self._members, self.pattern, sides, weights, isinstance(rho, complex))
        triangles.mass = self._mass
        return triangles if triangles.is_stable else None


class _Triangles:
    mass: Any = None

    def __init__(self, members: Array, pattern: Pattern, sides: list[Array], weights: Any, is_complex: bool) -> None:
        """Factorise. `sides` are the matrix's lower triangle and, if it differs, that of its transpose."""
        self._entry, n = entry(TRIANGULAR, WIDTH), members.shape[1]
        factors = [np.empty(len(pattern.arrays["rows"]), complex) for _ in sides]
        self._arrays = pattern.arrays | {
            "members": members,
            "lower": factors[0],
            "upper": factors[-1],
            "inverse_pivots": np.empty(n, complex),
            "weights": np.array(weights, dtype=float),
            "work": aligned_zeros(n + PANEL, WIDTH),
        }
        passing = {"matrix_lower": sides[0], "matrix_upper": sides[-1], "pivots": np.empty(n, complex)}
        passing["other_work"] = aligned_zeros(n + PANEL, WIDTH)
        self._memory = np.zeros(1, TRIANGLES)
        self._struct, self._address = self._memory[0], address(self._memory)
        for name, array in (self._arrays | passing).items():
            self._struct[name] = address(array)
        self._struct["copies"], self._struct["n"] = members.shape
        self._struct["is_complex"] = is_complex
        self._entry.call(self._address, FACTOR)
        self.nbytes = sum(array.nbytes for array in (*factors, self._arrays["work"], self._arrays["inverse_pivots"]))
        multipliers = factors[0].view(float)
        bounded = multipliers.max(initial=0) < MAX_MULTIPLIER and multipliers.min(initial=0) > -MAX_MULTIPLIER
        self.is_stable = bool(bounded and np.isfinite(self._arrays["inverse_pivots"]).all())

    def __call__(self, v: Array) -> Array:
        members = self._arrays["members"]
        v = np.ascontiguousarray(v if self.mass is None else [self.mass @ row for row in v], dtype=float)
        x = np.empty((2, members.size))
        assert v.shape == x.shape
        self._struct["source"], self._struct["target"] = address(v), address(x)
        for copy in range(0, len(members), 2):
            self._entry.call(self._address, copy)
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
