"""Solving with a small system's Newton matrix: by the problem's unrolled LU, or by a pivoted one.

The factors are made anew for nearly every solve, so this solver is bound when the engine is compiled.
"""

from __future__ import annotations

from hbpc_dask.functions.compiled.state import Pair, Point
from hbpc_dask.functions.compiled.unrolled import run
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.packs import EVERY_SLOT, slot_of, spread, where
from hbpc_dask.jit.structs import Pack
from hbpc_dask.linalg.shifts import reach
from hbpc_dask.linalg.small.state import SmallMatrix


@inline
def factor(matrix: SmallMatrix, point: Point, is_exact: bool) -> None:
    calls = matrix.calls
    if calls.factor and not is_exact:
        run(calls, calls.factor, point.packs, matrix.factors)
    else:
        _factor_with_pivots(matrix, point, is_exact)


@inline
def solve(matrix: SmallMatrix, v: Pair, is_exact: bool) -> None:
    """Overwrite the residuals with the updates."""
    calls = matrix.calls
    if calls.factor and not is_exact:
        run(calls, calls.solve, v.packs, matrix.factors)
    else:
        _solve_with_pivots(matrix, v)


@jit
def _factor_with_pivots(matrix: SmallMatrix, point: Point, is_exact: bool) -> None:
    """Factor the matrix for Y and σW. Only the exact one has C = ∂İ/∂Y, at a fixed W.

    | M + βC   (βJ − αM) / σ |
    |  −σJ           M       |

    A constraint's rows are divided by σ, so that a short step does not keep them from giving their pivots. The
    rows of an unknown that depends on no other keep their places, so that a constant of the state stays exact.
    """
    n, stage, J, a = matrix.n, matrix.stage, matrix.jacobians_at_point, matrix.lu
    m, swaps, sigma, with_c = 2 * n, matrix.swaps, reach(stage), EVERY_SLOT if is_exact else 0
    alpha, beta = stage.alpha / sigma, stage.beta / sigma
    run(matrix.calls, matrix.calls.jacobians, point.packs, J)
    has_mass = matrix.calls.mass != 0
    if has_mass:
        run(matrix.calls, matrix.calls.mass, point.packs, matrix.masses)
    for i in range(n):
        scale, others = _row_scale(matrix, i, sigma), spread(0.0)
        for j in range(n):
            slope, one = scale * J[i * n + j], matrix.masses[i * n + j] if has_mass else spread(1.0 if i == j else 0.0)
            a[i * m + j] = one + where(with_c, scale * stage.beta * J[(n + i) * n + j], 0.0)
            a[i * m + n + j] = beta * slope - alpha * one
            a[(n + i) * m + j] = -sigma * slope
            a[(n + i) * m + n + j] = one
            others += abs(slope) + abs(one - (1.0 if i == j else 0.0))
        swaps[i * m + i] = swaps[(n + i) * m + n + i] = ~(others == 0.0)
    for k in range(m):
        top = a + k * m
        for i in range(k + 1, m):
            row = a + i * m
            slots = swaps[k * m + i] = swaps[k * m + k] & (abs(row[k]) > abs(top[k]))
            if slots:
                for j in range(k, m):
                    upper = top[j]
                    top[j] = where(slots, row[j], upper)
                    row[j] = where(slots, upper, row[j])
        top[k] = 1.0 / top[k]
        for i in range(k + 1, m):
            row = a + i * m
            multiplier = row[k] = row[k] * top[k]
            if (multiplier == 0.0) != EVERY_SLOT:
                for j in range(k + 1, m):
                    row[j] -= multiplier * top[j]


@inline
def is_constraint(matrix: SmallMatrix, i: int) -> bool:
    """Whether that row of the `masses` is one."""
    return matrix.calls.mass != 0 and slot_of(matrix.masses[i * matrix.n + i], 0) == 0.0


@inline
def _row_scale(matrix: SmallMatrix, i: int, sigma: Pack) -> Pack:
    return 1.0 / sigma if is_constraint(matrix, i) else spread(1.0)


@jit
def _solve_with_pivots(matrix: SmallMatrix, v: Pair) -> None:
    n, a, x, swaps = matrix.n, matrix.lu, matrix.long_vector, matrix.swaps
    m, sigma = 2 * n, reach(matrix.stage)
    for i in range(n):
        scale = _row_scale(matrix, i, sigma)
        x[i] = scale * v.Y[i]
        x[n + i] = scale * sigma * v.W[i]
    for k in range(m):
        for i in range(k + 1, m):
            slots = swaps[k * m + i]
            if slots:
                upper = x[k]
                x[k] = where(slots, x[i], upper)
                x[i] = where(slots, upper, x[i])
        for i in range(k + 1, m):
            x[i] -= a[i * m + k] * x[k]
    for k in range(m - 1, -1, -1):
        total = x[k]
        for j in range(k + 1, m):
            total -= a[k * m + j] * x[j]
        x[k] = total * a[k * m + k]
    for i in range(n):
        v.Y[i] = x[i]
        v.W[i] = x[n + i] / sigma


@inline
def solve_soon(matrix: SmallMatrix, v: Pair) -> None:
    """This and the next are those of solving.py. Here no solve waits."""
    solve(matrix, v, False)


@inline
def flush(matrix: SmallMatrix) -> None:
    pass
