"""Roots and resets at the top level of a small system. A reset empties the pipeline, as a rejection does."""

from __future__ import annotations

from hbpc_dask.engine.attempt import control
from hbpc_dask.engine.events.state import GOES_ON, MOST_ROWS, RESTARTS, SCREEN, SETTLE, UNDECIDED
from hbpc_dask.engine.layout import layout
from hbpc_dask.engine.state import HALTED, RESET, Workspace
from hbpc_dask.engine.wavefront.setbacks import abandon, end_of
from hbpc_dask.engine.wavefront.state import Wavefront
from hbpc_dask.jit.language.basics import inline
from hbpc_dask.jit.language.machine import call_entry, offset
from hbpc_dask.method.events.tables import TALLY


@inline
def goes_on(v: Wavefront, w: Workspace, g: int, slot: int) -> bool:
    """Whether the later steps still stand, after the one that has just been written out."""
    e, size = v.events, v.events.count * TALLY
    before, e.tallies = offset(v.tallies, (v.accepted - 1) * size), offset(v.tallies, v.accepted * size)
    for i in range(size):
        e.tallies[i] = before[i]
    e.slot, e.owner = slot, v.accepted - 1
    call_entry(e.entry, e, SCREEN)
    outcome = call_entry(e.entry, e, SETTLE)
    if outcome == GOES_ON:
        return True
    abandon(v, g, slot, v.k_max, RESET if outcome == RESTARTS else HALTED, control.AFTER_RESET)
    v.failed_number, v.failed_start, v.failed_h = v.failed_number + 1, e.t, e.h
    v.is_undecided = outcome == UNDECIDED
    top, _ = end_of(v, v.k_max)
    layout.store(w, top, e.point if outcome == RESTARTS else w.points[w.s - 1], 1 << slot)
    return False


@inline
def is_log_full(v: Wavefront) -> bool:
    return bool(v.events) and v.events.logged + MOST_ROWS > v.events.rows
