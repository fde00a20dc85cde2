"""Newton's iteration on kept factors, for one stage of each block of a batch. They iterate in step, to solve together.

Each kind of stage remembers its rate of convergence, so most take one iteration. It gives up as soon as it does not
contract, since from there it may reach another root. An adaptive step is then shortened, and a fixed one is left to the
NumPy kernel's damped iteration.
"""

from __future__ import annotations

import math

from hbpc_dask.engine.newton.slots import finish_stage, is_rounding
from hbpc_dask.functions.compiled.loops import implicit, implicit_along
from hbpc_dask.jit.language.packs import (
    EVERY_SLOT,
    Pack,
    Packs,
    Struct,
    across,
    floats_at,
    inline,
    jit,
    larger,
    largest_across,
    packs_at,
    slot_of,
    spread,
    where,
)
from hbpc_dask.jit.language.records import set_at, system_at, workspace_at
from hbpc_dask.jit.threads.loops import by_rows, copy_rows, largest_by_rows
from hbpc_dask.linalg.growth.sparse import watch_growth
from hbpc_dask.linalg.interface import INEXACT_SHARE, KRYLOV
from hbpc_dask.linalg.reuse import own_set, solve_queued
from hbpc_dask.linalg.solving import (
    give_up_linear_part,
    give_up_set,
    largest_of,
    linearise,
    solve_later,
    stage_shift,
)
from hbpc_dask.linalg.totals import keep_totals, may_miss_totals

IDLE, ITERATING, CONVERGED, STUCK = range(4)
SLOW, DETOURS, WILD = 0.5, 3, 2.0
"""An adaptive step's first updates may grow a little, as an error passes from Y to W. Its error test guards it."""
FADING, ADAPTIVE_FADING = 0.8, 0.98
"""A rate that was not measured again is raised to this power. An adaptive step has its error test too."""
SLACK, EASY_SLACK = 0.5, 2.0
"""A low level may keep as error so many times the next one's correction."""
SINGLE_ROUNDING = 1e-8
MOST_EXTRAPOLATED = 0.9
"""Of a component's size, so that a guess keeps its sign."""


@inline
def _is_easy(system: Struct) -> bool:
    """Whether the matrix is constant, and hJ moderate enough for float32. Elsewhere more slack costs steps."""
    return system.is_single != 0 and system.is_linear != 0


@inline
def _may_be_top(w: Struct) -> bool:
    return w.level == system_at(w.system).k_max or system_at(w.system).settles != 0


@inline
def begin_block(w: Struct) -> None:
    """A level that has its own set begins anew after a rejection, as workers decide how far it ran ahead in vain."""
    system, times = system_at(w.system), packs_at(w.times)
    w.history = system.history + 16 * w.s * w.level
    w.slack = (EASY_SLACK if _is_easy(system) else SLACK) * (w.level < system.slack_levels)
    w.compares = w.level <= 1 or w.level == system.first_level or _may_be_top(w)
    history = floats_at(w.history)
    w.raised = w.stage_number = w.for_output = 0
    if system.is_adaptive and _may_be_top(w):
        system.damps_growth = 0
    if system.by_level and history[0] != slot_of(times[0], 0):
        for i in range(2 * w.s):
            history[i] = 0.0
        if system.sets:
            set_at(own_set(w)).used = 0
    history[0] = slot_of(times[2], 0)


@inline
def guess_from_before(w: Struct, point: Packs, first: int, end: int) -> None:
    """The predictor's first guess: Taylor's step from the stage before, in the components that it changes little.

    That needs an adaptive step and a moderate hJ, as float32 does. Otherwise the guess is that stage itself.
    """
    n, before, tau = w.n, point + -5 * w.n, packs_at(w.times)[1] / (w.s - 1)
    most = MOST_EXTRAPOLATED if system_at(w.system).is_single else 0.0
    for i in range(first, end):
        y, slope, bend = before[2 * n + i], tau * before[3 * n + i], 0.5 * tau * tau * before[4 * n + i]
        is_small = abs(slope) + abs(bend) < most * abs(y)
        point[i], point[n + i] = where(is_small, before[i] + tau * before[n + i], before[i]), before[n + i]
        point[2 * n + i] = where(is_small, y + slope + bend, y)


@jit
def solve_stages(first: int) -> None:
    """For each workspace of the chain, overwrite its `point`, the first guess, with the solution."""
    address, is_busy, iteration = first, True, 0
    while address:
        w = workspace_at(address)
        _begin(w)
        address = w.next
    while is_busy:
        address, is_busy = first, False
        while address:
            w = workspace_at(address)
            if w.progress == ITERATING:
                _queue_update(w, iteration)
            address = w.next
        solve_queued(workspace_at(first))
        address = first
        while address:
            w = workspace_at(address)
            if w.progress == ITERATING:
                _advance(w, iteration)
            is_busy, address = is_busy or w.progress == ITERATING, w.next
        iteration += 1
    address = first
    while address:
        w = workspace_at(address)
        point = packs_at(w.point)
        if w.progress == STUCK:
            w.failed = EVERY_SLOT
            give_up_linear_part(w)
            give_up_set(w)
        elif w.progress == CONVERGED:
            finish_stage(w, point, EVERY_SLOT)
            if _may_be_top(w) and not w.for_output:
                watch_growth(w)
        address = w.next


