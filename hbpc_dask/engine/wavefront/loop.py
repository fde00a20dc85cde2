"""The compiled loop over ticks. It only schedules: attempt.py proposes and decides, and block.py computes."""

from __future__ import annotations

import math

from hbpc_dask.engine import attempt
from hbpc_dask.engine.attempt import control, error_test
from hbpc_dask.engine.layout import PAUSES, SLOTS, TOGETHER, layout
from hbpc_dask.engine.state import BLOCK, ERROR, INEXACT, RAISED, UNDER_WAY, Step, Workspace
from hbpc_dask.engine.wavefront.handover import ACTIVE, await_ticks, read_slot, write_slot
from hbpc_dask.engine.wavefront.state import Wavefront
from hbpc_dask.functions.compiled.state import Point
from hbpc_dask.jit.language.basics import WIDTH, inline, jit
from hbpc_dask.jit.language.machine import acquire, call_entry, null_like, release
from hbpc_dask.jit.language.packs import slot_of
from hbpc_dask.jit.language.records import struct_reader
from hbpc_dask.jit.structs import Slots
from hbpc_dask.jit.threads.loops import copy_rows
from hbpc_dask.method.point import ROWS

STEP_PACKS = len(Step.kinds)

wavefront_at = struct_reader(Wavefront)


def entry(address: int, task: int) -> int:
    """Run a window, until its tries are used up and the pipeline is empty. Returns 1 if it has only paused."""
    v = wavefront_at(address)
    w = layout.workspace_at(v.workspace)
    while True:
        if PAUSES and (_should_pause(v) or layout.needs_python(w)):
            return 1
        if v.ticks:  # One of several threads, which all do the same number of ticks.
            if v.failure:
                release(v.called_off, 1)
            if v.tick == v.ticks or acquire(v.called_off):
                return 0
        if _hand_up(v, w) or v.ticks:
            _tick(v, w)
        elif _may_retry(v, w):
            _restart(v, w)
        else:
            return 0


@inline
def _should_pause(v: Wavefront) -> bool:
    """Output inside a step uses the inverses at hand. So that no clock decides which, it is due at once."""
    last = v.out_times[v.accepted - 1]
    has_output = v.accepted > 0 and (last.end - v.next_output) / last.h >= 0
    return has_output or v.tick >= v.pause_at or max(v.accepted, v.tested) == v.rows


@inline
def _hand_up(v: Wavefront, w: Workspace) -> Slots:
    """Move every step up one slot, and start a new one in slot 0. Returns whether any slot has work."""
    length, active, busy = ROWS * w.n * w.s, v.active, 0
    for g in range(v.last_group - 1, v.first_group - 1, -1):
        below = max(g - 1, 0)
        step, lower_step, lower_points = v.steps[g].packs, v.steps[below].packs, v.points[w.s * below].packs
        lower_active = active[below] if g else 0
        if g == v.first_group and v.from_below:
            await_ticks(v, v.from_below, v.tick)
            read_slot(v.from_below, 0, lower_step, STEP_PACKS)
            read_slot(v.from_below, STEP_PACKS, lower_points, length)
            lower_active = acquire(v.from_below + ACTIVE)
        active[g] = (active[g] << 1 | lower_active >> (SLOTS - 1)) & v.present[g]
        busy |= active[g]
        if active[g]:
            layout.move_up(v.points[w.s * g].packs, lower_points, length)
            for i in range(STEP_PACKS):
                step[i] = layout.shifted_up(lower_step[i], step[i])
    if PAUSES and busy:  # The bits may depend on which steps overlap, so no clock decides that.
        if not layout.lets_steps_overlap(w) or int(v.control[control.INDEX]) % v.drains_every == 0:
            return busy
    elif PAUSES and v.is_due:
        v.tries_left = 0
    if v.tries_left and not v.failure and attempt.propose(v.control, v.breakpoints, v.steps, 0):
        v.tries_left -= 1
        busy = active[0] = active[0] | 1
    return busy


@inline
def _tick(v: Wavefront, w: Workspace) -> None:
    length = ROWS * w.n
    for phase in range(v.depth):
        for g in range(v.first_group, v.last_group, TOGETHER):
            if v.from_above and phase == 1 and g == v.last_group - 1:
                await_ticks(v, v.from_above, v.tick + 1)
                read_slot(v.from_above, 0, v.ends[g + 1].packs, length)
            _blocks(v, w, phase, g, min(TOGETHER, v.last_group - g))
            if v.to_below and phase == 0 and g == v.first_group:
                write_slot(v.to_below, 0, v.ends[g].packs, length, 0)
                release(v.to_below, v.tick + 1)
    v.tick += 1
    if v.to_above:
        g = v.last_group - 1
        write_slot(v.to_above, 0, v.steps[g].packs, STEP_PACKS, WIDTH - 1)
        write_slot(v.to_above, STEP_PACKS, v.points[w.s * g].packs, length * w.s, WIDTH - 1)
        release(v.to_above + ACTIVE, v.active[g])
        release(v.to_above, v.tick)


