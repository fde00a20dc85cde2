"""The compiled loop over ticks, with step control inside it."""

from __future__ import annotations

import math

from hbpc_dask.engine.attempt import control, error_test
from hbpc_dask.engine.state import BLOCK, ESTIMATE, GROWTH_IN_SLOT
from hbpc_dask.engine.wavefront.handover import ACTIVE, await_ticks, read_slot, write_slot
from hbpc_dask.engine.wavefront.state import DIVERGED, INEXACT, INFINITE, NO_FAILURE, NUMBER, RAISED, TIMES, WAVEFRONT
from hbpc_dask.jit.language.packs import (
    ALONG_SPACE,
    SLOTS,
    WIDTH,
    Pack,
    Packs,
    Slots,
    Struct,
    acquire,
    across,
    address_of,
    blocks_of,
    call_entry,
    floats_at,
    inline,
    integers_at,
    jit,
    larger,
    of_block,
    packs_at,
    release,
    shifted_down,
    shifted_up,
    slot_of,
    spread,
    struct_reader,
    where,
)
from hbpc_dask.jit.language.records import system_at, workspace_at
from hbpc_dask.jit.threads.loops import by_rows, copy_rows
from hbpc_dask.linalg.interface import BATCH
from hbpc_dask.method.stages.growth import DAMPING_ERROR

TOGETHER = BATCH if ALONG_SPACE else 1
"""The groups whose blocks are computed in one call."""

wavefront_at = struct_reader(WAVEFRONT)


def entry(address: int, task: int) -> int:
    """Run a window, until its tries are used up and the pipeline is empty. Returns 1 if it has only paused."""
    v = wavefront_at(address)
    w = workspace_at(v.workspace)
    while True:
        if ALONG_SPACE and (_should_pause(v) or system_at(w.system).wants_pause):
            return 1
        if v.ticks:  # One of several threads, which all do the same number of ticks.
            if v.failure:
                release(v.called_off, 1)
            if v.tick == v.ticks or acquire(v.called_off):
                return 0
        if _hand_up(v, w) or v.ticks:
            _tick(v, w)
        elif (
            0 < v.failure < RAISED
            and error_test.decision(v.error, v.adaptive != 0, v.failed_start, v.failed_h) == error_test.RETRY
        ):
            _restart(v, w)
        else:
            return 0


@inline
def _should_pause(v: Struct) -> bool:
    """Output inside a step uses the inverses at hand. So that no clock decides which, it is due at once."""
    last = floats_at(v.out_times + 24 * (v.accepted - 1))
    has_output = v.accepted > 0 and (last[2] - v.next_output) / last[1] >= 0
    return has_output or v.tick >= v.pause_at or max(v.accepted, v.tested) == v.rows


@inline
def _hand_up(v: Struct, w: Struct) -> Slots:
    """Move every step up one slot, and start a new one in slot 0. Returns whether any slot has work."""
    length, active, c = 5 * w.n * w.s, integers_at(v.active), floats_at(v.control)
    busy = 0
    for g in range(v.last_group - 1, v.first_group - 1, -1):
        points, times = packs_at(v.points) + g * length, packs_at(v.times) + g * TIMES
        lower_points, lower_times, lower_active = points, times, 0
        if g:
            lower_points, lower_times, lower_active = points + -length, times + -TIMES, active[g - 1]
        if g == v.first_group and v.from_below:
            await_ticks(v, v.from_below, v.tick)
            read_slot(v.from_below, 0, lower_times, TIMES)
            read_slot(v.from_below, TIMES, lower_points, length)
            lower_active = acquire(v.from_below + ACTIVE)
        active[g] = (active[g] << 1 | lower_active >> (SLOTS - 1)) & integers_at(v.present)[g]
        busy |= active[g]
        if active[g]:
            if not ALONG_SPACE:
                _shift(points, lower_points, length)
            _shift(times, lower_times, TIMES)
    if ALONG_SPACE:  # A group is one block, so its memory can go up with it.
        v.rotation = (v.rotation + v.groups - 1) % v.groups
    breakpoints = floats_at(v.breakpoints)
    waits = False
    if ALONG_SPACE and busy:  # The bits may depend on which steps overlap, so no clock decides that.
        waits = not system_at(w.system).overlaps or int(c[control.INDEX]) % v.drains_every == 0
    elif ALONG_SPACE and v.is_due:
        v.tries_left = 0
    if v.tries_left and not v.failure and not waits and control.next_step(c, breakpoints):
        v.tries_left -= 1
        times = packs_at(v.times)
        for i in range(3):
            times[i] = where(blocks_of(1), c[control.START + i], times[i])
        times[3] = where(blocks_of(1), control.inside(c, breakpoints, c[control.START], c[control.H]), times[3])
        times[4] = where(blocks_of(1), control.inside(c, breakpoints, c[control.END], -c[control.H]), times[4])
        times[NUMBER] = where(blocks_of(1), c[control.INDEX] - 1, times[NUMBER])
        busy = active[0] = active[0] | 1
    return busy


