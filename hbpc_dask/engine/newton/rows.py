"""Simplified Newton iteration on kept inverses, for one stage of each block of a chain.

The blocks iterate in step, so that a solver can serve them together. Each stage remembers its rate, so most take one
iteration. It gives up as soon as it does not contract, since from there it may reach another root. An adaptive step is
then shortened, and a fixed one is left to the reference's rescue. linalg/reuse.py decides on the matrix.

Where functions are called back, an adaptive run *saves calls*. A guess comes with terms, and an update from those needs
no call: it makes the predictor's guess, and is all that every other low corrector does.
"""

from __future__ import annotations

import math

from hbpc_dask.engine.newton import spacing, stage
from hbpc_dask.engine.rows.state import RowWorkspace
from hbpc_dask.functions.compiled.loops import has_explicit, implicit, implicit_along, times_mass
from hbpc_dask.functions.compiled.state import Point
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.packs import EVERY_SLOT, larger, largest_of_slots, slot_of, spread, sum_of_slots, where
from hbpc_dask.jit.structs import Pack, Slots
from hbpc_dask.jit.threads.loops import by_rows, copy_rows, largest_by_rows
from hbpc_dask.linalg import reuse, single, solving
from hbpc_dask.linalg.shifts import TINY, stage_shift
from hbpc_dask.method import newton_tuning as tuning

IDLE, ITERATING, CONVERGED, STUCK = range(4)

error_share = inline(tuning.error_share)


@inline
def recall_level(w: RowWorkspace) -> None:
    """A level that keeps to itself begins anew after a rejection, as workers decide how far it ran ahead in vain."""
    history = w.history = w.histories[w.s * w.level]
    if w.by_level and history.step_end != slot_of(w.step.start, 0):
        for l in range(w.s):
            history[l].rate = history[l].first_update = 0.0
        history.calls = history.steps = 0
        reuse.forget_own(w.matrix)
    h = abs(slot_of(w.step.h, 0))
    if w.saves_calls and h > history.h:  # No probe will tell that J moves further in a longer step.
        for l in range(w.s):
            history[l].rate = min(history[l].rate * h / (history.h + TINY), 1.0)
    history.step_end, history.h, history.steps = slot_of(w.step.end, 0), h, history.steps + 1


@inline
def guess(w: RowWorkspace, first: int, end: int) -> None:
    """Taylor's step from the stage before, in the components that it changes little, if the stiffness is mild."""
    point, before, tau = w.point, w.point[-1], w.step.h / (w.s - 1)
    most = tuning.MOST_EXTRAPOLATED if single.is_mild(w.matrix) else 0.0
    for i in range(first, end):
        y, slope, bend = before.Y[i], tau * before.F[i], 0.5 * tau * tau * before.F_dot[i]
        is_small = abs(slope) + abs(bend) < most * abs(y)
        point.I[i] = where(is_small, before.I[i] + tau * before.I_dot[i], before.I[i])
        point.I_dot[i] = before.I_dot[i]
        point.Y[i] = where(is_small, y + slope + bend, y)


@jit
def solve_stages(first: RowWorkspace) -> Slots:
    """For each workspace of the chain, overwrite its `point`, the first guess, with the solution."""
    w, is_busy, iteration = first, True, 0
    while w:
        _begin(w)
        w = w.next
    while is_busy:
        w = first
        while w:
            if w.progress == ITERATING:
                _queue_update(w, iteration)
            w = w.next
        solving.flush(first.matrix)
        w, is_busy = first, False
        while w:
            if w.progress == ITERATING:
                w.progress = _advance(w, iteration)
            is_busy |= w.progress == ITERATING
            w = w.next
        iteration += 1
    w = first
    while w:
        w.solved = EVERY_SLOT if w.progress == CONVERGED else 0
        if w.progress == STUCK:
            w.failed = EVERY_SLOT
            reuse.give_up(w.matrix)
        w = w.next
    return first.failed


@inline
def _begin(w: RowWorkspace) -> None:
    matrix = w.matrix
    w.calls.is_last_stage = w.stage_number == w.s - 1
    w.floor *= tuning.FADING
    if w.failed or not w.active:
        w.progress = IDLE
        return
    is_due = w.saves_calls and _is_inspection_due(w)
    if w.saves_calls and not matrix.for_output:  # A probe takes calls, and a slow predictor asks for one by itself.
        matrix.is_checked = matrix.is_top or 0 < w.level == w.first_level or (w.by_level and is_due)
    w.progress, w.last_size = ITERATING if reuse.begin_stage(matrix, w.point) else STUCK, math.inf
    if w.predictors and not matrix.for_output and single.is_mild(matrix) and not single.restores_totals(matrix):
        copy_rows(w, w.point.packs, w.point[-1].packs, 3)  # Taylor's step in only some components has changed them.
    if w.saves_calls and w.progress == ITERATING:
        if _trusts_guess(w):
            w.progress = _update_without_calls(w)
        if w.progress == ITERATING:
            spacing.choose(w, is_due)


