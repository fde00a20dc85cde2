"""All that happens at the time `e.t`, to the state in `e.point`. output/events/jump.py describes the rounds."""

from __future__ import annotations

import math

from hbpc_dask.engine.attempt import control, error_test
from hbpc_dask.engine.events.calls import copy_state, log, note_event, probe, rules, tally_of, value_of
from hbpc_dask.engine.events.state import Events
from hbpc_dask.engine.slots.state import SlotWorkspace
from hbpc_dask.engine.state import START
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.machine import call_entry, call_routine
from hbpc_dask.jit.language.packs import slot_of, spread
from hbpc_dask.jit.structs import Packs
from hbpc_dask.method.events.tables import AFTER, ENTRY, GIVEN, HELD, TRIGGER
from hbpc_dask.method.point import ROWS


@jit
def at_start(e: Events, w: SlotWorkspace) -> bool:
    """Returns whether any reset has applied."""
    is_due = rules.is_due(e.schedule, 1, e.t)
    e.h = _first_step(e, w)
    for i in range(e.count):
        trigger = e.triggers[i]
        trigger.value, trigger.band, trigger.is_due = _value(e, i) if trigger.has_roots else 1.0, 0.0, 0
        if i >= e.first_reset and trigger.value == 0:
            side = _departure(e, w, i)
            tally_of(e, i)[HELD] = trigger.band = math.copysign(_rounding(e, w, i), side)
            trigger.is_due = side * trigger.direction > 0
            is_due |= trigger.is_due != 0
    if is_due:
        _rounds(e, w)
    return is_due


@jit
def in_step(e: Events, w: SlotWorkspace, is_at_end: bool) -> None:
    """The triggers that have a `side` have their roots here."""
    for i in range(e.count):
        e.triggers[i].value = _value(e, i) if e.triggers[i].has_roots else 1.0
    if w.has_constraints and not is_at_end:
        _make_consistent(e, w)
    for i in range(e.count):
        trigger, held = e.triggers[i], tally_of(e, i)[HELD]
        trigger.band, trigger.is_due = 0.0, trigger.side != 0 and i >= e.first_reset
        trigger.was_zero = trigger.value == 0 and i >= e.first_reset
        if trigger.side or held:
            band = max(abs(trigger.value), abs(_value(e, i))) + _rounding(e, w, i)
            trigger.band = (
                math.copysign(band, trigger.side) if trigger.side else math.copysign(max(band, abs(held)), held)
            )
    _rounds(e, w)
    for i in range(e.count):  # One may have reached zero against its direction. If it is sent back, that is a root.
        trigger = e.triggers[i]
        if trigger.was_zero and trigger.value == trigger.band == 0 and _departure(e, w, i) * trigger.direction > 0:
            tally_of(e, i)[HELD] = -trigger.direction * rules.LEAST_BAND


@jit
def _rounds(e: Events, w: SlotWorkspace) -> None:
    place, has_more = rules.first_due(e.schedule, e.t, e.step_size), True
    while has_more and not (e.is_undecided or e.is_over):
        applied = 0
        for i in range(e.first_reset, e.count):
            if e.triggers[i].is_due:
                _apply(e, w, i, e.t, applied)
                applied += 1
            while rules.is_due(e.schedule, place, e.t) and e.schedule[place + TRIGGER] == i - e.first_reset:
                _apply(e, w, i, e.schedule[place + GIVEN], applied)
                place, applied = place + ENTRY, applied + 1
        _make_consistent(e, w)
        has_more = _carry(e, w)
    e.h = _first_step(e, w)
    _hold(e, w)
    log(e, AFTER, e.t, e.point.Y)


@jit
def _apply(e: Events, w: SlotWorkspace, i: int, t: float, earlier: int) -> None:
    """So many have applied `earlier` in this round."""
    trigger, c = e.triggers[i], e.control
    if earlier and w.has_constraints:
        _make_consistent(e, w)
    if trigger.has_roots:
        verdict = rules.note_root(tally_of(e, i), t, e.step_size, c[control.T_START], c[control.T_END])
        e.is_undecided |= verdict != rules.IN_ORDER
    log(e, i, t, e.point.Y)
    e.is_undecided |= trigger.to == 0
    if not e.is_undecided:
        e.time[0], e.has_jumped = t, True
        call_routine(trigger.to, e.point.Y, e.time, e.numbers, e.state)
        copy_state(e, e.point.Y, e.state)
        _check_finite(e, e.state, e.n)


