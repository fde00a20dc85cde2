"""The unit's entry: going through a slot's accepted step, up to the first reset or terminal event."""

from __future__ import annotations

import math

from hbpc_dask.engine.attempt import control, rules
from hbpc_dask.engine.events import jump
from hbpc_dask.engine.events.calls import copy_state, log, note_event, tally_of
from hbpc_dask.engine.events.roots import find_roots, screen, state_at
from hbpc_dask.engine.events.state import GOES_ON, MOST_ROWS, RESTARTS, SCREEN, SETTLE, STOPS, UNDECIDED, Events
from hbpc_dask.engine.slots.layout import store, workspace_at
from hbpc_dask.engine.slots.state import SlotWorkspace
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.packs import slot_of
from hbpc_dask.jit.language.records import struct_reader
from hbpc_dask.method.events.tables import CUT, HELD

events_at = struct_reader(Events)
EARLIEST = 1e-6
"""A reset's root within this first share of a step is undecided. A stage equation has the rounding of the whole step,
which may hide so short a flight, while Python's polynomial starts exactly from the step's first state."""


def entry(address: int, task: int) -> int:
    """It leaves the workspace's blocks as they are. An undecided task leaves the log so too, but not the tallies."""
    e = events_at(address)
    w = workspace_at(e.workspace)
    if task == SCREEN:
        if e.values:
            screen(e, w)
        return GOES_ON
    active, iterations, logged = w.active, w.iterations, e.logged
    e.is_undecided = e.is_over = e.has_jumped = False
    w.iterations, e.last_row = e.iterations, logged + MOST_ROWS
    restarts = _settle(e, w) if task == SETTLE else _begin(e, w)
    w.active, w.iterations = active, iterations
    if e.is_undecided:
        e.logged = logged
        return UNDECIDED
    return STOPS if e.is_over else RESTARTS if restarts else GOES_ON


@inline
def _begin(e: Events, w: SlotWorkspace) -> bool:
    e.t = e.control[control.T_START]
    e.step_size = control.step_at_start(e.t, e.control[control.T_END])
    return jump.at_start(e, w)


@inline
def _settle(e: Events, w: SlotWorkspace) -> bool:
    """Returns whether the levels are to start again."""
    end, h = slot_of(w.step.end, e.slot), slot_of(w.step.h, e.slot)
    e.step_size, e.n_roots = h, 0
    is_due = rules.is_due(e.schedule, rules.first_due(e.schedule, end, h), end)
    is_due |= w.has_constraints and e.values != 0 and slot_of(w.step.last, e.slot) != end
    for i in range(e.count):
        if e.triggers[i].suspects >> e.slot & 1 or tally_of(e, i)[HELD]:
            find_roots(e, w, i, is_due or i >= e.first_reset)
    return (e.n_roots > 0 or is_due) and _go_through_roots(e, w, end, is_due)


@jit
def _go_through_roots(e: Events, w: SlotWorkspace, end: float, is_due: bool) -> bool:
    """Log the events up to the first time at which a reset applies. If one `is_due`, it does at the `end`."""
    first, count, window = math.nan, 0, rules.coincidence(end, e.step_size)
    while count < e.n_roots and not (e.is_over or abs(e.roots[count].t - first) > window):
        root, count = e.roots[count], count + 1
        if root.trigger < e.first_reset:
            note_event(e, root.trigger, end if (root.t - end) / e.step_size > 0 else root.t, state_at(e, w, root.t))
        elif first != first:
            first = root.t
    e.is_undecided |= (first - slot_of(w.step.start, e.slot)) / e.step_size < EARLIEST
    has_root = e.is_over or first == first
    if not (has_root or is_due):
        return False
    t = e.roots[count - 1].t if has_root else end
    e.t = end if (end - t) / e.step_size < 0 or (abs(end - t) <= window and not e.is_over) else t
    store(w, e.point, w.points[w.s - 1], -1)
    copy_state(e, e.point.Y, state_at(e, w, t + rules.OVERSHOOT * e.step_size if has_root and not e.is_over else t))
    log(e, CUT, e.t, e.point.Y)
    if not e.is_over:
        for i in range(e.count):
            e.triggers[i].side = 0.0
        for k in range(count):
            if abs(e.roots[k].t - t) <= window:
                e.triggers[e.roots[k].trigger].side = e.roots[k].side
        jump.in_step(e, w, e.t == end)
    return True
