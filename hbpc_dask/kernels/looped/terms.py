"""A point's terms from a large program's loops, which read and write the rows where they lie.

A row has at least three numbers to spare, since a loop may write so many too much. They are kept at zero.
"""

from __future__ import annotations

from hbpc_dask.kernels.compiled.packs import (
    WIDTH,
    Packs,
    Struct,
    address_of,
    call_loops,
    floats_at,
    inline,
    integers_at,
    jit,
    packs_at,
    slot_of,
    struct_reader,
)
from hbpc_dask.kernels.looped.memory import ROUTINES, SYSTEM

IMPLICIT, IMPLICIT_CHANGES, EXPLICIT, EXPLICIT_CHANGES, JACOBIAN = range(len(ROUTINES))

system_at = struct_reader(SYSTEM)


@inline
def copy(target: Packs, source: Packs, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@jit
def run(w: Struct, routine: int, t: float, y: Packs, dt: float, dy: Packs, value: Packs, change: Packs) -> None:
    """A routine without changes uses neither `dy` nor `change`. That of a part which is not there gives zeros."""
    system, has_changes = system_at(w.system), routine % 2
    row, first = integers_at(system.routines + 24 * routine), 8 * system.state
    if row[0]:
        floats_at(system.values)[system.time], floats_at(system.changes)[system.time] = t, dt
        if system.copies_state or routine == JACOBIAN:
            count = (w.unknowns + WIDTH - 1) // WIDTH
            copy(packs_at(system.values + first), y, count)
            copy(packs_at(system.changes + first), dy, count * has_changes)
        state, velocity = address_of(y) - first, address_of(dy) - first
        results = address_of(value) - 8 * row[2], address_of(change) - 8 * row[2]
        call_loops(
            row[0], system.values, system.changes, row[1], system.tables, state, velocity, results[0], results[1]
        )
    for i in range(w.unknowns if row[0] else 0, WIDTH * w.n):
        floats_at(address_of(value))[i] = 0.0
        if has_changes:
            floats_at(address_of(change))[i] = 0.0


@inline
def _time(w: Struct) -> float:
    return slot_of(packs_at(w.stage)[0], 0)


@jit
def _velocity(w: Struct, point: Packs, out: Packs) -> Packs:
    """W + E, in `out` unless it is W."""
    if not integers_at(system_at(w.system).routines)[3 * EXPLICIT]:
        return point
    run(w, EXPLICIT, _time(w), point + 2 * w.n, 0.0, point, out, out)
    for i in range(w.n):
        out[i] += point[i]
    return out


@inline
def implicit_along(w: Struct, point: Packs, velocity: Packs, terms: Packs) -> None:
    run(w, IMPLICIT_CHANGES, _time(w), point + 2 * w.n, 1.0, velocity, terms, terms + w.n)


@jit
def implicit(w: Struct, point: Packs, terms: Packs) -> None:
    implicit_along(w, point, _velocity(w, point, packs_at(system_at(w.system).velocity)), terms)


@jit
def explicit(w: Struct, point: Packs) -> None:
    n, f = w.n, point + 3 * w.n
    if address_of(_velocity(w, point, f)) == address_of(point):
        copy(f, point, 2 * n)
        return
    run(w, EXPLICIT_CHANGES, _time(w), point + 2 * n, 1.0, f, packs_at(system_at(w.system).velocity), f + n)
    for i in range(n, 2 * n):
        f[i] += point[i]


@jit
def evaluate(w: Struct, point: Packs) -> None:
    n, terms = w.n, packs_at(system_at(w.system).scratch)
    run(w, IMPLICIT, _time(w), point + 2 * n, 0.0, point, point, point)
    implicit(w, point, terms)
    copy(point + n, terms + n, n)
    explicit(w, point)
