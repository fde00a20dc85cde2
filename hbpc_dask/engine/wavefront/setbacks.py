"""Giving steps up, and starting again from the last accepted state."""

from __future__ import annotations

from hbpc_dask.engine.attempt import control, error_test
from hbpc_dask.engine.layout import SLOTS, layout
from hbpc_dask.engine.state import HALTED, RAISED, RESET, UNDER_WAY, Workspace
from hbpc_dask.engine.wavefront.state import Wavefront
from hbpc_dask.functions.compiled.state import Point
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.packs import slot_of
from hbpc_dask.jit.threads.loops import copy_rows
from hbpc_dask.method.point import ROWS


@inline
def end_of(v: Wavefront, level: int) -> tuple[Point, int]:
    """The place that has the level's last point, and its slot there."""
    slot, phase = divmod(level - v.first_level, v.depth)
    return v.ends[slot // SLOTS * v.depth + phase], slot % SLOTS


@inline
def log_try(v: Wavefront, start: float, h: float, accepted: float) -> None:
    row = v.out_tries[v.tested]
    row.start, row.h, row.accepted = start, h, accepted
    v.tested += 1


@jit
def abandon(v: Wavefront, g: int, slot: int, level: int, why: int, error: float) -> None:
    """Give up a slot's step and all later ones. The earlier steps, in the slots above, go on."""
    step = v.steps[g]
    v.failure, v.failed_level, v.error = why, level, error
    v.failed_number = int(slot_of(step.number, slot))
    v.failed_start, v.failed_h = slot_of(step.start, slot), slot_of(step.h, slot)
    v.active[g] &= -1 << (slot + 1)
    for lower in range(g):
        v.active[lower] = 0


@inline
def abandon_all(v: Wavefront, why: int) -> None:
    v.failure = why
    for g in range(v.groups):
        v.active[g] = 0


@inline
def may_retry(v: Wavefront, w: Workspace) -> bool:
    if v.failure == RESET or v.failure == HALTED:
        return v.failure == RESET
    may_shorten = w.is_adaptive and v.failure != UNDER_WAY and v.failure != RAISED
    return error_test.decision(v.error, may_shorten, v.failed_start, v.failed_h) == error_test.RETRY


@jit
def retry(v: Wavefront, w: Workspace) -> None:
    """Reject the step that was given up, where the top level is. After a reset, that has the new point already."""
    control.reject(v.control, v.failed_number, v.failed_start, v.failed_h, v.error)
    if v.failure != RESET:
        log_try(v, v.failed_start, v.failed_h, 0.0)
        v.rejected += 1
    accepted, slot = end_of(v, v.k_max)
    start_from(v, w, accepted, slot)


@jit
def start_from(v: Wavefront, w: Workspace, point: Point, slot: int) -> None:
    """Empty the pipeline, and give every level the point in that slot."""
    abandon_all(v, UNDER_WAY)
    for i in range(ROWS * w.n):
        point.packs[i] = layout.of_block(point.packs[i], slot)
    for place in range(v.places):
        copy_rows(w, v.ends[place].packs, point.packs, ROWS)