@inline
def _is_inspection_due(w: RowWorkspace) -> bool:
    return w.calls.is_last_stage and w.history.steps % tuning.STEPS_AN_INSPECTION == 0


@inline
def _trusts_guess(w: RowWorkspace) -> bool:
    """Whether to begin with the guess's own terms. Taylor's step has none that fit its state."""
    if w.matrix.for_output:
        return False
    if w.predictors:
        return not single.is_mild(w.matrix)
    is_alternate = w.level % 2 == 1 and 1 < w.level < w.slack_levels
    if not is_alternate or has_explicit(w.calls):  # The matrix lacks that part's share in İ, which no probe shows.
        return False
    return w.matrix.expected_rate < tuning.MOST_RATE_WITH_SLACK


@jit
def _update_without_calls(w: RowWorkspace) -> int:
    """Returns the iteration's progress. A predictor's guess may also be off by what the time has moved it."""
    terms, point, moved = w.calls.evaluated, w.point, _taylor_step(w) if w.predictors else spread(0.0)
    if w.has_mass:
        times_mass(w.calls, point.I, terms.I)
        times_mass(w.calls, point.I_dot, terms.I_dot)
    else:
        copy_rows(w, terms.packs, point.packs, 2)
    _queue_residuals(w)
    solving.flush(w.matrix)
    size = w.last_size = math.sqrt(slot_of(sum_of_slots(_take_update(w) + moved), 0) / w.unknowns)
    w.iterations[0] += 1.0
    if not size < math.inf:
        return STUCK
    return ITERATING if w.predictors or _is_large(w, size) else CONVERGED


@by_rows
def _taylor_step(w: RowWorkspace, first: int, end: int) -> Pack:
    """The squares of that from the stage before, in tolerances."""
    before, tau, total = w.point[-1], abs(w.step.h) / (w.s - 1), spread(0.0)
    for i in range(first, end):
        move = tau * (abs(before.F[i]) + 0.5 * tau * abs(before.F_dot[i]))
        move *= stage.weight(abs(before.Y[i]) + move, before.Y[i], w.rtol, w.atol[i])
        total += move * move
    return total


@inline
def _has_run_off(w: RowWorkspace, size: float) -> bool:
    """Whether an update has outgrown the one without calls. An algebraic unknown may jump, however short the step."""
    return size > tuning.MOST_DETOUR_RATE * w.last_size and _is_large(w, size) and not w.has_constraints


@inline
def _is_large(w: RowWorkspace, size: float) -> bool:
    return size * w.rtol > tuning.LARGE_UPDATE


@jit
def _queue_update(w: RowWorkspace, iteration: int) -> None:
    """The terms are evaluated even for a guess that has them, so that no level inherits another's Newton error."""
    if iteration or w.predictors or w.is_condensed or w.last_size < math.inf:
        implicit(w.calls, w.point)
    else:
        implicit_along(w.calls, w.point, w.point.F)
    _queue_residuals(w)


@inline
def _queue_residuals(w: RowWorkspace) -> None:
    g, largest = w.residual, slot_of(largest_of_slots(_residuals(w)), 0)
    if w.has_mass:
        times_mass(w.calls, g.Y, w.update.Y)
        times_mass(w.calls, g.W, w.update.W)
        g, largest = w.update, slot_of(largest_of_slots(_add_terms(w)), 0)
    solving.queue(w.matrix, g, w.update, largest)


@inline
def _terms(w: RowWorkspace) -> Point:
    return w.zeros if w.has_mass else w.calls.evaluated


@largest_by_rows
def _add_terms(w: RowWorkspace, first: int, end: int) -> Pack:
    g, terms, alpha, beta, largest = w.update, w.calls.evaluated, w.stage.alpha, w.stage.beta, spread(0.0)
    for i in range(first, end):
        stage.add_terms(g, terms, beta, i)
        largest = larger(largest, abs(g.Y[i]) + abs(alpha * g.W[i]))
    return largest


@largest_by_rows
def _residuals(w: RowWorkspace, first: int, end: int) -> Pack:
    point, terms, base, rest, g = w.point, _terms(w), w.point_base, w.rest, w.residual
    alpha, beta, largest = w.stage.alpha, w.stage.beta, spread(0.0)
    for i in range(first, end):
        of_state, of_term = stage.residual(point, terms, base, rest, alpha, beta, i)
        g.Y[i], g.W[i] = of_state, of_term
        largest = larger(largest, abs(of_state) + abs(alpha * of_term))
    return largest


