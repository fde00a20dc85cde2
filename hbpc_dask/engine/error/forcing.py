"""What a right side does in time between the stages, at one state. The slots hold the times that are sampled."""

from __future__ import annotations

import math
from typing import Any

from hbpc_dask.engine.layout import SLOTS, functions, layout
from hbpc_dask.engine.state import Workspace
from hbpc_dask.functions.compiled.state import Pair
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.packs import slot_of, spread, where
from hbpc_dask.jit.structs import Floats, Pack, Packs


@inline
def unseen_forcing(w: Workspace, slot: int, out: Pair) -> bool:
    """Give `out` the residuals for that, unless the stages are close enough to see it. Returns whether it has."""
    h = w.step.h
    samples = abs(slot_of(h, slot)) / w.sampling
    if not samples > w.s - 1:
        return False
    _largest_departures(w, slot, math.ceil(samples), out.W)
    for i in range(w.n):  # It moves a slow mode by about h times its size, and a stiff one by 1/λ.
        out.Y[i] = h * out.W[i]
    return True


@inline
def further(x: Pack, other: Pack) -> Pack:
    """Whichever is further from zero, of those that are finite."""
    return where((abs(other) > abs(x)) & (0.0 * other == 0.0), other, x)


@inline
def divide_differences(table: Any, rows: int, nodes: Floats, count: int) -> None:
    """Turn each row's values at so many `nodes` into the coefficients of Newton's form. They are packs or floats."""
    for k in range(1, count):
        for j in range(count - 1, k - 1, -1):
            inverse = 1 / (nodes[j] - nodes[j - k])
            for i in range(rows):
                table[i * count + j] = (table[i * count + j] - table[i * count + j - 1]) * inverse


@inline
def newton_polynomial(row: Any, nodes: Floats, count: int, x: Any) -> Any:
    """The value at x, for one such `row` of coefficients."""
    value = row[count - 1]
    for j in range(count - 2, -1, -1):
        value = value * (x - nodes[j]) + row[j]
    return value


@inline
def slot_numbers() -> Pack:
    numbers = spread(0.0)
    for j in range(1, SLOTS):
        numbers = where(1 << j, float(j), numbers)
    return numbers


@inline
def _right_side(w: Workspace, slot: int, fractions: Pack) -> Packs:
    w.stage.t = slot_of(w.step.start, slot) + fractions * slot_of(w.step.h, slot)
    functions.right_side(w.calls, w.sample)
    return w.sample.F


@jit
def _largest_departures(w: Workspace, slot: int, samples: int, out: Packs) -> None:
    """Each component's largest departure of F from a polynomial in time, at the middle stage's state."""
    n, count, nodes, table, middle = w.n, 2 * w.s, w.sampling_nodes, w.table, w.points[w.s // 2]
    for i in range(n):
        w.sample.Y[i], out[i] = layout.of_block(middle.Y[i], slot), 0.0
    for first in range(0, count, SLOTS):
        fractions = spread(nodes[first])
        for j in range(1, min(SLOTS, count - first)):
            fractions = where(1 << j, nodes[first + j], fractions)
        f = _right_side(w, slot, fractions)
        for j in range(min(SLOTS, count - first)):
            for i in range(n):
                table[i * count + first + j] = layout.of_block(f[i], j)
    divide_differences(table, n, nodes, count)
    for first in range(0, samples, SLOTS):
        number = slot_numbers() + first
        fractions = (where(number < samples, number, 0.0) + 0.5) / samples
        f = _right_side(w, slot, fractions)
        for i in range(n):
            out[i] = further(out[i], f[i] - newton_polynomial(table + i * count, nodes, count, fractions))
    for i in range(n):
        largest = layout.of_block(out[i], 0)
        for j in range(1, SLOTS):
            largest = where(abs(layout.of_block(out[i], j)) > abs(largest), layout.of_block(out[i], j), largest)
        out[i] = largest
