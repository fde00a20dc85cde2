"""Giving a state its terms, at a start or after a jump. With a mass matrix, method/stages/start.py says how.

reference/start.py says the same. Sizes are sums of squares.
"""

from __future__ import annotations

import math

from hbpc_dask.engine.layout import IS_LINEARISED, functions, layout, linear
from hbpc_dask.engine.newton import stage
from hbpc_dask.engine.state import Workspace
from hbpc_dask.functions.compiled.state import Point
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.packs import larger, spread, where
from hbpc_dask.jit.structs import Pack, Packs, Slots
from hbpc_dask.method.newton_tuning import ROUNDING
from hbpc_dask.method.stages import start


@jit
def begin_at(w: Workspace, point: Point, slots: Slots) -> Slots:
    """Fill in the point's terms, and mend its algebraic unknowns. Returns the `slots` that fail, whose F is NaN."""
    if not w.has_mass:
        functions.evaluate(w.calls, point)
        return 0
    failed = 0
    if w.has_constraints:
        failed = _mend(w, point, slots)
        if not IS_LINEARISED:
            failed |= undetermined(w, point, slots & ~failed)
    else:
        linearise_instant(w, point)
    _find_rates(w, point, slots & ~failed)
    functions.explicit(w.calls, point)
    for i in range(w.n if failed else 0):
        point.F[i] = where(failed, math.nan, point.F[i])
    return failed


@jit
def linearise_instant(w: Workspace, point: Point) -> None:
    """Have the matrix of an instant ready. The point's row I is lost."""
    for i in range(w.n):
        point.I[i] = 0.0
    w.stage.alpha, w.stage.beta = spread(0.0), spread(start.INSTANT)
    layout.renew(w, point)


@inline
def _solve(w: Workspace) -> None:
    linear.solve_soon(w.matrix, w.update)
    linear.flush(w.matrix)


@jit
def undetermined(w: Workspace, point: Point, slots: Slots) -> Slots:
    """Those of the `slots` in which the constraints do not determine the algebraic unknowns.

    It takes the matrix of an instant at hand. The point's row I is lost.
    """
    update, free, differential, misses = w.update, w.free, w.differential, spread(0.0)
    for i in range(w.n):
        point.I[i] = 0.0
    functions.times_jacobian(w.calls, point, free, update.W)
    functions.times_mass(w.calls, free, update.Y)
    for i in range(w.n):
        update.W[i] = where(differential[i] == 0.0, -update.W[i], 0.0)
    _solve(w)
    for i in range(w.n):
        misses += where(abs(update.Y[i] - free[i]) <= start.MOST_MISS, 0.0, 1.0)
    return slots & layout.blocks_of(misses > 0.0)


@inline
def _mend(w: Workspace, point: Point, slots: Slots) -> Slots:
    """Damped Newton iteration on the constraints. An update stands if the next, by the same matrix, is no longer."""
    origin, step, weights = w.estimates[0].Y, w.estimates[0].W, w.estimates[1].Y
    damped, failed = spread(0.0), 0
    for _ in range(start.MOST_MENDING_ITERATIONS):
        linearise_instant(w, point)
        _find_update(w, point)
        largest = spread(0.0)
        for i in range(w.n):
            origin[i], step[i] = point.Y[i], w.update.Y[i]
            weights[i] = stage.weight(origin[i] - step[i], origin[i], w.rtol, w.atol[i])
            largest = larger(largest, abs(origin[i]))
        size = _size(w, weights)
        lost = slots & ~(size < math.inf)
        done = slots & ~lost & ((size <= w.unknowns) | _is_rounding(w, point, layout.largest_across(largest)))
        length = _damp(w, point, slots & ~lost, done, size)
        damped += where(length < 1.0, 1.0, 0.0)
        lost |= slots & ((length == 0.0) | (damped > start.MOST_DAMPED))
        failed |= lost
        slots &= ~lost & ~done
        if not slots:
            break
    return failed | slots


@jit
def _find_update(w: Workspace, point: Point) -> None:
    update = w.update
    functions.right_side(w.calls, point)
    for i in range(w.n):
        update.Y[i], update.W[i] = 0.0, where(w.differential[i] == 0.0, -point.I[i], 0.0)
    _solve(w)
    for i in range(w.n):
        update.Y[i] = where(w.free[i] == 0.0, 0.0 * update.Y[i], update.Y[i])


@inline
def _size(w: Workspace, weights: Packs) -> Pack:
    total = spread(0.0)
    for i in range(w.n):
        total += (weights[i] * w.update.Y[i]) * (weights[i] * w.update.Y[i])
    return layout.across(total)


@inline
def _is_rounding(w: Workspace, point: Point, largest: Pack) -> Slots:
    """That of the `largest` component can reach all, but must stay negligible."""
    beyond = spread(0.0)
    for i in range(w.n):
        change = abs(w.update.Y[i])
        is_small = (change <= ROUNDING * largest) & (change <= ROUNDING * abs(point.Y[i]) + w.negligible[i])
        beyond += where(is_small, 0.0, 1.0)
    return layout.across(beyond) == 0.0


@inline
def _damp(w: Workspace, point: Point, slots: Slots, done: Slots, size: Pack) -> Pack:
    """Take as much of the step as stands, and all of it where it is `done`. Returns that share; 0 if there is none."""
    origin, step, weights = w.estimates[0].Y, w.estimates[0].W, w.estimates[1].Y
    calls, raised, length = w.calls, w.calls.raised, spread(1.0)
    for _ in range(start.MOST_CUTS):
        for i in range(w.n):
            point.Y[i] = where(slots, origin[i] - length * step[i], point.Y[i])
        slots &= ~done
        if not slots:
            break
        _find_update(w, point)
        following, calls.raised = _size(w, weights), raised  # A callback may reject a state that is only tried.
        slots &= ~(following <= size)
        length = where(slots, length * where(following < start.WILD_GROWTH * size, start.CUT, start.WILD_CUT), length)
    return where(slots, 0.0, length)


@inline
def _find_rates(w: Workspace, point: Point, slots: Slots) -> None:
    """The point's I, and then its İ. Both solves are refined, since the matrix or the solver may be inexact."""
    update, differential = w.update, w.differential
    for turn in range(2):
        is_first = turn == 0
        rates, change = (point.I, update.W) if is_first else (point.I_dot, update.Y)
        going, first, before = slots, spread(0.0), spread(math.inf)
        for i in range(w.n):
            rates[i] = 0.0
        for refinement in range(start.MOST_REFINEMENTS):
            terms, size = functions.implicit(w.calls, point), spread(0.0)
            functions.times_mass(w.calls, rates, change)
            for i in range(w.n):
                is_constraint = differential[i] == 0.0
                if is_first:
                    update.Y[i] = where(is_constraint, start.INSTANT * terms.I_dot[i], 0.0)
                    update.W[i] = where(is_constraint, 0.0, update.W[i] - terms.I[i])
                else:
                    update.Y[i], update.W[i] = where(is_constraint, 0.0, update.Y[i] - terms.I_dot[i]), 0.0
            _solve(w)
            for i in range(w.n):
                rates[i] = where(going, rates[i] - change[i], rates[i])
                size += change[i] * change[i]
            size = layout.across(size)
            first = larger(first, size)
            going &= (size > start.REFINED * first) & ((size < before) | (refinement < 2) * going)
            before = size
            if not going:
                break
