"""Solving one stage equation in each slot of a pack. No slot's result depends on the others.

The unknowns are Y and W, the value of I, as docs/explanation/method.md explains:

    g₁ = Y − α W + β İ(Y, W) − r        g₂ = W − I(Y)
"""

from __future__ import annotations

import math

from hbpc_dask.engine.layout import evaluate, explicit, factor, implicit, solve
from hbpc_dask.jit.language.packs import (
    SLOTS,
    Pack,
    Packs,
    Slots,
    Struct,
    blocks_of,
    inline,
    jit,
    larger,
    largest_across,
    packs_at,
    slot_of,
    spread,
    where,
)
from hbpc_dask.linalg.growth.small import damping_points
from hbpc_dask.linalg.small.lu import reach
from hbpc_dask.method.stages import roots

# Sizes are sums of squares throughout, which spares the roots.
DETOURS = 5
"""The first steps need not shrink the update. An error often passes from Y to W before it falls."""
SLOW = 0.5**2
SLOW_RATIO = 1.05
"""A continuation whose shares lie this close goes over to the exact matrix. Chosen."""

next_share, is_stuck = inline(roots.next_share), inline(roots.is_stuck)


@inline
def _residual(w: Struct, point: Packs, terms: Packs, base: Packs, rest: Packs) -> None:
    """`terms` are I(Y) and İ(Y, W). The residual is also left in `w.update`, to be solved for."""
    n, g, update, stage = w.n, packs_at(w.residual), packs_at(w.update), packs_at(w.stage)
    alpha, beta = stage[1], stage[2]
    for i in range(n):
        update[i] = g[i] = (point[2 * n + i] - base[i]) + (beta * terms[n + i] - alpha * point[i] - rest[i])
        update[n + i] = g[n + i] = point[i] - terms[i]


@inline
def _size(w: Struct, y: Packs, base: Packs, sigma: Pack, weigh: int) -> Pack:
    """Of the update, in tolerances. The weights are those of the last call, unless it is to `weigh` anew."""
    n, update, atol, weights, rtol = w.n, packs_at(w.update), packs_at(w.atol), packs_at(w.weights), w.rtol
    total = spread(0.0)
    for i in range(n):
        if weigh:
            weights[i] = 1.0 / (atol[i] + rtol * larger(abs(y[i] - update[i]), abs(base[i])))
        first, second = weights[i] * update[i], weights[i] * (sigma * update[n + i])
        total += first * first + second * second
    return total


@inline
def _count(w: Struct, slots: Slots) -> None:
    packs_at(w.iterations)[0] += where(slots, 1.0, 0.0)


@jit
def solve_stage(w: Struct, point: Packs, base: Packs, rest: Packs, slots: Slots) -> Slots:
    """Overwrite `point`, the first guess, with the solution. Returns the slots that failed.

    An adaptive step that fails here is shortened. A fixed one goes on by continuation.
    """
    if w.paper:
        return _as_published(w, point, base, rest, slots)
    failed = _newton(w, point, base, rest, slots, 0, 1)
    if failed and w.is_fixed:
        failed = _by_continuation(w, point, base, rest, failed)
    finish_stage(w, point, slots)
    return failed


@inline
def finish_stage(w: Struct, point: Packs, slots: Slots) -> None:
    free, terms = slots & (packs_at(w.stage)[2] == 0.0), packs_at(w.guess)
    if free:  # İ is not in their equation.
        implicit(w, point, terms)
        for i in range(w.n, 2 * w.n):
            point[i] = where(free, terms[i], point[i])
    explicit(w, point)


