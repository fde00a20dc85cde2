"""The solver for a Newton matrix that only Python can invert: by LAPACK, by SciPy, or by the user's own means."""

from __future__ import annotations

import functools
import math

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.core.factors.lu import SINGULAR, Solve
from hbpc_dask.functions.compiled.state import PACK
from hbpc_dask.jit.callbacks import Views, callback
from hbpc_dask.linalg.in_python.jacobians import CalledJacobian
from hbpc_dask.linalg.in_python.krylov import KrylovFailure
from hbpc_dask.linalg.interface import SETUP, Inverse, LinearSolver, Matrix
from hbpc_dask.linalg.solver import LinearSystem, Solver
from hbpc_dask.method.newton_tuning import FACTORING_COST


class InPython(Solver):
    inverse_bytes = math.inf

    @classmethod
    def offer(cls, system: LinearSystem, best: Solver | None) -> Solver | None:
        return cls(system, system.called) if system.called and system.pattern is None else None

    def __init__(self, system: LinearSystem, called: CalledJacobian) -> None:
        super().__init__(system)
        self.name, self._called = called.algebra.name(), called
        self.renewal_cost = FACTORING_COST * math.sqrt(system.size)

    def allocate(self, count: int, entries: Array) -> None:
        pairs = Views((2, self.system.size), (8 * PACK * self.system.n, 8))
        self._serve = functools.partial(_serve, self._called, entries, pairs, [(math.nan, _singular)] * count)

    def load(self, is_single: bool) -> None:
        self.struct.set(entry=callback(LinearSolver, self._serve, self._called.failures))


def _serve(
    called: CalledJacobian, entries: Array, pairs: Views, kept: list[tuple[float, Solve]], solver: LinearSolver
) -> None:
    """For each inverse, the number of its Jacobian is `kept` with its solve."""
    matrix = Matrix.from_address(solver.matrix)  # type: ignore[arg-type]
    inverse = Inverse.from_address(matrix.inverse)  # type: ignore[arg-type]
    if solver.task == SETUP:
        kept[inverse.number] = entries[0], _singular  # The old factors go first, to make room.
        newton_matrix = called.newton_matrix(entries[0], {number for number, _ in kept}, matrix, inverse.t)
        kept[inverse.number] = entries[0], newton_matrix.new_inverse(inverse.alpha, inverse.beta)
        return
    try:
        pairs[solver.target][:] = kept[inverse.number][1](pairs[solver.source].copy())
    except KrylovFailure:
        called.note_krylov_failure()
        raise


def _singular(g: Array) -> Array:
    raise StageFailure(SINGULAR)