@inline
def _begin(w: Struct) -> None:
    w.progress = IDLE if w.failed or not w.active else ITERATING
    w.floor *= FADING
    system = system_at(w.system)
    compares = w.level == system.k_max if system.is_linear_part else w.compares != 0
    most_drift = system.most_drift if compares else math.inf
    if w.progress == ITERATING and not linearise(w, packs_at(w.point), most_drift):
        w.progress = STUCK
    if w.solver == KRYLOV and system.is_single and w.predictors and not w.for_output:
        # Taylor's step in only some components has changed the totals, and this solver would not restore them.
        copy_rows(w, packs_at(w.point), packs_at(w.point) + -5 * w.n, 3)


@jit
def _queue_update(w: Struct, iteration: int) -> None:
    """The terms are evaluated even for a guess that has them, so that no level inherits another's Newton error."""
    n, point, terms = w.n, packs_at(w.point), packs_at(w.evaluated)
    if iteration or w.predictors or w.is_condensed:
        implicit(w, point, terms)
    else:
        implicit_along(w, point, point + 3 * n, terms)
    solve_later(w, packs_at(w.residual), packs_at(w.update), slot_of(largest_across(_residuals(w)), 0))


@largest_by_rows
def _residuals(w: Struct, first: int, end: int) -> Pack:
    n, point, terms, g, stage = w.n, packs_at(w.point), packs_at(w.evaluated), packs_at(w.residual), packs_at(w.stage)
    alpha, beta, base, rest, largest = stage[1], stage[2], packs_at(w.point_base), packs_at(w.rest), spread(0.0)
    for i in range(first, end):
        of_state = (point[2 * n + i] - base[i]) + (beta * terms[n + i] - alpha * point[i] - rest[i])
        g[i], g[n + i] = of_state, point[i] - terms[i]
        largest = larger(largest, abs(of_state) + abs(alpha * (point[i] - terms[i])))
    return largest


@by_rows
def _take_update(w: Struct, low: int, high: int) -> Pack:
    """İ gets the value that satisfies the equation. Returns the update's squares, in tolerances."""
    n, point, terms, stage = w.n, packs_at(w.point), packs_at(w.evaluated), packs_at(w.stage)
    g, update, base, atol, rtol = (
        packs_at(w.residual),
        packs_at(w.update),
        packs_at(w.point_base),
        packs_at(w.atol),
        w.rtol,
    )
    alpha, inverse, sigma, floor = stage[1], 1.0 / stage[2], stage_shift(w)[1], w.floor
    total = spread(0.0)
    for i in range(low, high):
        first, second = update[i], update[n + i]
        y = point[2 * n + i] - first
        point[i], point[2 * n + i] = point[i] - second, y
        point[n + i] = terms[n + i] - (g[i] - first + alpha * second) * inverse
        weight = 1.0 / (atol[i] + floor + rtol * larger(abs(y), abs(base[i])))
        first, second = weight * first, weight * (sigma * second)
        total += first * first + second * second
    return total


@jit
def _advance(w: Struct, iteration: int) -> None:
    n, point = w.n, packs_at(w.point)
    system, history = system_at(w.system), floats_at(w.history + 16 * w.stage_number)  # A rate, and a first update
    keep_totals(w, packs_at(w.residual), packs_at(w.update))
    size = math.sqrt(slot_of(across(_take_update(w)), 0) / w.unknowns)
    ratio = size / w.last_size if iteration else 0.0
    if iteration:
        history[0] = min(ratio if iteration == 1 else max(ratio, history[0]), 1.0) if ratio < math.inf else 1.0
    else:
        fading = ADAPTIVE_FADING if system.is_adaptive else FADING
        history[0], history[1] = max(history[0] or 1.0, 1e-8) ** fading, size if size < math.inf else 0.0
    rate = max(history[0], 0.0 if iteration else w.drift, INEXACT_SHARE if w.solver == KRYLOV else 0.0)
    # A level need be no more exact than the correction that the next will make to it.
    correction = history[2 * w.s + 1]
    if not correction and w.level > system.first_level:  # It is on another worker.
        correction = history[1] * min(history[1] / (history[1 - 2 * w.s] + 1e-100), 0.3)
    has_slack = w.slack > 0 and rate < (SLOW if _is_easy(system) else 0.2) and not system.by_level
    allowed = max(1.0, w.slack * correction) if has_slack else 1.0
    w.last_size = size
    packs_at(w.iterations)[0] += 1.0
    # That does not go for the rounding of float32, which lies in stiff modes, and corrections hardly reduce those.
    is_clean = not system.is_single or size * SINGLE_ROUNDING <= 1
    is_clean &= not may_miss_totals(w, size * w.rtol)
    if is_clean and size * min(rate / (1.01 - rate), 1.0) <= allowed:
        w.progress = CONVERGED
        return
    if ratio > SLOW and is_rounding(w, point + 2 * n):
        w.progress, w.floor = CONVERGED, 0.0 if system.is_adaptive else max(w.floor, largest_of(w, packs_at(w.update)))
        return
    most = SLOW if not system.is_adaptive else 0.9 if iteration > DETOURS else WILD
    if not size < math.inf or iteration >= min(w.quick, w.max_iter) or ratio > most:
        w.progress, w.infinite = STUCK, EVERY_SLOT * (not size < math.inf)
    elif ratio > system.most_drift and not system.is_linear:
        most_drift = (0.5 if system.probes else 0.1) * min(ratio, 1.0)
        is_sound = linearise(w, point, 0.0 if ratio > SLOW and iteration > 1 and not system.probes else most_drift)
        w.progress = ITERATING if is_sound else STUCK
