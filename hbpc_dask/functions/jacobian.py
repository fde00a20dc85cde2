"""The Jacobian of the implicit part: the user's, or estimated as a dense matrix, a sparse one or an operator."""

from __future__ import annotations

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


class Jacobian:
    """Evaluates J. A supplied one acts on the user's states, an estimated one on their real views."""

    def __init__(self, problem: Problem, part: Part, negligible: Array | None) -> None:
        self.problem, self.part, self.negligible = problem, part, negligible
        self.supplied = problem.jac is not None
        self.constant = self.supplied and not is_function(problem.jac)
        self.pattern = None
        size = problem.y0.nbytes // 8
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
            rows, columns = self.pattern.coords
            return sparse.csr_array((self._estimate(t, y, value, rows, columns), (rows, columns)), self.pattern.shape)
        if self.is_dense:
            columns, rows = np.divmod(np.arange(y.size**2), y.size)
            return self._estimate(t, y, value, rows, columns).reshape(y.size, -1).T
        y, size = y.copy(), np.linalg.norm(typical_size(y))

        def matvec(v: Array) -> Array:
            length = np.linalg.norm(v) / size
            if not length:
                return np.zeros_like(y)
            return self.part.jacobian_product(t, y, value, v.reshape(-1) / length) * length

        return LinearOperator((y.size, y.size), matvec, dtype=float)

    def _estimate(self, t: float, y: Array, value: Array | None, rows: Array, columns: Array) -> Array:
        """The entries at these places.

        A difference moves each component by a share of its size or of `atol`. For a small component the function's
        noise may drown that. So its column is taken again with the increment of the largest, and the second result
        stands if the two agree within the noise, as they do where the function is linear.
        """
        size = np.maximum(np.abs(y), 1e-6 * np.abs(y).max() * (y == 0) if self.negligible is None else self.negligible)
        largest = max(np.abs(y).max(), 0.0 if value is None else abs(self.part.h) * np.abs(value).max()) or 1.0
        size, precision = np.maximum(size, EPS * largest), self.part.precision
        entries = self._columns(t, y, value, size, np.ones(y.size, bool))
        if value is None or not (small := size < precision**0.25 * largest).any():
            return entries
        coarse = self._columns(t, y, value, np.full(y.size, largest), small)
        terms = np.abs(value) + np.bincount(rows, np.abs(entries * y[columns]), y.size)
        agree = np.abs(coarse - entries) * size[columns] <= 8 * precision**0.5 * terms[rows]
        linear = small & (np.bincount(columns, ~agree, y.size) == 0)
        return np.where(linear[columns], coarse, entries)

    def _columns(self, t: float, y: Array, value: Array | None, size: Array, wanted: Array) -> Array:
        # Powers of two divide out exactly, so that what is symmetric stays so, and is solved faster.
        scale = np.ldexp(0.5, np.frexp(size)[1])
        if self.pattern is None:
            dense = np.zeros((y.size, y.size))
            for j in np.flatnonzero(wanted).tolist():
                dense[j, j] = scale[j]
                dense[j] = self.part.jacobian_product(t, y, value, dense[j])
            return (dense / scale[:, None]).reshape(-1)
        rows, columns = self.pattern.coords
        entries = np.zeros(len(rows))
        for colour, group in enumerate(self.groups):
            if (moved := wanted & (self.colours == colour)).any():
                entries[group] = self.part.jacobian_product(t, y, value, scale * moved)[rows[group]]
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
