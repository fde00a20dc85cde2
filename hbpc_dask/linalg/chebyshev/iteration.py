"""Chebyshev iteration for 1 − ρJ, which needs no factors. Compiled for float32 and for float64.

J's eigenvalues lie near a real interval, which Z = (J − centre) / radius maps to [−1, 1]. The solution is a sum of
Chebyshev polynomials in Z, taken by Clenshaw's recurrence, whose error is a small share of each mode. The degree grows
with the root of ρJ. There is no inner product, and the result is linear in the right side.

Numbers are a + bε, as in shifts.py. The matrix is stored in *segments*: sixteen neighbouring entries of a diagonal.
Loading them takes most of the time. So where the rows of a *tile* are mostly alike, their *stencil* stays in registers,
and the segments hold only what differs from it.
"""

from __future__ import annotations

import math

from hbpc_dask.jit.language.basics import WIDTH, inline, jit
from hbpc_dask.jit.language.machine import (
    address_of,
    elements_of,
    offset,
    packs_at,
    restore_subnormals,
    without_subnormals,
)
from hbpc_dask.jit.language.packs import from_doubles, larger, pack_from, spread, to_doubles, where
from hbpc_dask.jit.language.records import struct_reader
from hbpc_dask.jit.structs import Pack, Packs
from hbpc_dask.jit.threads.loops import largest_shared, shared
from hbpc_dask.linalg.chebyshev.state import STENCIL, TILE, Polynomial, Segments
from hbpc_dask.linalg.interface import DECLINED, SETUP, LinearSolver
from hbpc_dask.linalg.shifts import shift, unit_of

Number = tuple[float, float]

solver_at, segments_at = struct_reader(LinearSolver), struct_reader(Segments)


def entry(address: int, task: int) -> int:
    """SETUP declines if no degree up to the most will do. The root of the stiffness is about the least degree."""
    solver = solver_at(address)
    f, inverse = segments_at(solver.content), solver.matrix.inverse
    kept = f.polynomials[inverse.number]
    f.half, f.sigma, f.square = shift(inverse.alpha, inverse.beta)
    if task == SETUP:
        kept.degree = _prepare(f, kept) if math.sqrt(inverse.stiffness) < f.most_degree else 0
        return 0 if kept.degree else DECLINED
    f.source, f.target = solver.source, solver.target
    f.scale = 1 / unit_of(solver.largest) if solver.matrix.algebra.is_single else 1.0
    _solve(f, kept)
    return 0


@inline
def _times(x: Number, y: Number, square: float) -> Number:
    return x[0] * y[0] + square * x[1] * y[1], x[0] * y[1] + x[1] * y[0]


@inline
def _over(x: Number, y: Number, square: float) -> Number:
    norm = y[0] * y[0] - square * y[1] * y[1]
    return _times(x, (y[0] / norm, -y[1] / norm), square)


@jit
def _decay(f: Segments, kept: Polynomial) -> tuple[Number, Number]:
    """q, by which the coefficients fall, and the root of (1 − ρ centre)² − (ρ radius)²."""
    square, reach = f.square, (f.half * kept.radius, f.sigma * kept.radius)
    middle = 1.0 - f.half * kept.centre, -f.sigma * kept.centre
    a, b = _times((middle[0] - reach[0], middle[1] - reach[1]), (middle[0] + reach[0], middle[1] + reach[1]), square)
    first = math.sqrt(0.5 * (a + math.sqrt(a * a - square * b * b)))
    root = first, 0.5 * b / first
    return _over(reach, (middle[0] + root[0], middle[1] + root[1]), square), root


@inline
def _enclose(f: Segments) -> None:
    """Bound the eigenvalues by Gershgorin's theorem: of J itself and, after Bendixson, of its two parts."""
    most = 0.0
    if f.is_lopsided:  # An entry that has none across the diagonal also counts in its column's row.
        columns, skew = f.columns, f.skew
        for i in range(f.size):
            skew[i] = 0.0
        for k in range(f.starts[f.size]):
            skew[columns[k]] += abs(f.entries[k]) if f.mirrored[k] < 0 else 0.0
            most = max(most, skew[columns[k]])
    packs_at(address_of(f.powers))[0] = _bounds(f, f.size, 4 * f.size)
    bounds = elements_of(packs_at(address_of(f.powers)))
    f.low, f.high = -min(bounds[0], bounds[2] + 0.5 * most), min(bounds[1], bounds[3] + 0.5 * most)
    f.imaginary = 0.5 * (bounds[4] + most)


