"""The layout for small systems. Each of a pack's slots holds one unknown of a block of its own.

rows/layout.py has the same names, and only this file describes them.
"""

from __future__ import annotations

from hbpc_dask.engine.newton import slots as newton
from hbpc_dask.engine.slots import keeping
from hbpc_dask.engine.slots.state import SlotWorkspace
from hbpc_dask.engine.state import ALL_MEMBERS
from hbpc_dask.functions.compiled import unrolled
from hbpc_dask.functions.compiled.state import Pair, Point
from hbpc_dask.jit.language import packs
from hbpc_dask.jit.language.basics import WIDTH, inline, jit
from hbpc_dask.jit.language.machine import elements_of, floats_at
from hbpc_dask.jit.language.packs import shifted_down, slot_of, spread, where
from hbpc_dask.jit.language.records import struct_reader
from hbpc_dask.jit.structs import Address, Pack, Packs, Slots
from hbpc_dask.linalg.growth.small import damping_points
from hbpc_dask.linalg.small import lu
from hbpc_dask.linalg.small.state import SmallMatrix
from hbpc_dask.method.point import ROWS

SLOTS, TOGETHER = WIDTH, 1
"""A pack holds so many blocks, and so many workspaces are computed in one call."""
HAS_MEMBERS, HAS_EVENTS, CONDENSES, PAUSES = True, True, False, False
"""Whether slots can hold an ensemble's members, a loop can find roots, blocks can be condensed, and Python must get a
turn between steps."""

functions, linear, workspace_at = unrolled, lu, struct_reader(SlotWorkspace)
solve_stages, solve_equations = keeping.solve_stage, newton.solve_equations
"""The first solves the stage at hand of all workspaces. The second is for equations that belong to no block."""

of_block, shifted_up = packs.spread_slot, packs.shifted_up
"""A pack as it would be if all its blocks were the one in a slot; and with each block moved up by one."""


@inline
def across(x: Pack) -> Pack:
    """Each block's total, from the sum of its packs."""
    return x


largest_across = across
"""Each block's largest, from the largest of its packs."""


@inline
def blocks_of(slots: Slots) -> Slots:
    """All slots of the blocks that any of these belongs to."""
    return slots


# A block


@inline
def begin_block(w: SlotWorkspace) -> None:
    """Get ready for the workspace's level."""


@inline
def guess(w: SlotWorkspace, first: int, end: int) -> None:
    """Give some packs of the predictors' point their first guess. Here that is the stage before."""
    n, point, before, slots = w.n, w.point.packs, w.point[-1].packs, w.predictors
    for row in range(ROWS):
        for i in range(row * n + first, row * n + end):
            point[i] = where(slots, before[i], point[i])


@inline
def end_stage(w: SlotWorkspace) -> None:
    """Look at a stage that has all its terms."""


@inline
def linearise(w: SlotWorkspace, point: Point) -> None:
    """Have the Newton matrix ready for solves outside Newton's iteration."""
    lu.factor(w.matrix, point, False)


renew = linearise
"""The same, with the Jacobian at this very point."""


@inline
def may_be_top(w: SlotWorkspace) -> bool:
    """Whether the workspace may have a block of the top level."""
    return True


@inline
def keep_totals(matrix: SmallMatrix, g: Pair, update: Pair) -> None:
    """Mend what rounding in a solve has done to linear invariants."""


@inline
def damping(w: SlotWorkspace, slots: Slots) -> Slots:
    """Those of the `slots` whose blocks damp a growing mode at some stage."""
    if w.slot != ALL_MEMBERS:
        suspects, w.suspects = w.suspects, 0
        damps = _damps_in_slot(w, w.slot)
        w.suspects = suspects | (w.suspects != 0) << w.slot
        return slots if damps else 0
    step, found = w.step, 0
    for l in range(1, w.s):
        w.stage.t = step.last if l == w.s - 1 else step.start + w.c[l] * step.h
        found |= _damping_points(w, w.points[l], w.points.Y, step.h / w.followed, slots & ~found)
    return found


@jit
def _damping_points(w: SlotWorkspace, point: Point, base: Packs, tau: Pack, slots: Slots) -> Slots:
    """A program with a looped LU is too large for a dense screen at every stage, so its own goes first."""
    if w.screen:
        scales = w.matrix.lu
        for i in range(w.n):
            scales[i] = where((point.Y[i] == base[i]) & (point.F[i] == 0.0), 0.0, -tau)
        unrolled.run(w.calls, w.screen, point.packs, scales)
        slots &= ~(scales[0] == 0.0)
        w.suspects |= slots
    return damping_points(w.matrix, point, base, tau, w.rtol, slots) if slots else 0


@jit
def _damps_in_slot(w: SlotWorkspace, slot: int) -> bool:
    """One block's stages fill the slots, which must all have that block's numbers."""
    step, sample, base, times = w.step, w.sample, w.rise, elements_of(w.stage.packs)
    start, h = slot_of(step.start, slot), slot_of(step.h, slot)
    for i in range(w.n):
        base[i] = slot_of(w.points.Y[i], slot)
    for first in range(1, w.s, WIDTH):
        for j in range(WIDTH):
            l = min(first + j, w.s - 1)
            times[j] = slot_of(step.last, slot) if l == w.s - 1 else start + w.c[l] * h
            source, target = elements_of(w.points[l].Y), elements_of(sample.Y)
            for i in range(2 * w.n):  # Y and F
                target[WIDTH * i + j] = source[WIDTH * i + slot]
        stages = (1 << min(w.s - first, WIDTH)) - 1
        if _damping_points(w, sample, base, spread(h / w.followed), stages):
            return True
    return False


# A wavefront


@inline
def memory_of(group: int, ticks: int, groups: int) -> int:
    """Where a group's points are after so many ticks."""
    return group


@inline
def move_up(points: Packs, lower: Packs, count: int) -> None:
    """Move each block's points up by one, unless `memory_of` has done that. The first gets the last of `lower`."""
    for i in range(count):
        points[i] = shifted_up(lower[i], points[i])


@inline
def take_base(w: SlotWorkspace, own: Point, slots: Slots, source: Point, beyond: Point, is_above: bool) -> None:
    """The `slots` start from their `own` ends. The others take the source's, from the same block or the next.

    The block after a pack's last is in `beyond`.
    """
    base, length = w.base.packs, ROWS * w.n
    if is_above:
        for i in range(length):
            base[i] = where(slots, own.packs[i], shifted_down(source.packs[i], beyond.packs[i]))
    else:
        for i in range(length):
            base[i] = where(slots, own.packs[i], source.packs[i])


@inline
def store(w: SlotWorkspace, target: Point, source: Point, slots: Slots) -> None:
    for i in range(ROWS * w.n if slots else 0):
        target.packs[i] = where(slots, source.packs[i], target.packs[i])


@inline
def write_out(w: SlotWorkspace, table: Address, place: int, source: Packs, rows: int, slot: int) -> None:
    """Put so many rows of one block at a place of the table."""
    count = rows * w.n
    for i in range(count):
        floats_at(table)[place * count + i] = elements_of(source)[i * WIDTH + slot]


@inline
def read_in(w: SlotWorkspace, target: Packs, table: Address, rows: int, slot: int) -> None:
    """Fill so many rows of one block from the table."""
    for i in range(rows * w.n):
        target[i] = where(1 << slot, floats_at(table)[i], target[i])
