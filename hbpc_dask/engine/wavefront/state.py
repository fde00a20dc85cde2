"""The memory of a compiled wavefront, shared between Python and the loop.

A *lane* has some neighbouring levels, or all of them. Its slot j holds `depth` of those, and is j steps behind slot 0.
In each *tick* every slot computes its levels in turn, one in each *phase*, and then hands its block up. The slots of
one pack are a *group*, and a phase of a group is a *place*. The level above the lane has a place for its end too.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.engine.events.state import Events
from hbpc_dask.engine.state import STEP_PACKS, Step
from hbpc_dask.engine.wavefront.messages import Neighbours
from hbpc_dask.functions.compiled.state import Point
from hbpc_dask.jit.memory import Blueprint
from hbpc_dask.jit.structs import Address, Code, Floats, Integers, Packs, Struct
from hbpc_dask.method.coupling import COUPLINGS, Coupling
from hbpc_dask.method.point import ROWS

BUFFER_BYTES = 1 << 22
"""The accepted steps of one call take at most so many."""
MOST_BLOCKS_A_CALL = 1 << 18
"""Python sees Ctrl-C only between calls."""


class Times(Struct):
    start: float  # An accepted step began here.
    h: float  # Its size.
    end: float  # The next one begins here.


class Try(Struct):
    start: float  # A step that was tested began here.
    h: float  # Its size.
    accepted: float  # 1 or 0.


class Wavefront(Struct):
    n: int  # The packs in a row.
    workspace: Address  # The kernel's first.
    kernel: Code  # The entry of block.py.
    control: Floats  # The state of method/control.py.
    breakpoints: Floats  # As that reads them.
    k_max: int  # The top level.
    first_level: int  # The lane's lowest.
    end_level: int  # The first one above the lane.
    neighbours: Neighbours  # Null for a lane that has all levels.
    condenses: bool  # Whether blocks are condensed on their way to another lane.
    settled: float  # With k_max="auto", a change of fewer tolerances than this is the last; otherwise 0.
    n_slots: int  # There are so many.
    groups: int  # They make so many.
    depth: int  # There are so many phases.
    last_phase: int  # That of the lane's highest level.
    places: int  # So many have an end that some level starts from.
    present: Integers  # For each place, the slots that have a level.
    own_base: Integers  # For each place, those whose level starts from its own end.
    source_phase: Integers  # For each phase, that of the level from which the others start.
    source_above: Integers  # For each phase, whether that level is in the next slot.

    active: Integers  # For each group, the slots that have a step.
    steps: Step  # Each group's.
    points: Point  # Each group's blocks.
    ends: Point  # Each place's last points.
    iterations: Packs  # Each place's Newton iterations.
    tick: int  # So many are done.
    phase: int  # So many of the next one are.
    by_blocks: bool  # Whether the loop pauses after each phase.
    tries_left: int  # So many more steps may be proposed.

    pause_at: int  # The loop returns to Python at this tick.
    next_output: float  # It also does once a step has passed this time.
    drains_every: int  # Without neighbours, the pipeline is left to empty after so many steps.
    is_due: bool  # Whether the window is to end as soon as it can.

    rows: int  # The output has room for so many steps.
    accepted: int  # It holds so many.
    out_times: Times  # Their times.
    out_points: Address  # Their blocks at the top level, by unknown.
    out_trails: Address  # Every level's last state of the steps, in a ring; 0 if those are not kept.
    trail_rows: int  # The ring has room for so many steps.
    out_tries: Try  # The steps that were tested.
    tested: int  # There are so many.
    rejected: int  # So many of them were rejected.
    last_level: int  # The last accepted step ended at this level.

    events: Events  # Null unless this loop finds roots and applies resets.
    tallies: Floats  # Its triggers' before the output's steps, and after each of them.
    is_undecided: bool  # Whether Python is to go through the last of those steps.

    failure: int  # Why the earliest step that was given up has been, or UNDER_WAY.
    failed_level: int  # It failed at this level.
    failed_number: int  # Its number.
    failed_start: float  # Its start.
    failed_h: float  # Its size.
    error: float  # Its error in tolerances; infinite if a block failed.
    raised: int  # The number of what Python raised in it.


class Arrangement(NamedTuple):
    """Which level is in which phase and slot, and where it finds its base."""

    depth: int
    groups: int
    places: Array
    slots: Array
    """Both have an entry for each of the lane's levels, and for the one above if there is one."""
    tables: dict[str, Array]


def arrange(coupling: Coupling, k_max: int, levels: range, depth: int, width: int) -> Arrangement:
    groups = (len(levels) - 1) // depth // width + 1
    slot, phase = np.divmod(np.arange(len(levels) + (levels.stop <= k_max)), depth)
    places = slot // width * depth + phase
    tables = {
        name: np.zeros(depth * groups, np.int64) for name in ("present", "own_base", "source_phase", "source_above")
    }
    for own, level in enumerate(levels):
        source, bit = coupling.source(level, k_max) - levels.start, 1 << slot[own] % width
        tables["present"][places[own]] |= bit
        if source == own:
            tables["own_base"][places[own]] |= bit
        else:
            tables["source_phase"][phase[own]] = phase[source]
            tables["source_above"][phase[own]] = slot[source] > slot[own]
    return Arrangement(depth, groups, places, slot % width, tables)


@functools.lru_cache(maxsize=16)
def blueprint(
    coupling: str, k_max: int, levels: range, depth: int, shape: tuple[int, ...], keeps_levels: bool
) -> tuple[Blueprint, Arrangement]:
    """The `shape` is that of a kernel: its stages, the packs in a row, their width, and the blocks in a pack."""
    s, n, width, slots = shape
    arranged, length = arrange(COUPLINGS[coupling], k_max, levels, depth, slots), n * width // slots
    groups, (last_slot, last_phase) = arranged.groups, divmod(len(levels) - 1, depth)
    shapes: dict[str, tuple[int, ...]] = {
        "points": (groups, s, ROWS, n, width),
        "steps": (groups, STEP_PACKS, width),
        "ends": (depth * groups + 1, ROWS, n, width),
        "iterations": (depth * groups, width),
        "active": (groups,),
    }
    output = {"out_times": (len(Times.kinds),), "out_tries": (len(Try.kinds),), "out_points": (s, ROWS, length)}
    trails = (k_max + 1, length) if keeps_levels else (0,)
    rows = BUFFER_BYTES // (8 * sum(map(math.prod, [*output.values(), trails])))
    rows = max(1, min(rows, MOST_BLOCKS_A_CALL // (k_max + 1))) if levels.stop > k_max else 1
    trail_rows = rows + last_slot + 1  # Also for the steps under way
    shapes |= {name: (rows, *each) for name, each in output.items()}
    shapes["out_tries"] = rows + 1, len(Try.kinds)  # A lane can accept a step and reject the next between two pauses.
    shapes |= {"out_trails": (trail_rows, *trails)} if keeps_levels else {}
    values = {"n": n, "k_max": k_max, "first_level": levels.start, "end_level": levels.stop, "depth": depth}
    values |= {"n_slots": last_slot + 1, "groups": groups, "last_phase": last_phase, "rows": rows}
    values |= {"places": int(arranged.places.max()) + 1, "trail_rows": trail_rows}
    return Blueprint((Wavefront,), shapes, values | arranged.tables), arranged
