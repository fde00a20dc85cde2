"""The compiled loop over an ensemble's members. It only schedules, as the wavefront's does.

Each slot takes its member's own steps, level after level, and then takes the next member. No slot's numbers reach
another, so a member's answer depends on nothing but itself.
"""

from __future__ import annotations

import math

from hbpc_dask.engine import attempt
from hbpc_dask.engine.attempt import control, error_test
from hbpc_dask.engine.events.state import MOST_ROWS
from hbpc_dask.engine.members.output import record_start, record_steps
from hbpc_dask.engine.members.slots import breakpoints_of, control_of, end_members, result_of
from hbpc_dask.engine.members.state import Members
from hbpc_dask.engine.slots.keeping import IGNORES, MAKES, USES
from hbpc_dask.engine.slots.layout import store, workspace_at
from hbpc_dask.engine.slots.state import SlotWorkspace
from hbpc_dask.engine.state import ALL_MEMBERS, BLOCK, DEFERRED, ERROR, GROWTH, INEXACT, START
from hbpc_dask.functions.compiled.state import Point
from hbpc_dask.jit.language.basics import WIDTH, inline, jit
from hbpc_dask.jit.language.machine import call_entry, elements_of
from hbpc_dask.jit.language.packs import slot_of, spread, spread_slot, sqrt, where
from hbpc_dask.jit.language.records import struct_reader
from hbpc_dask.jit.structs import Floats, Pack, Packs, Slots
from hbpc_dask.method.newton_tuning import EXACT_LEVELS, MEMBER_SLACK
from hbpc_dask.method.point import ROWS, Y
from hbpc_dask.method.stages.protocol import FURTHER, SAMPLING, SPACING, STEADY

members_at = struct_reader(Members)
A_ROUNDING, NEAR_ZERO, NO_CHANGE = 2.3e-16, 1e-84, 1e-80
"""A state leaves a switch by the first share of its size, plus the second. The third is below any real change."""
SETBACK, MOST_SETBACKS = 3, 7
"""A failure of Newton adds so many to a member's `setbacks`, and any other try takes one off."""


def entry(address: int, task: int) -> int:
    """Try `ticks` steps in every slot, or as many as the log has room for. Returns 0 once all members are through."""
    v = members_at(address)
    w = workspace_at(v.workspace)
    for _ in range(v.ticks):
        if v.events and v.events.logged + 2 * WIDTH * MOST_ROWS > v.events.rows:
            break
        _refill(v, w)
        if v.active:
            _try_steps(v, w)
        elif v.next == v.count:
            return 0
    return 1


@inline
def _put(packs: Packs, index: int, slot: int, value: float) -> None:
    elements_of(packs + index)[slot] = value


@inline
def _refill(v: Members, w: SlotWorkspace) -> None:
    new = 0
    for slot in range(WIDTH):
        if not v.active >> slot & 1 and v.next < v.count:
            member = v.members[slot] = v.next
            v.next += 1
            new |= 1 << slot
            c = control_of(v, slot)
            for i in range(v.control_size):
                c[i] = v.first_controls[member * v.controls_apart + i]
            for i in range(1, v.n_numbers):
                _put(w.calls.numbers, i, slot, v.numbers[member * v.n_numbers + i])
            for i in range(1, v.n_trigger_numbers):
                _put(v.events.numbers, i, slot, v.trigger_numbers[member * v.n_trigger_numbers + i])
            for i in range(w.n):
                _put(w.points.Y, i, slot, v.starts[member * w.n + i])
            span = c[control.T_END] - c[control.T_START]
            result_of(v, slot).t = c[control.T_START]
            v.backwards = v.backwards & ~(1 << slot) | (span < 0) << slot
            _put(w.spacing, 0, slot, SPACING * abs(span) if w.is_adaptive else math.inf)
            first = control.inside(c, breakpoints_of(v, slot), c[control.T_START], span)
            w.stage.t = where(1 << slot, first, w.stage.t)
    if new:
        v.active |= new
        _begin(v, w, new)


@jit
def _begin(v: Members, w: SlotWorkspace, new: Slots) -> None:
    point, zero = w.points, spread(0.0)
    _begin_at(v, w, point, new)
    if v.has_switches:
        _leave_the_switches(v, w, point, new)
    for i in range(ROWS * w.n):
        zero += 0.0 * point.packs[i]
    end_members(v, new & ~(zero == 0.0), DEFERRED)
    _keep_states(v, v.starts, point, new)
    record_start(v, w, point, new & v.active)
    for level in range(v.k_max + 1):
        store(w, v.ends[level], point, new)
    for i in range(w.n):  # Sizes are measured for a step from the first point to the last.
        point[w.s - 1].Y[i] = point.Y[i]
    state, slope = sqrt(attempt.mean_square(w, point.Y)), sqrt(attempt.mean_square(w, point.F))
    curvature = sqrt(attempt.mean_square(w, point.F_dot))
    for slot in range(WIDTH):
        if new >> slot & 1 and w.is_adaptive and not v.first_step:
            c, sizes = control_of(v, slot), (slot_of(state, slot), slot_of(slope, slot), slot_of(curvature, slot))
            c[control.ANCHOR_H] = abs(control.cautious_step(c, sizes))


@inline
def _begin_at(v: Members, w: SlotWorkspace, point: Point, slots: Slots) -> None:
    w.point, w.active = point, slots
    call_entry(v.kernel, w, START)


