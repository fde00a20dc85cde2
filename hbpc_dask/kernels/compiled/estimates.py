"""The estimates of a block's error on packs: `Kernel.estimates`, as kernels/numpy/estimates.py states it."""

from __future__ import annotations

import math

from hbpc_dask.kernels.compiled.packs import (
    ALONG_SPACE,
    SLOTS,
    WIDTH,
    Pack,
    Packs,
    Struct,
    call_routine,
    floats_at,
    inline,
    jit,
    of_block,
    packs_at,
    slot_of,
    spread,
    where,
)
from hbpc_dask.kernels.compiled.routines import evaluate, factor, right_side, solve_queued, solve_soon
from hbpc_dask.kernels.compiled.sharing import by_rows

LOOKS = max(8, WIDTH)
"""At the switches, from one stage to the next."""
MOST_CROSSINGS = 8
SEES_CROSSINGS = not ALONG_SPACE


@jit
def estimate(w: Struct, points: Packs, slot: int) -> int:
    """Write the estimates for one slot to `w.estimates`, 2n packs apart, and return how many there are."""
    n, s, times, stage, out = w.n, w.s, packs_at(w.times), packs_at(w.stage), packs_at(w.estimates)
    h = times[1]
    _coefficients(w, points)
    samples = abs(slot_of(h, slot)) / w.sampling
    count = 3 + int(samples > s - 1)
    if count > 3:
        _unseen_forcing(w, points + 5 * n * (s // 2), slot, math.ceil(samples), out + 7 * n)
        for i in range(n):
            out[6 * n + i] = h * out[7 * n + i]
    if SEES_CROSSINGS and w.sides:
        for i in range(2 * n * (4 - count)):
            out[6 * n + i] = 0.0
        count = max(count, 3 + _crossings(w, points, slot, out + 6 * n))
    stage[0], stage[1], stage[2] = times[4], w.theta1 * h, 0.5 * w.theta2 * h * h
    factor(w, points + 5 * n * (s - 1), 0)
    for row in range(count):
        solve_soon(w, out + 2 * n * row)
    solve_queued(w)
    return count


@by_rows
def _coefficients(w: Struct, points: Packs, first: int, end: int) -> None:
    n, s, h = w.n, w.s, packs_at(w.times)[1]
    for row in range(3):
        weights, g = floats_at(w.error_weights + 16 * s * row), packs_at(w.estimates) + 2 * n * row
        for i in range(first, end):
            slope = curvature = spread(0.0)
            for j in range(s):
                slope += weights[2 * j] * points[(5 * j + 3) * n + i]
                curvature += weights[2 * j + 1] * points[(5 * j + 4) * n + i]
            g[i], g[n + i] = h * (slope + h * curvature), 0.0


@jit
def _sides(w: Struct, points: Packs, slot: int, places: Pack) -> Pack:
    """The sum of the switches' sides on the cubics between the stages. `places` count stages, and lie between two."""
    n, probe, stage, times = w.n, packs_at(w.probe), packs_at(w.stage), packs_at(w.times)
    l = min(int(slot_of(places, 0)), w.s - 2)
    h, x, a, b = slot_of(times[1], slot) / (w.s - 1), places - l, points + 5 * n * l, points + 5 * n * (l + 1)
    first, last = slot_of(times[3], slot), slot_of(times[4], slot)
    stage[0] = first + places * ((last - first) / (w.s - 1))
    rise, leave, arrive = x * x * (3.0 - 2.0 * x), h * x * (1.0 - x) * (1.0 - x), h * x * x * (x - 1.0)
    for i in range(2 * n, 3 * n):
        y = slot_of(a[i], slot)
        slopes = leave * slot_of(a[n + i], slot) + arrive * slot_of(b[n + i], slot)
        probe[i] = y + (rise * (slot_of(b[i], slot) - y) + slopes)
    call_routine(w.sides, probe, stage, packs_at(w.numbers), packs_at(w.evaluated))
    return packs_at(w.evaluated)[0]


@jit
def _crossings(w: Struct, points: Packs, slot: int, out: Packs) -> int:
    """Enlarge `out` to what the jumps of F and Ḟ at the switches that the step crosses may cause. Returns 1 if any."""
    counting, found = _counting(), 0
    before = slot_of(_sides(w, points, slot, spread(0.0)), 0)
    for first in range(0, LOOKS * (w.s - 1), WIDTH):
        sides = _sides(w, points, slot, (counting + (first + 1)) / LOOKS)
        for j in range(WIDTH):
            low, end, side = (first + j) / LOOKS, (first + j + 1) / LOOKS, slot_of(sides, j)
            while abs(side - before) > 0 and found < MOST_CROSSINGS:
                high, after = end, side
                for _ in range(45):
                    middle = slot_of(_sides(w, points, slot, spread(0.5 * (low + high))), 0)
                    if middle == before:
                        low = 0.5 * (low + high)
                    else:
                        high, after = 0.5 * (low + high), middle
                _note_jump(w, points, slot, low, high, out)
                low, before, found = high, after, found + 1
            before = side
    return min(found, 1)


@inline
def _note_jump(w: Struct, points: Packs, slot: int, low: float, high: float, out: Packs) -> None:
    n, probe, kept = w.n, packs_at(w.probe), packs_at(w.guess)
    _sides(w, points, slot, spread(low))
    evaluate(w, probe)
    for i in range(2 * n):
        kept[i] = probe[3 * n + i]
    _sides(w, points, slot, spread(high))
    evaluate(w, probe)
    time = slot_of(packs_at(w.times)[1], slot) * min(low, w.s - 1 - low) / (w.s - 1)  # To the nearer end
    for i in range(n):
        effect = abs(time * (probe[3 * n + i] - kept[i])) + 0.1 * time * time * abs(probe[4 * n + i] - kept[n + i])
        out[i] = where((effect > abs(out[i])) & (0.0 * effect == 0.0), effect, out[i])


@inline
def _counting() -> Pack:
    counting = spread(0.0)
    for j in range(1, SLOTS):
        counting = where(1 << j, float(j), counting)
    return counting


@inline
def _right_side(w: Struct, probe: Packs, slot: int, fractions: Pack) -> Packs:
    times = packs_at(w.times)
    packs_at(w.stage)[0] = slot_of(times[0], slot) + fractions * slot_of(times[1], slot)
    right_side(w, probe)
    return probe + 3 * w.n


@jit
def _unseen_forcing(w: Struct, point: Packs, slot: int, samples: int, out: Packs) -> None:
    """Each component's largest departure of F from a polynomial in time, at one state. The slots hold the times."""
    n, count, nodes, probe = w.n, 2 * w.s, floats_at(w.nodes), packs_at(w.probe)
    table, counting = packs_at(w.table), _counting()
    for i in range(n):
        probe[2 * n + i], out[i] = of_block(point[2 * n + i], slot), 0.0
    for first in range(0, count, SLOTS):
        fractions = spread(nodes[first])
        for j in range(1, min(SLOTS, count - first)):
            fractions = where(1 << j, nodes[first + j], fractions)
        f = _right_side(w, probe, slot, fractions)
        for j in range(min(SLOTS, count - first)):
            for i in range(n):
                table[i * count + first + j] = of_block(f[i], j)
    for k in range(1, count):  # Divided differences
        for j in range(count - 1, k - 1, -1):
            inverse = 1 / (nodes[j] - nodes[j - k])
            for i in range(n):
                table[i * count + j] = (table[i * count + j] - table[i * count + j - 1]) * inverse
    for first in range(0, samples, SLOTS):
        number = counting + first
        fractions = (where(number < samples, number, 0.0) + 0.5) / samples
        f = _right_side(w, probe, slot, fractions)
        for i in range(n):
            polynomial = spread(0.0)
            for j in range(count - 1, -1, -1):
                polynomial = polynomial * (fractions - nodes[j]) + table[i * count + j]
            departure = f[i] - polynomial
            out[i] = where((abs(departure) > abs(out[i])) & (0.0 * departure == 0.0), departure, out[i])
    for i in range(n):
        largest = of_block(out[i], 0)
        for j in range(1, SLOTS):
            largest = where(abs(of_block(out[i], j)) > abs(largest), of_block(out[i], j), largest)
        out[i] = largest
