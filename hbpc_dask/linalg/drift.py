"""Measuring an inverse's *drift*: the rate of convergence that the change of the Jacobian alone would cause.

A traced Jacobian costs little, so its entries are compared. Any other inverse is *probed*: it is given an error whose
residuals are known from a product with the true Jacobian. What it leaves of that error, again and again, is the rate.
"""

from __future__ import annotations

import math

from hbpc_dask.functions.compiled.loops import run, time_of, times_jacobian, times_mass
from hbpc_dask.functions.compiled.state import PACK
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.machine import elements_of
from hbpc_dask.jit.language.packs import larger, slot_of, spread, sum_of_slots
from hbpc_dask.jit.structs import Floats, Pack, Packs
from hbpc_dask.jit.threads.loops import by_rows, largest_shared, shared
from hbpc_dask.linalg.interface import Algebra, Inverse, Matrix
from hbpc_dask.linalg.shifts import shift
from hbpc_dask.linalg.solving import flush, largest_of, solve_soon
from hbpc_dask.method.newton_tuning import PROBE_POWERS, PROBE_REMAINDER
from hbpc_dask.method.stages.roots import LEAST_SIZE

CANCELLING = 1e-6
"""A constraint's entries may add up to zero. Their sum counts as at least this share of their sizes. Chosen."""


@inline
def is_constraint(algebra: Algebra, row: int) -> bool:
    return bool(algebra.is_constraint) and algebra.is_constraint[row] != 0


@inline
def entries_of(algebra: Algebra, inverse: Inverse) -> Floats:
    """Those of the inverse's Jacobian, in the algebra's pattern."""
    return algebra.present if algebra.is_constant and not algebra.is_linear_part else inverse.entries


@jit
def take_jacobian(m: Matrix) -> None:
    """Leave its entries at the matrix's point in `present`."""
    algebra, routines, y = m.algebra, m.calls.routines, m.point.Y
    count = algebra.starts[algebra.rows]
    run(m.calls, routines.jacobian, time_of(m.calls), y, 0.0, y, routines.scratch, routines.scratch)
    _collect_entries(m, count, count)
    algebra.jacobians += 1


@shared
def _collect_entries(m: Matrix, first: int, end: int) -> None:
    """An infinite slope, as that of a root at zero, counts as none."""
    values, places, present = m.algebra.values, m.algebra.places, m.algebra.present
    for k in range(first, end):
        value = values[places[k]]
        present[k] = value if abs(value) < math.inf else 0.0


@jit
def copy_entries(m: Matrix, target: Floats, source: Floats) -> float:
    """Returns the largest. The target may be null."""
    count = m.algebra.starts[m.algebra.rows]
    return slot_of(_copy_some_entries(m, count, count, target, source), 0)


@largest_shared
def _copy_some_entries(m: Matrix, target: Floats, source: Floats, first: int, end: int) -> Pack:
    largest = 0.0
    for k in range(first, end):
        largest = max(largest, abs(source[k]))
        if target:
            target[k] = source[k]
    return spread(largest)


@jit
def of_entries(m: Matrix, inverse: Inverse) -> float:
    """The largest relative change of a row of the matrix: on errors of the state's own size, and on smooth ones."""
    rows = m.algebra.rows
    _note_sizes(m)
    return slot_of(_of_rows(m, rows, 4 * rows, inverse), 0)


@by_rows
def _note_sizes(m: Matrix, first: int, end: int) -> None:
    sizes, floor, y, atol = m.algebra.sizes, m.algebra.floor, elements_of(m.point.Y), elements_of(m.negligible)
    for i in range(PACK * first, min(PACK * end, m.unknowns)):
        sizes[i] = abs(y[i]) + (atol[i] if atol[i] < math.inf else floor)


@largest_shared
def _of_rows(m: Matrix, inverse: Inverse, first: int, end: int) -> Pack:
    starts, columns, sizes, worst = m.algebra.starts, m.algebra.columns, m.algebra.sizes, 0.0
    old, new, rho = inverse.entries, m.algebra.present, 0.5 * shift(inverse.alpha, inverse.beta)[1]
    for i in range(first, end):
        change = size = signed_change = signed_size = 0.0
        for k in range(starts[i], starts[i + 1]):
            weight, difference = sizes[columns[k]], new[k] - old[k]
            change, size = change + abs(difference) * weight, size + abs(new[k]) * weight
            signed_change, signed_size = signed_change + difference, signed_size + new[k]
        is_own = not is_constraint(m.algebra, i)
        least = 1.0 if is_own else CANCELLING * rho * size / sizes[i]
        change, size = rho * change, is_own * sizes[i] + rho * size
        if change > worst * size:
            worst = change / size
        change, size = rho * abs(signed_change), least + rho * abs(signed_size)
        if change > worst * size:
            worst = change / size
    return spread(worst)


@inline
def by_probe(m: Matrix, enough: float) -> float:
    """A power iteration, in units of each component's size. It stops at a rate above `enough`."""
    y, error, unit, scattered = m.point.Y, m.leftover.Y, m.leftover.W, m.algebra.scattered
    least, length, before, rate = LEAST_SIZE * largest_of(m, y) or 1.0, 1.0, 0.0, 0.0
    for i in range(m.n):
        unit[i] = larger(abs(y[i]), least)
        error[i] = scattered[i] * unit[i]
    for power in range(PROBE_POWERS + 1):
        total = spread(0.0)
        for i in range(m.n):
            total += (error[i] / unit[i]) * (error[i] / unit[i])
        now = math.sqrt(slot_of(sum_of_slots(total), 0) / m.unknowns)
        if power:
            rate = now if power < 3 else math.sqrt(now * before)  # A complex pair of modes swings.
            before, length = now, length * now
            is_gone = not length * math.sqrt(m.unknowns) > PROBE_REMAINDER
            if is_gone or (power > 1 and rate > enough) or power == PROBE_POWERS:
                break
        for i in range(m.n):
            error[i] /= now
        leftover(m, error)
    return rate


@jit
def leftover(m: Matrix, error: Packs) -> Packs:
    """What one iteration leaves of an error in Y."""
    g, left = m.probe, m.leftover.Y
    times_jacobian(m.calls, m.point, error, g.W)
    for i in range(m.n):
        g.Y[i], g.W[i] = error[i], -g.W[i]
    if m.calls.routines.has_mass:
        times_mass(m.calls, error, g.Y)
    solve_soon(m, g)
    flush(m)
    for i in range(m.n):
        left[i] = error[i] - g.Y[i]
    return left
