"""The Jacobian of the implicit part: the user's, or estimated as a dense matrix, a sparse one or an operator."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from hbpc_dask._checks import Array
from hbpc_dask._problem import Problem, is_function, square_matrix
from hbpc_dask.kernels.derivatives import Part

DENSE_LIMIT = 1000
"""Past this many real unknowns, a Jacobian about which nothing is known is never stored."""


class Jacobian:
    """Evaluates J. A supplied one acts on the user's states, an estimated one on their real views."""

    def __init__(self, problem: Problem, part: Part) -> None:
        self.problem, self.part = problem, part
        self.supplied = problem.jac is not None
        self.constant = self.supplied and not is_function(problem.jac)
        self.pattern = None
        if not self.supplied and problem.jac_sparsity is not None:
            pattern = sparse.csr_array(problem.jac_sparsity != 0)
            self.pattern = sparse.coo_array(sparse.kron(pattern, np.ones((2, 2))) if part.f.is_complex else pattern)
            self.colours = colour_columns(self.pattern)
            by_entry = self.colours[self.pattern.coords[1]]
            self.groups = np.split(np.argsort(by_entry, kind="stable"), np.cumsum(np.bincount(by_entry))[:-1])
            """For each colour, the entries in its columns."""

    def __call__(self, t: float, y: Array) -> Any:
        problem = self.problem
        if self.constant:
            return problem.jac
        if self.supplied:
            value = problem.jac(t, y.copy().view(problem.y0.dtype), *problem.args)
            matrix = square_matrix("jac", value, problem.y0, operator=True)
            return matrix.copy() if sparse.issparse(matrix) else matrix
        value = None if self.part.way == "complex step" else self.part.f(t, y)
        # Powers of two divide out exactly, so that what is symmetric stays so, and is solved faster.
        scale = np.ldexp(0.5, np.frexp(typical_size(y))[1])

        def times(v: Array) -> Array:
            return self.part.jacobian_product(t, y, value, v)

        if self.pattern is not None:
            rows, columns = self.pattern.coords
            entries = np.empty(len(rows))
            for colour, group in enumerate(self.groups):
                entries[group] = times(scale * (self.colours == colour))[rows[group]]
            return sparse.csr_array((entries / scale[columns], (rows, columns)), shape=self.pattern.shape)
        if y.size <= DENSE_LIMIT and not problem.preconditioner:
            return np.array([times(column) for column in np.diag(scale)]).T / scale
        y, size = y.copy(), np.linalg.norm(scale)

        def matvec(v: Array) -> Array:
            length = np.linalg.norm(v) / size
            return times(v.reshape(-1) / length) * length if length else np.zeros_like(y)

        return LinearOperator((y.size, y.size), matvec, dtype=float)


def typical_size(y: Array) -> Array:
    """A positive size for each component, from which differences take their shift."""
    magnitude = np.abs(y)
    return np.maximum(magnitude, (1e-3 if y.size > 32 else 1e-6) * magnitude.max() or 1.0)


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
