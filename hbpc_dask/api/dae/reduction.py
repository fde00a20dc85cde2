"""Lowering the index, by differentiating in the trace those constraints that no algebraic unknown is left for.

This is Pantelides's algorithm, with the rates of the algebraic unknowns eliminated at once, so that the state stays the
user's. The derivatives of some constraints make a linear system for those rates. Gaussian elimination leaves *surplus*
rows in which no such rate is left. Each is a hidden constraint, and takes the place of the one that it came from. The
engine keeps the earlier ones from drifting, as method/stages/start.py describes.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.api.dae.matching import overdetermined, without_zeros
from hbpc_dask.api.dae.slopes import CANCELS
from hbpc_dask.core.checks import Array
from hbpc_dask.functions.jacobian import colour_columns
from hbpc_dask.functions.mass.matrix import Mass
from hbpc_dask.functions.mass.velocity import velocity_ids
from hbpc_dask.tracing.program import (
    ID,
    ONE,
    STATE,
    TIME,
    ZERO,
    Operand,
    Trace,
    Untraceable,
    as_ids,
    as_operand,
    interned,
    span,
)
from hbpc_dask.tracing.transforms.builder import Builder, Value
from hbpc_dask.tracing.transforms.jvp import jvp

MOST_BY_VALUES = 200
"""Among so many constraints, those are found too that follow from others by their values, and not by the pattern."""
MOST_UPDATES = 50_000
"""The elimination may change so many entries."""


class Elimination(NamedTuple):
    """Rows and columns count the constraints and the algebraic unknowns."""

    rows: Array
    """Those that take part."""
    steps: list[tuple[int, int, int, list[int]]]
    """Each has a pivot's row and column, the row that is changed, and the columns that are left in that."""
    surplus: Array
    pattern: Any
    """That of the rows which take part."""


def elimination_for(block: Any) -> Elimination:
    """The block's values choose the pivots, and show which entries cancel."""
    block = without_zeros(block)
    rows = overdetermined(block)[0]
    if not rows.size and block.shape[0] <= MOST_BY_VALUES:
        rows = np.arange(block.shape[0])
    pattern, steps, updates = block[rows], [], 0
    entries: dict[int, dict[int, float]] = {row: {} for row in rows.tolist()}
    readers: dict[int, set[int]] = {}
    for row, column, value in zip(*_entries_of(pattern, rows), pattern.data.tolist(), strict=True):
        entries[row][column] = value
        readers.setdefault(column, set()).add(row)
    for column in sorted(readers, key=lambda column: len(readers[column])):
        if not (waiting := sorted(row for row in readers[column] if column in entries.get(row, ()))):
            continue
        pivot = max(waiting, key=lambda row: abs(entries[row][column]) / sum(map(abs, entries[row].values())))
        above = entries.pop(pivot)
        for row in waiting:
            if row != pivot:
                entries[row] = _less(entries[row], entries[row][column] / above[column], above)
                steps.append((pivot, column, row, list(entries[row])))
                for other in above:
                    readers[other].add(row)
        if (updates := updates + len(above) * len(waiting)) > MOST_UPDATES:
            raise Untraceable(f"lowering its index takes more than {MOST_UPDATES:,} steps of elimination")
    return Elimination(rows, steps, np.array(list(entries), int), pattern)


def _entries_of(pattern: Any, rows: Array) -> tuple[list[int], list[int]]:
    return np.repeat(rows, np.diff(pattern.indptr)).tolist(), pattern.indices.tolist()


def _less(row: dict[int, float], factor: float, other: dict[int, float]) -> dict[int, float]:
    changed = {column: row.get(column, 0.0) - factor * value for column, value in other.items()}
    return {j: x for j, x in (row | changed).items() if abs(x) > CANCELS * abs(row.get(j, 0.0))}


