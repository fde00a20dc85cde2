"""Sparse L D U factors on a symmetric pattern, and solves with two sets of them and two right sides at once.

A factor's entry is a pair: the real and imaginary part, or the entries for two real ρ. A pack of four holds a pair
for each right side. The time goes into reading the factors, so all four cost no more than one.

L is stored by column and U by row, so both have the same `starts` and `rows`. A *panel* is four neighbouring columns
that have the same rows below it. Most entries lie in panels, and there one visit to a row serves all four.
"""

from __future__ import annotations

from hbpc_dask.kernels.compiled.packs import (
    Pack,
    Packs,
    Struct,
    floats_at,
    indices_at,
    inline,
    integers_at,
    jit,
    packs_at,
    pair_at,
    prefetch,
    shifted_down,
    shifted_up,
    slot_of,
    spread,
    struct_reader,
    where,
)
from hbpc_dask.kernels.compiled.workspace import FACTOR, PANEL, TRIANGLES

FIRST_OF_PAIR, FIRST_PAIR, SECOND_PAIR = 0b0101, 0b0011, 0b1100
AHEAD = 8192
"""Bytes. The processor does not foresee a panel's four short runs of memory, so they are fetched beforehand."""
NEGLIGIBLE = 1e-40
"""With short steps the entries decay quickly. Dropping them saves work, and keeps clear of subnormal numbers."""

triangles_at = struct_reader(TRIANGLES)


@inline
def _split(f: Struct, x: Pack) -> tuple[Pack, Pack]:
    """p and q such that an entry v times x is ``_joined(v * p, v * q)``. Sums of products are joined only once."""
    if f.is_complex:
        return where(FIRST_OF_PAIR, x, shifted_up(x, x)), where(FIRST_OF_PAIR, shifted_down(x, x), x)
    return x, spread(0.0)


@inline
def _joined(a: Pack, b: Pack) -> Pack:
    return a + where(FIRST_OF_PAIR, -shifted_down(b, b), shifted_up(b, b))


@inline
def _times(f: Struct, v: Pack, x: Pack) -> Pack:
    p, q = _split(f, x)
    return _joined(v * p, v * q)


@inline
def _subtract_column(f: Struct, x: Packs, values: int, first: int, end: int, scale: Pack) -> None:
    """Take the entries from `first` to `end`, times `scale`, off their rows of `x`."""
    rows, (p, q) = indices_at(f.rows), _split(f, scale)
    for k in range(first, end):
        prefetch(values + 16 * k + AHEAD)
        v = pair_at(values, k)
        x[rows[k]] = x[rows[k]] - _joined(v * p, v * q)


@jit
def _subtract_panel(f: Struct, x: Packs, values: int, j: int, count: int, scales: Packs) -> None:
    """The same for the last `count` entries of the four columns from j on."""
    rows, ends = indices_at(f.rows), integers_at(f.starts + 8 * (j + 1))
    e0, e1, e2, e3 = ends[0], ends[1], ends[2], ends[3]
    (p0, q0), (p1, q1) = _split(f, scales[0]), _split(f, scales[1])
    (p2, q2), (p3, q3) = _split(f, scales[2]), _split(f, scales[3])
    for i in range(-count, 0):
        prefetch(values + 16 * (e3 + PANEL * i) + AHEAD)
        v0, v1 = pair_at(values, e0 + i), pair_at(values, e1 + i)
        v2, v3 = pair_at(values, e2 + i), pair_at(values, e3 + i)
        row = rows[e3 + i]
        x[row] = x[row] - _joined(v0 * p0 + v1 * p1 + v2 * p2 + v3 * p3, v0 * q0 + v1 * q1 + v2 * q2 + v3 * q3)


