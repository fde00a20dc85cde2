"""A point's terms from a large program's loops, or from Python. unrolled.py says what each function gives.

Both read and write the rows where they lie. A row has three numbers to spare, since a loop may write so many too much.
"""

from __future__ import annotations

import math

from hbpc_dask.functions.compiled import shortcuts
from hbpc_dask.functions.compiled.state import PACK, Calls, Pair, Point, Routine
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.machine import address_of, caller, elements_of, offset, packs_at
from hbpc_dask.jit.language.packs import slot_of, spread, where
from hbpc_dask.jit.structs import Pack, Packs
from hbpc_dask.jit.threads.loops import by_rows, copy_rows, shared
from hbpc_dask.tracing.code.pieces import PIECES

call_python, call_step = caller(1), caller(11)


@inline
def note_failure(calls: Calls, number: int) -> bool:
    """Keep what a callback has returned, and tell whether that is a failure."""
    calls.raised = calls.raised or number
    return number != 0


@inline
def time_of(calls: Calls) -> float:
    return slot_of(calls.stage.t, 0)


@jit
def run(calls: Calls, routine: Routine, t: float, y: Packs, dt: float, dy: Packs, value: Packs, change: Packs) -> None:
    """A routine without changes uses neither `dy` nor `change`. If Python fails, the results start with NaN."""
    if routine.callback:
        calls.t, calls.y, calls.value = t, address_of(y), address_of(value)
        calls.dt, calls.dy, calls.change = dt, address_of(dy), address_of(change)
        number = shortcuts.take(calls, routine, y, dy, value, change) if routine.shortcut else shortcuts.DECLINED
        if number == shortcuts.DECLINED:
            number = call_python(routine.callback, calls)
        if note_failure(calls, number):
            value[0] = change[0] = math.nan
    elif routine.code:
        routine.values[routine.time], routine.changes[routine.time] = t, dt
        if routine.copies_state:
            _copy_state(calls, routine, y, dy)
        for step in range(routine.index[0]):
            _step(calls, PIECES, routine.index[2 + 2 * step] + 0, routine, step, y, dy, value, change)
    for i in range(calls.unknowns if routine.code or routine.callback else 0, PACK * calls.n):
        elements_of(value)[i] = 0.0
        if routine.has_changes:
            elements_of(change)[i] = 0.0


@by_rows
def _copy_state(calls: Calls, routine: Routine, y: Packs, dy: Packs, first: int, end: int) -> None:
    values = packs_at(address_of(offset(routine.values, routine.state)))
    changes, has_changes = packs_at(address_of(offset(routine.changes, routine.state))), routine.has_changes
    for i in range(first, min(end, (calls.unknowns + PACK - 1) // PACK)):
        values[i] = y[i]
        if has_changes:
            changes[i] = dy[i]


@shared
def _step(
    calls: Calls, r: Routine, step: int, y: Packs, dy: Packs, value: Packs, change: Packs, first: int, end: int
) -> None:
    """The code adds the places of the state and of the result, so those are taken off here."""
    state, velocity = address_of(y) - 8 * r.state, address_of(dy) - 8 * r.state
    result, slope = address_of(value) - 8 * r.result, address_of(change) - 8 * r.result
    call_step(r.code, r.values, r.changes, r.index, r.tables, state, velocity, result, slope, step, first, end)


@inline
def _value(calls: Calls, routine: Routine, y: Packs, out: Packs) -> None:
    run(calls, routine, time_of(calls), y, 0.0, y, out, out)


@by_rows
def _add(calls: Calls, target: Packs, source: Packs, first: int, end: int) -> None:
    for i in range(first, end):
        target[i] += source[i]


@inline
def has_explicit(calls: Calls) -> bool:
    return bool(calls.routines.explicit.code or calls.routines.explicit.callback)


@jit
def _velocity(calls: Calls, point: Point, out: Packs) -> Packs:
    """W + E. It is in `out`, unless it is W."""
    if not has_explicit(calls):
        return point.I
    _value(calls, calls.routines.explicit, point.Y, out)
    _add(calls, out, point.I)
    return out


@inline
def implicit_along(calls: Calls, point: Point, velocity: Packs) -> Point:
    """It is `implicit`, for a W + E that is known."""
    terms = calls.evaluated
    run(calls, calls.routines.implicit_changes, time_of(calls), point.Y, 1.0, velocity, terms.I, terms.I_dot)
    return terms


@jit
def implicit(calls: Calls, point: Point) -> Point:
    return implicit_along(calls, point, _velocity(calls, point, calls.routines.velocity))


@jit
def explicit(calls: Calls, point: Point) -> None:
    routines = calls.routines
    if address_of(_velocity(calls, point, point.F)) == address_of(point.I):
        copy_rows(calls, point.F, point.I, 2)
        return
    run(calls, routines.explicit_changes, time_of(calls), point.Y, 1.0, point.F, routines.velocity, point.F_dot)
    _add(calls, point.F_dot, point.I_dot)


@jit
def right_side(calls: Calls, point: Point) -> None:
    _value(calls, calls.routines.implicit, point.Y, point.I)
    copy_rows(calls, point.F, _velocity(calls, point, point.F), 1)


@jit
def evaluate(calls: Calls, point: Point) -> None:
    _value(calls, calls.routines.implicit, point.Y, point.I)
    copy_rows(calls, point.I_dot, implicit(calls, point).I_dot, 1)
    explicit(calls, point)


@inline
def times_jacobian(calls: Calls, point: Point, v: Packs, out: Packs) -> None:
    routines = calls.routines
    run(calls, routines.implicit_changes, time_of(calls), point.Y, 0.0, v, routines.scratch, out)


@jit
def sides(calls: Calls, point: Point) -> Pack:
    _value(calls, calls.routines.sides, point.Y, calls.evaluated.packs)
    return spread(slot_of(calls.evaluated.packs[0], 0))


@jit
def times_mass(calls: Calls, v: Packs, out: Packs) -> None:
    _times_mass(calls, v, out)


@by_rows
def _times_mass(calls: Calls, v: Packs, out: Packs, first: int, end: int) -> None:
    routines = calls.routines
    diagonal, starts = routines.mass_diagonal, routines.mass_starts
    for i in range(first, end):
        out[i] = where(diagonal[i] == 0.0, 0.0, v[i])
    if starts:
        columns, entries, x, product = routines.mass_columns, routines.mass_entries, elements_of(v), elements_of(out)
        for i in range(PACK * first, min(PACK * end, calls.unknowns)):
            total = product[i]
            for k in range(starts[i], starts[i + 1]):
                total += entries[k] * x[columns[k]]
            product[i] = total


@inline
def hidden(calls: Calls, point: Point, out: Pair) -> None:
    _value(calls, calls.routines.hidden, point.Y, out.Y)
    _value(calls, calls.routines.deeper, point.Y, out.W)
