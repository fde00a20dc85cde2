"""The layout for large systems and callbacks. A pack holds four neighbouring unknowns of one block.

What is one number for a block fills a whole pack. slots/layout.py describes the names.
"""

from __future__ import annotations

import math

from hbpc_dask.engine.newton import rows as newton
from hbpc_dask.engine.rows.state import RowWorkspace
from hbpc_dask.functions.compiled import loops
from hbpc_dask.functions.compiled.state import Point
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.machine import address_of, packs_at
from hbpc_dask.jit.language.packs import EVERY_SLOT, largest_of_slots, slot_of, sum_of_slots
from hbpc_dask.jit.language.records import struct_reader
from hbpc_dask.jit.structs import Address, Pack, Packs, Slots
from hbpc_dask.jit.threads.loops import copy_rows
from hbpc_dask.linalg import reuse, single, solving
from hbpc_dask.linalg.growth.sparse import suspects
from hbpc_dask.linalg.interface import BATCH, UNSCREENED
from hbpc_dask.method.point import ROWS

SLOTS, TOGETHER = 1, BATCH
HAS_MEMBERS, HAS_EVENTS, CONDENSES, PAUSES = False, False, True, True

functions, linear, workspace_at = loops, solving, struct_reader(RowWorkspace)
solve_stages = solve_equations = newton.solve_stages
across, largest_across = sum_of_slots, largest_of_slots
guess, keep_totals = newton.guess, single.keep_totals


@inline
def of_block(x: Pack, slot: int) -> Pack:
    return x


@inline
def shifted_up(lower: Pack, x: Pack) -> Pack:
    return lower


@inline
def blocks_of(slots: Slots) -> Slots:
    return EVERY_SLOT if slots & EVERY_SLOT else 0


# A block


@inline
def may_be_top(w: RowWorkspace) -> bool:
    return w.level == w.k_max or w.settles


@inline
def begin_block(w: RowWorkspace) -> None:
    """The lowest levels meet a changed Jacobian first, and the top one's result counts, so those are checked."""
    calls, matrix = w.calls, w.matrix
    calls.raised, calls.h = 0, slot_of(w.step.h, 0)
    calls.is_last_stage, calls.is_predicting = False, w.predictors != 0
    matrix.level, matrix.is_top, matrix.for_output = w.level, w.level == w.k_max, False
    matrix.is_checked = w.needs_base_terms = w.level <= 1 or w.level == w.first_level or may_be_top(w)
    matrix.makes_totals = w.level >= w.k_max - 1 or w.settles
    if w.is_adaptive and may_be_top(w):
        w.watch.is_damped = False
    newton.recall_level(w)


@jit
def end_stage(w: RowWorkspace) -> None:
    """The top level's stages are watched for growth while their inverses are at hand."""
    watch, tau = w.watch, slot_of(w.step.h, 0) / w.followed
    if watch.is_damped or not may_be_top(w):
        return
    watch.suspects = suspects(w.matrix, w.points.Y, tau)
    if not watch.suspects or (watch.suspects == UNSCREENED and w.stage_number < w.s - 1):  # Python's screen costs more.
        return
    watch.point, watch.base = address_of(w.point.packs), address_of(w.points.Y)
    watch.t, watch.tau = loops.time_of(w.calls), tau
    loops.note_failure(w.calls, loops.call_python(watch.examine, watch))
    if w.calls.raised:
        w.failed = EVERY_SLOT


@inline
def linearise(w: RowWorkspace, point: Point) -> None:
    reuse.linearise(w.matrix, point, math.inf)


@inline
def renew(w: RowWorkspace, point: Point) -> None:
    reuse.renew_spare(w.matrix, point)


@inline
def damping(w: RowWorkspace, slots: Slots) -> Slots:
    return slots if w.watch.is_damped else 0


# A wavefront


@inline
def memory_of(group: int, ticks: int, groups: int) -> int:
    """A group is one block, so its memory goes up with it."""
    return (group - ticks) % groups


@inline
def move_up(points: Packs, lower: Packs, count: int) -> None:
    pass


@inline
def take_base(w: RowWorkspace, own: Point, slots: Slots, source: Point, beyond: Point, is_above: bool) -> None:
    w.base = own if slots else beyond if is_above else source


@inline
def store(w: RowWorkspace, target: Point, source: Point, slots: Slots) -> None:
    copy_rows(w, target.packs, source.packs, ROWS if slots else 0)


@inline
def write_out(w: RowWorkspace, table: Address, place: int, source: Packs, rows: int, slot: int) -> None:
    copy_rows(w, packs_at(table) + place * rows * w.n, source, rows)


@inline
def read_in(w: RowWorkspace, target: Packs, table: Address, rows: int, slot: int) -> None:
    copy_rows(w, target, packs_at(table), rows)


@inline
def needs_python(w: RowWorkspace) -> bool:
    """Only a layout that pauses has this and the next."""
    return w.calls.routines.request != 0


@inline
def lets_steps_overlap(w: RowWorkspace) -> bool:
    return w.matrix.algebra.overlaps
