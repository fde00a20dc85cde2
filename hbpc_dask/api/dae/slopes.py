"""The Jacobian of a DAE, and the part of it that says whether the constraints determine the algebraic unknowns."""

from __future__ import annotations

import contextlib
import copy
import functools
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Problem, altered, mass_of
from hbpc_dask.functions.differences import scattered
from hbpc_dask.functions.jacobian import Jacobian
from hbpc_dask.functions.mass.matrix import Mass, on_reals
from hbpc_dask.functions.terms import Terms
from hbpc_dask.linalg.pattern import Pattern, entries_at, links_of, traced_pattern
from hbpc_dask.method.stages.protocol import as_real
from hbpc_dask.tracing.looped import Looped
from hbpc_dask.tracing.program import Trace

CANCELS, NUDGE = 1e-12, 1e-9
"""A sum below the first share of its terms is zero. Those are measured by a change of the second share. Chosen."""
MOST_FILLED = 10_000_000
"""What reaches the constraints through sums over many unknowns is left out if it would take more entries."""
SAMPLES = ((0.0, 0.01), (0.382, 0.1), (0.7, 0.5), (1.0, 0.03))
"""The pattern is looked for at these shares of the span, at states that are off the start by these shares."""


class Slopes:
    def __init__(self, problem: Problem, traced: Trace | None) -> None:
        self.problem, self.traced = problem, traced
        self.mass: Mass = mass_of(problem)
        self._looped = None if traced is None else Looped(traced)

    @property
    def is_by_pattern(self) -> bool:
        """Whether the matrices store every entry that can be other than zero."""
        return bool(self._looped and self._looped.code.jacobian)

    @functools.cached_property
    def terms(self) -> Terms:
        terms = Terms(self.problem, (), self.traced)
        terms.expect_steps(1e-3 * (self.problem.t_span[1] - self.problem.t_span[0] or 1.0))
        terms.verify(self.problem.t_span[0], as_real(self.problem.y0))
        return terms

    @functools.cached_property
    def _estimate(self) -> Jacobian:
        assert self.terms.implicit is not None
        jac = None if self.traced or hasattr(self.problem.jac, "matvec") else self.problem.jac
        return Jacobian(
            altered(self.problem, jac=jac, linear_solver=None, preconditioner=None), self.terms.implicit, None
        )

    def jacobian(self, t: float, y: Array) -> Any:
        """It is real and sparse, and may have auxiliary rows. None if it is too large to be had."""
        if self._looped and self.is_by_pattern:
            matrix = self._looped.jacobian(t, y)
        elif hasattr(matrix := self._estimate(t, y), "matvec"):
            return None
        matrix = sparse.csr_array(matrix if matrix.shape[0] >= y.size else on_reals(matrix))
        matrix.data[~np.isfinite(matrix.data)] = 0
        return matrix

    def block(self, t: float, y: Array) -> Any:
        """The constraints by the algebraic unknowns. It stores a zero where an entry has the value 0 by chance."""
        code = self._looped.code if self._looped and self.is_by_pattern else None
        if self._looped and code and (plain := traced_pattern(code).remembered(_plain_block, self.mass)):
            block, entries = copy.copy(plain[0]), self._looped.jacobian_entries(t, y)[plain[1]]
            block.data = np.where(np.isfinite(entries), entries, 0.0)
            return block
        if (jacobian := self.jacobian(t, y)) is None:
            return None
        rows = jacobian[self.mass.real_constraints]
        null = _with_auxiliary(jacobian, rows, self.mass.real_null)
        links = sparse.csr_array(links_of(rows) @ links_of(null))
        places = links.nonzero()
        entries, terms = entries_at(rows @ null, *places), entries_at(abs(rows) @ abs(null), *places)
        return sparse.csr_array((np.where(np.abs(entries) > CANCELS * terms, entries, 0.0), places), links.shape)

    def clean_block(self, t: float, y: Array) -> Any:
        """The same, with zeros for the entries that are only the rounding of terms that cancel within the program.

        The size of those terms shows when the state and the program's numbers are moved a little.
        """
        if (block := self.block(t, y)) is None or self.traced is None or not block.nnz:
            return block
        numbers = self.traced.numbers
        moved = np.where(numbers % 1, numbers * (1 + NUDGE * scattered(numbers.size)), numbers)  # Some are indices.
        other = Slopes(self.problem, self.traced._replace(numbers=moved)).block(t, y * (1 + NUDGE * scattered(y.size)))
        terms = np.abs(entries_at(other, *links_of(block).nonzero()) - block.data) / NUDGE
        block.data = np.where(np.abs(block.data) > CANCELS * terms, block.data, 0.0)
        return block

    def samples(self) -> list[tuple[float, Array]]:
        """Times and states in general position, the first near the start, at which the functions have values."""
        (first, last), y0, found = self.problem.t_span, as_real(self.problem.y0), []
        sizes = np.abs(y0) + (1e-3 * np.abs(y0).max() or 1.0)
        for k, (share, distance) in enumerate(SAMPLES):
            t, shift = first + share * (last - first), distance * sizes * np.roll(scattered(y0.size + 1), k)[1:]
            for y in (y0 + shift, y0 + np.copysign(shift, y0), y0):
                with contextlib.suppress(Exception):
                    if np.isfinite(self.values(t, y)).all():
                        found.append((t, y))
                        break
        return found or [(first, y0)]

    def values(self, t: float, y: Array) -> Array:
        """Those of the constraints."""
        if self._looped:
            return self._looped.value("implicit", t, y)[self.mass.real_constraints]
        assert self.terms.implicit is not None
        return self.terms.implicit.f.tentatively(t, y)[self.mass.real_constraints]


def _plain_block(pattern: Pattern, mass: Mass) -> tuple[Any, Array] | None:
    """The block's pattern and the numbers of its entries, if those are simply some of the Jacobian's."""
    rows = pattern.numbered[mass.real_constraints]
    if mass.is_mixed or rows.indices.max(initial=0) >= pattern.size:
        return None
    block = rows[:, mass.real_constraints]
    block.sort_indices()
    return block, block.data.astype(int) - 1


def _with_auxiliary(jacobian: Any, rows: Any, null: Any) -> Any:
    """The `null` vectors, with the changes of the auxiliary unknowns that these `rows` read."""
    size, count = null.shape[0], jacobian.shape[0] - null.shape[0]
    changes = sparse.csr_array((count, null.shape[1]))
    if rows.indices.max(initial=0) >= size and max(count, rows.shape[0]) * null.shape[1] <= MOST_FILLED:
        solve = splu(sparse.csc_array(sparse.eye_array(count) - jacobian[size:, size:])).solve
        changes = sparse.csr_array(solve((jacobian[size:, :size] @ null).toarray()))
    return sparse.csr_array(sparse.vstack([null, changes]))
