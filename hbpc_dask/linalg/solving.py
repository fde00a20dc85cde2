"""Solving with the Newton matrix: by a kept set, or by Krylov iteration on products with J.

A set is *probed* by giving it an error whose residuals are known, from a product with the true Jacobian. What it
leaves of that error, again and again, is the rate at which Newton's iteration can converge.
"""

from __future__ import annotations

import math

from hbpc_dask.functions.compiled.loops import call_back, run
from hbpc_dask.jit.language.packs import (
    Pack,
    Packs,
    Struct,
    across,
    address_of,
    floats_at,
    inline,
    jit,
    larger,
    largest_across,
    packs_at,
    slot_of,
    spread,
)
from hbpc_dask.jit.language.records import set_at, system_at
from hbpc_dask.jit.threads.loops import by_rows, copy_rows, largest_by_rows
from hbpc_dask.linalg.interface import (
    APPLY_INVERSE,
    CALLED_BACK,
    CHEBYSHEV,
    FACTORS,
    IMPLICIT_CHANGES,
    INEXACT_SHARE,
    KRYLOV,
    MISLEADS,
    PACK,
)
from hbpc_dask.linalg.reuse import (
    choose_set,
    measure_the_rest,
    queue_solve,
    shift,
    solve_by_chebyshev,
    solve_queued,
)

MOST_ROUNDING = 1e-3
"""Of factors in float32. With more, the steps get shorter than with float64."""
HIDING = 0.8
"""With a linear part that drifts more, small updates may hide large errors."""
POWERS, GONE, POOR = 12, 0.05, 0.25
"""A probe is repeated at most so often, until this much is left of a mode. Python hears of a rate above the last."""


@by_rows
def _products(w: Struct, a: Packs, b: Packs, first: int, end: int) -> Pack:
    n, upper, lower = w.n, spread(0.0), spread(0.0)
    for i in range(first, end):
        upper += a[i] * b[i]
        lower += a[n + i] * b[n + i]
    return upper + lower


@jit
def _dot(w: Struct, a: Packs, b: Packs) -> float:
    return slot_of(across(_products(w, a, b)), 0)


@by_rows
def _combine(
    w: Struct, out: Packs, a: float, x: Packs, b: float, y: Packs, c: float, z: Packs, first: int, end: int
) -> None:
    """Of vectors of two rows."""
    for row in range(2):
        for i in range(row * w.n + first, row * w.n + end):
            out[i] = a * x[i] + b * y[i] + c * z[i]


@largest_by_rows
def _magnitudes(w: Struct, v: Packs, first: int, end: int) -> Pack:
    largest = spread(0.0)
    for i in range(first, end):
        largest = larger(largest, abs(v[i]))
    return largest


@jit
def largest_of(w: Struct, v: Packs) -> float:
    return slot_of(largest_across(_magnitudes(w, v)), 0)


@inline
def stage_shift(w: Struct) -> tuple[float, float, float]:
    return shift(slot_of(packs_at(w.stage)[1], 0), slot_of(packs_at(w.stage)[2], 0))


@jit
def _times_shifted(w: Struct, x: Packs, out: Packs) -> None:
    """(1 − ρJ) x, with the a and the b of panels.py as the two rows."""
    n, t, y = w.n, slot_of(packs_at(w.stage)[0], 0), packs_at(w.linear_state)
    for row in range(2):
        run(w, IMPLICIT_CHANGES, t, y, 0.0, x + row * n, packs_at(system_at(w.system).scratch), out + row * n)
    _shift_products(w, x, out)


@by_rows
def _shift_products(w: Struct, x: Packs, out: Packs, first: int, end: int) -> None:
    n, (half, sigma, square) = w.n, stage_shift(w)
    for i in range(first, end):
        a, b = out[i], out[n + i]
        out[i], out[n + i] = x[i] - half * a - sigma * square * b, x[n + i] - half * b - sigma * a


