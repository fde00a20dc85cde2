"""Solving a fixed step's stage equation where Newton's iteration fails or wanders. See kernels/branch/roots.py."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.linalg.in_python.krylov import KrylovFailure
from hbpc_dask.method.point import I, Y
from hbpc_dask.method.stages import roots
from hbpc_dask.method.stages.protocol import StageEquation
from hbpc_dask.reference.newton import Solver
from hbpc_dask.reference.stage import solve_stage

MOST_TRIES, LEAST_RATIO = 60, 1.02
"""Each try may cost a large system several factorisations, so this kernel gives up sooner than the engine. Chosen."""

IsDamped = Callable[[float, Array, Array, float], bool]
"""`Growth.is_damped`."""


def solve_on_branch(
    solver: Solver, is_damped: IsDamped, equation: StageEquation, guess: Array, out: Array, kind: object
) -> None:
    """Like `solve_stage`. A root that took detours and damps a growing mode is kept only if no other is found."""

    def is_spurious(equation: StageEquation, point: Array) -> bool:
        return solver.took_detour and is_damped(equation.t, point, equation.base, equation.alpha)

    try:
        solve_stage(solver, equation, guess, out, kind)
    except KrylovFailure:  # Each try would take as long to fail.
        raise
    except StageFailure:
        if not _by_continuation(solver, is_spurious, equation, out):
            raise
    else:
        if is_spurious(equation, out):
            _by_continuation(solver, is_spurious, equation, out)


def _by_continuation(
    solver: Solver, is_spurious: Callable[[StageEquation, Array], bool], equation: StageEquation, out: Array
) -> bool:
    """Returns whether it has written a root to `out`."""
    t, alpha, beta, base, rest = equation
    reached, share, root, point = 0.0, roots.FIRST_SHARE, solver.terms(t, base), np.empty_like(out)
    for _ in range(MOST_TRIES):
        part = StageEquation(t, share * alpha, share**2 * beta, base, share**2 * rest)
        solver.matrices.forget()
        try:
            solve_stage(solver, part, root[[Y, I]], point, "continuation")
            is_solved = not is_spurious(part, point)
        except StageFailure:
            is_solved = False
        if is_solved and share == 1:
            out[:] = point
            return True
        following = roots.next_share(reached, share, is_solved)
        if is_solved:
            reached, root = share, point.copy()
        elif roots.is_stuck(reached, following, LEAST_RATIO):
            break
        share = following
    return False
