"""Solving a fixed step's stage equation where Newton's iteration fails or wanders. See method/stages/roots.py."""

from __future__ import annotations

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.linalg.growth.spectrum import Growth
from hbpc_dask.linalg.in_python.krylov import KrylovFailure
from hbpc_dask.method.point import I, Y
from hbpc_dask.method.stages import roots
from hbpc_dask.method.stages.protocol import StageEquation
from hbpc_dask.reference.rescue.iteration import SafeguardedNewton

MOST_SHARES, LEAST_SHARE_RATIO = 60, 1.02
"""Each share may cost a large system several factorisations, so this kernel gives up sooner than the engine. Chosen."""


def solve_on_branch(
    newton: SafeguardedNewton, growth: Growth, equation: StageEquation, guess: Array, out: Array, kind: object
) -> None:
    """Solve as `solve_stage` does. A spurious root is kept only if no other is found."""
    try:
        newton.solve_stage(equation, guess, out, kind)
    except StageFailure as failure:
        # After a Krylov failure, each share would take as long to fail.
        if isinstance(failure, KrylovFailure) or not _by_continuation(newton, growth, equation, out):
            raise
    else:
        if _is_spurious(newton, growth, equation, out):
            _by_continuation(newton, growth, equation, out)


def _is_spurious(newton: SafeguardedNewton, growth: Growth, equation: StageEquation, root: Array) -> bool:
    return newton.took_detour and growth.is_damped(equation.t, root, equation.base, equation.alpha)


def _by_continuation(newton: SafeguardedNewton, growth: Growth, equation: StageEquation, out: Array) -> bool:
    """Return whether it has written a root to `out`."""
    t, alpha, beta, base, rest = equation
    reached, share = 0.0, roots.FIRST_SHARE
    root = newton.matrices.starts(t, base)
    for _ in range(MOST_SHARES):
        part, point = StageEquation(t, share * alpha, share**2 * beta, base, share**2 * rest), np.empty_like(out)
        newton.matrices.forget()
        try:
            newton.solve_stage(part, root[[Y, I]], point, "continuation")
            is_solved = not _is_spurious(newton, growth, part, point)
        except StageFailure:
            is_solved = False
        if is_solved and share == 1:
            out[:] = point
            return True
        following = roots.next_share(reached, share, is_solved)
        if is_solved:
            reached, root = share, point
        elif roots.is_stuck(reached, following, LEAST_SHARE_RATIO):
            break
        share = following
    return False
