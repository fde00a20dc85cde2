"""What a lane says to its neighbours in a tick, and what it makes of their messages.

Every channel carries one message for each tick, even if there is nothing to say, and each is read in a tick that is
known beforehand. So no bit of the result depends on timing.

    up      the highest level's block. The lane above takes it in its tick of the same number.
    down    the lowest level's end. The lane below needs it for its highest level, one tick later.
    round   the step result, from the top lane to the lowest, which reads it `delay` ticks later.

A lane writes up only after it has read the answer to its last message, and down only after it has read a new one. So
those two channels need room for the rows of one message.

A step that fails is GIVEN_UP: downwards at once, which stops all later steps, and upwards behind the earlier ones. The
top lane decides on it. A rejection or a reset begins an *epoch*, whose first message carries the point to start from,
round and then up. Messages of older epochs are ignored. OVER takes the same way, and ends the lanes one by one.

A window ends without draining. Its last try is marked, and each slot keeps its levels' ends when that has passed.
"""

from __future__ import annotations

from hbpc_dask.engine import attempt
from hbpc_dask.engine.attempt import control
from hbpc_dask.engine.layout import CONDENSES, SLOTS, layout
from hbpc_dask.engine.state import CONDENSE, MOOT, STEP_PACKS, Workspace
from hbpc_dask.engine.wavefront.channels import call_python, draft, receive, send
from hbpc_dask.engine.wavefront.messages import GIVEN_UP, OVER, STEP, Channel, Message, Neighbours
from hbpc_dask.engine.wavefront.setbacks import abandon_all, end_of, may_retry, retry, start_from
from hbpc_dask.engine.wavefront.state import Wavefront
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.machine import address_of, call_entry, floats_at
from hbpc_dask.jit.language.packs import slot_of, where
from hbpc_dask.jit.structs import Address, Packs
from hbpc_dask.method.point import ROWS


@jit
def begin_tick(v: Wavefront, w: Workspace) -> bool:
    """Fill slot 0. Returns False if the lane is to stop."""
    lane = v.neighbours
    if v.first_level:
        _take_block(v, w, lane)
    else:
        _start_step(v, w, lane)
    if lane.has_ended and v.end_level <= v.k_max:
        draft(lane, lane.to_above).kind = OVER
        send(lane, lane.to_above)
    return not (lane.has_ended or lane.cut_off)


@jit
def before_blocks(v: Wavefront, w: Workspace, has_lowest: bool, has_highest: bool) -> None:
    """Where no bases go down, the message still tells that a block was read. It goes early then, and is read late."""
    lane = v.neighbours
    if has_lowest and not lane.base_rows:
        _send_base(v, w, lane)
    if has_highest and lane.base_rows:
        _take_base(v, w, lane)


@jit
def after_blocks(v: Wavefront, w: Workspace, has_lowest: bool, has_highest: bool) -> None:
    lane = v.neighbours
    if has_lowest and lane.base_rows:
        _send_base(v, w, lane)
    if has_highest and not lane.base_rows:
        _take_base(v, w, lane)
    if has_highest and not lane.cut_off:
        g, slot = divmod(v.n_slots - 1, SLOTS)
        has_block = v.active[g] >> slot & 1 != 0
        v.active[g] &= ~(1 << slot)
        if has_block:
            lane.last_number = int(slot_of(v.steps[g].number, slot))
        if v.end_level > v.k_max:
            _send_result(v, w, lane)
        else:
            _send_up(v, w, lane, has_block)


@jit
def end_tick(v: Wavefront, w: Workspace) -> bool:
    """Keep what the window's last try has left in its slot. Returns False if the lane is to stop."""
    lane = v.neighbours
    slot = v.tick - lane.window_end
    if slot < v.n_slots:
        first = v.first_level + slot * v.depth
        for level in range(first, min(first + v.depth, v.end_level)):
            _write_end(v, w, level, lane.kept_ends + (level - v.first_level) * ROWS * lane.row_bytes, ROWS)
        for i in range(lane.control_size if slot == 0 else 0):
            lane.kept_control[i] = v.control[i]
    return slot != v.n_slots - 1 and not lane.cut_off


# Rows


