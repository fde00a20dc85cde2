"""All that happens at the time `e.t`, to the state in `e.point`. output/events/jump.py describes the rounds."""

from __future__ import annotations

import math

from hbpc_dask.engine.attempt import control, error_test, rules
from hbpc_dask.engine.events.calls import copy_state, log, note_event, probe, tally_of, value_of
from hbpc_dask.engine.events.state import Events, TriggerState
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
    _begin(e)
    for i in range(e.count):
        trigger = e.triggers[i]
        trigger.has_occurred = trigger.is_next = 0
        if trigger.has_roots and i >= e.first_reset and abs(trigger.value) <= _rounding(e, w, i):
            departure = _departure(e, w, i)
            trigger.band = rules.band_at_start(_rounding(e, w, i), departure, trigger.way)
            trigger.is_next = departure * trigger.way > 0
            is_due |= trigger.is_next != 0
        trigger.side = _side(e, w, i) if trigger.has_roots else 0.0
    if is_due:
        _rounds(e, w)
    else:
        _hold(e)
    return is_due


@jit
def in_step(e: Events, w: SlotWorkspace, is_at_end: bool) -> None:
    """The triggers that have a `side` have their roots here. At the step's end, the point has its terms."""
    _begin(e)
    if is_at_end:
        e.h = _first_step(e, w)
    else:
        _make_consistent(e, w)
    for i in range(e.count):
        trigger, held = e.triggers[i], tally_of(e, i)[HELD]
        trigger.has_occurred, trigger.is_next = trigger.side != 0, trigger.side != 0 and i >= e.first_reset
        if trigger.has_roots:
            unmended, trigger.value = trigger.value, _value(e, i)
            band = max(abs(unmended), abs(trigger.value)) + _rounding(e, w, i) if trigger.side or held else 0.0
            if trigger.side:
                trigger.band, trigger.way = math.copysign(band, trigger.side), trigger.side
            else:
                trigger.band = math.copysign(max(band, abs(held)), held)
                trigger.side = _side(e, w, i)
    _rounds(e, w)


@inline
def _begin(e: Events) -> None:
    for i in range(e.count):
        trigger = e.triggers[i]
        trigger.value = _value(e, i) if trigger.has_roots else 0.0
        trigger.way, trigger.band, trigger.is_due = trigger.direction, 0.0, 0


@jit
def _rounds(e: Events, w: SlotWorkspace) -> None:
    place = rules.first_due(e.schedule, e.t, e.step_size)
    has_more = _begin_round(e) or rules.is_due(e.schedule, place, e.t)
    if not has_more:  # The right side of a DAE has jumped.
        _carry(e, w, -1)
        has_more = _begin_round(e)
    while has_more and not (e.is_undecided or e.is_over):
        for i in range(e.first_reset, e.count):
            if e.triggers[i].is_due:
                _apply(e, w, i, e.t)
            while rules.is_due(e.schedule, place, e.t) and e.schedule[place + TRIGGER] == i - e.first_reset:
                _apply(e, w, i, e.schedule[place + GIVEN])
                place += ENTRY
        has_more = _begin_round(e)
    _hold(e)
    log(e, AFTER, e.t, e.point.Y)


@jit
def _begin_round(e: Events) -> bool:
    """Returns whether any reset at a root is due in it."""
    has_any = False
    for i in range(e.first_reset, e.count):
        trigger = e.triggers[i]
        trigger.is_due, trigger.is_next = trigger.is_next, 0
        has_any |= trigger.is_due != 0
    return has_any


@jit
def _apply(e: Events, w: SlotWorkspace, i: int, t: float) -> None:
    trigger, c = e.triggers[i], e.control
    if trigger.has_roots:
        verdict = rules.note_root(tally_of(e, i), t, e.step_size, c[control.T_START], c[control.T_END])
        e.is_undecided |= verdict != rules.IN_ORDER
    log(e, i, t, e.point.Y)
    e.is_undecided |= trigger.to == 0
    if not e.is_undecided:
        e.time[0], e.has_jumped, trigger.is_due = t, True, 0
        call_routine(trigger.to, e.point.Y, e.time, e.numbers, e.state)
        copy_state(e, e.point.Y, e.state)
        _check_finite(e, e.state, e.n)
        _carry(e, w, i)


@jit
def _carry(e: Events, w: SlotWorkspace, applied: int) -> None:
    """Note the functions that the jump of the reset `applied` has carried across zero."""
    _make_consistent(e, w)
    for i in range(e.count):
        trigger = e.triggers[i]
        if trigger.has_roots:
            value, side = trigger.value, trigger.side
            trigger.value = _value(e, i)
            if _is_on_root(trigger) and not w.has_constraints:
                is_another = rules.is_another_root(value, trigger.value, trigger.band, _departure(e, w, i))
                trigger.band = 0.0 if is_another else trigger.band
            trigger.side = _side(e, w, i)
            to = rules.carried_to((value, trigger.value), (side, trigger.side), trigger.way, trigger.band)
            if to and i != applied:
                _note_carried(e, w, i, to)


@inline
def _note_carried(e: Events, w: SlotWorkspace, i: int, side: float) -> None:
    trigger = e.triggers[i]
    trigger.way, trigger.band = side, side * 2 * _rounding(e, w, i)
    if i >= e.first_reset:
        trigger.is_next = not trigger.is_due
    elif not trigger.has_occurred:
        note_event(e, i, e.t, e.point.Y)
    trigger.has_occurred = 1


@inline
def _is_on_root(trigger: TriggerState) -> bool:
    return trigger.band != 0 and abs(trigger.value) <= abs(trigger.band)


@jit
def _side(e: Events, w: SlotWorkspace, i: int) -> float:
    trigger = e.triggers[i]
    if _is_on_root(trigger):
        return _departure(e, w, i)
    if abs(trigger.value) > _rounding(e, w, i):
        return trigger.value
    departure = _departure(e, w, i)
    return trigger.value if departure and trigger.value else departure


@jit
def _make_consistent(e: Events, w: SlotWorkspace) -> None:
    w.stage.t = spread(control.inside(e.control, e.breakpoints, e.t, e.step_size))
    w.point, w.active = e.point, 1 << e.slot
    call_entry(e.kernel, w, START)
    _check_finite(e, e.point.packs, ROWS * e.n)
    e.h = _first_step(e, w)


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
            return math.copysign(1.0, change)
    change = _ahead(e, i, e.h, 0.5) - _value(e, i)
    return math.copysign(1.0, change) if abs(change) > rounding else 0.0


@jit
def _hold(e: Events) -> None:
    for i in range(e.count):
        trigger = e.triggers[i]
        side = trigger.side if trigger.side else trigger.band
        held = math.copysign(trigger.band, side) if _is_on_root(trigger) else 0.0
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