@jit
def _gather_columns(f: Struct, x: Packs, j: int, matrix: int, values: int, across: int) -> None:
    """Columns j and j + 1 of `matrix`, one in each pair of `x`, less what the columns before j contribute.

    That takes rows j and j + 1 of the other triangle, `across`. `in_row` lists where each row's entries lie, and
    `row_columns` their columns. Both lists of starts go one row past the end.
    """
    starts, columns, places = integers_at(f.starts), indices_at(f.row_columns), integers_at(f.in_row)
    for i in range(2):
        for k in range(integers_at(f.matrix_starts)[j + i], integers_at(f.matrix_starts)[j + i + 1]):
            row = indices_at(f.matrix_rows)[k]
            x[row] = where(FIRST_PAIR << 2 * i, pair_at(matrix, k), x[row])
    bounds, scales = integers_at(f.row_starts + 8 * j), x + f.n
    a, b = bounds[0], bounds[1]
    while True:
        of_a, of_b = columns[a] if a < bounds[1] else j, columns[b] if b < bounds[2] else j
        column = min(of_a, of_b)
        if column == j:
            return
        width, size = PANEL if indices_at(f.panels)[column] and column + PANEL <= j else 1, spread(0.0)
        for i in range(width):
            first = pair_at(across, places[a + i]) if of_a == column else spread(0.0)
            second = pair_at(across, places[b + i]) if of_b == column else spread(0.0)
            scales[i] = _times(f, where(FIRST_PAIR, first, second), pair_at(f.pivots, column + i))
            size += abs(scales[i])
        top = places[a] if of_a == column else places[b]
        if (size == 0.0) != FIRST_PAIR | SECOND_PAIR:
            if width == 1:
                _subtract_column(f, x, values, top, starts[column + 1], scales[0])
            else:
                _subtract_panel(f, x, values, column, starts[column + 1] - top, scales)
        a, b = a + width * (of_a == column), b + width * (of_b == column)


@jit
def _finish_column(f: Struct, x: Packs, j: int, values: int, across: int) -> None:
    """Move column j from its pair of `x` to `values`."""
    starts, rows, out, slot = integers_at(f.starts), indices_at(f.rows), floats_at(values), 2 * (j % 2)
    if slot and starts[j - 1] < starts[j] and rows[starts[j - 1]] == j:
        scale = _times(f, pair_at(across, starts[j - 1]), pair_at(f.pivots, j - 1))
        _subtract_column(f, x, values, starts[j - 1], starts[j], where(SECOND_PAIR, scale, 0.0))
    a, b = slot_of(x[j], slot), slot_of(x[j], slot + 1)
    floats_at(f.pivots)[2 * j], floats_at(f.pivots)[2 * j + 1] = a, b
    a, b = (a / (a * a + b * b), -b / (a * a + b * b)) if f.is_complex else (1 / a, 1 / b)
    floats_at(f.inverse_pivots)[2 * j], floats_at(f.inverse_pivots)[2 * j + 1] = a, b
    for k in range(starts[j], starts[j + 1]):
        value = _times(f, pair_at(f.inverse_pivots, j), x[rows[k]])
        value = where(abs(value) < NEGLIGIBLE, 0.0, value)
        out[2 * k] = slot_of(value, 2) if slot else slot_of(value, 0)
        out[2 * k + 1] = slot_of(value, 3) if slot else slot_of(value, 1)
        x[rows[k]] = where(FIRST_PAIR << slot, 0.0, x[rows[k]])


@inline
def _factor(f: Struct) -> None:
    """Two columns at a time, without pivoting."""
    x, y = packs_at(f.work), packs_at(f.other_work)
    for j in range(f.n):
        if j % 2 == 0:
            _gather_columns(f, x, j, f.matrix_lower, f.lower, f.upper)
            if f.upper != f.lower:
                _gather_columns(f, y, j, f.matrix_upper, f.upper, f.lower)
        _finish_column(f, x, j, f.lower, f.upper)
        if f.upper != f.lower:
            _finish_column(f, y, j, f.upper, f.lower)


