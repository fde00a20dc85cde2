"""Newton's iteration for a small system, on fresh factors. Each slot drops out as it converges or fails.

Sizes are sums of squares throughout, which spares the roots.
"""

from __future__ import annotations

import math

from hbpc_dask.engine.newton import stage
from hbpc_dask.engine.slots.state import SlotWorkspace
from hbpc_dask.functions.compiled.state import Point
from hbpc_dask.functions.compiled.unrolled import implicit, times_mass
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.packs import larger, spread, where
from hbpc_dask.jit.structs import Pack, Packs, Slots
from hbpc_dask.linalg.reuse import is_due_in_slots
from hbpc_dask.linalg.shifts import TINY, reach
from hbpc_dask.linalg.small import lu
from hbpc_dask.method import newton_tuning as tuning
from hbpc_dask.method.stages import roots


@inline
def iterate(w: SlotWorkspace, rest: Packs, slots: Slots, is_exact: bool, is_guarded: bool, has_terms: bool) -> Slots:
    """Its first step takes the terms that the guess brings along. Returns the slots that failed.

    If it `is_guarded`, it gives up as soon as it wanders or stops converging. Unless the guess `has_terms` from a
    stage, they are the functions' own, which serve only without a mass matrix.
    """
    n, matrix, point, g, update, sigma = w.n, w.matrix, w.point, w.residual, w.update, reach(w.stage)
    taken, simplified = w.taken, w.simplified
    before, first, failed = spread(math.inf), spread(0.0), 0
    lu.factor(matrix, point, is_exact)
    for iteration in range(w.most_iterations + 1):
        evaluates = iteration > 0 or (w.has_mass and not has_terms)
        terms, evaluated = implicit(w.calls, point) if evaluates else point, w.zeros
        if w.has_mass and evaluates:
            terms, evaluated = evaluated, terms
        find_residual(w, terms, rest)
        if w.has_mass:
            _weigh_by_mass(w, evaluated)
        lu.solve(matrix, update, is_exact)
        size = _size(w, sigma, iteration != 1)
        done = slots & (size <= n)
        if iteration:
            done |= slots & w.hurried & (size <= w.last_share * first)
            stalled = slots & ~done & (size > tuning.SLOW * tuning.SLOW * before)
            if stalled:
                done |= stalled & stage.is_rounding(w, stage.largest_state(w), tuning.ROUNDING)
        else:  # A predictor's guess has the terms of another time, so its first update proves nothing.
            done, first = done & ~w.predictors, size
        count(w, slots if iteration else done)
        if done:
            _finish(w, terms, done)
        slots &= ~done
        if not slots:
            break
        lost = slots & ~(size < before if iteration > tuning.DETOURS and is_guarded else size < math.inf)
        lost |= slots & w.hurried if iteration >= tuning.MOST_MEMBER_ITERATIONS else 0
        w.infinite |= 0 if w.is_adaptive else lost & ~(size < math.inf)
        for i in range(n if iteration else 0):
            simplified[i] = update.Y[i]
        if is_due_in_slots(iteration, is_exact):
            lu.factor(matrix, point, is_exact)
            for i in range(2 * n):
                update.packs[i] = g.packs[i]
            if w.has_mass:
                _weigh_by_mass(w, evaluated)
            lu.solve(matrix, update, is_exact)
            size = _size(w, sigma, True)
        # A predictor's first update is made of old terms. With constraints, its second is its first true move.
        compared = slots & ~w.predictors if iteration <= 1 + w.has_constraints else slots
        if iteration and is_guarded and compared:
            lost |= compared & _wanders(w)
        failed |= lost
        slots &= ~lost
        if not slots:
            break
        before = size
        for i in range(n):
            taken[i] = update.Y[i]
            point.Y[i] = where(slots, point.Y[i] - update.Y[i], point.Y[i])
            point.I[i] = where(slots, point.I[i] - update.W[i], point.I[i])
    return failed | slots


@inline
def find_residual(w: SlotWorkspace, terms: Point, rest: Packs) -> None:
    """It is also left in `w.update`, to be solved for."""
    point, base, g, update, alpha, beta = w.point, w.point_base, w.residual, w.update, w.stage.alpha, w.stage.beta
    for i in range(w.n):
        of_state, of_term = stage.residual(point, terms, base, rest, alpha, beta, i)
        update.Y[i] = g.Y[i] = of_state
        update.W[i] = g.W[i] = of_term


@jit
def _weigh_by_mass(w: SlotWorkspace, terms: Point) -> None:
    """Leave in `w.update` the residual times M, with the functions' `terms`."""
    g, update, beta = w.residual, w.update, w.stage.beta
    times_mass(w.calls, g.Y, update.Y)
    times_mass(w.calls, g.W, update.W)
    for i in range(w.n):
        stage.add_terms(update, terms, beta, i)


@inline
def count(w: SlotWorkspace, slots: Slots) -> None:
    w.iterations[0] += where(slots, 1.0, 0.0)


@inline
def _size(w: SlotWorkspace, sigma: Pack, weighs: bool) -> Pack:
    """That of the update, in tolerances. The weights are those of the last call, unless it `weighs` anew."""
    y, base, update, rtol, atol, weights = w.point.Y, w.point_base, w.update, w.rtol, w.atol, w.weights
    total = spread(0.0)
    for i in range(w.n):
        if weighs:
            weights[i] = stage.weight(y[i] - update.Y[i], base[i], rtol, atol[i])
        total += stage.weighted_square(update.Y[i], update.W[i], weights[i], sigma)
    return total


@inline
def _finish(w: SlotWorkspace, terms: Point, slots: Slots) -> None:
    point, g, update, alpha, inverse_beta = w.point, w.residual, w.update, w.stage.alpha, 1.0 / w.stage.beta
    for i in range(w.n):
        stage.apply_update(point, terms, g, update, alpha, inverse_beta, slots, i)


@inline
def _wanders(w: SlotWorkspace) -> Slots:
    """Where the update of Y that was taken has led to where its matrix no longer holds.

    That matrix gives the simplified update. It must be the shorter one, and point the way that `w.update` does.
    """
    y, base, negligible = w.point.Y, w.point_base, w.negligible
    taken, simplified, update = w.taken, w.simplified, w.update.Y
    largest = before = now = agreement = spread(0.0)
    for i in range(0 if w.is_adaptive else w.n):
        largest = larger(largest, larger(abs(y[i]), abs(base[i])))
    for i in range(w.n):
        least = negligible[i] if w.is_adaptive else roots.LEAST_SIZE * largest + TINY
        weight = 1.0 / (larger(abs(y[i]), abs(base[i])) + least)
        before += (weight * taken[i]) * (weight * taken[i])
        now += (weight * simplified[i]) * (weight * simplified[i])
        agreement += (weight * simplified[i]) * (weight * update[i])
    least_move = roots.LEAST_MOVE * roots.LEAST_MOVE
    return (now > larger(before, least_move)) | (before > least_move) & (agreement < 0.0)