@by_rows
def _take_update(w: RowWorkspace, first: int, end: int) -> Pack:
    """Returns the update's squares, in tolerances."""
    point, terms, base, g, update = w.point, _terms(w), w.point_base, w.residual, w.update
    alpha, inverse_beta, sigma = w.stage.alpha, 1.0 / w.stage.beta, spread(stage_shift(w.stage)[1])
    rtol, atol, floor, total = w.rtol, w.atol, w.floor, spread(0.0)
    for i in range(first, end):
        of_state, of_term = update.Y[i], update.W[i]
        weight = stage.weight(point.Y[i] - of_state, base[i], rtol, atol[i] + floor)
        total += stage.weighted_square(of_state, of_term, weight, sigma)
        stage.apply_update(point, terms, g, update, alpha, inverse_beta, EVERY_SLOT, i)
    return total


@jit
def _advance(w: RowWorkspace, iteration: int) -> int:
    """Take the update, and return the iteration's progress."""
    matrix = w.matrix
    single.keep_totals(matrix, w.residual, w.update)
    size = math.sqrt(slot_of(sum_of_slots(_take_update(w)), 0) / w.unknowns)
    ratio = size / w.last_size if iteration else 0.0
    if not iteration and _has_run_off(w, size):
        return STUCK
    w.last_size = size
    w.iterations[0] += 1.0
    rate = max(_rate(w, iteration, size, ratio), 0.0 if iteration else matrix.expected_rate, matrix.least_rate)
    if size * error_share(rate) <= _allowed_error(w, rate) and single.may_be_last(matrix, size, w.rtol):
        return CONVERGED
    if (
        ratio > tuning.SLOW
        and stage.is_rounding(w, largest_of_slots(stage.largest_state(w)), matrix.noise) == EVERY_SLOT
    ):
        w.floor = 0.0 if w.is_adaptive else max(w.floor, solving.largest_of(matrix, w.update.Y))
        return CONVERGED
    if not size < math.inf or iteration >= w.most_iterations or ratio > _most_ratio(w, iteration):
        w.infinite = 0 if size < math.inf else EVERY_SLOT
        return STUCK
    return ITERATING if reuse.reconsider(matrix, w.point, ratio, iteration) else STUCK


@inline
def _rate(w: RowWorkspace, iteration: int, size: float, ratio: float) -> float:
    """The worst ratio of two updates so far. Before there is one, the last step's serves, with fading trust.

    The factors of a linear problem with fixed steps never change, nor does the rate that their rounding causes.
    """
    history = w.history[w.stage_number]
    if not iteration:
        fading = tuning.ADAPTIVE_FADING if w.is_adaptive else tuning.FADING
        if w.is_adaptive or not _is_exact(w):
            history.rate = max(history.rate or 1.0, tuning.LEAST_RATE) ** fading
        history.rate = max(history.rate or 1.0, tuning.LEAST_LINEAR_RATE)
        history.first_update = size if size < math.inf else 0.0
    elif ratio < math.inf:
        history.rate = min(ratio if iteration == 1 else max(ratio, history.rate), 1.0)
    else:
        history.rate = 1.0
    return history.rate


@inline
def _is_exact(w: RowWorkspace) -> bool:
    matrix = w.matrix
    return w.calls.routines.is_linear and bool(matrix.solver) and matrix.solver.is_direct and not matrix.for_output


@inline
def _allowed_error(w: RowWorkspace, rate: float) -> float:
    """In tolerances. A low level need be no more exact than the correction that the next will make to it."""
    is_easy, own = single.is_easy(w.matrix), w.history[w.stage_number]
    if w.level >= w.slack_levels or not rate < (tuning.SLOW if is_easy else tuning.MOST_RATE_WITH_SLACK):
        return 1.0
    if w.saves_calls:  # The level's own first update stands for that correction, wherever the next level is.
        if w.predictors:
            return max(1.0, min(tuning.PREDICTOR_SLACK * own.first_update, tuning.MOST_PREDICTOR_SLACK))
        return 1.0 if _is_large(w, own.first_update) else max(1.0, tuning.SLACK * own.first_update)
    correction = own[w.s].first_update
    if not correction and w.level > w.first_level:  # The next level is on another worker.
        decay = own.first_update / (own[-w.s].first_update + TINY)
        correction = own.first_update * min(decay, tuning.MOST_NEXT_CORRECTION)
    return max(1.0, (tuning.EASY_SLACK if is_easy else tuning.SLACK) * correction)


@inline
def _most_ratio(w: RowWorkspace, iteration: int) -> float:
    """An adaptive step's updates may shrink more slowly, since its error test guards it."""
    if not w.is_adaptive:
        return tuning.SLOW
    return tuning.MOST_ADAPTIVE_RATE if iteration > tuning.DETOURS_ON_KEPT_MATRIX else tuning.MOST_DETOUR_RATE
