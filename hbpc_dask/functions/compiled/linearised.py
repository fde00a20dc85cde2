"""A point's terms in the sensitivity equations, which are linear. unrolled.py says what each function gives."""

from __future__ import annotations

from hbpc_dask.functions.compiled.state import Linearised, Pair, Point
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.packs import spread
from hbpc_dask.jit.structs import Floats, Indices, Integers, Pack, Packs


@inline
def _row_times(starts: Integers, columns: Indices, entries: Floats, row: int, x: Packs, total: Pack) -> Pack:
    """`total` plus that row of a sparse matrix times x."""
    for k in range(starts[row], starts[row + 1]):
        total += entries[k] * x[columns[k]]
    return total


@jit
def find_forcing(calls: Linearised, rates: Packs) -> None:
    """For these `rates` of the program's numbers."""
    starts, columns, entries, forcing = calls.of_numbers, calls.columns, calls.entries, calls.forcing
    for row in range(calls.rows):
        forcing[row] = _row_times(starts, columns, entries, row, rates, spread(0.0))


@inline
def _rows(calls: Linearised, point: Point, first: int, count: int, out: Packs) -> None:
    starts, columns, entries, forcing, x = calls.of_point, calls.columns, calls.entries, calls.forcing, point.packs
    for i in range(count):
        out[i] = _row_times(starts, columns, entries, first + i, x, forcing[first + i])
    for i in range(count if calls.auxiliary_row < calls.rows else 0):
        out[i] = _row_times(calls.of_auxiliary, columns, entries, first + i, calls.auxiliary, out[i])


@jit
def _two_terms(calls: Linearised, point: Point, first: int, out: Packs) -> None:
    """Those whose rows begin at the `first`. An auxiliary unknown depends only on earlier ones."""
    if calls.auxiliary_row < calls.rows:
        _rows(calls, point, calls.auxiliary_row, calls.rows - calls.auxiliary_row, calls.auxiliary)
    _rows(calls, point, first, 2 * calls.n, out)


@inline
def implicit(calls: Linearised, point: Point) -> Point:
    _two_terms(calls, point, 0, calls.evaluated.packs)
    return calls.evaluated


@inline
def explicit(calls: Linearised, point: Point) -> None:
    whole, stiff = point.F, point.I
    if calls.explicit_row:
        _two_terms(calls, point, calls.explicit_row, whole)
        for i in range(2 * calls.n):
            whole[i] += stiff[i]
    else:
        for i in range(2 * calls.n):
            whole[i] = stiff[i]


@inline
def right_side(calls: Linearised, point: Point) -> None:
    """It fills in I alone, which has all constraints."""
    terms = implicit(calls, point)
    for i in range(calls.n):
        point.I[i] = terms.I[i]


@jit
def evaluate(calls: Linearised, point: Point) -> None:
    right_side(calls, point)
    terms = implicit(calls, point)
    for i in range(calls.n):
        point.I_dot[i] = terms.I_dot[i]
    explicit(calls, point)


@jit
def add_slope(calls: Linearised, point: Point, factor: float, out: Packs) -> None:
    """Add so many times the point's Ḟ, as the functions give it."""
    terms, n = calls.evaluated.packs, calls.n
    for part in range(2 if calls.explicit_row else 1):
        _two_terms(calls, point, part * calls.explicit_row, terms)
        for i in range(n):
            out[i] += factor * terms[n + i]


@jit
def times_mass(calls: Linearised, v: Packs, out: Packs) -> None:
    for i in range(calls.n):
        out[i] = _row_times(calls.mass_starts, calls.mass_columns, calls.mass_entries, i, v, spread(0.0))


@inline
def hidden(calls: Linearised, point: Point, out: Pair) -> None:
    _two_terms(calls, point, calls.hidden_row, out.packs)
