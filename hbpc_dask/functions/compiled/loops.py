"""A point's terms from a large program's loops, or from Python. Both read and write the rows where they lie.

A row has at least three numbers to spare, since a loop may write so many too much. They are kept at zero.
"""

from __future__ import annotations

import math

from hbpc_dask.jit.language.packs import (
    WIDTH,
    Pack,
    Packs,
    Struct,
    address_of,
    caller,
    floats_at,
    indices_at,
    inline,
    integers_at,
    jit,
    packs_at,
    slot_of,
    spread,
)
from hbpc_dask.jit.language.records import request_at, system_at
from hbpc_dask.jit.threads.loops import by_rows, copy_rows, shared
from hbpc_dask.linalg.interface import (
    EXPLICIT,
    EXPLICIT_CHANGES,
    IMPLICIT,
    IMPLICIT_CHANGES,
    IN_PYTHON,
    JACOBIAN,
    PREDICTING,
    VERIFY,
)
from hbpc_dask.tracing.code.pieces import PIECES

call_python, call_step = caller(1), caller(11)


@jit
def call_back(w: Struct, task: int, t: float, y: Packs, dt: float, dy: Packs, value: Packs, change: Packs) -> None:
    """If Python fails, `value` and `change` start with NaN."""
    system = system_at(w.system)
    request = request_at(system.request)
    request.task, request.y, request.dy = task + 1, address_of(y), address_of(dy)
    request.value, request.change, request.t, request.dt = address_of(value), address_of(change), t, dt
    request.h = 0.0 if w.for_output else slot_of(packs_at(w.times)[1], 0)
    request.flags = VERIFY * (w.stage_number == w.s - 1) | PREDICTING * (w.predictors != 0)
    call_python(system.callback, 0)
    if request.task:
        w.raised, value[0], change[0] = w.raised or request.task, math.nan, math.nan


@jit
def run(w: Struct, routine: int, t: float, y: Packs, dt: float, dy: Packs, value: Packs, change: Packs) -> None:
    """A routine without changes uses neither `dy` nor `change`. That of a part which is not there gives zeros."""
    system, has_changes = system_at(w.system), routine % 2
    row, first = integers_at(system.routines + 24 * routine), 8 * system.state
    if row[0] == IN_PYTHON:
        call_back(w, routine, t, y, dt, dy, value, change if has_changes else value)
    elif row[0]:
        floats_at(system.values)[system.time], floats_at(system.changes)[system.time] = t, dt
        if system.copies_state or routine == JACOBIAN:
            _load_state(w, y, dy, has_changes)
        index, result = indices_at(row[1]), 8 * row[2]
        for step in range(index[0]):
            state, velocity = address_of(y) - first, address_of(dy) - first
            results = address_of(value) - result, address_of(change) - result
            _step(w, PIECES, index[2 + 2 * step] + 0, routine, step, state, velocity, results[0], results[1])
    for i in range(w.unknowns if row[0] else 0, WIDTH * w.n):
        floats_at(address_of(value))[i] = 0.0
        if has_changes:
            floats_at(address_of(change))[i] = 0.0


@by_rows
def _load_state(w: Struct, y: Packs, dy: Packs, has_changes: int, first: int, end: int) -> None:
    system = system_at(w.system)
    values, changes = packs_at(system.values + 8 * system.state), packs_at(system.changes + 8 * system.state)
    for i in range(first, min(end, (w.unknowns + WIDTH - 1) // WIDTH)):
        values[i] = y[i]
        if has_changes:
            changes[i] = dy[i]


@shared
def _step(w: Struct, routine: int, step: int, y: int, dy: int, value: int, change: int, first: int, end: int) -> None:
    system = system_at(w.system)
    row = integers_at(system.routines + 24 * routine)
    call_step(row[0], system.values, system.changes, row[1], system.tables, y, dy, value, change, step, first, end)


@by_rows
def _add(w: Struct, target: Packs, source: Packs, first: int, end: int) -> None:
    for i in range(first, end):
        target[i] += source[i]


@inline
def _time(w: Struct) -> float:
    return slot_of(packs_at(w.stage)[0], 0)


@jit
def _velocity(w: Struct, point: Packs, out: Packs) -> Packs:
    """W + E, in `out` unless it is W."""
    if not integers_at(system_at(w.system).routines)[3 * EXPLICIT]:
        return point
    run(w, EXPLICIT, _time(w), point + 2 * w.n, 0.0, point, out, out)
    _add(w, out, point)
    return out


@inline
def implicit_along(w: Struct, point: Packs, velocity: Packs, terms: Packs) -> None:
    run(w, IMPLICIT_CHANGES, _time(w), point + 2 * w.n, 1.0, velocity, terms, terms + w.n)


@inline
def times_jacobian(w: Struct, point: Packs, v: Packs, out: Packs) -> None:
    run(w, IMPLICIT_CHANGES, _time(w), point + 2 * w.n, 0.0, v, out + w.n, out)


@jit
def implicit(w: Struct, point: Packs, terms: Packs) -> None:
    implicit_along(w, point, _velocity(w, point, packs_at(system_at(w.system).velocity)), terms)


@jit
def explicit(w: Struct, point: Packs) -> None:
    n, f = w.n, point + 3 * w.n
    if address_of(_velocity(w, point, f)) == address_of(point):
        copy_rows(w, f, point, 2)
        return
    run(w, EXPLICIT_CHANGES, _time(w), point + 2 * n, 1.0, f, packs_at(system_at(w.system).velocity), f + n)
    _add(w, f + n, point + n)


@jit
def right_side(w: Struct, point: Packs) -> None:
    n = w.n
    run(w, IMPLICIT, _time(w), point + 2 * n, 0.0, point, point, point)
    copy_rows(w, point + 3 * n, _velocity(w, point, point + 3 * n), 1)


@jit
def evaluate(w: Struct, point: Packs) -> None:
    n, terms = w.n, packs_at(system_at(w.system).scratch)
    run(w, IMPLICIT, _time(w), point + 2 * n, 0.0, point, point, point)
    implicit(w, point, terms)
    copy_rows(w, point + n, terms + n, 1)
    explicit(w, point)


@jit
def sides(w: Struct, point: Packs) -> Pack:
    """`w.sides` is a second system, whose implicit part they are."""
    out, w.system, w.sides = packs_at(w.evaluated), w.sides, w.system
    run(w, IMPLICIT, _time(w), point + 2 * w.n, 0.0, point, out, out)
    w.system, w.sides = w.sides, w.system
    return spread(slot_of(out[0], 0))
