"""Solving with the Newton matrix on packs: by the problem's unrolled LU, or by a pivoted one.

A solve overwrites 2n packs, the residuals g₁ and g₂, with the updates of Y and W.
"""

from __future__ import annotations

from hbpc_dask.jit.language.packs import (
    EVERY_SLOT,
    Pack,
    Packs,
    Struct,
    call_routine,
    inline,
    integers_at,
    jit,
    packs_at,
    sqrt,
    where,
)


@inline
def reach(w: Struct) -> Pack:
    """A time σ of the step's order, which gives σW the units of a state."""
    stage = packs_at(w.stage)
    return abs(stage[1]) + sqrt(stage[2]) + 1e-150


@inline
def factor(w: Struct, point: Packs, exact: int) -> None:
    if w.factor and not exact:
        call_routine(w.factor, point, packs_at(w.stage), packs_at(w.numbers), packs_at(w.factors))
    else:
        _factor_with_pivots(w, point, exact)


@inline
def solve(w: Struct, v: Packs, exact: int) -> None:
    if w.factor and not exact:
        call_routine(w.solve, v, packs_at(w.stage), packs_at(w.numbers), packs_at(w.factors))
    else:
        _solve_with_pivots(w, v)


@jit
def _factor_with_pivots(w: Struct, point: Packs, exact: int) -> None:
    """Factor the matrix for Y and σW. Only the `exact` one has C = ∂İ/∂Y, at a fixed W.

    | 1 + βC   (βJ − α) / σ |
    |  −σJ          1       |
    """
    n, stage, J, a = w.n, packs_at(w.stage), packs_at(w.derivatives), packs_at(w.matrix)
    m, swaps, sigma = 2 * n, integers_at(w.swaps), reach(w)
    alpha, beta = stage[1] / sigma, stage[2] / sigma
    call_routine(w.jacobians, point, stage, packs_at(w.numbers), J)
    for i in range(n):
        for j in range(n):
            slope, one = J[i * n + j], 1.0 if i == j else 0.0
            a[i * m + j] = one + where(-exact, stage[2] * J[(n + i) * n + j], 0.0)
            a[i * m + n + j] = beta * slope - alpha * one
            a[(n + i) * m + j] = -sigma * slope
            a[(n + i) * m + n + j] = one
    for k in range(m):
        top = a + k * m
        for i in range(k + 1, m):
            row = a + i * m
            slots = swaps[k * m + i] = abs(row[k]) > abs(top[k])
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


@jit
def _solve_with_pivots(w: Struct, v: Packs) -> None:
    n, a, x, swaps = w.n, packs_at(w.matrix), packs_at(w.long_vector), integers_at(w.swaps)
    m, sigma = 2 * n, reach(w)
    for i in range(n):
        x[i] = v[i]
        x[n + i] = sigma * v[n + i]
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
        v[i] = x[i]
        v[n + i] = x[n + i] / sigma
