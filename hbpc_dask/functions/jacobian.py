"""The Jacobian of the implicit part: the user's, or estimated as a dense matrix, a sparse one or an operator."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from hbpc_dask.core import sizes
from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Problem, is_function, square_matrix
from hbpc_dask.functions.derivatives import Part
from hbpc_dask.functions.differences import typical_size
from hbpc_dask.functions.traced import TracedPart
from hbpc_dask.method.stages.protocol import EPS, as_real

MOST_NOISY_RATE = 0.01
"""An adaptive step's iteration may be slowed by this rate through the noise in a column. Chosen."""
MOST_MOVED = 1 << 16
"""The states of several colours are made at once, up to so many numbers, which stay in the cache. Chosen."""


class Jacobian:
    """Evaluates J. A supplied one acts on the user's states, an estimated one on their real views."""

    def __init__(self, problem: Problem, part: Part, negligible: Array | None) -> None:
        self.problem, self.part, self.negligible = problem, part, negligible
        self.supplied = problem.jac is not None
        self.constant = self.supplied and not is_function(problem.jac)
        self.pattern = None
        self._size = size = problem.y0.nbytes // 8
        self.is_dense = size <= sizes.MOST_DENSE and not problem.preconditioner
        self.calls = size if self.is_dense and not self.supplied and not problem.linear_solver else 1
        """About how many calls of the function it takes."""
        self._traced = None
        code = part.code.code if isinstance(part, TracedPart) and not self.supplied else None
        has_auxiliary = code and code.jacobian and len(code.jacobian.starts) > size + 1
        if code and code.jacobian and not (has_auxiliary and problem.preconditioner):
            self._traced, self.constant, self.calls = part.jacobian, code.is_linear, 2  # type: ignore[attr-defined]
        elif not self.supplied and problem.jac_sparsity is not None:
            pattern = sparse.csr_array(problem.jac_sparsity != 0)
            self.pattern = sparse.coo_array(sparse.kron(pattern, np.ones((2, 2))) if part.f.is_complex else pattern)
            self.colours = colour_columns(self.pattern)
            by_entry = self.colours[self.pattern.coords[1]]
            self.groups = np.split(np.argsort(by_entry, kind="stable"), np.cumsum(np.bincount(by_entry))[:-1])
            """For each colour, the entries in its columns."""
            self.calls = len(self.groups)

    @property
    def is_exact(self) -> bool:
        """Whether it is constant, and known to be the function's own."""
        return self.constant and (not self.supplied or self.part.is_affine)

    def form(self) -> tuple[str, Any]:
        """Whether it is "dense", "sparse" or an "operator"; and its value at the start, if that had to be taken."""
        if self.supplied or self._traced:
            first = self(self.problem.t_span[0], as_real(self.problem.y0))
            return "operator" if hasattr(first, "matvec") else "sparse" if sparse.issparse(first) else "dense", first
        if self.pattern is not None:
            return "sparse", self.pattern
        return "dense" if self.is_dense else "operator", None

    def __call__(self, t: float, y: Array) -> Any:
        problem = self.problem
        if self._traced:
            return self._traced(t, y)
        if self.constant:
            return problem.jac
        if self.supplied:
            value = problem.jac(t, y.copy().view(problem.y0.dtype), *problem.args)
            matrix = square_matrix("jac", value, problem.y0, operator=True)
            return matrix.copy() if sparse.issparse(matrix) else matrix
        value = None if self.part.derivative_method == "complex step" else self.part.f(t, y)
        if self.pattern is not None:
            return sparse.csr_array((self._estimate(t, y, value), self._places), self.pattern.shape)
        if self.is_dense:
            return self._estimate(t, y, value).reshape(y.size, -1).T
        y, size = y.copy(), np.linalg.norm(typical_size(y))

        def matvec(v: Array) -> Array:
            length = np.linalg.norm(v) / size
            if not length:
                return np.zeros_like(y)
            return self.part.jacobian_product(t, y, value, v.reshape(-1) / length) * length

        return LinearOperator((y.size, y.size), matvec, dtype=float)

    def _estimate(self, t: float, y: Array, value: Array | None) -> Array:
        """The entries at the `_places`.

        A difference moves each component by a share of its size or of `atol`. For a small component the function's
        noise may drown that. So its column is taken again with the increment of the largest, and the second result
        stands if the two agree within the noise, as they do where the function is linear. Adaptive steps spare
        those calls where the noise is too small to slow Newton's iteration.
        """
        magnitude, h, precision = np.abs(y), abs(self.part.h), self.part.precision
        largest = magnitude.max()
        size = np.maximum(magnitude, 1e-6 * largest * (y == 0) if self.negligible is None else self.negligible)
        largest = max(largest, 0.0 if value is None else h * np.abs(value).max()) or 1.0
        size = np.maximum(size, EPS * largest)
        entries = self._columns(t, y, value, size)
        if value is None or not (small := size < precision**0.25 * largest).any():
            return entries
        rows, columns = self._places
        terms = np.abs(value) + np.bincount(rows, np.abs(entries * y[columns]), y.size)
        if self.negligible is not None:
            later = size + h * np.abs(value)
            noise = precision**0.5 * h * (terms / later).max() * later / size
            small &= (y == 0) | ~(noise <= MOST_NOISY_RATE)
            if not small.any():
                return entries
        coarse = self._columns(t, y, value, np.full(y.size, largest), small)
        agree = np.abs(coarse - entries) * size[columns] <= 8 * precision**0.5 * terms[rows]
        linear = small & (np.bincount(columns, ~agree, y.size) == 0)
        return np.where(linear[columns], coarse, entries)

    @functools.cached_property
    def _places(self) -> tuple[Array, Array]:
        """Each entry's row and column."""
        if self.pattern is not None:
            return self.pattern.coords
        columns, rows = np.divmod(np.arange(self._size**2), self._size)
        return rows, columns

    def _columns(self, t: float, y: Array, value: Array | None, size: Array, wanted: Array | None = None) -> Array:
        """The entries, from moving the `wanted` components by a share of their `size`. By default all are."""
        # Powers of two divide out exactly, so that what is symmetric stays so, and is solved faster.
        scale = np.ldexp(0.5, np.frexp(size)[1])
        moves = scale if wanted is None else scale * wanted
        if self.pattern is None:
            dense, chosen = np.diag(moves), slice(None) if wanted is None else wanted
            dense[chosen] = self.part.jacobian_products(t, y, value, dense[chosen])
            return (dense / scale[:, None]).reshape(-1)
        rows, columns = self._places
        entries, count = np.zeros(len(rows)), max(MOST_MOVED // y.size, 1)
        used = np.flatnonzero(np.bincount(self.colours, moves))
        for colours in (used[first : first + count] for first in range(0, len(used), count)):
            products = self.part.jacobian_products(t, y, value, moves * (self.colours == colours[:, None]))
            for colour, product in zip(colours.tolist(), products, strict=True):
                entries[self.groups[colour]] = product[rows[self.groups[colour]]]
        return entries / scale[columns]


def colour_columns(pattern: Any) -> Array:
    """Greedily group columns that share no row, so that one evaluation serves a whole group."""
    columns = sparse.csc_array(pattern)
    starts, rows = columns.indptr.tolist(), columns.indices.tolist()
    taken_in_row = [0] * pattern.shape[0]  # sets of colours, as bits
    colours = np.empty(pattern.shape[1], dtype=int)
    for column in range(len(colours)):
        members = rows[starts[column] : starts[column + 1]]
        taken = 0
        for row in members:
            taken |= taken_in_row[row]
        first_free = ~taken & (taken + 1)
        for row in members:
            taken_in_row[row] |= first_free
        colours[column] = first_free.bit_length() - 1
    return colours
