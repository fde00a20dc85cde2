"""Solving with a large system's Newton matrix: by kept factors, or by Krylov iteration on products with J."""

from __future__ import annotations

import math

from hbpc_dask.kernels.compiled.packs import (
    Packs,
    Struct,
    across,
    address_of,
    inline,
    jit,
    larger,
    largest_across,
    packs_at,
    slot_of,
    spread,
)
from hbpc_dask.kernels.looped.matrices import choose_factors, queue_solve, set_at, shift, solve_queued
from hbpc_dask.kernels.looped.memory import FACTORS, KRYLOV
from hbpc_dask.kernels.looped.terms import IMPLICIT_CHANGES, run, system_at

MOST_ROUNDING = 1e-3
"""Of factors in float32. With more, the steps get shorter than with float64."""
KRYLOV_SHARE = 1e-2
"""Of the solution: the residual that is left. The matrix damps, so the error is no larger."""


@inline
def _dot(a: Packs, b: Packs, count: int) -> float:
    first = second = spread(0.0)
    for i in range(count):
        first += a[i] * b[i]
        second += a[count + i] * b[count + i]
    return slot_of(across(first + second), 0)


@jit
def _largest(v: Packs, count: int) -> float:
    largest = spread(0.0)
    for i in range(count):
        largest = larger(largest, abs(v[i]))
    return slot_of(largest_across(largest), 0)


@inline
def _shift(w: Struct) -> tuple[float, float, float]:
    return shift(slot_of(packs_at(w.stage)[1], 0), slot_of(packs_at(w.stage)[2], 0))


@jit
def _times_shifted(w: Struct, x: Packs, out: Packs) -> None:
    """(1 − ρJ) x, with the a and the b of panels.py as the two rows."""
    n, t, y, (half, sigma, square) = w.n, slot_of(packs_at(w.stage)[0], 0), packs_at(w.linear_state), _shift(w)
    for row in range(2):
        run(w, IMPLICIT_CHANGES, t, y, 0.0, x + row * n, packs_at(system_at(w.system).scratch), out + row * n)
    for i in range(n):
        a, b = out[i], out[n + i]
        out[i], out[n + i] = x[i] - half * a - sigma * square * b, x[n + i] - half * b - sigma * a


@jit
def _bicgstab(w: Struct, x: Packs) -> bool:
    """Van der Vorst's method. It overwrites the right side with the solution, and returns whether it has converged."""
    system, n, m, scale = system_at(w.system), w.n, 2 * w.n, _largest(x, 2 * w.n)
    r = packs_at(system.krylov)
    shadow, p, v, t = r + m, r + 2 * m, r + 3 * m, r + 4 * m
    if not 0 < scale < math.inf:
        return scale == 0
    for i in range(m):
        r[i] = shadow[i] = p[i] = x[i] / scale
        x[i] = 0.0
    rho, is_done = _dot(r, r, n), False
    for _ in range(system.most_krylov):
        _times_shifted(w, p, v)
        alpha = rho / _dot(shadow, v, n)
        for i in range(m):
            r[i] -= alpha * v[i]
        _times_shifted(w, r, t)
        omega = _dot(t, r, n) / (_dot(t, t, n) + 1e-300)
        for i in range(m):
            x[i] += alpha * p[i] + omega * r[i]
            r[i] -= omega * t[i]
        is_done = _dot(r, r, n) <= KRYLOV_SHARE**2 * _dot(x, x, n)
        if is_done or not abs(alpha) < math.inf:
            break
        before, rho = rho, _dot(shadow, r, n)
        beta = rho / before * alpha / omega
        for i in range(m):
            p[i] = r[i] + beta * (p[i] - omega * v[i])
    for i in range(m):
        x[i] *= scale
    return is_done


@jit
def solve_later(w: Struct, g: Packs, out: Packs, largest: float) -> None:
    """From the residuals to the updates of Y and W, which may be there only after `solve_queued`.

    `largest` is about the size of g₁ and σ g₂.
    """
    system, n, (half, sigma, _) = system_at(w.system), w.n, _shift(w)
    if system.solver == FACTORS:
        queue_solve(w, g, out, largest)
        return
    for i in range(n):
        out[i], out[n + i] = g[i] + half * g[n + i], sigma * g[n + i]
    is_solved = system.solver != KRYLOV or _bicgstab(w, out)
    inverse = 1 / sigma if is_solved else math.nan
    for i in range(n):
        out[n + i] *= inverse
        out[i] += half * out[n + i]


@jit
def solve_soon(w: Struct, v: Packs) -> None:
    solve_later(w, v, v, _largest(v, w.n) + _shift(w)[1] * _largest(v + w.n, w.n))


@jit
def linearise(w: Struct, point: Packs, most_drift: float) -> None:
    system = system_at(w.system)
    w.linear_state, w.drift = address_of(point + 2 * w.n), 0.0
    if system.solver == FACTORS:
        before = system.factorizations
        choose_factors(w, point, most_drift)
        stiffness, is_new = set_at(w.factor_set).stiffness, system.factorizations > before and not w.for_output
        if system.is_single and is_new and stiffness > system.tried_stiffness:
            system.tried_stiffness = 1.5 * stiffness
            system.wants_double |= _rounding_of_factors(w, point + 2 * w.n) > MOST_ROUNDING


@inline
def _rounding_of_factors(w: Struct, y: Packs) -> float:
    """The relative error with which they find the update δY = y. It grows with ρJ, and more if J is far from normal."""
    n, g, scratch = w.n, packs_at(w.direction), packs_at(system_at(w.system).scratch)
    run(w, IMPLICIT_CHANGES, slot_of(packs_at(w.stage)[0], 0), y, 0.0, y, scratch, g + n)
    for i in range(n):
        g[i], g[n + i] = y[i], -g[n + i]
    solve(w, g, 0)
    for i in range(n):
        g[i] -= y[i]
    return _largest(g, n) / (_largest(y, n) + 1e-300)


@inline
def factor(w: Struct, point: Packs, exact: int) -> None:
    """There is no exact matrix here."""
    linearise(w, point, math.inf)


@inline
def solve(w: Struct, v: Packs, exact: int) -> None:
    solve_soon(w, v)
    solve_queued(w)