@inline
def _blocks(v: Wavefront, first: Workspace, phase: int, first_group: int, count: int) -> None:
    """One phase of some groups. Each has a workspace of its own."""
    w, tail = first, null_like(first)
    for g in range(first_group, first_group + count):
        active = layout.blocks_of(v.active[g] & v.present[phase * v.groups + g])
        if active:
            w.active, w.next = active, null_like(w)
            _prepare(v, w, phase, g)
            if tail:
                tail.next = w
            tail, w = w, w.sibling
    if tail:
        call_entry(v.kernel, first, BLOCK)
        w = first
        while w:
            _conclude(v, w, phase, w.level // (v.depth * SLOTS))
            w = w.next


@inline
def _top_slot(v: Wavefront, phase: int, g: int) -> tuple[int, bool]:
    """The slot of the top level, counted from this group, and whether that level is at this place."""
    slot = v.k_max // v.depth - g * SLOTS
    return slot, v.k_max % v.depth == phase and 0 <= slot < SLOTS


@inline
def _prepare(v: Wavefront, w: Workspace, phase: int, g: int) -> None:
    place, source = phase * v.groups + g, v.ends[v.source_phase[phase] * v.groups + g]
    layout.take_base(w, v.ends[place], v.own_base[place], source, v.source_above[phase] != 0)
    w.level, w.predictors = g * SLOTS * v.depth + phase, layout.blocks_of(int(place == 0))
    w.step, w.points = v.steps[g], v.points[w.s * layout.memory_of(g, v.tick, v.groups)]
    w.iterations = v.iterations + place
    _, is_top = _top_slot(v, phase, g)
    w.measures_change = v.settled > 0 or attempt.measures_change(w, w.level, is_top)


@inline
def _conclude(v: Wavefront, w: Workspace, phase: int, g: int) -> None:
    (top, is_top), last, slots = _top_slot(v, phase, g), w.points[w.s - 1], w.active
    if w.failed:
        slot = SLOTS - 1
        while not w.failed >> slot & 1:  # The highest slot has the earliest step.
            slot -= 1
        _abandon(v, g, slot, w.level + slot * v.depth, attempt.failure_of(w, slot), math.inf)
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
    layout.store(w, v.ends[phase * v.groups + g], last, slots)


@jit
def _keep_levels(v: Wavefront, w: Workspace, last: Point, slots: Slots) -> None:
    for slot in range(SLOTS):
        if slots >> slot & 1:
            row = (int(slot_of(w.step.number, slot)) - v.first_number) % v.trail_rows
            layout.write_out(w, v.out_trails, row * (v.k_max + 1) + w.level + slot * v.depth, last.Y, 1, slot)


@jit
def _test_step(v: Wavefront, w: Workspace, g: int, slot: int) -> bool:
    """Accept the top level's block and write it out, or reject it."""
    step, times = w.step, v.out_times[v.accepted]
    if w.is_adaptive:
        w.slot = slot
        call_entry(v.kernel, w, ERROR)
        error = slot_of(w.errors[0], slot)
        if attempt.decide(w, v.control, slot, error) != error_test.ACCEPT:
            _abandon(v, g, slot, v.k_max, INEXACT, error)
            return False
        _log_try(v, slot_of(step.start, slot), slot_of(step.h, slot), 1.0)
    layout.write_out(w, v.out_points, v.accepted, w.points.packs, ROWS * w.s, slot)
    times.start, times.h, times.end = slot_of(step.start, slot), slot_of(step.h, slot), slot_of(step.end, slot)
    v.accepted += 1
    return True


@inline
def _log_try(v: Wavefront, start: float, h: float, accepted: float) -> None:
    row = v.out_tries[v.tested]
    row.start, row.h, row.accepted = start, h, accepted
    v.tested += 1


@jit
def _abandon(v: Wavefront, g: int, slot: int, level: int, why: int, error: float) -> None:
    """Give up a slot's step and all later ones. The earlier steps, in the slots above, go on."""
    step = v.steps[g]
    v.failure, v.failed_level, v.error = why, level, error
    v.failed_number = int(slot_of(step.number, slot))
    v.failed_start, v.failed_h = slot_of(step.start, slot), slot_of(step.h, slot)
    v.active[g] &= -1 << (slot + 1)
    for lower in range(g):
        v.active[lower] = 0


@inline
def _may_retry(v: Wavefront, w: Workspace) -> bool:
    may_shorten = w.is_adaptive and v.failure != UNDER_WAY and v.failure != RAISED
    return error_test.decision(v.error, may_shorten, v.failed_start, v.failed_h) == error_test.RETRY


@jit
def _restart(v: Wavefront, w: Workspace) -> None:
    """Start every level from the last accepted state, with a smaller step."""
    control.reject(v.control, v.failed_number, v.failed_start, v.failed_h, v.error)
    _log_try(v, v.failed_start, v.failed_h, 0.0)
    v.failure = UNDER_WAY
    v.rejected += 1
    top = v.k_max // v.depth
    accepted = v.ends[v.k_max % v.depth * v.groups + top // SLOTS].packs
    for i in range(ROWS * w.n):
        accepted[i] = layout.of_block(accepted[i], top % SLOTS)
    for place in range(v.depth * v.groups):
        copy_rows(w, v.ends[place].packs, accepted, ROWS)