@inline
def _forwards(f: Struct) -> None:
    x, starts, j = packs_at(f.work), integers_at(f.starts), 0
    while j < f.n:
        if indices_at(f.panels)[j]:
            count = starts[j + PANEL] - starts[j + PANEL - 1]
            for i in range(j, j + PANEL - 1):
                _subtract_column(f, x, f.lower, starts[i], starts[i + 1] - count, x[i])
            _subtract_panel(f, x, f.lower, j, count, x + j)
            j += PANEL
        else:
            _subtract_column(f, x, f.lower, starts[j], starts[j + 1], x[j])
            j += 1


@inline
def _finish_row(f: Struct, j: int, end: int, known: Pack) -> None:
    """Unknown j, given the sum over its row's entries from `end` on."""
    x, rows, a, b = packs_at(f.work), indices_at(f.rows), known, spread(0.0)
    for k in range(end - 1, integers_at(f.starts)[j] - 1, -1):  # Backwards, so that memory is read in one direction.
        prefetch(f.upper + 16 * k - AHEAD)
        v, (p, q) = pair_at(f.upper, k), _split(f, x[rows[k]])
        a, b = a + v * p, b + v * q
    x[j] = _times(f, pair_at(f.inverse_pivots, j), x[j]) - _joined(a, b)


@inline
def _backwards(f: Struct) -> None:
    x, starts, rows, j = packs_at(f.work), integers_at(f.starts), indices_at(f.rows), f.n - 1
    while j >= 0:
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = spread(0.0)
        if j >= PANEL - 1 and indices_at(f.panels)[j - (PANEL - 1)]:
            e0, e1, e2, e3 = starts[j - 2], starts[j - 1], starts[j], starts[j + 1]
            count, upper = e3 - e2, f.upper
            for i in range(-1, -count - 1, -1):
                prefetch(upper + 16 * (e3 + PANEL * i) - AHEAD)
                p, q = _split(f, x[rows[e3 + i]])
                v0, v1 = pair_at(upper, e0 + i), pair_at(upper, e1 + i)
                v2, v3 = pair_at(upper, e2 + i), pair_at(upper, e3 + i)
                a0, a1, a2, a3 = a0 + v0 * p, a1 + v1 * p, a2 + v2 * p, a3 + v3 * p
                b0, b1, b2, b3 = b0 + v0 * q, b1 + v1 * q, b2 + v2 * q, b3 + v3 * q
            _finish_row(f, j, e3 - count, _joined(a3, b3))
            _finish_row(f, j - 1, e2 - count, _joined(a2, b2))
            _finish_row(f, j - 2, e1 - count, _joined(a1, b1))
            _finish_row(f, j - 3, e0 - count, _joined(a0, b0))
            j -= PANEL
        else:
            _finish_row(f, j, starts[j + 1], a0)
            j -= 1


def entry(address: int, task: int) -> int:
    """Solve for copies `task` and `task + 1`.

    The source and the target have two rows. A 2×2 matrix turns the source's two numbers for an unknown into the pair of
    its right side, and a second one turns the pair of its solution into the target's two.
    """
    f = triangles_at(address)
    n, x = f.n, packs_at(f.work)
    if task == FACTOR:
        _factor(f)
        return 0
    members, other, row = integers_at(f.members), min(task + 1, f.copies - 1), f.copies * n
    v, result = floats_at(f.source), floats_at(f.target)
    for j in range(n):
        a, b = members[task * n + j], members[other * n + j]
        first, second = where(FIRST_PAIR, v[a], v[b]), where(FIRST_PAIR, v[row + a], v[row + b])
        x[j] = first * pair_at(f.weights, 0) + second * pair_at(f.weights, 1)
    _forwards(f)
    _backwards(f)
    for j in range(n):
        a, b, pairs = members[task * n + j], members[other * n + j], x[j]
        first, second = (
            where(FIRST_OF_PAIR, pairs, shifted_up(pairs, pairs)),
            where(FIRST_OF_PAIR, shifted_down(pairs, pairs), pairs),
        )
        out = first * pair_at(f.weights, 2) + second * pair_at(f.weights, 3)
        result[b], result[row + b] = slot_of(out, 2), slot_of(out, 3)
        result[a], result[row + a] = slot_of(out, 0), slot_of(out, 1)
    return 0
