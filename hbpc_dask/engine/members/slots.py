"""Reaching what belongs to the member in a slot."""

from __future__ import annotations

from hbpc_dask.engine.members.state import Members, Result
from hbpc_dask.jit.language.basics import WIDTH, inline
from hbpc_dask.jit.language.machine import floats_at, offset
from hbpc_dask.jit.structs import Floats, Slots


@inline
def result_of(v: Members, slot: int) -> Result:
    return v.results[v.members[slot]]


@inline
def control_of(v: Members, slot: int) -> Floats:
    return offset(v.controls, slot * v.control_size)


@inline
def breakpoints_of(v: Members, slot: int) -> Floats:
    return floats_at(v.breakpoints[v.members[slot]])


@inline
def end_members(v: Members, slots: Slots, status: int) -> None:
    for slot in range(WIDTH if slots else 0):
        if slots >> slot & 1:
            result_of(v, slot).status = status
    v.active &= ~slots
