"""Sparse triangular solves with two sets of factors and two right sides at once.

A factor's entry is a pair: the real and imaginary part, or the entries for two real ρ. A pack of four holds a pair
for each right side. The time goes into reading the factors, so all four cost no more than one.
"""

from __future__ import annotations

from hbpc_dask.kernels.compiled.packs import (
    Pack,
    Record,
    floats_at,
    indices_at,
    inline,
    integers_at,
    jit,
    lane_of,
    packs_at,
    record_reader,
    shifted_down,
    shifted_up,
    spread,
    where,
)
from hbpc_dask.kernels.compiled.workspace import FACTOR, TRIANGLES

FIRST_OF_PAIR = 0b0101
NEGLIGIBLE = 1e-40
"""With short steps the entries decay quickly. Dropping them saves work, and keeps clear of subnormal numbers."""

triangles_at = record_reader(TRIANGLES)


@inline
def _times(f: Record, first: Pack, second: Pack) -> Pack:
    """The product of an entry (a, b) and pairs x, given a x and b x."""
    if f.is_complex:
        return first + where(FIRST_OF_PAIR, -shifted_down(second, second), shifted_up(second, second))
    return where(FIRST_OF_PAIR, first, second)


@jit
def _factor(f: Record) -> None:
    """L D Lᵀ of a symmetric matrix, a column at a time, on a pattern that is known and without pivoting.

    `row` lists where each row's entries lie in `lower`, and `row_indices` their columns.
    """
    x, zero, pivots, inverses = packs_at(f.work), spread(0.0), floats_at(f.pivots), floats_at(f.inverse_pivots)
    starts, rows, values = integers_at(f.lower_starts), indices_at(f.lower_indices), floats_at(f.lower)
    for j in range(f.n):
        for k in range(integers_at(f.matrix_starts)[j], integers_at(f.matrix_starts)[j + 1]):
            x[indices_at(f.matrix_indices)[k]] = where(1, floats_at(f.matrix)[2 * k], floats_at(f.matrix)[2 * k + 1])
        for k in range(integers_at(f.row_starts)[j], integers_at(f.row_starts)[j + 1]):
            column, first = indices_at(f.row_indices)[k], integers_at(f.row)[k]
            if values[2 * first] == 0.0 and values[2 * first + 1] == 0.0:
                continue
            pivot = where(1, pivots[2 * column], pivots[2 * column + 1])
            scale = _times(f, values[2 * first] * pivot, values[2 * first + 1] * pivot)
            p, q = _times(f, scale, zero), _times(f, zero, scale)
            for i in range(first, starts[column + 1]):
                x[rows[i]] = x[rows[i]] - values[2 * i] * p - values[2 * i + 1] * q
        a, b = lane_of(x[j], 0), lane_of(x[j], 1)
        pivots[2 * j], pivots[2 * j + 1] = a, b
        a, b = (a / (a * a + b * b), -b / (a * a + b * b)) if f.is_complex else (1 / a, 1 / b)
        inverses[2 * j], inverses[2 * j + 1] = a, b
        for i in range(starts[j], starts[j + 1]):
            value = _times(f, a * x[rows[i]], b * x[rows[i]])
            value = where(abs(value) < NEGLIGIBLE, 0.0, value)
            values[2 * i], values[2 * i + 1] = lane_of(value, 0), lane_of(value, 1)
            x[rows[i]] = 0.0


def entry(address: int, task: int) -> int:
    """Solve L D U x = v for copies `task` and `task + 1`, and write the weighted sum of each pair."""
    f = triangles_at(address)
    if task == FACTOR:
        _factor(f)
        return 0
    n, x, zero = f.n, packs_at(f.work), spread(0.0)
    members, other = integers_at(f.members), min(task + 1, f.copies - 1)
    v = floats_at(f.source)
    for j in range(n):
        x[j] = where(0b0011, v[members[task * n + j]], v[members[other * n + j]])
        x[j] = where(FIRST_OF_PAIR if f.is_complex else 0b1111, x[j], 0.0)

    starts, rows, values = integers_at(f.lower_starts), indices_at(f.lower_indices), floats_at(f.lower)
    for j in range(n):
        p, q = _times(f, x[j], zero), _times(f, zero, x[j])
        for k in range(starts[j], starts[j + 1]):
            x[rows[k]] = x[rows[k]] - values[2 * k] * p - values[2 * k + 1] * q

    starts, columns, values = integers_at(f.upper_starts), indices_at(f.upper_indices), floats_at(f.upper)
    pivots = floats_at(f.inverse_pivots)
    for j in range(n - 1, -1, -1):
        a, b, c, d = pivots[2 * j] * x[j], pivots[2 * j + 1] * x[j], zero, zero
        k, first = starts[j + 1] - 1, starts[j]  # Backwards, so that memory is read in one direction.
        while k > first:  # Two entries at a time, so that the sums do not wait for each other.
            a -= values[2 * k] * x[columns[k]]
            b -= values[2 * k + 1] * x[columns[k]]
            c -= values[2 * k - 2] * x[columns[k - 1]]
            d -= values[2 * k - 1] * x[columns[k - 1]]
            k -= 2
        if k == first:
            a -= values[2 * k] * x[columns[k]]
            b -= values[2 * k + 1] * x[columns[k]]
        x[j] = _times(f, a + c, b + d)

    lanes, result = floats_at(f.work), floats_at(f.target)
    for j in range(n):
        result[members[other * n + j]] = f.first_weight * lanes[4 * j + 2] + f.second_weight * lanes[4 * j + 3]
        result[members[task * n + j]] = f.first_weight * lanes[4 * j] + f.second_weight * lanes[4 * j + 1]
    return 0
