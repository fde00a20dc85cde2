"""What becomes of an ensemble's accepted steps: their roots and resets, their output, and the ends of members."""

from __future__ import annotations

import math

from hbpc_dask.engine.attempt import control, rules
from hbpc_dask.engine.between import solve_between
from hbpc_dask.engine.events.state import BEGIN, GOES_ON, SCREEN, SETTLE, STOPS, UNDECIDED
from hbpc_dask.engine.members.slots import breakpoints_of, control_of, end_members, result_of
from hbpc_dask.engine.members.state import Members
from hbpc_dask.engine.slots.layout import store
from hbpc_dask.engine.slots.state import SlotWorkspace
from hbpc_dask.engine.state import DEFERRED, FINISHED
from hbpc_dask.functions.compiled.state import Point
from hbpc_dask.jit.language.basics import WIDTH, inline, jit
from hbpc_dask.jit.language.machine import call_entry, floats_at, offset
from hbpc_dask.jit.language.packs import slot_of, where
from hbpc_dask.jit.structs import Packs, Slots
from hbpc_dask.method.events.tables import TALLY


@jit
def _ask(v: Members, slot: int, task: int) -> int:
    """Have the events' unit do a task for the slot. A member whose task stays undecided is deferred."""
    e = v.events
    e.slot, e.owner, e.tallies = slot, v.members[slot], offset(v.tallies, slot * e.count * TALLY)
    e.control, e.breakpoints, e.schedule = control_of(v, slot), breakpoints_of(v, slot), floats_at(v.schedules[e.owner])
    for i in range(e.count * TALLY if task == BEGIN else 0):
        e.tallies[i] = 0.0
    outcome = call_entry(e.entry, e, task)
    end_members(v, (outcome == UNDECIDED) << slot, DEFERRED)
    return outcome


@jit
def record_start(v: Members, w: SlotWorkspace, point: Point, slots: Slots) -> None:
    """Apply the resets at these members' start to the point, and write the output there."""
    for slot in range(WIDTH):
        if slots >> slot & 1:
            result, outcome = result_of(v, slot), GOES_ON
            if v.events:
                store(w, v.events.point, point, -1)
                outcome = _ask(v, slot, BEGIN)
                store(w, point, v.events.point, (outcome != GOES_ON) << slot)
            is_through = result.t == control_of(v, slot)[control.T_END]
            while _next_time(v, slot) == result.t:
                _write(v, slot, point.Y)
            end_members(v, (outcome == STOPS or (outcome != UNDECIDED and is_through)) << slot, FINISHED)


@inline
def _next_time(v: Members, slot: int) -> float:
    k = result_of(v, slot).outputs
    return v.t_eval[v.members[slot] * v.times_apart + k] if k < v.n_times else math.nan


@inline
def _write(v: Members, slot: int, state: Packs) -> None:
    result = result_of(v, slot)
    row = offset(v.outputs, v.n * (v.members[slot] * v.n_times + result.outputs))
    for i in range(v.n):
        row[i] = slot_of(state[i], slot)
    result.outputs += 1


@inline
def record_steps(v: Members, w: SlotWorkspace, top: Point, slots: Slots) -> Slots:
    """For these slots' accepted steps, whose last points `top` has. Returns those that start again, from that."""
    jumped = restarted = through = 0
    if v.events and slots:
        call_entry(v.events.entry, v.events, SCREEN)
    for slot in range(WIDTH):
        if slots >> slot & 1:
            e, result, c = v.events, result_of(v, slot), control_of(v, slot)
            outcome = _ask(v, slot, SETTLE) if e else GOES_ON
            if outcome != GOES_ON and outcome != UNDECIDED:
                jumped |= (e.has_jumped or e.t != result.t) << slot
                store(w, top, e.point, 1 << slot)
                control.reject(c, result.steps, e.t, e.h, control.AFTER_RESET)
                result.t, result.tries_before, restarted = e.t, result.steps + result.rejected, restarted | 1 << slot
            through |= (outcome == STOPS or result.t == c[control.T_END]) << slot
    _write_steps(v, w, top, slots & v.active, jumped)
    end_members(v, through & v.active, FINISHED)
    return restarted


@inline
def _write_steps(v: Members, w: SlotWorkspace, top: Point, due: Slots, jumped: Slots) -> None:
    """Write the output that falls into these slots' steps. A time within rounding of a jump or of the grid is there."""
    while due:
        t, inside = w.step.end, 0
        for slot in range(WIDTH):
            if due >> slot & 1:
                time, end, h = _next_time(v, slot), result_of(v, slot).t, slot_of(w.step.h, slot)
                reach = rules.coincidence(end, h) if jumped >> slot & 1 or not w.is_adaptive else 0.0
                if (end - time) / h > 0 and abs(end - time) > reach:
                    t, inside = where(1 << slot, time, t), inside | 1 << slot
                elif not abs(end - time) <= reach:
                    due &= ~(1 << slot)
        lost = solve_between(v.between, w, inside, t) if inside else 0
        end_members(v, lost, DEFERRED)
        due &= ~lost
        for slot in range(WIDTH):
            if due >> slot & 1:
                at_end = top.Y if jumped >> slot & 1 else w.points[w.s - 1].Y
                _write(v, slot, v.between.equation.Y if inside >> slot & 1 else at_end)