@largest_shared
def _bounds(f: Segments, first: int, end: int) -> Pack:
    """How far the discs reach left and right, for J and for its symmetric part; and twice the skew part's radius."""
    starts, columns, mirrored = f.starts, f.columns, f.mirrored
    entries, most = f.entries, spread(-math.inf)
    for i in range(first, end):
        diagonal = radius = symmetric = skew = 0.0
        for k in range(starts[i], starts[i + 1]):
            if columns[k] == i:
                diagonal = entries[k]
            else:
                across = entries[mirrored[k]] if mirrored[k] >= 0 else 0.0
                radius, skew = radius + abs(entries[k]), skew + abs(entries[k] - across)
                symmetric += 0.5 * abs(entries[k] + across)
        of_rows = where(1, radius - diagonal, radius + diagonal)
        of_symmetric = where(4, symmetric - diagonal, symmetric + diagonal)
        most = larger(most, where(3, of_rows, where(12, of_symmetric, skew)))
    return most


@inline
def _prepare(f: Segments, kept: Polynomial) -> int:
    if not (f.is_constant and f.low <= f.high):
        _enclose(f)
    span, margin, degree = max(f.high - f.low, 2 * f.imaginary, 1e-6 / f.sigma), 0.0, 0.0
    for _ in range(2):  # The second round puts a root at the end where the smooth modes lie.
        kept.radius = 0.5 * span * (1 + margin)
        kept.centre = f.high + kept.radius - span if f.half > 0 else f.low + span - kept.radius
        (a, b), _root = _decay(f, kept)
        rate = abs(a) + math.sqrt(f.square) * abs(b) if f.square > 0 else math.sqrt(a * a - f.square * b * b)
        height = f.imaginary / kept.radius
        axis = 0.5 * (height + math.sqrt(4 + height * height))  # Of the ellipse through the corners
        rate *= axis + math.sqrt(axis * axis - 1)
        degree = math.log(0.5 * f.share) / math.log(rate)
        if not (rate < 1 and degree < f.most_degree):
            return 0
        degree = max(float(int(degree) + 1), 2.0)
        margin = math.tan(0.25 * math.pi / degree)
        margin *= margin
    _fill(f, f.n_values, f.n_values, kept)
    return int(degree)


@shared
def _fill(f: Segments, kept: Polynomial, first: int, end: int) -> None:
    table, entries, places = elements_of(kept.table), f.values, f.places
    scale = 1 / kept.radius
    for k in range(first, end):
        table[places[k]] = scale * entries[k]


@inline
def _polynomial_at_zero(kept: Polynomial) -> float:
    """Chebyshev's polynomial of its degree at λ = 0; or 0 if that is no eigenvalue."""
    z = -kept.centre / kept.radius
    return math.cos(kept.degree * math.acos(z)) if abs(z) <= 1 else 0.0


@jit
def _solve(f: Segments, kept: Polynomial) -> None:
    """From the rows g₁ and g₂ at the source to the rows δY and δW at the target."""
    (q, root), powers, degree, square = _decay(f, kept), f.powers, kept.degree, f.square
    power = 1.0, 0.0
    for j in range(2 * degree + 1):
        powers[2 * j], powers[2 * j + 1] = power
        power = _times(power, q, square) if abs(power[0]) + abs(power[1]) > 1e-30 else (0.0, 0.0)
    at_zero = 2 * _polynomial_at_zero(kept)  # The sum is scaled to be exact for λ = 0, and so to keep totals.
    norm = (
        1.0 + powers[4 * degree] - at_zero * powers[2 * degree],
        powers[4 * degree + 1] - at_zero * powers[2 * degree + 1],
    )
    scale = _over((2.0, 0.0), _times(root, norm, square), square)
    newer, older = f.work + 2 * _row(f), f.work + 4 * _row(f)
    for j in range(degree - 1, -1, -1):
        other = 2 * (2 * degree - j)
        a, b = _times(scale, (powers[2 * j] - powers[other], powers[2 * j + 1] - powers[other + 1]), square)
        if j == degree - 1:
            _begin(f, f.groups, f.size, older, newer, a, b)
        else:
            weight = 1.0 if j else 0.5
            _iterate(f, f.groups, f.size, kept, newer, older, weight * a, weight * b, 2 * weight)
        newer, older = older, newer
    _end(f, f.groups, f.size, newer)


