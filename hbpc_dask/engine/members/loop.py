"""The compiled loop over an ensemble's members. It only schedules, as the wavefront's does.

Each slot takes its member's own steps, level after level, and then takes the next member. No slot's numbers reach
another, so a member's answer depends on nothing but itself.
"""

from __future__ import annotations

import math

from hbpc_dask.engine import attempt
from hbpc_dask.engine.attempt import control, error_test
from hbpc_dask.engine.members.state import Members, Result
from hbpc_dask.engine.slots.layout import store, workspace_at
from hbpc_dask.engine.slots.state import SlotWorkspace
from hbpc_dask.engine.state import ALL_MEMBERS, BLOCK, DEFERRED, EQUATIONS, ERROR, FINISHED, GROWTH, INEXACT, START
from hbpc_dask.functions.compiled.state import Point
from hbpc_dask.jit.language.basics import WIDTH, inline, jit
from hbpc_dask.jit.language.machine import call_entry, elements_of, floats_at, offset
from hbpc_dask.jit.language.packs import slot_of, spread, spread_slot, sqrt, where
from hbpc_dask.jit.language.records import struct_reader
from hbpc_dask.jit.structs import Floats, Pack, Packs, Slots
from hbpc_dask.method.newton_tuning import EXACT_LEVELS, MEMBER_SLACK
from hbpc_dask.method.point import ROWS, Y
from hbpc_dask.method.stages.protocol import FURTHER, STEADY

members_at = struct_reader(Members)
A_ROUNDING, NEAR_ZERO, NO_CHANGE = 2.3e-16, 1e-84, 1e-80
"""A state leaves a switch by the first share of its size, plus the second. The third is below any real change."""
SETBACK, MOST_SETBACKS = 3, 7
"""A failure of Newton adds so many to a member's `setbacks`, and any other try takes one off."""


def entry(address: int, task: int) -> int:
    """Try `ticks` steps in every slot. Returns 0 once all members are through."""
    v = members_at(address)
    w = workspace_at(v.workspace)
    for _ in range(v.ticks):
        _refill(v, w)
        if v.active:
            _try_steps(v, w)
        elif v.next == v.count:
            return 0
    return 1


@inline
def _result(v: Members, slot: int) -> Result:
    return v.results[v.members[slot]]


@inline
def _control(v: Members, slot: int) -> Floats:
    return offset(v.controls, slot * v.control_size)


@inline
def _breakpoints(v: Members, slot: int) -> Floats:
    return floats_at(v.breakpoints[v.members[slot]])


@inline
def _put(packs: Packs, index: int, slot: int, value: float) -> None:
    elements_of(packs + index)[slot] = value


@inline
def _end(v: Members, slots: Slots, status: int) -> None:
    for slot in range(WIDTH if slots else 0):
        if slots >> slot & 1:
            _result(v, slot).status = status
    v.active &= ~slots


@inline
def _refill(v: Members, w: SlotWorkspace) -> None:
    new = 0
    for slot in range(WIDTH):
        if not v.active >> slot & 1 and v.next < v.count:
            member = v.members[slot] = v.next
            v.next += 1
            new |= 1 << slot
            c = _control(v, slot)
            for i in range(v.control_size):
                c[i] = v.first_control[i]
            for i in range(1, v.n_numbers):
                _put(w.calls.numbers, i, slot, v.numbers[member * v.n_numbers + i])
            for i in range(w.n):
                _put(w.points.Y, i, slot, v.starts[member * w.n + i])
            span = c[control.T_END] - c[control.T_START]
            w.stage.t = where(1 << slot, control.inside(c, _breakpoints(v, slot), c[control.T_START], span), w.stage.t)
    if new:
        v.active |= new
        _begin(v, w, new)


@jit
def _begin(v: Members, w: SlotWorkspace, new: Slots) -> None:
    point, zero = w.points, spread(0.0)
    _begin_at(v, w, point, new)
    if v.has_switches:
        _leave_the_switches(v, w, point, new)
    for level in range(v.k_max + 1):
        store(w, v.ends[level], point, new)
    for i in range(ROWS * w.n):
        zero += 0.0 * point.packs[i]
    for i in range(w.n):  # Sizes are measured for a step from the first point to the last.
        point[w.s - 1].Y[i] = point.Y[i]
    state, slope = sqrt(attempt.mean_square(w, point.Y)), sqrt(attempt.mean_square(w, point.F))
    curvature = sqrt(attempt.mean_square(w, point.F_dot))
    for slot in range(WIDTH):
        if new >> slot & 1:
            c = _control(v, slot)
            _result(v, slot).t = c[control.T_START]
            for i in range(w.n):
                v.starts[v.members[slot] * w.n + i] = slot_of(point.Y[i], slot)
            if w.is_adaptive and not v.first_step:
                sizes = slot_of(state, slot), slot_of(slope, slot), slot_of(curvature, slot)
                span = min(abs(c[control.T_END] - c[control.T_START]), control.LONGEST_SPAN)
                c[control.ANCHOR_H] = control.first_step(sizes, span, c[control.ORDER])
    _end(v, new & ~(zero == 0.0), DEFERRED)


@inline
def _begin_at(v: Members, w: SlotWorkspace, point: Point, slots: Slots) -> None:
    w.point, w.active = point, slots
    call_entry(v.kernel, w, START)


