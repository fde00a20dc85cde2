"""Jacobians and linear solvers that the engine calls back."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from scipy import sparse

from hbpc_dask.core import sizes
from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.core.factors.lu import Solve
from hbpc_dask.functions import supplied as aids
from hbpc_dask.functions.jacobian import Jacobian
from hbpc_dask.jit.callbacks import Handler, Rows
from hbpc_dask.linalg.in_python.krylov import KrylovFailure
from hbpc_dask.linalg.in_python.newton_matrix import LinearAlgebra, NewtonMatrix, on_reals
from hbpc_dask.linalg.interface import APPLY_INVERSE, FACTOR_SET, JACOBIAN, MAKE_INVERSE, MISLEADS
from hbpc_dask.linalg.pattern import Pattern, pattern_of

STUCK, DIVERGING, MOST_POOR_RATES = 0.8, 1.2, 50
"""A rate between the first two hides errors. Any other poor one only shortens the steps, so its cause is given up only
where an estimated Jacobian is cheap: at once if it diverges, and otherwise after so many times."""
LEAST_MASS = 1e-8
"""Of its largest entry. A mass matrix with less on its diagonal needs pivoting."""

_ALPHA = FACTOR_SET.fields["alpha"][1]  # type: ignore[index]


class CalledMatrices:
    """The engine gets a Jacobian's entries if it can invert the matrix itself, and otherwise a number for it."""

    def __init__(self, jacobian: Jacobian, row_bytes: int, system: Any) -> None:
        self.jacobian, self._system, self._size = jacobian, system, jacobian.problem.y0.nbytes // 8
        self._rows, self._pairs = Rows((self._size,)), Rows((2, self._size), (row_bytes, 8))
        self._shifts = Rows((2,))
        self.pattern: Pattern | None = None
        self.mass: Array | None = None
        """The entries of M − 1. Both matrices are scaled so that M's are about 1."""
        self.entries = np.zeros(1)
        self.present, self.kept_entries = self.entries, np.zeros((0, 1))
        """The engine's copy of the entries, and those of its sets."""
        self.is_stale = False
        """Whether the engine must be set up anew."""
        self._last: Any = None
        self._scale, self._krylov_failures, self._poor_rates = 1.0, 0, 0

    def handlers(self) -> dict[int, Handler]:
        return {JACOBIAN: self._take, MAKE_INVERSE: self._make, APPLY_INVERSE: self._apply, MISLEADS: self._misleads}

    def set_up(self) -> str:
        """Look at the Jacobian, and return its form."""
        jacobian, problem = self.jacobian, self.jacobian.problem
        self.algebra, self.is_stale, self._is_exact = LinearAlgebra(problem, jacobian), False, jacobian.is_exact
        self._matrices: dict[float, NewtonMatrix] = {}
        self._inverses: dict[int, Solve] = {}
        earlier, self.pattern, self.entries = self.pattern, None, np.zeros(1)
        if problem.linear_solver or problem.preconditioner:
            return "operator"
        form, first = jacobian.form()
        if form == "operator" or (form == "dense" and self._size > sizes.MOST_DENSE_IN_PANELS):
            return form
        if problem.mass is not None and problem.mass.diagonal().real.min() <= LEAST_MASS * abs(problem.mass).max():
            return form
        known = [np.ones((self._size,) * 2) if form == "dense" else self._real(first)]
        if earlier and jacobian.supplied and not jacobian.constant and form == "sparse":  # It has outgrown that.
            known += [self._real(self._last), _ones(earlier)]
        self._lay_out(known)
        self.entries = self._entries_of(first) if jacobian.constant else np.zeros(len(self._places[0]))
        return form

    @property
    def is_outdated(self) -> bool:
        return self.is_stale or self._is_exact != self.jacobian.is_exact

    def _lay_out(self, known: list[Any]) -> None:
        mass, rows = self.jacobian.problem.mass, known[0].shape[0]
        if mass is not None:
            mass = sparse.csr_array(on_reals(mass) if self.jacobian.part.f.is_complex else mass)
            self._scale = 1 / abs(mass).max()
            mass = self._scale * mass - sparse.eye_array(self._size)
            mass.resize(rows, rows)
        links = functools.reduce(lambda a, b: a + b, map(_links, known if mass is None else [*known, mass]))
        self.pattern = pattern_of(self._size, links)
        self._places = self.pattern.rows, self.pattern.columns
        self.mass = None if mass is None else _at(mass, *self._places)

    def _real(self, matrix: Any) -> Any:
        return matrix if matrix.shape[0] >= self._size else on_reals(matrix)

    def _entries_of(self, matrix: Any) -> Array:
        assert self.pattern is not None
        matrix = self._real(matrix)
        if not sparse.issparse(matrix):
            entries, every = np.asarray(matrix)[self._places], matrix
        else:
            matrix, pattern = sparse.csr_array(matrix), self.pattern
            is_alike = np.array_equal(matrix.indptr, pattern.starts) and np.array_equal(matrix.indices, pattern.columns)
            matrix.sum_duplicates()
            entries, every = matrix.data if is_alike else _at(matrix, *self._places), matrix.data
        if np.count_nonzero(entries) < np.count_nonzero(every):
            self._outdate()
        return (
            entries.real if self.mass is None else np.where(self._places[0] < self._size, self._scale, 1) * entries.real
        )

    def _take(self, flags: int, y: int, dy: int, value: int, change: int, t: float, *_: float) -> None:
        state = self._rows[y].copy()
        if self.pattern is None:
            matrix = self._matrices[self.entries[0] + 1] = NewtonMatrix(self.algebra, t, state)
            self.entries[0], self._last = self.entries[0] + 1, matrix.jacobian
        else:
            self._last = self.jacobian(t, state)
            self.entries[:] = self._entries_of(self._last)
        if aids.is_spoilt(self.jacobian, self._last, t, state):
            self._do_without("jac", t)

    def _make(self, flags: int, y: int, kept: int, value: int, change: int, t: float, *_: float) -> None:
        """For the set at `kept`. A constant Jacobian has no number."""
        if not self._matrices:
            self._matrices[0] = NewtonMatrix(self.algebra, t, self._rows[y].copy())
        matrix = self._matrices.get(self.present[0]) or next(reversed(self._matrices.values()))
        self._inverses[kept] = _singular
        in_use = set(self.kept_entries[:, 0])
        self._matrices = {number: each for number, each in self._matrices.items() if number in in_use or each is matrix}
        self._inverses[kept] = matrix.new_inverse(*self._shifts[kept + _ALPHA].tolist())

    def _apply(self, flags: int, source: int, kept: int, target: int, *_: float) -> None:
        try:
            self._pairs[target][:] = self._inverses[kept](self._pairs[source].copy())
        except KrylovFailure:
            self._krylov_failures += 1
            if aids.is_preconditioner_hopeless(self.jacobian, self._krylov_failures):
                self._do_without("preconditioner", next(reversed(self._matrices.values())).t)
            raise

    def _misleads(self, flags: int, y: int, dy: int, value: int, change: int, t: float, rate: float, h: float) -> None:
        self._poor_rates += self.jacobian.negligible is not None
        aid, is_small = aids.first_aid(self.jacobian), self._size <= sizes.MOST_DENSE
        is_cheap = is_small or (aid == "jac" and self.pattern is not None)
        if aid and (
            STUCK < rate < DIVERGING or (is_small and rate > STUCK) or (is_cheap and self._poor_rates > MOST_POOR_RATES)
        ):
            self._do_without(aid, t)

    def _do_without(self, aid: str, t: float) -> None:
        if self.algebra.jacobian is self.jacobian:
            matrix = self.jacobian.problem.jac if self.jacobian.constant else self._last
            self.jacobian = aids.without(self.jacobian, aid, t, matrix)
            self._outdate()
        raise StageFailure(f"{aid} does not fit implicit")

    def _outdate(self) -> None:
        self.is_stale, self._system["wants_pause"] = True, 1


def _singular(g: Array) -> Array:
    raise StageFailure("the Newton matrix is singular")


def _links(matrix: Any) -> Any:
    """With the zeros that it stores."""
    links = sparse.csr_array(matrix, copy=True)
    links.sum_duplicates()
    return sparse.csr_array((np.ones(links.nnz), links.indices, links.indptr), links.shape)


def _ones(pattern: Pattern) -> Any:
    return sparse.csr_array((np.ones(len(pattern.columns)), pattern.columns, pattern.starts), (pattern.size,) * 2)


def _at(matrix: Any, rows: Array, columns: Array) -> Array:
    return np.asarray(sparse.csr_array(matrix)[rows, columns]).reshape(-1) if rows.size else np.zeros(0)
