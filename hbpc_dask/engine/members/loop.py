"""The compiled loop over an ensemble's members.

Each slot takes its member's own steps, level after level, and then takes the next member. No slot's numbers reach
another, so a member's answer depends on nothing but itself.
"""

from __future__ import annotations

import math

from hbpc_dask.engine.attempt import control, error_test
from hbpc_dask.engine.members.state import DEFERRED, DIVERGED, FINISHED, INEXACT, INFINITE, RESULT, SLOTS
from hbpc_dask.engine.state import ALL_MEMBERS, BLOCK, ESTIMATE, GROWTH_IN_BLOCKS, POINT, STAGES
from hbpc_dask.jit.language.packs import (
    WIDTH,
    Pack,
    Packs,
    Slots,
    Struct,
    address_of,
    call_entry,
    floats_at,
    inline,
    integers_at,
    jit,
    larger,
    of_block,
    packs_at,
    slot_of,
    spread,
    sqrt,
    struct_reader,
    where,
)
from hbpc_dask.jit.language.records import workspace_at
from hbpc_dask.method.stages.growth import DAMPING_ERROR

slots_at, result_at = struct_reader(SLOTS), struct_reader(RESULT)
RESULT_BYTES = RESULT.itemsize
SETBACK, MOST_SETBACKS = 3, 7
"""A failure of Newton adds so many to a member's `setbacks`, and any other try takes one off."""


def entry(address: int, task: int) -> int:
    """Try `ticks` steps in every slot. Returns 0 once all members are through."""
    v = slots_at(address)
    w = workspace_at(v.workspace)
    for _ in range(v.ticks):
        _refill(v, w)
        if v.active:
            _try_steps(v, w)
        elif v.next == v.count:
            return 0
    return 1


@inline
def _result(v: Struct, slot: int) -> Struct:
    return result_at(v.results + RESULT_BYTES * integers_at(v.members)[slot])


@inline
def _control(v: Struct, slot: int) -> int:
    return v.controls + 8 * slot * v.control_size


@inline
def _breakpoints(v: Struct, slot: int) -> int:
    return integers_at(v.breakpoints)[integers_at(v.members)[slot]]


@inline
def _put(packs: Packs, index: int, slot: int, value: float) -> None:
    floats_at(address_of(packs + index))[slot] = value


@inline
def _end(v: Struct, slot: int, status: int) -> None:
    _result(v, slot).status = status
    v.active &= ~(1 << slot)


@inline
def _refill(v: Struct, w: Struct) -> None:
    n, new, point, stage = w.n, 0, packs_at(v.points), packs_at(w.stage)
    for slot in range(WIDTH):
        if not v.active >> slot & 1 and v.next < v.count:
            member = integers_at(v.members)[slot] = v.next
            v.next, new, c = member + 1, new | 1 << slot, floats_at(_control(v, slot))
            for i in range(v.control_size):
                c[i] = floats_at(v.first_control)[i]
            for i in range(1, v.n_numbers):
                _put(packs_at(w.numbers), i, slot, floats_at(v.numbers)[member * v.n_numbers + i])
            for i in range(n):
                _put(point, 2 * n + i, slot, floats_at(v.starts)[member * n + i])
            span = c[control.T_END] - c[control.T_START]
            _put(stage, 0, slot, control.inside(c, floats_at(_breakpoints(v, slot)), c[control.T_START], span))
    if new:
        v.active |= new
        _begin(v, w, new)


@jit
def _begin(v: Struct, w: Struct, new: Slots) -> None:
    n, point, ends, zero = w.n, packs_at(v.points), packs_at(v.ends), spread(0.0)
    w.points = v.points
    call_entry(v.kernel, v.workspace, POINT)
    if v.has_switches:
        _leave_the_switches(v, w, point)
    for i in range(5 * n):
        zero += 0.0 * point[i]
        for level in range(v.k_max + 1):
            ends[5 * n * level + i] = where(new, point[i], ends[5 * n * level + i])
    state = _norm(v, n, point + 2 * n, point, point)
    slope, curvature = _norm(v, n, point + 3 * n, point, point), _norm(v, n, point + 4 * n, point, point)
    for slot in range(WIDTH):
        if new >> slot & 1:
            c = floats_at(_control(v, slot))
            _result(v, slot).t = c[control.T_START]
            if v.adaptive and not v.first_step:
                sizes = slot_of(state, slot), slot_of(slope, slot), slot_of(curvature, slot)
                span = min(abs(c[control.T_END] - c[control.T_START]), control.LONGEST_SPAN)
                c[control.ANCHOR_H] = control.first_step(sizes, span, c[control.ORDER])
            if slot_of(zero, slot) != 0.0:
                _end(v, slot, DEFERRED)