@jit
def _write_end(v: Wavefront, w: Workspace, level: int, target: Address, rows: int) -> None:
    """The last so many rows of the level's end."""
    end, slot = end_of(v, level)
    layout.write_out(w, target, 0, end.packs + (ROWS - rows) * w.n, rows, slot)


@jit
def _copy(w: Workspace, packs: Packs, payload: Address, rows: int, slot: int, is_leaving: bool) -> None:
    if is_leaving:
        layout.write_out(w, payload, 0, packs, rows, slot)
    else:
        layout.read_in(w, packs, payload, rows, slot)


@jit
def _copy_block(v: Wavefront, w: Workspace, payload: Address, slot: int, is_leaving: bool) -> int:
    """Copy what the next level needs of a slot's block to the payload, or from it. Returns the bytes."""
    lane, g = v.neighbours, slot // SLOTS
    points, at = v.points[w.s * layout.memory_of(g, v.tick, v.groups)], payload
    for l in range(w.s):
        rows = lane.stage_rows if l else lane.first_rows
        _copy(w, points[l].packs if l else points.Y, at, rows, slot % SLOTS, is_leaving)
        at += rows * lane.row_bytes
    if v.out_trails:
        row = int(slot_of(v.steps[g].number, slot % SLOTS)) % v.trail_rows
        trail, size = v.out_trails + row * (v.k_max + 1) * lane.row_bytes, lane.row_bytes
        size *= v.end_level if is_leaving else v.first_level
        source, target = (floats_at(trail), floats_at(at)) if is_leaving else (floats_at(at), floats_at(trail))
        for i in range(size // 8):
            target[i] = source[i]
        at += size
    return at - payload


# Epochs


@jit
def _enter_epoch(v: Wavefront, w: Workspace, channel: Channel, message: Message) -> None:
    v.neighbours.epoch = message.epoch
    _copy(w, v.ends.packs, channel.payload + message.offset, ROWS, 0, False)
    start_from(v, w, v.ends, 0)


@inline
def _tell_epoch(v: Wavefront, w: Workspace, channel: Channel, message: Message, offset: int) -> None:
    """The level above this lane, or the top one, still has the point from which the epoch starts."""
    lane = v.neighbours
    lane.told_epoch, message.offset, message.length = lane.epoch, offset, ROWS * lane.row_bytes
    _write_end(v, w, min(v.end_level, v.k_max), channel.payload + offset, ROWS)


@inline
def _describe_failure(v: Wavefront, message: Message) -> None:
    message.kind, message.failure, message.level, message.error = GIVEN_UP, v.failure, v.failed_level, v.error
    message.number, message.start, message.h = v.failed_number, v.failed_start, v.failed_h


@inline
def _has_failure_to_pass_on(v: Wavefront) -> bool:
    """Whether a step was given up, and all earlier ones have left the lane."""
    is_due = v.failure != 0 and v.failure != MOOT
    for g in range(v.groups if is_due else 0):
        is_due &= v.active[g] == 0
    return is_due


# Round


@inline
def _send_result(v: Wavefront, w: Workspace, lane: Neighbours) -> None:
    """Python can reject an accepted step while a rejection is on its way, so two points have room."""
    if _has_failure_to_pass_on(v):
        if may_retry(v, w):
            retry(v, w)
            lane.epoch += 1
        else:
            lane.is_stuck, v.pause_at = True, v.tick
    message = draft(lane, lane.results)
    if lane.is_over:
        message.kind = OVER
    elif lane.told_epoch < lane.epoch:
        _describe_failure(v, message)
        _tell_epoch(v, w, lane.results, message, lane.epoch % 2 * ROWS * lane.row_bytes)
    elif lane.accepted_number >= 0:
        message.kind, message.number, message.error = STEP, lane.accepted_number, lane.accepted_error
    lane.accepted_number = -1
    send(lane, lane.results)


@inline
def _start_step(v: Wavefront, w: Workspace, lane: Neighbours) -> None:
    if v.tick >= lane.delay:
        result = receive(lane, lane.results)
        if not result:
            return
        lane.has_ended = result.kind == OVER
        if result.kind == GIVEN_UP:
            control.reject(v.control, int(result.number), result.start, result.h, result.error)
            _enter_epoch(v, w, lane.results, result)
        elif result.kind == STEP:
            control.accept(v.control, int(result.number), result.error)
    if not (v.failure or lane.has_ended) and attempt.propose(v.control, v.breakpoints, v.steps, 0):
        v.active[0] |= 1
    v.tries_left -= 1
    lane.tries += 1
    if lane.tries >= lane.most_slots and (v.tries_left <= 0 or (v.is_due and lane.tries >= lane.least_tries)):
        lane.window_end, lane.tries = v.tick, 0


# Up


@inline
def _send_up(v: Wavefront, w: Workspace, lane: Neighbours, has_block: bool) -> None:
    """The payload has the point of a new epoch, and then the block."""
    channel, slot, point_bytes = lane.to_above, v.n_slots - 1, ROWS * lane.row_bytes
    message = draft(lane, channel)
    message.ends_window, message.offset = v.tick - lane.window_end == slot, point_bytes
    if lane.told_epoch < lane.epoch:
        _tell_epoch(v, w, channel, message, 0)
    if has_block:
        step = v.steps[slot // SLOTS]
        for i in range(STEP_PACKS):
            floats_at(address_of(message))[i] = slot_of(step.packs[i], slot % SLOTS)
        if CONDENSES and v.condenses:
            w.step, w.points = step, v.points[w.s * layout.memory_of(slot, v.tick, v.groups)]
            call_entry(v.kernel, w, CONDENSE)
        message.kind, message.methods = STEP, lane.methods[0] if lane.methods else 0
        message.length += _copy_block(v, w, channel.payload + point_bytes, slot, True)
    elif _has_failure_to_pass_on(v):
        _describe_failure(v, message)
        message.is_explained = v.raised != 0
    is_given_up, is_explained = message.kind == GIVEN_UP, message.is_explained
    send(lane, channel)
    if is_explained:
        lane.cut_off = lane.cut_off or call_python(lane.explain, lane)
    if is_given_up:
        v.failure = MOOT


@inline
def _take_block(v: Wavefront, w: Workspace, lane: Neighbours) -> None:
    channel = lane.from_below
    message = receive(lane, channel)
    if not message:
        return
    lane.has_ended = message.kind == OVER
    if message.ends_window:
        lane.window_end = v.tick
    if message.is_explained:
        lane.cut_off = call_python(lane.hear, lane)
    if message.epoch > lane.epoch and not lane.has_ended:
        _enter_epoch(v, w, channel, message)
    if message.epoch < lane.epoch or v.failure:
        return
    if message.kind == STEP:
        step = v.steps.packs
        for i in range(STEP_PACKS):
            step[i] = where(layout.blocks_of(1), floats_at(address_of(message))[i], step[i])
        _copy_block(v, w, channel.payload + ROWS * lane.row_bytes, 0, False)
        v.active[0] |= 1
        if lane.methods:
            lane.methods[1] = message.methods
    elif message.kind == GIVEN_UP:
        v.failure, v.failed_level, v.error = message.failure, message.level, message.error
        v.failed_number, v.failed_start, v.failed_h = int(message.number), message.start, message.h
        v.raised = lane.heard if message.is_explained else 0


# Down


@inline
def _send_base(v: Wavefront, w: Workspace, lane: Neighbours) -> None:
    if not v.first_level or lane.cut_off:
        return
    message = draft(lane, lane.to_below)
    if v.failure:
        message.kind = GIVEN_UP
    elif v.active[0] & 1:
        message.kind, message.length = STEP, lane.base_rows * lane.row_bytes
        _write_end(v, w, v.first_level, lane.to_below.payload, lane.base_rows)
    send(lane, lane.to_below)


@inline
def _take_base(v: Wavefront, w: Workspace, lane: Neighbours) -> None:
    if v.end_level > v.k_max or not v.tick:
        return
    message = receive(lane, lane.from_above)
    if not message or message.epoch > lane.epoch or (message.epoch == lane.epoch and message.kind == GIVEN_UP):
        abandon_all(v, MOOT)
    elif message.epoch == lane.epoch and message.kind == STEP:
        end, slot = end_of(v, v.end_level)
        _copy(w, end.packs + (ROWS - lane.base_rows) * w.n, lane.from_above.payload, lane.base_rows, slot, False)