def differentiated(traced: Trace, mass: Mass, elimination: Elimination) -> Trace:
    """The trace in which each surplus constraint has given way to its hidden one."""
    program, size = traced.program, traced.program.size
    rates = _Rates(traced, mass)
    implicit, *earlier = (
        np.zeros(size, ID) if x is None else as_ids(x, size).copy()
        for x in (program.outputs[0], *(program.outputs[4:] or (None, None)))
    )
    places, surplus = mass.real_constraints[elimination.rows], mass.real_constraints[elimination.surplus]
    of_rows = rates.of(implicit[places], rates.velocity(), ONE)
    if elimination.steps:
        hidden = _eliminated(rates, implicit[places], of_rows, elimination)
    else:
        hidden = of_rows[np.searchsorted(elimination.rows, elimination.surplus)]
    earlier[1][surplus] = earlier[0][surplus]
    earlier[0][surplus] = implicit[surplus]
    implicit[surplus] = hidden
    outputs = as_operand(implicit), program.outputs[1], None, None, *map(as_operand, earlier)
    operations = rates.builder.program(()).operations
    reduced = interned(size, operations, outputs, program.aliases, program.is_unrolled, program.mass)
    return traced._replace(program=reduced, numbers=rates.numbers)


class _Rates:
    """It appends derivatives to a program."""

    def __init__(self, traced: Trace, mass: Mass) -> None:
        self.builder, self.numbers, self.mass = Builder(traced.program), traced.numbers, mass
        self._program = traced.program

    def number_ids(self, values: Array) -> Array:
        """Zeros and ones have theirs already."""
        is_new, first = (values != 0) & (values != 1), len(self.numbers)
        ids, self.numbers = np.where(values == 1, ONE, ZERO), np.append(self.numbers, values[is_new])
        ids[is_new] = -np.arange(first, len(self.numbers))
        return ids

    def velocity(self) -> Array:
        """The ids of the state's rates, but for what the algebraic unknowns add."""
        (implicit, explicit), size = self._program.outputs[:2], self._program.size
        ids, operations = velocity_ids(self.mass, as_ids(implicit, size), self.builder.end, self.number_ids)
        for operation in operations:
            self.builder.record(operation)
        if explicit is not None:
            own = np.flatnonzero(self.mass.is_differential)
            both = as_operand(ids[own]), as_operand(as_ids(explicit, size)[own])
            ids[own] = as_ids(self.builder.record(("add", len(own), *both)))
        return ids

    def of(self, values: Array, velocity: Array, of_time: Operand) -> Array:
        """The ids of the derivatives of some `values`, where the state and t have the rates with these ids."""
        direction = {span(STATE, self._program.size): as_operand(velocity), TIME: of_time}
        whole = dataclasses.replace(self.builder.program(()), outputs=(as_operand(values),))
        (result,) = self.builder.follow(jvp(whole, direction))
        return as_ids(self.builder.operand(result), len(values))


def _eliminated(rates: _Rates, values: Array, of_rows: Array, elimination: Elimination) -> Array:
    """The ids of the hidden constraints. The rows that take part have these `values`, and these derivatives."""
    builder, rows, colours = rates.builder, elimination.rows, colour_columns(elimination.pattern)
    is_read = np.bincount(elimination.pattern.indices, minlength=len(colours)) > 0
    directions = (rates.mass.real_null @ (1.0 * (is_read & (colours == k))) for k in range(colours.max() + 1))
    slopes = [rates.of(values, rates.number_ids(direction), ZERO).tolist() for direction in directions]
    place_of = {row: place for place, row in enumerate(rows.tolist())}
    right = {row: builder.value(int(of_rows[place])) for row, place in place_of.items()}
    entries: dict[int, dict[int, Value]] = {row: {} for row in place_of}
    for row, column in zip(*_entries_of(elimination.pattern, rows), strict=True):
        entries[row][column] = builder.value(slopes[colours[column]][place_of[row]])
    for pivot, column, row, left in elimination.steps:
        own, above, factor = entries[row], entries[pivot], entries[row][column] / entries[pivot][column]
        entries[row] = {j: own.get(j, 0) - factor * above.get(j, 0) for j in left}
        right[row] = right[row] - factor * right[pivot]
    return np.array([builder.operand(right[row]) for row in elimination.surplus.tolist()])