@inline
def _newton(w: Struct, point: Packs, base: Packs, rest: Packs, slots: Slots, exact: int, guarded: int) -> Slots:
    """Newton's iteration, whose first step takes the terms that the guess brings along. Returns the slots that failed.

    If it is `guarded`, it gives up as soon as it wanders or stops converging. A slot that is `hurried` had also better
    take a shorter step than keep the others waiting.
    """
    n, g, update, y, sigma = w.n, packs_at(w.residual), packs_at(w.update), point + 2 * w.n, reach(w)
    taken, simplified = packs_at(w.direction), packs_at(w.direction) + n
    size, first, failed = spread(math.inf), spread(0.0), 0
    factor(w, point, exact)
    for iteration in range(min(w.max_iter, w.quick) + 1):
        terms = packs_at(w.evaluated) if iteration else point
        if iteration:
            implicit(w, point, terms)
        _residual(w, point, terms, base, rest)
        solve(w, update, exact)
        left = _size(w, y, base, sigma, iteration != 1)
        done = slots & (left <= n)
        if iteration:
            done |= slots & w.hurried & (left <= w.slack * first)
            stalled = slots & ~done & (left > SLOW * size)
            if stalled:
                done |= stalled & is_rounding(w, y)
        else:  # A predictor's guess has the terms of another time, so its first update proves nothing.
            done, first = done & ~w.predictors, left
        _count(w, slots if iteration else done)
        if done:
            _finish(w, point, terms, done)
        slots &= ~done
        if not slots:
            break
        lost = slots & ~(left < size if iteration > DETOURS and guarded else left < math.inf)
        lost |= slots & w.hurried if iteration >= w.hurried_iterations else 0
        w.infinite |= lost & ~(left < math.inf) & -w.is_fixed
        for i in range(n if iteration else 0):
            simplified[i] = update[i]
        if iteration > 1 - exact:
            factor(w, point, exact)
            for i in range(2 * n):
                update[i] = g[i]
            solve(w, update, exact)
            left = _size(w, y, base, sigma, 1)
        compared = slots & ~w.predictors if iteration == 1 else slots
        if iteration and guarded and compared:
            lost |= compared & _wanders(w, y, base, taken, simplified)
        failed |= lost
        slots &= ~lost
        if not slots:
            break
        size = left
        for i in range(n):
            taken[i] = update[i]
            y[i] = where(slots, y[i] - update[i], y[i])
            point[i] = where(slots, point[i] - update[n + i], point[i])
    return failed | slots


@inline
def _wanders(w: Struct, y: Packs, base: Packs, taken: Packs, simplified: Packs) -> Slots:
    """Whether the update of Y that was `taken` has led to where its matrix no longer holds.

    That matrix gives the `simplified` update. It must be the shorter one, and point the way that `w.update` does.
    """
    n, update, negligible = w.n, packs_at(w.update), packs_at(w.negligible)
    largest = before = now = agreement = spread(0.0)
    for i in range(n if w.is_fixed else 0):
        largest = larger(largest, larger(abs(y[i]), abs(base[i])))
    for i in range(n):
        least = roots.LEAST_SIZE * largest + 1e-150 if w.is_fixed else negligible[i]
        weight = 1.0 / (larger(abs(y[i]), abs(base[i])) + least)
        before += (weight * taken[i]) * (weight * taken[i])
        now += (weight * simplified[i]) * (weight * simplified[i])
        agreement += (weight * simplified[i]) * (weight * update[i])
    least_move = roots.LEAST_MOVE * roots.LEAST_MOVE
    return (now > larger(before, least_move)) | (before > least_move) & (agreement < 0.0)


@jit
def _by_continuation(w: Struct, point: Packs, base: Packs, rest: Packs, slots: Slots) -> Slots:
    """Follow the curve of roots of kernels/branch/roots.py. Returns the slots that failed.

    The matrix that leaves out the change of J repels the iteration from the roots at which J vanishes, so it goes
    first. The exact one goes on from where that converges too slowly.
    """
    n, last_root, reached, share = w.n, packs_at(w.iterate), spread(0.0), spread(roots.FIRST_SHARE)
    for i in range(n):
        point[2 * n + i] = where(slots, base[i], point[2 * n + i])
    implicit(w, point, last_root)
    for i in range(n):
        last_root[n + i] = base[i]
    for exact in range(2):
        going = slots & (reached < 1.0)
        for _ in range(roots.MOST_TRIES):
            if not going:
                break
            solved = _try_share(w, point, base, rest, going, share, exact, 1)
            for slot in range(SLOTS):
                if going >> slot & 1:
                    known, tried, is_solved = slot_of(reached, slot), slot_of(share, slot), solved >> slot & 1 != 0
                    following = next_share(known, tried, is_solved)
                    share = where(1 << slot, following, share)
                    if not is_solved and is_stuck(known, following, roots.LEAST_RATIO if exact else SLOW_RATIO):
                        going &= ~(1 << slot)
                    reached = where(solved & 1 << slot, tried, reached)
            going &= reached < 1.0
    return _across_a_fold(w, point, base, rest, slots & (reached < 1.0))


