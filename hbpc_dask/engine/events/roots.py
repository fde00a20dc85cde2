"""Finding the roots of the triggers' functions in an accepted step.

All slots are screened at once, on the polynomial through the stages. Where that may reach zero, the function is
looked at on states that are as exact as the step.
"""

from __future__ import annotations

import math

from hbpc_dask.engine.attempt import rules
from hbpc_dask.engine.between import solve_between
from hbpc_dask.engine.events.calls import tally_of, value_of
from hbpc_dask.engine.events.state import MOST_ROWS, Events
from hbpc_dask.engine.slots.state import SlotWorkspace
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.machine import call_routine
from hbpc_dask.jit.language.packs import slot_of, spread
from hbpc_dask.jit.structs import Packs
from hbpc_dask.method.control import T_START, smallest_step
from hbpc_dask.method.events.rules import MOST_HALVINGS, RESOLVED, SAMPLES
from hbpc_dask.method.events.tables import COUNT, HELD

WHOLE, LAST = 1 << MOST_HALVINGS, SAMPLES - 1
"""A step has so many of the shortest intervals."""
MOST_UNRESOLVED = 32
"""With more of those in which a function is still not resolved, the step is undecided."""
LOOKS, TURNING_HALVINGS = 4, 24
"""A series' slope is looked at so often from node to node, and a turning point is closed in on so often."""
ROOT_SHARE, SECANTS, MOST_ITERATIONS = 1e-14, 12, 200
"""A root is found to this share of the time between two samples. After so many secants, every other try bisects."""


@jit
def screen(e: Events, w: SlotWorkspace) -> None:
    """Note in each trigger the slots in which its function may have a root."""
    s, step, points, state, count = w.s, w.step, w.points, e.state, e.count
    for k in range(SAMPLES):
        for i in range(w.n if 0 < k < LAST else 0):
            change = slope = spread(0.0)
            for j in range(s):
                change += e.path[2 * s * k + j] * (points[j].Y[i] - points.Y[i])
                slope += e.path[2 * s * k + s + j] * points[j].F[i]
            state[i] = points.Y[i] + (change + step.h * slope)
        e.time[0] = step.end if k == LAST else step.start + e.nodes[k] * step.h
        y = points.Y if k == 0 else points[s - 1].Y if k == LAST else state
        call_routine(e.values, y, e.time, e.numbers, e.results + k * count)
    for i in range(count):
        mean = others = tail = spread(0.0)
        for degree in range(SAMPLES if e.triggers[i].has_roots else 0):
            coefficient = spread(0.0)
            for k in range(SAMPLES):
                coefficient += e.transform[degree * SAMPLES + k] * e.results[k * count + i]
            mean = abs(coefficient) if degree == 0 else mean
            others = others + abs(coefficient) if degree else others
            tail = tail + abs(coefficient) if degree >= LAST - 1 else tail
        e.triggers[i].suspects = rules.may_cross(mean, others, tail) if e.triggers[i].has_roots else 0


@jit
def state_at(e: Events, w: SlotWorkspace, t: float) -> Packs:
    """A row that has the slot's state at that time of its step, until the next call."""
    end, last = slot_of(w.step.end, e.slot), w.points[w.s - 1]
    if t == slot_of(w.step.start, e.slot):
        return w.points.Y
    if (end - t) / e.step_size <= rules.COINCIDING:  # Past the end, the right side may be another.
        for i in range(e.n):
            e.state[i] = last.Y[i] + (t - end) * last.F[i]
        return e.state
    e.is_undecided |= solve_between(e.between, w, 1 << e.slot, spread(t)) != 0
    return e.between.equation.Y


@inline
def _value(e: Events, w: SlotWorkspace, i: int, t: float) -> float:
    return value_of(e, i, t, state_at(e, w, t))


@jit
def find_roots(e: Events, w: SlotWorkspace, i: int, goes_past: bool) -> None:
    """Add those of function i, up to the first that ends the step. If it `goes_past`, one may coincide with the end."""
    start, end = slot_of(w.step.start, e.slot), slot_of(w.step.end, e.slot)
    place, size, unresolved, found = 0, WHOLE, 0, e.n_roots
    e.seen_t, e.seen = start, _value(e, w, i, start)
    while place < WHOLE and not (e.is_undecided or _has_enough(e, i, found)):
        a, b = e.seen_t, end if place + size == WHOLE else start + (end - start) * ((place + size) / WHOLE)
        may_cross, is_resolved = _sample(e, w, i, a, b)
        if may_cross and not is_resolved and size > 1:
            size >>= 1
            continue
        unresolved += may_cross and not is_resolved
        e.is_undecided |= unresolved > MOST_UNRESOLVED
        _go_through_samples(e, w, i, b, found, may_cross)
        place += size
        size = place & -place
    if goes_past and not (e.is_undecided or _has_enough(e, i, found)):
        past = end + math.copysign(rules.coincidence(end, e.step_size), e.step_size)
        _visit(e, w, i, past, _value(e, w, i, past))


@inline
def _go_through_samples(e: Events, w: SlotWorkspace, i: int, b: float, earlier: int, may_cross: bool) -> None:
    """Up to b. Two close roots have a turning point between them, so those are looked at too."""
    a, looks = e.seen_t, LOOKS if may_cross and _may_turn(e) else 0
    for k in range(1 if may_cross else LAST, SAMPLES):
        for look in range(looks):
            fraction = _turning_point(e, k, look)
            if fraction > 0 and not _has_enough(e, i, earlier):
                _visit(e, w, i, a + (b - a) * fraction, _value(e, w, i, a + (b - a) * fraction))
        if not _has_enough(e, i, earlier):
            _visit(e, w, i, b if k == LAST else a + (b - a) * e.nodes[k], e.samples[k])


