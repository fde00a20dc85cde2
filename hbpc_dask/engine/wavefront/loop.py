"""The compiled loop over ticks, for any range of levels.

It only schedules: attempt.py proposes and decides, block.py computes, and neighbours.py deals with other lanes.
"""

from __future__ import annotations

import math

from hbpc_dask.engine import attempt
from hbpc_dask.engine.attempt import control, error_test
from hbpc_dask.engine.layout import CONDENSES, HAS_EVENTS, PAUSES, SLOTS, TOGETHER, layout
from hbpc_dask.engine.state import BLOCK, ERROR, INEXACT, STEP_PACKS, Workspace
from hbpc_dask.engine.wavefront import neighbours, resets, timing
from hbpc_dask.engine.wavefront.setbacks import abandon, log_try, may_retry, retry
from hbpc_dask.engine.wavefront.state import Wavefront
from hbpc_dask.functions.compiled.state import Point
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.machine import call_entry, null_like
from hbpc_dask.jit.language.packs import slot_of
from hbpc_dask.jit.language.records import struct_reader
from hbpc_dask.jit.structs import Slots
from hbpc_dask.method.point import ROWS

wavefront_at = struct_reader(Wavefront)


def entry(address: int, task: int) -> int:
    """Run a window. Returns 1 if it has only paused. A lane without neighbours ends it with an empty pipeline."""
    v = wavefront_at(address)
    w, has_neighbours, goes_on = layout.workspace_at(v.workspace), bool(v.neighbours), True
    while goes_on:
        if ((PAUSES or has_neighbours) and _should_pause(v)) or (PAUSES and layout.needs_python(w)):
            return 1
        if HAS_EVENTS and resets.is_log_full(v):
            return 1
        if v.phase or _begin_tick(v, w, has_neighbours):
            end = v.phase + 1 if v.by_blocks else v.depth
            _phases(v, w, end, has_neighbours)
            v.phase = 0 if end == v.depth else end
            if not v.phase:
                goes_on = not has_neighbours or neighbours.end_tick(v, w)
                v.tick += 1
            if v.by_blocks:
                return int(goes_on)
        elif not has_neighbours and may_retry(v, w):
            retry(v, w)
        else:
            goes_on = False
    return 0


@inline
def _should_pause(v: Wavefront) -> bool:
    """Output inside a step uses the inverses at hand. So that no clock decides which, it is due at once."""
    last = v.out_times[v.accepted - 1]
    has_output = v.accepted > 0 and (last.end - v.next_output) / last.h >= 0
    return has_output or v.tick >= v.pause_at or max(v.accepted, v.tested) >= v.rows


@inline
def _begin_tick(v: Wavefront, w: Workspace, has_neighbours: bool) -> bool:
    """Returns False if there is to be none."""
    busy = _hand_up(v, w)
    return neighbours.begin_tick(v, w) if has_neighbours else _start_step(v, w, busy) != 0


@inline
def _hand_up(v: Wavefront, w: Workspace) -> Slots:
    """Move every step up one slot. Returns whether there is any."""
    length, active, busy = ROWS * w.n * w.s, v.active, 0
    for g in range(v.groups - 1, -1, -1):
        below = max(g - 1, 0)
        step, lower_step, lower_points = v.steps[g].packs, v.steps[below].packs, v.points[w.s * below].packs
        lower_active = active[below] if g else 0
        active[g] = (active[g] << 1 | lower_active >> (SLOTS - 1)) & v.present[g * v.depth]
        busy |= active[g]
        if active[g]:
            layout.move_up(v.points[w.s * g].packs, lower_points, length)
            for i in range(STEP_PACKS):
                step[i] = layout.shifted_up(lower_step[i], step[i])
    return busy


@inline
def _start_step(v: Wavefront, w: Workspace, busy: Slots) -> Slots:
    """Give slot 0 of a lane without neighbours a new step, if it may have one. Returns whether any slot has work."""
    if PAUSES and busy:  # The bits may depend on which steps overlap, so no clock decides that.
        if not layout.lets_steps_overlap(w) or int(v.control[control.INDEX]) % v.drains_every == 0:
            return busy
    elif PAUSES and v.is_due:
        v.tries_left = 0
    if v.tries_left and not v.failure and attempt.propose(v.control, v.breakpoints, v.steps, 0):
        v.tries_left -= 1
        busy = v.active[0] = v.active[0] | 1
    return busy


@inline
def _phases(v: Wavefront, w: Workspace, end: int, has_neighbours: bool) -> None:
    for phase in range(v.phase, end):
        for g in range(0, v.groups, TOGETHER):
            has_lowest, has_highest = phase == 0 and g == 0, phase == v.last_phase and g + TOGETHER >= v.groups
            is_at_border = has_neighbours and (has_lowest or has_highest)
            if is_at_border:
                neighbours.before_blocks(v, w, has_lowest, has_highest)
            _blocks(v, w, phase, g, min(TOGETHER, v.groups - g))
            if is_at_border:
                neighbours.after_blocks(v, w, has_lowest, has_highest)