@inline
def _across_a_fold(w: Struct, point: Packs, base: Packs, rest: Packs, slots: Slots) -> Slots:
    """The curve may turn back, as at a kink. Let the iteration wander then, and take a root that damps no growth."""
    for exact in range(2):
        if slots:
            solved = _try_share(w, point, base, rest, slots, spread(1.0), exact, 0)
            explicit(w, point)
            slots &= ~solved | damping_points(w, point, base, packs_at(w.stage)[1], solved)
    return slots


@jit
def _try_share(
    w: Struct, point: Packs, base: Packs, rest: Packs, slots: Slots, share: Pack, exact: int, guarded: int
) -> Slots:
    """Iterate from the last root, whose W and Y are in `w.iterate`. Returns the slots that have found the next."""
    n, stage, last_root, terms = w.n, packs_at(w.stage), packs_at(w.iterate), packs_at(w.evaluated)
    alpha, beta, its_rest = stage[1], stage[2], last_root + 2 * n
    for i in range(n):
        its_rest[i] = share * share * rest[i]
        point[i] = where(slots, last_root[i], point[i])
        point[2 * n + i] = where(slots, last_root[n + i], point[2 * n + i])
    implicit(w, point, terms)
    for i in range(n, 2 * n):
        point[i] = where(slots, terms[i], point[i])
    w.infinite &= ~slots
    stage[1], stage[2] = share * alpha, share * share * beta
    solved = slots & ~_newton(w, point, base, its_rest, slots, exact, guarded)
    stage[1], stage[2] = alpha, beta
    for i in range(n if guarded else 0):
        last_root[i] = where(solved, point[i], last_root[i])
        last_root[n + i] = where(solved, point[2 * n + i], last_root[n + i])
    return solved


@inline
def _finish(w: Struct, point: Packs, terms: Packs, slots: Slots) -> None:
    """Take the last update, and give İ the value that satisfies the equation."""
    n, g, update, stage = w.n, packs_at(w.residual), packs_at(w.update), packs_at(w.stage)
    alpha, inverse = stage[1], 1.0 / stage[2]
    for i in range(n):
        change = (g[i] - update[i] + alpha * update[n + i]) * inverse
        point[i] = where(slots, point[i] - update[n + i], point[i])
        point[n + i] = where(slots, terms[n + i] - change, point[n + i])
        point[2 * n + i] = where(slots, point[2 * n + i] - update[i], point[2 * n + i])


@jit
def is_rounding(w: Struct, y: Packs) -> Slots:
    """Rounding in the largest component can reach all others, but must stay negligible there."""
    n, update, negligible, sigma = w.n, packs_at(w.update), packs_at(w.negligible), reach(w)
    largest, slots = spread(0.0), -1
    for i in range(n):
        largest = larger(largest, abs(y[i]))
    largest = largest_across(largest)
    for i in range(n):
        change = abs(update[i]) + abs(sigma * update[n + i])
        slots &= (change <= w.noise * largest) & (change <= w.noise * abs(y[i]) + negligible[i])
    return slots & ~blocks_of(~slots)


@jit
def _as_published(w: Struct, point: Packs, base: Packs, rest: Packs, slots: Slots) -> Slots:
    n, g, update, failed = w.n, packs_at(w.residual), packs_at(w.update), 0
    y, damping, rounding = point + 2 * n, spread(1.0), 0
    goal = before = spread(0.0)
    for i in range(n):
        y[i] = base[i]
    for iteration in range(w.max_iter + 1):
        evaluate(w, point)
        _residual(w, point, point, base, rest)
        size = spread(0.0)
        for i in range(n):
            size += g[i] * g[i]
        if iteration:
            stalled = size > 0.81 * before
            slots &= ~(stalled & rounding)
            damping = where(stalled, 0.5 * damping, damping)
        else:
            goal = larger(w.rtol * w.rtol * size, packs_at(w.atol)[0] * packs_at(w.atol)[0])
        lost = slots & ~(0.0 * size == 0.0)
        w.infinite |= lost
        failed |= lost
        slots &= ~lost & ~(size <= goal)
        if not slots or iteration == w.max_iter:
            break
        _count(w, slots)
        factor(w, point, 1)
        solve(w, update, 1)
        for i in range(n):
            update[n + i] = 0.0  # Its only unknown is Y.
        before, rounding = size, is_rounding(w, y)
        for i in range(n):
            y[i] = where(slots, y[i] - damping * update[i], y[i])
    return failed | slots