@inline
def _leave_the_switches(v: Struct, w: Struct, point: Packs) -> None:
    """A start that lies on a switch has the terms of the side that it moves to, if those are steady there."""
    n, c, near, steady = w.n, floats_at(v.first_control), point + 5 * w.n, -1
    further, reach = packs_at(w.probe), 2.3e-16 if c[control.T_END] > c[control.T_START] else -2.3e-16
    for i in range(2 * n, 3 * n):
        shift = where(point[n + i] == 0.0, 0.0, reach * (abs(point[i]) + 1e-84))
        shift = where(point[n + i] < 0.0, -shift, shift)
        near[i], further[i] = point[i] + shift, point[i] + 4.0 * shift
    for turn in range(2):
        w.points = address_of(further if turn else near)
        call_entry(v.kernel, v.workspace, POINT)
    for row in range(5):
        size = change = spread(0.0)
        for i in range(row * n, row * n + n):
            size, change = size + abs(near[i]), change + abs(near[i] - further[i])
        steady &= -1 if row == 2 else change <= 1e-6 * size + 1e-80
    for i in range(5 * n):
        if i // n != 2:
            point[i] = where(steady, near[i], point[i])


@jit
def _norm(v: Struct, n: int, error: Packs, first: Packs, last: Packs) -> Pack:
    total = spread(0.0)
    for i in range(n):
        size = larger(abs(first[2 * n + i]), abs(last[2 * n + i]))
        scaled = error_test.in_tolerances(error[i], size, v.rtol, packs_at(v.atol)[i])
        total += scaled * scaled
    return sqrt(total / n)


@inline
def _try_steps(v: Struct, w: Struct) -> None:
    n, points, times, ends, before = w.n, packs_at(v.points), packs_at(v.times), packs_at(v.ends), packs_at(w.before)
    last, alive, infinite = points + 5 * n * (w.s - 1), v.active, 0
    indicator = change = spread(0.0)
    w.hurried = _propose(v, times)
    w.points, w.times = v.points, v.times
    for level in range(v.k_max + 1):
        is_measured = v.adaptive and (level == 1 or level == v.k_max)
        for i in range(n if is_measured else 0):
            before[i] = last[2 * n + i] - points[2 * n + i]
        w.base, w.active = v.ends + 40 * n * WIDTH * integers_at(v.sources)[level], alive
        w.predictors, w.iterations = -1 if level == 0 else 0, v.iterations + 8 * WIDTH * level
        w.slack = v.slack if level < v.k_max - 1 else 0.0
        failed = call_entry(v.kernel, v.workspace, BLOCK)
        for slot in range(WIDTH if failed else 0):
            if failed >> slot & 1:
                _result(v, slot).level = level
        alive, infinite = alive & ~failed, infinite | failed & w.infinite
        if is_measured:
            for i in range(n):
                before[i] -= last[2 * n + i] - points[2 * n + i]
            change = _norm(v, n, before, points, last)
            indicator = change if level == 1 else indicator
        for i in range(5 * n if level < v.k_max else 0):
            ends[5 * n * level + i] = last[i]
    w.hurried = 0
    errors = _errors(v, w, alive, change) if v.adaptive else spread(0.0)
    w.active = alive & (errors <= 1.0)
    damping = call_entry(v.kernel, v.workspace, GROWTH_IN_BLOCKS)
    if v.adaptive:
        errors = where(damping, DAMPING_ERROR, errors)
    else:  # A `solve` of its own gives the warning.
        for slot in range(WIDTH if damping else 0):
            if damping >> slot & 1:
                _end(v, slot, DEFERRED)
    tried = v.active
    accepted = _decide(v, alive, infinite, where(alive, errors, math.inf), indicator)
    top, retried = ends + 5 * n * v.k_max, v.active & ~accepted
    for i in range(5 * n):
        top[i] = where(accepted, last[i], top[i])
        for level in range(v.k_max if retried else 0):
            ends[5 * n * level + i] = where(retried, top[i], ends[5 * n * level + i])
    _keep_last_states(v, n, top + 2 * n, tried & ~v.active)
    _record(v, w, accepted)