@inline
def _leave_the_switches(v: Members, w: SlotWorkspace, point: Point, slots: Slots) -> None:
    """A start that lies on a switch has the terms of the side that it moves to, if those are steady there."""
    n, near, further, steady = w.n, point[1], w.sample, -1
    reach = where(v.backwards, -A_ROUNDING, A_ROUNDING)
    for i in range(n):
        shift = where(point.F[i] == 0.0, 0.0, reach * (abs(point.Y[i]) + NEAR_ZERO))
        shift = where(point.F[i] < 0.0, -shift, shift)
        near.Y[i], further.Y[i] = point.Y[i] + shift, point.Y[i] + FURTHER * shift
    _begin_at(v, w, near, slots)
    _begin_at(v, w, further, slots)
    for row in range(ROWS):
        size = change = spread(0.0)
        for i in range(row * n, row * n + n):
            size, change = size + abs(near.packs[i]), change + abs(near.packs[i] - further.packs[i])
        steady &= -1 if row == ROWS + Y else change <= STEADY * size + NO_CHANGE
    for i in range(n):
        near.Y[i] = point.Y[i]
    store(w, point, near, steady)


@inline
def _try_steps(v: Members, w: SlotWorkspace) -> None:
    last, top, alive = w.points[w.s - 1], v.ends[v.k_max], v.active
    w.hurried = _propose(v, w)
    for level in range(v.k_max + 1):
        w.base, w.active, w.predictors = v.ends[v.sources[level]], alive, -1 if level == 0 else 0
        w.measures_change = attempt.measures_change(w, level, level == v.k_max)
        w.last_share = MEMBER_SLACK * MEMBER_SLACK if v.has_slack and level <= v.k_max - EXACT_LEVELS else 0.0
        w.keeping = IGNORES if not w.factors_apart or level == v.k_max else MAKES if level <= 1 else USES
        failed = call_entry(v.kernel, w, BLOCK)
        alive &= ~failed
        for slot in range(WIDTH if failed or level == 1 else 0):
            if failed >> slot & 1:
                result_of(v, slot).level, result_of(v, slot).failure = level, attempt.failure_of(w, slot)
            elif level == 1 and w.is_adaptive and alive >> slot & 1:
                attempt.note_indicator(w, control_of(v, slot), slot)
        store(w, v.ends[level], last, -1 if level < v.k_max else 0)
    w.hurried, w.suspects, w.active, w.slot = 0, 0, alive, ALL_MEMBERS
    errors = _errors(v, w) if w.is_adaptive else spread(0.0)
    if not w.is_adaptive:  # A `solve` of its own gives the warning.
        end_members(v, call_entry(v.kernel, w, GROWTH), DEFERRED)
    tried = v.active
    accepted = _decide(v, w, alive, where(alive, errors, math.inf))
    store(w, top, last, accepted)
    _keep_states(v, v.last_states, top, tried & ~v.active)
    restarted = record_steps(v, w, top, accepted)
    for level in range(v.k_max):
        store(w, v.ends[level], top, v.active & (restarted | ~accepted))


@inline
def _keep_states(v: Members, table: Floats, point: Point, slots: Slots) -> None:
    for slot in range(WIDTH if slots else 0):
        for i in range(v.n if slots >> slot & 1 else 0):
            table[v.members[slot] * v.n + i] = slot_of(point.Y[i], slot)


@inline
def _propose(v: Members, w: SlotWorkspace) -> Slots:
    """Returns the slots whose steps are to be shortened if Newton is slow. Where that does not help, it gets time."""
    hurried = 0
    for slot in range(WIDTH):
        if v.active >> slot & 1:
            attempt.propose(control_of(v, slot), breakpoints_of(v, slot), w.step, slot)
            if w.is_adaptive and result_of(v, slot).setbacks < MOST_SETBACKS:
                hurried |= 1 << slot
    return hurried


@inline
def _errors(v: Members, w: SlotWorkspace) -> Pack:
    """One test serves all members. To look for forcing, or at a switch that it crosses, each needs all slots."""
    in_turn, numbers, errors = w.active, w.calls.numbers, spread(math.inf)
    if w.sampling == math.inf:
        call_entry(v.kernel, w, ERROR)
        in_turn, errors = in_turn & w.crossing, w.errors[0]
    for slot in range(WIDTH if in_turn else 0):
        if in_turn >> slot & 1:
            for i in range(v.n_numbers):
                v.one_member[i] = spread_slot(numbers[i], slot)
            c, w.calls.numbers, w.slot = control_of(v, slot), v.one_member, slot
            if w.sampling < math.inf:
                w.sampling = SAMPLING * abs(c[control.T_END] - c[control.T_START])
            call_entry(v.kernel, w, ERROR)
            errors = where(1 << slot, w.errors[0], errors)
    w.calls.numbers = numbers
    return errors


@inline
def _decide(v: Members, w: SlotWorkspace, alive: Slots, errors: Pack) -> Slots:
    """Returns the slots whose steps are accepted. Those that are not `alive` have a block that failed."""
    accepted = 0
    for slot in range(WIDTH):
        if v.active >> slot & 1:
            c, result = control_of(v, slot), result_of(v, slot)
            error, is_alive = slot_of(errors, slot), alive >> slot & 1
            decision = attempt.decide(w, c, slot, error)
            result.setbacks = max(result.setbacks - 1, 0) if is_alive else result.setbacks + SETBACK
            if decision == error_test.ACCEPT:
                accepted |= 1 << slot
                result.steps += 1
                result.t = c[control.END]
            elif decision == error_test.RETRY:
                control.reject(c, result.steps, c[control.START], c[control.H], error)
                result.rejected += 1
            else:
                result.level = v.k_max if is_alive else result.level
                end_members(v, 1 << slot, INEXACT if is_alive else result.failure)
            result.examined += w.suspects >> slot & 1
            if result.steps + result.rejected - result.tries_before > v.most_tries or result.examined > v.most_examined:
                end_members(v, 1 << slot, DEFERRED)
    return accepted & v.active