@inline
def _leave_the_switches(v: Members, w: SlotWorkspace, point: Point, slots: Slots) -> None:
    """A start that lies on a switch has the terms of the side that it moves to, if those are steady there."""
    n, c, near, further, steady = w.n, v.first_control, point[1], w.sample, -1
    reach = A_ROUNDING if c[control.T_END] > c[control.T_START] else -A_ROUNDING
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
        failed = call_entry(v.kernel, w, BLOCK)
        alive &= ~failed
        for slot in range(WIDTH if failed or level == 1 else 0):
            if failed >> slot & 1:
                _result(v, slot).level, _result(v, slot).failure = level, attempt.failure_of(w, slot)
            elif level == 1 and w.is_adaptive and alive >> slot & 1:
                attempt.note_indicator(w, _control(v, slot), slot)
        store(w, v.ends[level], last, -1 if level < v.k_max else 0)
    w.hurried, w.active, w.slot = 0, alive, ALL_MEMBERS
    errors = _errors(v, w) if w.is_adaptive else spread(0.0)
    if not w.is_adaptive:  # A `solve` of its own gives the warning.
        _end(v, call_entry(v.kernel, w, GROWTH), DEFERRED)
    tried = v.active
    accepted = _decide(v, w, alive, where(alive, errors, math.inf))
    store(w, top, last, accepted)
    for level in range(v.k_max):
        store(w, v.ends[level], top, v.active & ~accepted)
    _keep_last_states(v, top, tried & ~v.active)
    _record(v, w, accepted)


@inline
def _keep_last_states(v: Members, point: Point, stopped: Slots) -> None:
    for slot in range(WIDTH if stopped else 0):
        for i in range(v.n if stopped >> slot & 1 else 0):
            v.last_states[v.members[slot] * v.n + i] = slot_of(point.Y[i], slot)


@inline
def _propose(v: Members, w: SlotWorkspace) -> Slots:
    """Returns the slots whose steps are to be shortened if Newton is slow. Where that does not help, it gets time."""
    hurried = 0
    for slot in range(WIDTH):
        if v.active >> slot & 1:
            attempt.propose(_control(v, slot), _breakpoints(v, slot), w.step, slot)
            if w.is_adaptive and _result(v, slot).setbacks < MOST_SETBACKS:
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
            w.calls.numbers, w.slot = v.one_member, slot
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
            c, result, error, is_alive = _control(v, slot), _result(v, slot), slot_of(errors, slot), alive >> slot & 1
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
                _end(v, 1 << slot, INEXACT if is_alive else result.failure)
            if result.steps + result.rejected > v.most_tries:
                _end(v, 1 << slot, DEFERRED)
    return accepted & v.active


@inline
def _record(v: Members, w: SlotWorkspace, slots: Slots) -> None:
    """Write the output that falls into these slots' steps, and end the members that are through."""
    step, due = w.step, slots
    while due:
        t = step.end
        for slot in range(WIDTH):
            if due >> slot & 1:
                k = _result(v, slot).outputs
                time = v.t_eval[k] if k < v.n_times else math.nan
                if (slot_of(step.end, slot) - time) / slot_of(step.h, slot) >= 0:
                    t = where(1 << slot, time, t)
                else:
                    due &= ~(1 << slot)
        inside = due & ~(t == step.end)
        lost = _solve_between(v, w, inside, t) if inside else 0
        _end(v, lost, DEFERRED)
        due &= ~lost
        for slot in range(WIDTH):
            if due >> slot & 1:
                result, state = _result(v, slot), v.between.Y if inside >> slot & 1 else w.points[w.s - 1].Y
                row = offset(v.outputs, w.n * (v.members[slot] * v.n_times + result.outputs))
                for i in range(w.n):
                    row[i] = slot_of(state[i], slot)
                result.outputs += 1
    _end(v, slots & v.active & (step.end == v.first_control[control.T_END]), FINISHED)


@jit
def _solve_between(v: Members, w: SlotWorkspace, slots: Slots, t: Pack) -> Slots:
    """The states at t, by the stage equation of output/pieces.py. Returns the slots that failed."""
    s, h, equation, weights, count = w.s, w.step.h, v.between, v.weights, 8 * w.s
    x = 2.0 * (t - w.step.start) / h - 1.0
    polynomial, before = spread(1.0), x
    for k in range(count):
        weights[k] = 0.0
    for degree in range(2 * s + 1):
        for k in range(count):
            weights[k] += polynomial * v.series[degree * count + k]
        polynomial, before = 2.0 * x * polynomial - before, polynomial
    integral, value, slope, plain = weights, weights + 2 * s, weights + 4 * s, weights + 6 * s
    alpha, beta = w.theta1, 0.5 * w.theta2
    v.its_stage.t, v.its_stage.alpha, v.its_stage.beta = t, alpha * h, beta * h * h
    for i in range(w.n):
        rest = state = stiff = spread(0.0)
        for j in range(s):
            point = w.points[j]
            rest += integral[j] * point.F[i] + h * integral[s + j] * point.F_dot[i]
            rest += (beta * slope[j] - alpha * value[j]) * point.I[i]
            rest += h * (beta * slope[s + j] - alpha * value[s + j]) * point.I_dot[i]
            state, stiff = state + plain[j] * point.Y[i], stiff + plain[j] * point.I[i]
        equation.base[i], equation.rest[i] = w.points.Y[i], h * rest
        equation.Y[i], equation.I[i] = state if v.has_implicit else w.points.Y[i] + h * rest, stiff
    if not v.has_implicit:
        return 0
    w.equations, w.their_stages, w.n_equations, w.active = equation, v.its_stage, 1, slots
    return call_entry(v.kernel, w, EQUATIONS)