@inline
def _keep_last_states(v: Struct, n: int, states: Packs, stopped: Slots) -> None:
    for slot in range(WIDTH if stopped else 0):
        for i in range(n if stopped >> slot & 1 else 0):
            floats_at(v.last_states)[integers_at(v.members)[slot] * n + i] = slot_of(states[i], slot)


@inline
def _propose(v: Struct, times: Packs) -> Slots:
    """Returns the slots whose steps are to be shortened if Newton is slow. Where that does not help, it gets time."""
    hurried = 0
    for slot in range(WIDTH):
        if v.active >> slot & 1:
            c, breakpoints = floats_at(_control(v, slot)), floats_at(_breakpoints(v, slot))
            control.next_step(c, breakpoints)
            for i in range(3):
                _put(times, i, slot, c[control.START + i])
            _put(times, 3, slot, control.inside(c, breakpoints, c[control.START], c[control.H]))
            _put(times, 4, slot, control.inside(c, breakpoints, c[control.END], -c[control.H]))
            if v.adaptive and _result(v, slot).setbacks < MOST_SETBACKS:
                hurried |= 1 << slot
    return hurried


@inline
def _errors(v: Struct, w: Struct, slots: Slots, change: Pack) -> Pack:
    """One estimate serves all members. To look for forcing, or at a switch that it crosses, each needs all slots."""
    n, points, rows, numbers = w.n, packs_at(v.points), packs_at(w.estimates), w.numbers
    last, errors, in_turn = points + 5 * n * (w.s - 1), spread(0.0), slots
    top = second = fourth = forcing = spread(0.0)
    for slot in range(ALL_MEMBERS if w.sampling == math.inf else 0, WIDTH):
        if slot == ALL_MEMBERS or in_turn >> slot & 1:
            if slot != ALL_MEMBERS:
                for i in range(v.n_numbers):
                    packs_at(v.one_member)[i] = of_block(packs_at(numbers)[i], slot)
                w.numbers = v.one_member
            w.slot = slot
            count = call_entry(v.kernel, v.workspace, ESTIMATE)
            if slot == ALL_MEMBERS:
                in_turn &= w.crossing
            own = slots if slot == ALL_MEMBERS else 1 << slot
            top = where(own, _norm(v, n, rows, points, last), top)
            second = where(own, _norm(v, n, rows + 2 * n, points, last), second)
            fourth = where(own, _norm(v, n, rows + 4 * n, points, last), fourth)
            if count > 3:
                forcing = where(own, _norm(v, n, rows + 6 * n, points, last), forcing)
    for slot in range(WIDTH):
        if slots >> slot & 1:
            error = error_test.step_error(
                slot_of(change, slot),
                slot_of(top, slot),
                slot_of(second, slot),
                slot_of(fourth, slot),
                slot_of(forcing, slot),
            )
            errors = where(1 << slot, error, errors)
    w.numbers = numbers
    return errors


@inline
def _decide(v: Struct, alive: Slots, infinite: Slots, errors: Pack, indicator: Pack) -> Slots:
    accepted = 0
    for slot in range(WIDTH):
        if v.active >> slot & 1:
            c, result, error = floats_at(_control(v, slot)), _result(v, slot), slot_of(errors, slot)
            decision = error_test.decision(error, v.adaptive != 0, c[control.START], c[control.H])
            result.setbacks = max(result.setbacks - 1, 0) if alive >> slot & 1 else result.setbacks + SETBACK
            if decision == error_test.ACCEPT:
                if v.adaptive:
                    control.note_indicator(c, result.steps, slot_of(indicator, slot))
                    control.accept(c, result.steps, error)
                accepted, result.steps, result.t = accepted | 1 << slot, result.steps + 1, c[control.END]
            elif decision == error_test.RETRY:
                control.reject(c, result.steps, c[control.START], c[control.H], error)
                result.rejected += 1
            else:
                result.level = v.k_max if alive >> slot & 1 else result.level
                _end(v, slot, INEXACT if alive >> slot & 1 else INFINITE if infinite >> slot & 1 else DIVERGED)
            if result.steps + result.rejected > v.most_tries:
                _end(v, slot, DEFERRED)
    return accepted & v.active


