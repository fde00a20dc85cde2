"""Solving with the Newton matrix on packs: by the problem's unrolled LU, or by a pivoted one."""

from __future__ import annotations

from hbpc_dask.kernels.compiled.packs import (
    WIDTH,
    Packs,
    Record,
    call_routine,
    inline,
    integers_at,
    jit,
    packs_at,
    sqrt,
    where,
)

EVERY_LANE = (1 << WIDTH) - 1


@inline
def factor(w: Record, point: Packs) -> None:
    if w.factor:
        call_routine(w.factor, point, packs_at(w.stage), packs_at(w.numbers), packs_at(w.factors))
    else:
        factor_with_pivots(w, point, 0)


@inline
def solve(w: Record, v: Packs) -> None:
    if w.factor:
        call_routine(w.solve, v, packs_at(w.stage), packs_at(w.numbers), packs_at(w.factors))
    else:
        solve_with_pivots(w, v)


@jit
def factor_with_pivots(w: Record, point: Packs, exact: int) -> None:
    """Factor 1 − αJ + βJ², plus βC if `exact`, as a system twice the size, so that J² is never formed:

    | 1 − αJ + βC   √β J |
    |    −√β J        1  |
    """
    n, stage, J, a = w.n, packs_at(w.stage), packs_at(w.derivatives), packs_at(w.matrix)
    m, swaps, root = 2 * n, integers_at(w.swaps), sqrt(stage[2])
    call_routine(w.jacobians, point, stage, packs_at(w.numbers), J)
    for i in range(n):
        for j in range(n):
            slope, one = J[i * n + j], 1.0 if i == j else 0.0
            a[i * m + j] = one - stage[1] * slope + where(-exact, stage[2] * J[(n + i) * n + j], 0.0)
            a[i * m + n + j] = root * slope
            a[(n + i) * m + j] = -root * slope
            a[(n + i) * m + n + j] = one
    for k in range(m):
        top = a + k * m
        for i in range(k + 1, m):
            row = a + i * m
            lanes = swaps[k * m + i] = abs(row[k]) > abs(top[k])
            if lanes:
                for j in range(k, m):
                    upper = top[j]
                    top[j] = where(lanes, row[j], upper)
                    row[j] = where(lanes, upper, row[j])
        top[k] = 1.0 / top[k]
        for i in range(k + 1, m):
            row = a + i * m
            multiplier = row[k] = row[k] * top[k]
            if (multiplier == 0.0) != EVERY_LANE:
                for j in range(k + 1, m):
                    row[j] -= multiplier * top[j]


@jit
def solve_with_pivots(w: Record, v: Packs) -> None:
    n, a, x, swaps = w.n, packs_at(w.matrix), packs_at(w.long_vector), integers_at(w.swaps)
    m = 2 * n
    for i in range(n):
        x[i] = v[i]
        x[n + i] = 0.0
    for k in range(m):
        for i in range(k + 1, m):
            lanes = swaps[k * m + i]
            if lanes:
                upper = x[k]
                x[k] = where(lanes, x[i], upper)
                x[i] = where(lanes, upper, x[i])
        for i in range(k + 1, m):
            x[i] -= a[i * m + k] * x[k]
    for k in range(m - 1, -1, -1):
        total = x[k]
        for j in range(k + 1, m):
            total -= a[k * m + j] * x[j]
        x[k] = total * a[k * m + k]
    for i in range(n):
        v[i] = x[i]