@inline
def _carry(e: Events, w: SlotWorkspace) -> bool:
    """Note the functions that the round has carried across zero. Returns whether any reset is due for that."""
    has_more = False
    for i in range(e.count):
        trigger = e.triggers[i]
        if trigger.has_roots and not e.is_over:
            before, after = trigger.value, _value(e, i)
            is_free = not trigger.is_due and not (trigger.band and abs(before) <= abs(trigger.band))
            is_carried = is_free and rules.crosses(before, after, trigger.direction)
            if is_carried and after == 0:
                trigger.band = math.copysign(_rounding(e, w, i), -before)
            if is_carried and i < e.first_reset:
                note_event(e, i, e.t, e.point.Y)
            trigger.value, trigger.is_due = after, is_carried and i >= e.first_reset
            has_more |= trigger.is_due != 0
    return has_more


@jit
def _make_consistent(e: Events, w: SlotWorkspace) -> None:
    w.stage.t = spread(control.inside(e.control, e.breakpoints, e.t, e.step_size))
    w.point, w.active = e.point, 1 << e.slot
    call_entry(e.kernel, w, START)
    _check_finite(e, e.point.packs, ROWS * e.n)


@inline
def _check_finite(e: Events, packs: Packs, count: int) -> None:
    zero = spread(0.0)
    for i in range(count):
        zero += 0.0 * packs[i]
    e.is_undecided |= slot_of(zero, e.slot) != 0


@inline
def _value(e: Events, i: int) -> float:
    return value_of(e, i, e.t, e.point.Y)


@jit
def _rounding(e: Events, w: SlotWorkspace, i: int) -> float:
    value = _value(e, i)
    return rules.rounding_from(abs(_beside(e, w, i, 1.0) - value), abs(_beside(e, w, i, rules.FURTHER) - value))


@inline
def _beside(e: Events, w: SlotWorkspace, i: int, roundings: float) -> float:
    """Function i at a state that is so many `roundings` off."""
    y = e.point.Y
    for k in range(e.n):
        shift = rules.STATE_ROUNDING * abs(y[k])
        shift = shift + w.atol[k] + w.rtol * abs(y[k]) if w.has_constraints else shift
        e.state[k] = y[k] + roundings * e.scattered[k] * shift
    return probe(e, i, e.t, e.state)


@jit
def _ahead(e: Events, i: int, shift: float, curvature: float) -> float:
    """Function i on the tangent to the solution, or with a `curvature` of 1/2 on its parabola."""
    point = e.point
    for k in range(e.n):
        e.state[k] = point.Y[k] + shift * (point.F[k] + curvature * shift * point.F_dot[k])
    return probe(e, i, e.t + shift, e.state)


@jit
def _departure(e: Events, w: SlotWorkspace, i: int) -> float:
    rounding, share = _rounding(e, w, i), rules.FIRST_PROBE
    for _ in range(rules.PROBES):
        shift, share = (e.t + share * e.h) - e.t, share * rules.PROBE_GROWTH
        change = _ahead(e, i, shift, 0.0) - _ahead(e, i, -shift, 0.0)
        if abs(change) > rounding:
            return change
    change = _ahead(e, i, e.h, 0.5) - _value(e, i)
    return change if abs(change) > rounding else 0.0


@inline
def _hold(e: Events, w: SlotWorkspace) -> None:
    for i in range(e.count):
        trigger, held = e.triggers[i], 0.0
        if trigger.band and abs(trigger.value) <= abs(trigger.band):
            side = _departure(e, w, i)
            held = math.copysign(trigger.band, side if side else trigger.band)
        tally_of(e, i)[HELD] = held if rules.is_still_held(trigger.value, held) else 0.0


@jit
def _first_step(e: Events, w: SlotWorkspace) -> float:
    point = e.point
    return control.cautious_step(e.control, (_size(e, w, point.Y), _size(e, w, point.F), _size(e, w, point.F_dot)))


@inline
def _size(e: Events, w: SlotWorkspace, row: Packs) -> float:
    """In tolerances."""
    total = spread(0.0)
    for k in range(e.n):
        scaled = error_test.in_tolerances(row[k], abs(e.point.Y[k]), w.error_rtol, w.error_atol[k])
        total += scaled * scaled
    return min(math.sqrt(slot_of(total, e.slot) / e.n), 1e300)