@by_rows
def _mix_rows(w: Struct, out: Packs, x: Packs, scale: float, share: float, second: float, first: int, end: int) -> None:
    n = w.n
    for i in range(first, end):
        out[i], out[n + i] = scale * x[i] + share * x[n + i], second * x[n + i]


@jit
def _bicgstab(w: Struct, x: Packs) -> bool:
    """Van der Vorst's method. It overwrites the right side with the solution, and returns whether it has converged."""
    system, m, r = system_at(w.system), 2 * w.n, packs_at(system_at(w.system).krylov)
    shadow, p, v, t = r + m, r + 2 * m, r + 3 * m, r + 4 * m
    for vector in range(3):
        copy_rows(w, r + vector * m, x, 2)
    _mix_rows(w, x, x, 0.0, 0.0, 0.0)
    rho = _dot(w, r, r)
    for _ in range(system.most_krylov if rho else 0):
        _times_shifted(w, p, v)
        alpha = rho / _dot(w, shadow, v)
        _combine(w, r, 1.0, r, -alpha, v, 0.0, v)
        _times_shifted(w, r, t)
        omega = _dot(w, t, r) / (_dot(w, t, t) + 1e-300)
        _combine(w, x, 1.0, x, alpha, p, omega, r)
        _combine(w, r, 1.0, r, -omega, t, 0.0, t)
        if _dot(w, r, r) <= INEXACT_SHARE * INEXACT_SHARE * _dot(w, x, x):
            return True
        if not abs(alpha) < math.inf:
            return False
        before, rho = rho, _dot(w, shadow, r)
        beta = rho / before * alpha / omega
        _combine(w, p, 1.0, r, beta, p, -beta * omega, v)
    return _dot(w, r, r) == 0


@jit
def solve_later(w: Struct, g: Packs, out: Packs, largest: float) -> None:
    """From the residuals to the updates of Y and W, which may be there only after `solve_queued`.

    `largest` is about the size of g₁ and σ g₂.
    """
    n, (half, sigma, _) = w.n, stage_shift(w)
    for i in range(w.unknowns, PACK * n):
        floats_at(address_of(out))[i] = floats_at(address_of(out + n))[i] = 0.0
    if w.solver == FACTORS:
        queue_solve(w, g, out, largest)
    elif w.solver == CHEBYSHEV:
        solve_by_chebyshev(w, g, out, largest)
    elif w.solver == CALLED_BACK:
        call_back(w, APPLY_INVERSE, 0.0, g, 0.0, packs_at(w.factor_set), out, out + n)
    else:
        scale = largest if 1e-290 < largest < 1e290 else 1.0
        _mix_rows(w, out, g, 1 / scale, half / scale, sigma / scale)
        scale = scale if w.solver != KRYLOV or _bicgstab(w, out) else math.nan
        _mix_rows(w, out, out, scale, half * scale / sigma, scale / sigma)


@jit
def solve_soon(w: Struct, v: Packs) -> None:
    solve_later(w, v, v, largest_of(w, v) + stage_shift(w)[1] * largest_of(w, v + w.n))


@jit
def linearise(w: Struct, point: Packs, most_drift: float) -> bool:
    """Choose the solver for the stage. Unless `most_drift` is infinite, the drift is measured.

    Returns False if the solver would mislead the iteration, or a callback has failed.
    """
    system, y = system_at(w.system), point + 2 * w.n
    w.linear_state, w.drift, w.solver, w.noise = address_of(y), 0.0, system.solver, system.least_noise
    if system.solver < FACTORS:
        return True
    is_new = choose_set(w, point, math.inf if system.probes else most_drift)
    kept = set_at(w.factor_set)
    if system.probes and (is_new or most_drift < math.inf):
        return _probe(w, point, min(most_drift, system.most_drift), is_new)
    if system.is_linear_part and most_drift < math.inf:
        measure_the_rest(w, y)
        if w.drift > system.most_drift:
            give_up_linear_part(w)
        if w.drift > HIDING:
            return False
    is_due = is_new and w.solver == FACTORS and kept.stiffness > system.tried_stiffness
    if system.is_single and is_due and not w.for_output:
        system.tried_stiffness = 1.5 * kept.stiffness
        _leave(w, y, y)  # It grows with ρJ, and more if J is far from normal.
        if largest_of(w, packs_at(w.iterate)) > MOST_ROUNDING * largest_of(w, y):
            system.wants_double = system.wants_pause = 1
    return True