@shared
def _begin(f: Segments, out: Packs, before: Packs, a: float, b: float, first: int, end: int) -> None:
    right, row, source, scale, mode = f.work, _row(f), f.source, f.scale, without_subnormals()
    second, sigma, share, turned = f.second_row, f.sigma * scale, f.half / f.sigma, b * f.square
    for i in range(first + TILE, end + TILE):
        at = source + 8 * WIDTH * (i - TILE)
        y = from_doubles(at + second, sigma, at + second + 4 * WIDTH, sigma)
        x = from_doubles(at, scale, at + 4 * WIDTH, scale) + share * y
        right[i], right[row + i], before[i], before[row + i] = x, y, 0.0, 0.0
        out[i], out[row + i] = a * x + turned * y, b * x + a * y
    restore_subnormals(mode)


@shared
def _iterate(
    f: Segments, kept: Polynomial, u: Packs, out: Packs, a: float, b: float, weight: float, first: int, end: int
) -> None:
    """`out` becomes (a + bε) times the right side, plus `weight` Z u, less what it was."""
    right, row, bounds, table = f.work, _row(f), f.bounds, kept.table
    segments, centre, turned = f.segments, -kept.centre / kept.radius, b * f.square
    first_row, second_row, mode = address_of(u), address_of(u + row), without_subnormals()
    for tile in range(first // TILE, (end + TILE - 1) // TILE):
        e, offsets = elements_of(table + tile), offset(f.offsets, STENCIL * tile)
        e0, e1, e2, e3, e4, e5, e6 = e[0] + spread(centre), e[1], e[2], e[3], e[4], e[5], e[6]
        count, o1, o2, o3, o4 = offsets[0], offsets[1], offsets[2], offsets[3], offsets[4]
        k = f.bounds[max(first, TILE * tile)]
        for i in range(max(first, TILE * tile) + TILE, min(end, TILE * tile + TILE) + TILE):
            x, y = e0 * u[i], e0 * u[row + i]
            upper, lower = address_of(u + i), address_of(u + (row + i))
            if count:
                x, y = x + _pair(upper, e1, o1, e2, o2), y + _pair(lower, e1, o1, e2, o2)
                x, y = x + _pair(upper, e3, o3, e4, o4), y + _pair(lower, e3, o3, e4, o4)
            if count > 4:
                o5, o6 = offsets[5], offsets[6]
                x, y = x + _pair(upper, e5, o5, e6, o6), y + _pair(lower, e5, o5, e6, o6)
            while k < bounds[i - TILE + 1]:
                column, entries, k = segments[k] & 0xFFFFFFFF, table[segments[k] >> 32], k + 1
                x, y = x + entries * pack_from(first_row, column), y + entries * pack_from(second_row, column)
            real, other = right[i], right[row + i]
            x = weight * x + (a * real + (turned * other - out[i]))
            out[i], out[row + i] = x, weight * y + (b * real + (a * other - out[row + i]))
    restore_subnormals(mode)


@inline
def _pair(address: int, first: float, first_offset: int, second: float, second_offset: int) -> Pack:
    return first * pack_from(address, first_offset) + second * pack_from(address, second_offset)


@inline
def _row(f: Segments) -> int:
    """A vector is a row of the numbers' a and one of their b, with a tile of zeros at either end of each."""
    return f.groups + 2 * TILE + 1


@shared
def _end(f: Segments, u: Packs, first: int, end: int) -> None:
    row, target, second, share = _row(f), f.target, f.second_row, spread(f.half / f.sigma)
    scale, change = 1 / f.scale, 1 / (f.scale * f.sigma)
    for i in range(first + TILE, end + TILE):
        at = target + 8 * WIDTH * (i - TILE)
        to_doubles(u[i] + share * u[row + i], at, scale, at + 4 * WIDTH, scale)
        to_doubles(u[row + i], at + second, change, at + second + 4 * WIDTH, change)
