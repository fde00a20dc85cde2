"""Calling the triggers' routines for the slot at hand, and writing the log."""

from __future__ import annotations

from hbpc_dask.engine.events.state import Events
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.machine import call_routine, offset
from hbpc_dask.jit.language.packs import slot_of
from hbpc_dask.jit.structs import Floats, Packs
from hbpc_dask.method.events.tables import COUNT, KIND, OWNER, STATE, TALLY, TIME


@inline
def tally_of(e: Events, i: int) -> Floats:
    return offset(e.tallies, i * TALLY)


@jit
def probe(e: Events, i: int, t: float, y: Packs) -> float:
    """The value of function i, which may be NaN."""
    e.time[0] = t
    call_routine(e.values, y, e.time, e.numbers, e.results)
    return slot_of(e.results[i], e.slot)


@inline
def value_of(e: Events, i: int, t: float, y: Packs) -> float:
    value = probe(e, i, t, y)
    e.is_undecided |= value != value
    return value


@jit
def copy_state(e: Events, target: Packs, source: Packs) -> None:
    for i in range(e.n):
        target[i] = source[i]


@jit
def log(e: Events, kind: int, t: float, y: Packs) -> None:
    e.is_undecided |= e.logged == e.last_row
    if not e.is_undecided:
        row = offset(e.out_log, e.logged * (STATE + e.n))
        row[OWNER], row[KIND], row[TIME] = e.owner, kind, t
        for i in range(e.n):
            row[STATE + i] = slot_of(y[i], e.slot)
        e.logged += 1


@inline
def note_event(e: Events, i: int, t: float, y: Packs) -> None:
    log(e, i, t, y)
    tally_of(e, i)[COUNT] += 1.0
    e.is_over |= tally_of(e, i)[COUNT] == e.triggers[i].terminal