@inline
def _has_enough(e: Events, i: int, earlier: int) -> bool:
    """Whether trigger i's roots, which are all but so many `earlier` ones, have one that ends the step."""
    own = e.n_roots - earlier
    return own > 0 and (i >= e.first_reset or tally_of(e, i)[COUNT] + own == e.triggers[i].terminal)


@inline
def _sample(e: Events, w: SlotWorkspace, i: int, a: float, b: float) -> tuple[bool, bool]:
    """Returns whether the function may reach zero from a to b, and whether its series resolves it."""
    samples, series, others = e.samples, e.series, 0.0
    samples[0] = e.seen
    for k in range(1, SAMPLES):
        samples[k] = _value(e, w, i, b if k == LAST else a + (b - a) * e.nodes[k])
    for degree in range(SAMPLES):
        series[degree] = 0.0
        for k in range(SAMPLES):
            series[degree] += e.transform[degree * SAMPLES + k] * samples[k]
        others += abs(series[degree]) if degree else 0.0
    mean, tail = abs(series[0]), abs(series[LAST - 1]) + abs(series[LAST])
    return rules.may_cross(mean, others, tail), not tail > RESOLVED * (mean + others)


@inline
def _may_turn(e: Events) -> bool:
    """The slope of a Chebyshev polynomial is at most the square of its degree."""
    others = 0.0
    for degree in range(2, SAMPLES):
        others += degree * degree * abs(e.series[degree])
    return abs(e.series[1]) < others


@jit
def _rises(e: Events, fraction: float) -> bool:
    """Whether the series does. Its slope is a series in the polynomials of the second kind, summed as by Clenshaw."""
    total = before = 0.0
    for degree in range(LAST, 0, -1):
        total, before = degree * e.series[degree] + (4.0 * fraction - 2.0) * total - before, total
    return total > 0


@inline
def _turning_point(e: Events, k: int, look: int) -> float:
    """The fraction of the interval at which the series turns, in that part of the way to node k; or 0."""
    width = (e.nodes[k] - e.nodes[k - 1]) / LOOKS
    low = e.nodes[k - 1] + look * width
    rises = _rises(e, low)
    if rises == _rises(e, low + width):
        return 0.0
    for _ in range(TURNING_HALVINGS):
        width *= 0.5
        low += width if _rises(e, low + width) == rises else 0.0
    return low + 0.5 * width


@jit
def _visit(e: Events, w: SlotWorkspace, i: int, t: float, value: float) -> None:
    """Go on from where the function was last seen to its `value` at t. At most one root lies between."""
    tally, direction = tally_of(e, i), e.triggers[i].direction
    held = tally[HELD]
    before = held if held else e.seen
    if i < e.first_reset and e.seen_t == e.control[T_START] and before == 0 and value * direction >= 0:
        _add_root(e, i, e.seen_t, value)
    if not rules.is_still_held(value, held):
        tally[HELD] = 0.0
        if rules.crosses(before, value, direction):
            _add_root(e, i, _close_in(e, w, i, before, t, value, held), -math.copysign(1.0, before))
            tally[HELD] = held if i >= e.first_reset else 0.0  # A reset ends the step, and was held up to there.
    e.seen_t, e.seen = t, value


@inline
def _close_in(e: Events, w: SlotWorkspace, i: int, at_a: float, b: float, at_b: float, held: float) -> float:
    """A time at which the function has just changed its sign, by the method of Anderson and Björck.

    It bisects for as long as the function may still be `held`, since that value says nothing of the root's place.
    """
    a, is_falling, last_moved = e.seen_t, at_a > 0, 0
    least = 0.5 * (ROOT_SHARE * abs(b - a) + 0.25 * smallest_step(b))
    for iteration in range(MOST_ITERATIONS):
        if at_b == 0 or abs(b - a) <= 2 * least or e.is_undecided:
            break
        share, margin = at_a / (at_a - at_b), least / abs(b - a)
        is_secant = not held and 0 <= share <= 1 and (iteration < SECANTS or iteration % 2 == 0)
        t = a + (b - a) * (min(max(share, margin), 1 - margin) if is_secant else 0.5)
        value = _value(e, w, i, t)
        if rules.is_still_held(value, held):
            a = t
        elif value != 0 and (value > 0) == is_falling:
            at_b *= _lessening(value, at_a) if last_moved < 0 else 1.0
            a, at_a, held, last_moved = t, value, 0.0, -1
        else:
            at_a *= _lessening(value, at_b) if last_moved > 0 else 1.0
            b, at_b, last_moved = t, value, 1
    return b


@inline
def _lessening(value: float, before: float) -> float:
    """The factor for the value at the end that stays, if the other has moved twice."""
    factor = 1 - value / before
    return factor if factor > 0 else 0.5


@jit
def _add_root(e: Events, i: int, t: float, side: float) -> None:
    e.is_undecided |= e.n_roots == MOST_ROWS
    if e.is_undecided:
        return
    place = e.n_roots
    while place and (e.roots[place - 1].t - t) / e.step_size > 0:
        later, earlier = e.roots[place], e.roots[place - 1]
        later.t, later.trigger, later.side = earlier.t, earlier.trigger, earlier.side
        place -= 1
    root = e.roots[place]
    root.t, root.trigger, root.side = t, i, side
    e.n_roots += 1