@inline
def _record(v: Struct, w: Struct, slots: Slots) -> None:
    """Write the output that falls into these slots' steps, and end the members that are through."""
    n, times, end = w.n, packs_at(v.times), floats_at(v.first_control)[control.T_END]
    last, between, due = packs_at(v.points) + 5 * n * (w.s - 1), packs_at(v.equation) + (3 + 2 * n), slots
    while due:
        t = times[2]
        for slot in range(WIDTH):
            if due >> slot & 1:
                k = _result(v, slot).outputs
                time = floats_at(v.t_eval)[k] if k < v.n_times else math.nan
                if (slot_of(times[2], slot) - time) / slot_of(times[1], slot) >= 0:
                    t = where(1 << slot, time, t)
                else:
                    due &= ~(1 << slot)
        inside = due & ~(t == times[2])
        lost = _solve_between(v, w, inside, t) if inside else 0
        for slot in range(WIDTH):
            if lost >> slot & 1:
                due, slots = due & ~(1 << slot), slots & ~(1 << slot)
                _end(v, slot, DEFERRED)
            elif due >> slot & 1:
                result, state = _result(v, slot), between if inside >> slot & 1 else last + 2 * n
                row = floats_at(v.outputs + 8 * n * (integers_at(v.members)[slot] * v.n_times + result.outputs))
                for i in range(n):
                    row[i] = slot_of(state[i], slot)
                result.outputs += 1
    for slot in range(WIDTH):
        if slots >> slot & 1 and slot_of(times[2], slot) == end:
            _end(v, slot, FINISHED)


@jit
def _solve_between(v: Struct, w: Struct, slots: Slots, t: Pack) -> Slots:
    """The states at t, by the stage equation of output/pieces.py. Returns the slots that failed."""
    n, s, points, equation, weights = w.n, w.s, packs_at(v.points), packs_at(v.equation), packs_at(v.weights)
    h, x, count = packs_at(v.times)[1], 2.0 * (t - packs_at(v.times)[0]) / packs_at(v.times)[1] - 1.0, 8 * w.s
    polynomial, before = spread(1.0), x
    for k in range(count):
        weights[k] = 0.0
    for degree in range(2 * s + 1):
        for k in range(count):
            weights[k] += polynomial * floats_at(v.series)[degree * count + k]
        polynomial, before = 2.0 * x * polynomial - before, polynomial
    alpha, beta = w.theta1, 0.5 * w.theta2
    equation[0], equation[1], equation[2] = t, alpha * h, beta * h * h
    for i in range(n):
        rest = state = stiff = spread(0.0)
        for j in range(s):
            point, of_slope = points + (5 * n * j + i), weights + (s + j)
            rest += weights[j] * point[3 * n] + h * of_slope[0] * point[4 * n]
            rest += (beta * weights[4 * s + j] - alpha * weights[2 * s + j]) * point[0]
            rest += h * (beta * of_slope[4 * s] - alpha * of_slope[2 * s]) * point[n]
            state, stiff = state + weights[6 * s + j] * point[2 * n], stiff + weights[6 * s + j] * point[0]
        equation[3 + i], equation[3 + n + i] = points[2 * n + i], h * rest
        equation[3 + 2 * n + i], equation[3 + 3 * n + i] = (
            state if v.has_implicit else points[2 * n + i] + h * rest,
            stiff,
        )
    if not v.has_implicit:
        return 0
    paper, w.paper, w.points, w.iterations = w.paper, 0, w.probe, v.iterations + 8 * WIDTH * (v.k_max + 1)
    w.batch, w.batch_size, w.active = v.equation, 1, slots
    lost = call_entry(v.kernel, v.workspace, STAGES)
    w.paper = paper
    return lost
