"""A Jacobian that the engine gets from Python, and giving up what the user supplied for it once that proves wrong."""

from __future__ import annotations

import functools
from collections.abc import Callable, Container
from typing import Any

import numpy as np
from scipy import sparse

from hbpc_dask.core import sizes
from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.core.problem import mass_of
from hbpc_dask.functions import supplied
from hbpc_dask.functions.compiled.state import PACK, Calls, Routine
from hbpc_dask.functions.jacobian import Jacobian
from hbpc_dask.functions.mass.matrix import on_reals
from hbpc_dask.jit.callbacks import Failures, Views, callback
from hbpc_dask.linalg.in_python.newton_matrix import LinearAlgebra, NewtonMatrix
from hbpc_dask.linalg.interface import Matrix
from hbpc_dask.linalg.pattern import Pattern, entries_at, links_of, pattern_of, with_mass
from hbpc_dask.method.newton_tuning import DIVERGING_RATE, HIDING_RATE, MOST_POOR_RATES
from hbpc_dask.method.point import ROWS, Y


class CalledJacobian:
    """The engine gets the entries if it can invert the matrix itself, and otherwise a number for them."""

    def __init__(self, jacobian: Jacobian, n: int, failures: Failures, pause: Callable[[], None]) -> None:
        """Rows have n packs. After `pause` is called, the engine returns soon."""
        self.jacobian, self.failures, self._pause = jacobian, failures, pause
        self._size = jacobian.problem.y0.nbytes // 8
        self._rows, self._points = Views((self._size,)), Views((ROWS, self._size), (8 * PACK * n, 8))
        self.pattern: Pattern | None = None
        self._last: Any = None
        self._krylov_failures = self._poor_rates = 0

    def routine(self) -> Routine:
        return Routine(callback=callback(Calls, self._take, self.failures))

    def complaint(self) -> Any:
        """The code for `Algebra.misleads`."""
        return callback(Matrix, self._misleads, self.failures)

    def set_up(self) -> bool:
        """Look at the Jacobian, and return whether it is only an operator."""
        jacobian, problem = self.jacobian, self.jacobian.problem
        self.algebra, self._is_stale, self._is_exact = LinearAlgebra(problem, jacobian), False, jacobian.is_exact
        self._matrices: dict[float, NewtonMatrix] = {}
        earlier, self.pattern, self.entries = self.pattern, None, np.zeros(1)
        if problem.linear_solver or problem.preconditioner:
            return True
        form, first = jacobian.form()
        if form == "operator" or (form == "dense" and self._size > sizes.MOST_DENSE_IN_PANELS):
            return form == "operator"
        if (mass := mass_of(problem)) and mass.needs_pivots:
            return False
        known = [np.ones((self._size,) * 2) if form == "dense" else self._real(first)]
        if earlier and jacobian.supplied and not jacobian.constant and form == "sparse":  # It has outgrown that.
            known += [self._real(self._last), earlier.numbered]
        self._lay_out(known)
        self.entries = self._entries_of(first) if jacobian.constant else np.zeros(len(self._places[0]))
        return False

    @property
    def is_outdated(self) -> bool:
        """Whether the engine's linear algebra must be set up anew."""
        return self._is_stale or self._is_exact != self.jacobian.is_exact

    def _lay_out(self, known: list[Any]) -> None:
        pattern = pattern_of(self._size, functools.reduce(lambda a, b: a + b, map(links_of, known)))
        mass = mass_of(self.jacobian.problem)
        self.pattern = pattern.remembered(with_mass, mass)[0] if mass else pattern
        self._places = self.pattern.rows, self.pattern.columns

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
            entries, every = matrix.data if is_alike else entries_at(matrix, *self._places), matrix.data
        if np.count_nonzero(entries) < np.count_nonzero(every):
            self._outdate()
        return entries.real

    def _take(self, calls: Calls) -> None:
        t, state = calls.t, self._rows[calls.y].copy()
        if self.pattern is None:
            matrix = self._matrices[self.entries[0] + 1] = NewtonMatrix(self.algebra, t, state)
            self.entries[0] += 1
            self._last = matrix.jacobian
        else:
            self._last = self.jacobian(t, state)
            self.entries[:] = self._entries_of(self._last)
        if supplied.is_spoilt(self.jacobian, self._last, t, state):
            self._do_without("jac", t)

    def newton_matrix(self, number: float, in_use: Container[float], matrix: Matrix, t: float) -> NewtonMatrix:
        """That of this number. Those that are not `in_use` are dropped. A constant one is taken on first need."""
        if not self._matrices:
            self._matrices[0] = NewtonMatrix(self.algebra, t, self._points[matrix.point][Y].copy())  # type: ignore[index]
        found = self._matrices.get(number) or next(reversed(self._matrices.values()))
        self._matrices = {key: each for key, each in self._matrices.items() if key in in_use or each is found}
        return found

    def note_krylov_failure(self) -> None:
        self._krylov_failures += 1
        if supplied.is_preconditioner_hopeless(self.jacobian, self._krylov_failures):
            self._do_without("preconditioner", next(reversed(self._matrices.values())).t)

    def _misleads(self, matrix: Matrix) -> None:
        """A poor rate that hides no error only shortens the steps. Its cause goes only where estimating is cheap."""
        self._poor_rates += self.jacobian.negligible is not None
        rate, suspect = matrix.expected_rate, supplied.first_suspect(self.jacobian)
        is_small = self._size <= sizes.MOST_DENSE
        is_cheap = is_small or (suspect == "jac" and self.pattern is not None)
        is_wrong = rate > HIDING_RATE and (is_small or rate < DIVERGING_RATE)
        if suspect and (is_wrong or (is_cheap and self._poor_rates > MOST_POOR_RATES)):
            self._do_without(suspect, self._rows[matrix.stage][0])  # type: ignore[index]

    def _do_without(self, name: str, t: float) -> None:
        if self.algebra.jacobian is self.jacobian:
            matrix = self.jacobian.problem.jac if self.jacobian.constant else self._last
            self.jacobian = supplied.without(self.jacobian, name, t, matrix)
            self._outdate()
        raise StageFailure(f"{name} does not fit implicit")

    def _outdate(self) -> None:
        self._is_stale = True
        self._pause()