@inline
def _blocks(v: Wavefront, first: Workspace, phase: int, first_group: int, count: int) -> None:
    """One phase of some groups. Each has a workspace of its own."""
    w, tail = first, null_like(first)
    for g in range(first_group, first_group + count):
        active = layout.blocks_of(v.active[g] & v.present[g * v.depth + phase])
        if active:
            w.active, w.next = active, null_like(w)
            _prepare(v, w, phase, g)
            if tail:
                tail.next = w
            tail, w = w, w.sibling
    if tail:
        is_timed = bool(v.neighbours) and bool(v.neighbours.seconds)
        began = timing.now(v.neighbours) if is_timed else 0.0
        call_entry(v.kernel, first, BLOCK)
        w = first
        while w:
            _conclude(v, w, phase, (w.level - v.first_level) // (v.depth * SLOTS))
            w = w.next
        if is_timed:
            timing.note_blocks(v.neighbours, first, began)


@inline
def _top_slot(v: Wavefront, phase: int, g: int) -> tuple[int, bool]:
    """The slot of the lane's highest level, counted from this group, and whether the top level is at this place."""
    slot = v.n_slots - 1 - g * SLOTS
    return slot, v.last_phase == phase and 0 <= slot < SLOTS and v.end_level > v.k_max


@inline
def _prepare(v: Wavefront, w: Workspace, phase: int, g: int) -> None:
    place, source = g * v.depth + phase, v.ends[g * v.depth + v.source_phase[phase]]
    layout.take_base(w, v.ends[place], v.own_base[place], source, source[v.depth], v.source_above[phase] != 0)
    w.level = v.first_level + g * SLOTS * v.depth + phase
    w.predictors = layout.blocks_of(int(w.level == 0))
    w.step, w.points = v.steps[g], v.points[w.s * layout.memory_of(g, v.tick, v.groups)]
    w.iterations = v.iterations + place
    if CONDENSES:
        w.is_condensed = v.condenses and place == 0 and w.level > 0
    _, is_top = _top_slot(v, phase, g)
    w.measures_change = v.settled > 0 or attempt.measures_change(w, w.level, is_top)


@inline
def _conclude(v: Wavefront, w: Workspace, phase: int, g: int) -> None:
    (top, is_top), last, slots = _top_slot(v, phase, g), w.points[w.s - 1], w.active
    if w.failed:
        slot = SLOTS - 1
        while not w.failed >> slot & 1:  # The highest slot has the earliest step.
            slot -= 1
        abandon(v, g, slot, w.level + slot * v.depth, attempt.failure_of(w, slot), math.inf)
        v.raised = w.calls.raised
        slots &= layout.blocks_of(v.active[g])
    if w.is_adaptive and w.level == 1 and slots & 1:
        attempt.note_indicator(w, v.control, 0)
    if v.out_trails:
        _keep_levels(v, w, last, slots)
    has_settled = v.settled > 0 and phase > 0 and slot_of(w.change[0], 0) <= v.settled * v.settled
    if (is_top or has_settled) and slots >> top & 1:
        if not _test_step(v, w, g, top):
            return
        v.last_level = w.level + top * v.depth
        if has_settled:
            v.active[0] = 0
            layout.store(w, v.ends[v.k_max], last, slots)
    layout.store(w, v.ends[g * v.depth + phase], last, slots)


@jit
def _keep_levels(v: Wavefront, w: Workspace, last: Point, slots: Slots) -> None:
    for slot in range(SLOTS):
        if slots >> slot & 1:
            row = int(slot_of(w.step.number, slot)) % v.trail_rows
            layout.write_out(w, v.out_trails, row * (v.k_max + 1) + w.level + slot * v.depth, last.Y, 1, slot)


@jit
def _test_step(v: Wavefront, w: Workspace, g: int, slot: int) -> bool:
    """Accept the top level's block and write it out, or reject it. Returns whether the next step starts from it."""
    step, times = w.step, v.out_times[v.accepted]
    if w.is_adaptive:
        w.slot = slot
        call_entry(v.kernel, w, ERROR)
        error = slot_of(w.errors[0], slot)
        if attempt.decide(w, v.control, slot, error) != error_test.ACCEPT:
            abandon(v, g, slot, v.k_max, INEXACT, error)
            return False
        log_try(v, slot_of(step.start, slot), slot_of(step.h, slot), 1.0)
        if v.neighbours:
            v.neighbours.accepted_number, v.neighbours.accepted_error = int(slot_of(step.number, slot)), error
    layout.write_out(w, v.out_points, v.accepted, w.points.packs, ROWS * w.s, slot)
    times.start, times.h, times.end = slot_of(step.start, slot), slot_of(step.h, slot), slot_of(step.end, slot)
    v.accepted += 1
    if HAS_EVENTS and v.events:
        return resets.goes_on(v, w, g, slot)
    return True
