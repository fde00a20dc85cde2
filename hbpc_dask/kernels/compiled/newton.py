"""Solving one stage equation in each slot of a pack. No slot's result depends on the others.

The unknowns are Y and W, the value of I, as docs/explanation/method.md explains:

    g₁ = Y − α W + β İ(Y, W) − r        g₂ = W − I(Y)
"""

from __future__ import annotations

import math

from hbpc_dask.kernels.compiled.linear import reach
from hbpc_dask.kernels.compiled.packs import (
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
    spread,
    where,
)
from hbpc_dask.kernels.compiled.routines import evaluate, explicit, factor, implicit, solve

# Sizes are sums of squares throughout, which spares the roots.
DETOURS = 5
"""The first steps need not shrink the update. An error often passes from Y to W before it falls."""
SLOW = 0.5**2
LEAST_DAMPING = 2.0**-12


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

    A slot that is `hurried` had better take a shorter step than keep the others waiting.
    """
    if w.paper:
        return _as_published(w, point, base, rest, slots)
    n, guess = w.n, packs_at(w.guess)
    for i in range(n):
        guess[i], guess[n + i] = point[i], point[2 * n + i]
    failed = _newton(w, point, base, rest, slots, 0)
    again = failed & ~w.hurried
    if again:
        for i in range(n):
            point[i], point[2 * n + i] = (
                where(again, guess[i], point[i]),
                where(again, guess[n + i], point[2 * n + i]),
            )
        failed = failed & w.hurried | _newton(w, point, base, rest, again, 1)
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
def _newton(w: Struct, point: Packs, base: Packs, rest: Packs, slots: Slots, exact: int) -> Slots:
    """Newton's iteration. Returns the slots that failed.

    With the `exact` matrix it is damped, so that each step shrinks the next update. With the other it takes its first
    step from the terms that the guess brings along, and gives up as soon as it stops converging.
    """
    n, g, update, y, sigma = w.n, packs_at(w.residual), packs_at(w.update), point + 2 * w.n, reach(w)
    iterate, direction = (packs_at(w.iterate), packs_at(w.direction)) if exact else (point, update)
    size, damping, better, failed = spread(math.inf), spread(1.0), slots, 0
    first = spread(0.0)
    factor(w, point, exact)
    for iteration in range((w.max_iter if exact else min(w.max_iter, w.quick)) + 1):
        terms = packs_at(w.evaluated) if iteration or exact else point
        if iteration or exact:
            implicit(w, point, terms)
        _residual(w, point, terms, base, rest)
        solve(w, update, exact)
        left = _size(w, y, base, sigma, iteration != 1 or exact)
        done = slots & (left <= n)
        if iteration and not exact:
            done |= slots & w.hurried & (left <= w.slack * first)
        if iteration:
            stalled = slots & ~done & (left > SLOW * size)
            if stalled:
                done |= stalled & is_rounding(w, y)
        elif not exact:  # A predictor's guess has the terms of another time, so its first update proves nothing.
            done, first = done & ~w.predictors, left
        _count(w, slots if iteration else done)
        if done:
            _finish(w, point, terms, done)
        if exact and iteration:
            better = left < (1.0 - 0.2 * damping) * size
            damping = where(better, where(damping < 0.25, 4.0 * damping, 1.0), 0.5 * damping)
            lost = slots & ~done & (damping < LEAST_DAMPING)
            w.infinite |= lost & ~(0.0 * left == 0.0)
        else:
            lost = slots & ~done & ~(left < size if iteration > DETOURS else left < math.inf)
            lost |= slots & ~done & w.hurried if iteration >= w.hurried_iterations else 0
            w.infinite |= lost & -exact
        failed |= lost
        slots &= ~done & ~lost
        if not slots:
            break
        if exact:
            for i in range(3 * n):
                iterate[i] = where(better, point[i], iterate[i])
        if iteration > 1 - exact:
            factor(w, iterate, exact)
            for i in range(2 * n):
                update[i] = g[i]
            solve(w, update, exact)
            left = _size(w, y, base, sigma, 1)
        size = where(better, left, size)
        if exact:
            for i in range(2 * n):
                direction[i] = where(better, update[i], direction[i])
        for i in range(n):
            y[i] = where(slots, iterate[2 * n + i] - damping * direction[i], y[i])
            point[i] = where(slots, iterate[i] - damping * direction[n + i], point[i])
    return failed | slots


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