@inline
def _shift(packs: Packs, lower: Packs, count: int) -> None:
    for i in range(count):
        packs[i] = shifted_up(lower[i], packs[i])


@inline
def _points(v: Struct, w: Struct, g: int) -> Packs:
    return packs_at(v.points) + ((g + v.rotation) % v.groups if ALONG_SPACE else g) * 5 * w.n * w.s


@inline
def _tick(v: Struct, w: Struct) -> None:
    ends, row = packs_at(v.ends), 5 * w.n
    for phase in range(v.depth):
        for g in range(v.first_group, v.last_group, TOGETHER):
            if v.from_above and phase == 1 and g == v.last_group - 1:
                await_ticks(v, v.from_above, v.tick + 1)
                read_slot(v.from_above, 0, ends + (g + 1) * row, row)
            _blocks(v, phase, g, min(TOGETHER, v.last_group - g))
            if v.to_below and phase == 0 and g == v.first_group:
                write_slot(v.to_below, 0, ends + g * row, row, 0)
                release(v.to_below, v.tick + 1)
    v.tick += 1
    if v.to_above:
        g, length = v.last_group - 1, row * w.s
        write_slot(v.to_above, 0, packs_at(v.times) + g * TIMES, TIMES, WIDTH - 1)
        write_slot(v.to_above, TIMES, packs_at(v.points) + g * length, length, WIDTH - 1)
        release(v.to_above + ACTIVE, integers_at(v.active)[g])
        release(v.to_above, v.tick)