@inline
def give_up_linear_part(w: Struct) -> None:
    system = system_at(w.system)
    if system.is_linear_part and not w.for_output:
        system.wants_whole = system.wants_pause = 1


@inline
def give_up_set(w: Struct) -> None:
    """The drift of the rows can miss that of a slow mode, as near a bifurcation. So a failed set is renewed."""
    system = system_at(w.system)
    if system.solver >= FACTORS and not system.is_linear and not w.for_output:
        set_at(w.factor_set).has_failed = 1


@inline
def _probe(w: Struct, point: Packs, most_drift: float, is_new: bool) -> bool:
    system, y, t = system_at(w.system), point + 2 * w.n, slot_of(packs_at(w.stage)[0], 0)
    is_fresh, rate = system.is_linear or (is_new and set_at(w.factor_set).t == t), 0.0
    while system.has_aid or not is_fresh:
        rate = _slowest_rate(w, y, math.inf if is_fresh else most_drift)
        if is_fresh or w.raised or not rate > most_drift:
            break
        is_fresh, rate = choose_set(w, point, 0.0), 0.0
    w.drift = min(rate, 1.0) if rate > 0 else 0.0
    if not w.for_output:
        set_at(w.factor_set).drift = w.drift
    if rate > POOR and not w.raised:
        scratch = packs_at(system.scratch)
        call_back(w, MISLEADS, t, y, rate, y, scratch, scratch)
    return not w.raised


@inline
def _slowest_rate(w: Struct, y: Packs, enough: float) -> float:
    """By power iteration, in units of each component's size. It stops at a rate above `enough`."""
    n, v, scattered = w.n, packs_at(w.iterate), packs_at(system_at(w.system).scattered)
    least, length, before, rate = 1e-6 * largest_of(w, y) or 1.0, 1.0, 0.0, 0.0
    for i in range(n):
        v[n + i] = larger(abs(y[i]), least)
        v[i] = scattered[i] * v[n + i]
    for power in range(POWERS + 1):
        total = spread(0.0)
        for i in range(n):
            total += (v[i] / v[n + i]) * (v[i] / v[n + i])
        now = math.sqrt(slot_of(across(total), 0) / w.unknowns)
        if power:
            rate, before, length = now if power < 3 else math.sqrt(now * before), now, length * now
            if not length * math.sqrt(w.unknowns) > GONE or (power > 1 and rate > enough) or power == POWERS:
                break
        for i in range(n):
            v[i] /= now
        _leave(w, y, v)
    return rate


@jit
def _leave(w: Struct, y: Packs, error: Packs) -> None:
    """Put in `w.iterate` what an iteration at y leaves of the error."""
    n, g, scratch, left = w.n, packs_at(w.direction), packs_at(system_at(w.system).scratch), packs_at(w.iterate)
    run(w, IMPLICIT_CHANGES, slot_of(packs_at(w.stage)[0], 0), y, 0.0, error, scratch, g + n)
    for i in range(n):
        g[i], g[n + i] = error[i], -g[n + i]
    solve(w, g, 0)
    for i in range(n):
        left[i] = error[i] - g[i]


@inline
def factor(w: Struct, point: Packs, exact: int) -> None:
    """There is no exact matrix here."""
    linearise(w, point, math.inf)


@inline
def solve(w: Struct, v: Packs, exact: int) -> None:
    solve_soon(w, v)
    solve_queued(w)
