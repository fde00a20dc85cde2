"""Solving one stage equation in each lane of a pack. No lane's result depends on the others."""

from __future__ import annotations

from hbpc_dask.kernels.compiled.linear import factor, factor_with_pivots, solve, solve_with_pivots
from hbpc_dask.kernels.compiled.packs import (
    Lanes,
    Pack,
    Packs,
    Record,
    call_routine,
    inline,
    jit,
    larger,
    packs_at,
    spread,
    where,
)

# Sizes are sums of squares throughout, which spares the roots.
QUICK_ITERATIONS = 12
SLOW = 0.5**2
NOISE = 1e-12
LEAST_DAMPING = 2.0**-12


@inline
def evaluate(w: Record, point: Packs) -> None:
    call_routine(w.terms, point, packs_at(w.stage), packs_at(w.numbers), point)


@inline
def residual(w: Record, point: Packs, base: Packs, rest: Packs) -> Packs:
    n, g, stage = w.n, packs_at(w.update), packs_at(w.stage)
    alpha, beta = stage[1], stage[2]
    for i in range(n):
        g[i] = (point[2 * n + i] - base[i]) + (beta * point[n + i] - alpha * point[i] - rest[i])
    return g


@inline
def weigh(w: Record, y: Packs, base: Packs, update: Packs) -> Pack:
    """Set the weights for the state after `update`, and return the update's size."""
    weights, atol, rtol = packs_at(w.weights), packs_at(w.atol), w.rtol
    total = spread(0.0)
    for i in range(w.n):
        weight = weights[i] = 1.0 / (atol[i] + rtol * larger(abs(y[i] - update[i]), abs(base[i])))
        total += (weight * update[i]) * (weight * update[i])
    return total


@inline
def measure(w: Record, v: Packs) -> Pack:
    weights, total = packs_at(w.weights), spread(0.0)
    for i in range(w.n):
        total += (weights[i] * v[i]) * (weights[i] * v[i])
    return total


@inline
def count(w: Record, lanes: Lanes) -> None:
    packs_at(w.iterations)[0] += where(lanes, 1.0, 0.0)


@jit
def solve_stage(w: Record, point: Packs, base: Packs, rest: Packs, lanes: Lanes) -> Lanes:
    """Overwrite `point`, the first guess, with the solution. Returns the lanes that failed."""
    if w.paper:
        return _as_published(w, point, base, rest, lanes)
    n, guess = w.n, packs_at(w.guess)
    y = point + 2 * n
    factor(w, point)
    update = residual(w, point, base, rest)
    solve(w, update)
    size = weigh(w, y, base, update)
    for i in range(n):
        guess[i] = y[i]
        y[i] -= update[i]
    hard, iteration = 0, 0
    while True:
        evaluate(w, point)
        count(w, lanes)
        # A predictor's guess has the terms of another time, so its first update proves nothing.
        lanes &= ~(size <= n) | (0 if iteration else w.predictors)
        if not lanes:
            break
        # İ is J F. Only factors with this very J damp all of it; others leak its stiff part into the slow modes.
        factor(w, point)
        solve(w, residual(w, point, base, rest))
        before, size = size, measure(w, update)
        lanes &= ~(size <= n)
        iteration += 1
        if iteration >= min(QUICK_ITERATIONS, w.max_iter):
            hard |= lanes
        elif iteration > 1:
            hard |= lanes & ~(size < SLOW * before)
        lanes &= ~hard
        if not lanes:
            break
        for i in range(n):
            y[i] = where(lanes, y[i] - update[i], y[i])
    # Far from the solution of a very stiff problem, the exact Jacobian can be the worse guide.
    for exact in range(1, -1, -1):
        if hard:
            hard = _carefully(w, point, base, rest, hard, exact)
    return hard


@jit
def _is_rounding(n: int, update: Packs, y: Packs) -> Lanes:
    change = size = spread(0.0)
    for i in range(n):
        change += abs(update[i])
        size = larger(size, abs(y[i]))
    return change <= NOISE * size


@jit
def _carefully(w: Record, point: Packs, base: Packs, rest: Packs, lanes: Lanes, exact: int) -> Lanes:
    """Damped Newton from the first guess, whose steps must shrink the next update."""
    n, guess, iterate, direction = w.n, packs_at(w.guess), packs_at(w.iterate), packs_at(w.direction)
    y, update, damping, failed = point + 2 * n, packs_at(w.update), spread(1.0), 0
    for i in range(n):
        y[i] = where(lanes, guess[i], y[i])
    evaluate(w, point)
    for _ in range(w.max_iter):
        if not lanes:
            break
        count(w, lanes)
        factor_with_pivots(w, point, exact)
        solve_with_pivots(w, residual(w, point, base, rest))
        size = weigh(w, y, base, update)
        rounding = _is_rounding(n, update, y)
        for i in range(n):
            iterate[i] = y[i]
            direction[i] = update[i]
        damping = where(damping < 0.25, 4.0 * damping, 1.0)
        searching = lanes
        while searching:
            for i in range(n):
                y[i] = where(searching, iterate[i] - damping * direction[i], y[i])
            evaluate(w, point)
            solve_with_pivots(w, residual(w, point, base, rest))
            left = measure(w, update)
            lanes &= ~(searching & ((left <= n) | (rounding & (left > SLOW * size))))
            searching &= lanes & ~(left < (1.0 - 0.2 * damping) * size)
            damping = where(searching, 0.5 * damping, damping)
            lost = searching & (damping < LEAST_DAMPING)
            w.infinite |= lost & ~(0.0 * left == 0.0)
            failed |= lost
            lanes &= ~lost
            searching &= ~lost
    return failed | lanes


@jit
def _as_published(w: Record, point: Packs, base: Packs, rest: Packs, lanes: Lanes) -> Lanes:
    n, update, failed = w.n, packs_at(w.update), 0
    y, damping, rounding = point + 2 * n, spread(1.0), 0
    goal = before = spread(0.0)
    for i in range(n):
        y[i] = base[i]
        packs_at(w.weights)[i] = 1.0
    for iteration in range(w.max_iter + 1):
        evaluate(w, point)
        size = measure(w, residual(w, point, base, rest))
        if iteration:
            stalled = size > 0.81 * before
            lanes &= ~(stalled & rounding)
            damping = where(stalled, 0.5 * damping, damping)
        else:
            goal = larger(w.rtol * w.rtol * size, packs_at(w.atol)[0] * packs_at(w.atol)[0])
        lost = lanes & ~(0.0 * size == 0.0)
        w.infinite |= lost
        failed |= lost
        lanes &= ~lost & ~(size <= goal)
        if not lanes or iteration == w.max_iter:
            break
        count(w, lanes)
        factor_with_pivots(w, point, 1)
        solve_with_pivots(w, update)
        before, rounding = size, _is_rounding(n, update, y)
        for i in range(n):
            y[i] = where(lanes, y[i] - damping * update[i], y[i])
    return failed | lanes