@inline
def _blocks(v: Struct, phase: int, first: int, count: int) -> None:
    """One phase of some groups. Each has a workspace of its own."""
    address, tail = v.workspace, 0
    for g in range(first, first + count):
        active = blocks_of(integers_at(v.active)[g] & integers_at(v.present)[phase * v.groups + g])
        if active:
            w = workspace_at(address)
            w.active, w.next = active, 0
            _prepare(v, w, phase, g)
            if tail:
                workspace_at(tail).next = address
            tail, address = address, w.sibling
    if tail:
        call_entry(v.kernel, v.workspace, BLOCK)
        address = v.workspace
        while address:
            _conclude(v, address, phase, workspace_at(address).level // (v.depth * SLOTS))
            address = workspace_at(address).next


@inline
def _role(v: Struct, phase: int, g: int) -> tuple[int, int, bool, bool]:
    """The level of the first slot, the top level's slot, whether it is here, and whether the correction is measured."""
    first_level, top = g * SLOTS * v.depth + phase, v.k_max // v.depth - g * SLOTS
    is_top = v.k_max % v.depth == phase and 0 <= top < SLOTS
    return first_level, top, is_top, v.settles != 0 or (v.adaptive != 0 and (is_top or first_level == 1))


@inline
def _prepare(v: Struct, w: Struct, phase: int, g: int) -> None:
    n, place, points, (level, _, _, measured) = w.n, phase * v.groups + g, _points(v, w, g), _role(v, phase, g)
    _gather_bases(v, w, phase, g, packs_at(v.ends) + place * 5 * n)
    if measured:
        _note_rise(w, points, False)
    w.points, w.times = address_of(points), address_of(packs_at(v.times) + g * TIMES)
    w.iterations, w.predictors = address_of(packs_at(v.iterations) + place), blocks_of(place == 0)
    w.level = level


@inline
def _conclude(v: Struct, address: int, phase: int, g: int) -> None:
    w, (first_level, top, is_top, measured) = workspace_at(address), _role(v, phase, g)
    n, points, times, before = w.n, packs_at(w.points), packs_at(w.times), packs_at(w.before)
    last, ends = points + 5 * n * (w.s - 1), packs_at(v.ends) + (phase * v.groups + g) * 5 * n
    slots, failed = w.active, w.failed
    if failed:
        slot = SLOTS - 1
        while not failed >> slot & 1:  # The highest slot has the earliest step.
            slot -= 1
        _abandon(
            v,
            g,
            slot,
            first_level + slot * v.depth,
            RAISED if w.raised < -1 else INFINITE if w.infinite >> slot & 1 else DIVERGED,
            math.inf,
        )
        v.raised = w.raised
        slots &= blocks_of(integers_at(v.active)[g])

    change = spread(0.0)
    if measured:
        _note_rise(w, points, True)
        change = _mean_square(v, w, before, points, last)
        if v.adaptive and first_level == 1 and slots & 1:
            control.note_indicator(floats_at(v.control), int(slot_of(times[NUMBER], 0)), math.sqrt(slot_of(change, 0)))
    if v.out_trails:
        _keep_levels(v, w, last, times, first_level, slots)
    settled = v.settles and phase > 0 and slot_of(change, 0) <= v.settled * v.settled
    if (is_top or settled) and slots >> top & 1:
        if not _test_step(v, address, g, top, points, slot_of(change, top)):
            return
        v.last_level = first_level + top * v.depth
        if settled:
            integers_at(v.active)[0] = 0
            _store(w, packs_at(v.ends) + v.k_max * 5 * n, last, slots)
    _store(w, ends, last, slots)


@by_rows
def _note_rise(w: Struct, points: Packs, is_after: bool, first: int, end: int) -> None:
    """Leave in `before` the state's rise over the step, and then by how much the block has lessened it."""
    start, before = points + 2 * w.n, packs_at(w.before)
    last = start + 5 * w.n * (w.s - 1)
    for i in range(first, end):
        before[i] = before[i] - (last[i] - start[i]) if is_after else last[i] - start[i]


@inline
def _store(w: Struct, target: Packs, source: Packs, slots: Slots) -> None:
    if ALONG_SPACE:
        copy_rows(w, target, source, 5 if slots else 0)
    else:
        for i in range(5 * w.n if slots else 0):
            target[i] = where(slots, source[i], target[i])


@inline
def _gather_bases(v: Struct, w: Struct, phase: int, g: int, own: Packs) -> None:
    length, base, mine = 5 * w.n, packs_at(w.base), integers_at(v.own_base)[phase * v.groups + g]
    source = packs_at(v.ends) + (integers_at(v.source_phase)[phase] * v.groups + g) * length
    if ALONG_SPACE:
        w.base = address_of(own if mine else source + integers_at(v.source_above)[phase] * length)
    elif integers_at(v.source_above)[phase]:
        for i in range(length):
            base[i] = where(mine, own[i], shifted_down(source[i], source[length + i]))
    else:
        for i in range(length):
            base[i] = where(mine, own[i], source[i])


@inline
def _mean_square(v: Struct, w: Struct, error: Packs, first: Packs, last: Packs) -> Pack:
    return across(_squares(w, v, error, first, last)) / w.unknowns


@by_rows
def _squares(w: Struct, v: Struct, error: Packs, first: Packs, last: Packs, low: int, high: int) -> Pack:
    n, total = w.n, spread(0.0)
    for i in range(low, high):
        size = larger(abs(first[2 * n + i]), abs(last[2 * n + i]))
        scaled = error_test.in_tolerances(error[i], size, v.rtol, packs_at(v.atol)[i])
        total += scaled * scaled
    return total


@jit
def _keep_levels(v: Struct, w: Struct, last: Packs, times: Packs, first_level: int, slots: Slots) -> None:
    for slot in range(SLOTS):
        if slots >> slot & 1:
            step = (int(slot_of(times[NUMBER], slot)) - v.first_number) % v.trail_rows
            _write_out(w, v.out_trails, step * (v.k_max + 1) + first_level + slot * v.depth, last + 2 * w.n, 1, slot)


@inline
def _write_out(w: Struct, table: int, place: int, packs: Packs, rows: int, slot: int) -> None:
    """So many rows of one block, at a place of the table."""
    count = rows * w.n
    if ALONG_SPACE:
        copy_rows(w, packs_at(table) + place * count, packs, rows)
    else:
        for i in range(count):
            floats_at(table)[place * count + i] = floats_at(address_of(packs))[i * WIDTH + slot]


@jit
def _test_step(v: Struct, address: int, g: int, slot: int, points: Packs, change: float) -> bool:
    """Accept the top level's block and write it out, or reject it."""
    w = workspace_at(address)
    times, row = packs_at(v.times) + g * TIMES, v.accepted
    if v.adaptive:
        h, w.slot = times[1], slot
        count = call_entry(v.kernel, address, ESTIMATE)
        error = error_test.step_error(
            math.sqrt(change),
            _estimate(v, w, points, slot, 0),
            _estimate(v, w, points, slot, 1),
            _estimate(v, w, points, slot, 2),
            _estimate(v, w, points, slot, 3) if count > 3 else 0.0,
        )
        if error <= 1 and call_entry(v.kernel, address, GROWTH_IN_SLOT):
            error = DAMPING_ERROR
        if error_test.decision(error, True, slot_of(times[0], slot), slot_of(h, slot)) != error_test.ACCEPT:
            _abandon(v, g, slot, v.k_max, INEXACT, error)
            return False
        control.accept(floats_at(v.control), int(slot_of(times[NUMBER], slot)), error)
        _log_try(v, slot_of(times[0], slot), slot_of(h, slot), 1.0)
    _write_out(w, v.out_points, row, points, 5 * w.s, slot)
    for i in range(3):
        floats_at(v.out_times)[3 * row + i] = slot_of(times[i], slot)
    v.accepted += 1
    return True


@jit
def _estimate(v: Struct, w: Struct, points: Packs, slot: int, row: int) -> float:
    n = w.n
    square = _mean_square(v, w, packs_at(w.estimates) + 2 * n * row, points, points + 5 * n * (w.s - 1))
    return math.sqrt(slot_of(square, slot))


@jit
def _log_try(v: Struct, start: float, h: float, accepted: float) -> None:
    tries, row = floats_at(v.out_tries), 3 * v.tested
    tries[row], tries[row + 1], tries[row + 2] = start, h, accepted
    v.tested += 1


@jit
def _abandon(v: Struct, g: int, slot: int, level: int, why: int, error: float) -> None:
    """Give up a slot's step and all later ones. The earlier steps, in the slots above, go on."""
    times, active = packs_at(v.times) + g * TIMES, integers_at(v.active)
    v.failure, v.failed_level, v.failed_number, v.error = why, level, int(slot_of(times[NUMBER], slot)), error
    v.failed_start, v.failed_h = slot_of(times[0], slot), slot_of(times[1], slot)
    active[g] &= -1 << (slot + 1)
    for lower in range(g):
        active[lower] = 0


@jit
def _restart(v: Struct, w: Struct) -> None:
    """Start every level from the last accepted state, with a smaller step."""
    control.reject(floats_at(v.control), v.failed_number, v.failed_start, v.failed_h, v.error)
    _log_try(v, v.failed_start, v.failed_h, 0.0)
    v.failure = NO_FAILURE
    v.rejected += 1
    length, top, ends = 5 * w.n, v.k_max // v.depth, packs_at(v.ends)
    accepted = ends + (v.k_max % v.depth * v.groups + top // SLOTS) * length
    for i in range(0 if ALONG_SPACE else length):
        accepted[i] = of_block(accepted[i], top % SLOTS)
    for place in range(v.depth * v.groups):
        copy_rows(w, ends + place * length, accepted, 5)
