"""Lowering the index, by differentiating in the trace those constraints that no algebraic unknown is left for.

This is Pantelides's algorithm, with the rates of the algebraic unknowns eliminated at once, so that the state stays the
user's. A *surplus* constraint is one whose slopes by the algebraic unknowns follow from those of others. So those rates
cancel in a combination of their derivatives. That is a hidden constraint, and takes the surplus one's place. The engine
keeps the earlier ones from drifting, as method/stages/start.py describes.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hbpc_dask.api.dae.matching import without_zeros
from hbpc_dask.core.checks import Array
from hbpc_dask.functions.jacobian import colour_columns
from hbpc_dask.functions.mass.matrix import Mass
from hbpc_dask.functions.mass.rank import RankInDoubt, null_spaces
from hbpc_dask.functions.mass.velocity import velocity_ids
from hbpc_dask.tracing.program import (
    ID,
    ONE,
    PARTS,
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

DEPENDENT = 1e-11
"""Constraints follow from each other if their slopes have a singular value below this, once they are scaled. Chosen."""
MOST_UPDATES = 50_000
"""An elimination in the trace may change so many entries."""


class Surplus(NamedTuple):
    """Rows and columns count the constraints and the algebraic unknowns."""

    places: Array
    """The surplus rows."""
    weights: Any
    """For each, a sparse column with the combination of rows that has no slope at one sample."""
    block: Any
    """The slopes there."""
    is_constant: bool
    """Whether the combinations are the same at all samples, as Kirchhoff's laws are."""

    @property
    def rows(self) -> Array:
        """Those that take part."""
        return np.unique(self.weights.nonzero()[0])


def surplus_in(blocks: Iterable[Any]) -> Surplus | None:
    """That of the sample with the fewest surplus rows; None if one has none, or if they cannot be seen."""
    found = []
    for block in blocks:
        try:
            left = None if block is None else null_spaces(without_zeros(block), DEPENDENT)[0]
        except RankInDoubt:
            return None
        if left is None or not left.places.size:
            return None
        found.append(Surplus(*left, block, is_constant=False))
    best = min(found, key=lambda each: each.places.size)
    weights = best.weights.T
    excesses = (abs(weights @ each.block) - DEPENDENT * (abs(weights) @ abs(each.block)) for each in found)
    return best._replace(is_constant=len(found) > 1 and all(excess.max() <= 0 for excess in excesses))


def unsplit(traced: Trace, mass: Mass) -> Trace:
    """The trace with its explicit part added to the implicit one. The projection needs the whole Jacobian."""
    (implicit, explicit), size = traced.program.outputs[:2], traced.program.size
    if explicit is None:
        return traced
    rates = _Rates(traced, mass)
    forces = rates.product(mass.real, as_ids(explicit, size))
    return rates.trace(rates.builder.record(("add", size, implicit, as_operand(forces))), ())


def differentiated(traced: Trace, mass: Mass, surplus: Surplus) -> Trace:
    """The trace in which each surplus constraint has given way to its hidden one. It must be `unsplit`."""
    outputs, size, rates, rows = traced.program.outputs, traced.program.size, _Rates(traced, mass), surplus.rows
    implicit, hidden, deeper = (as_ids(x, size).copy() for x in (outputs[0], *(outputs[len(PARTS) :] or (ZERO, ZERO))))
    values, places = implicit[mass.real_constraints[rows]], mass.real_constraints[surplus.places]
    derivatives = rates.of(values, rates.velocity(), ONE)
    deeper[places] = hidden[places]
    hidden[places] = implicit[places]
    if surplus.is_constant:
        implicit[places] = rates.product(sparse.csr_array(surplus.weights.T)[:, rows], derivatives)
    else:
        implicit[places] = _eliminated(rates, values, derivatives, surplus)
    return rates.trace(as_operand(implicit), (as_operand(hidden), as_operand(deeper)))


class _Rates:
    """It appends derivatives to a program."""

    def __init__(self, traced: Trace, mass: Mass) -> None:
        self.builder, self.numbers, self.mass = Builder(traced.program), traced.numbers, mass
        self._traced, self._program = traced, traced.program

    def trace(self, implicit: Operand, hidden: tuple[Operand, ...]) -> Trace:
        """That with these outputs. An explicit part becomes zero."""
        program, operations = self._program, self.builder.program(()).operations
        outputs = implicit, None if program.outputs[1] is None else ZERO, None, None, *hidden
        new = interned(program.size, operations, outputs, program.aliases, program.is_unrolled, program.mass)
        return self._traced._replace(program=new, numbers=self.numbers)

    def product(self, matrix: Any, ids: Array) -> Array:
        """The ids of a sparse matrix times the values with these."""
        factors, starts = self.number_ids(matrix.data), matrix.indptr.astype(ID)
        if np.array_equal(starts, np.arange(len(starts))) and (factors == ONE).all():
            return ids[matrix.indices]
        operands = as_operand(factors), as_operand(ids[matrix.indices]), starts.tobytes()
        return as_ids(self.builder.record(("sum", matrix.shape[0], *operands)))

    def number_ids(self, values: Array) -> Array:
        """Zeros and ones have theirs already."""
        is_new, first = (values != 0) & (values != 1), len(self.numbers)
        ids, self.numbers = np.where(values == 1, ONE, ZERO), np.append(self.numbers, values[is_new])
        ids[is_new] = -np.arange(first, len(self.numbers))
        return ids

    def velocity(self) -> Array:
        """The ids of the state's rates, but for what the algebraic unknowns add."""
        forces = as_ids(self._program.outputs[0], self._program.size)
        ids, operations = velocity_ids(self.mass, forces, self.builder.end, self.number_ids)
        for operation in operations:
            self.builder.record(operation)
        return ids

    def of(self, values: Array, velocity: Array, of_time: Operand) -> Array:
        """The ids of the derivatives of some `values`, where the state and t have the rates with these ids."""
        direction = {span(STATE, self._program.size): as_operand(velocity), TIME: of_time}
        whole = dataclasses.replace(self.builder.program(()), outputs=(as_operand(values),))
        (result,) = self.builder.follow(jvp(whole, direction))
        return as_ids(self.builder.operand(result), len(values))


def _eliminated(rates: _Rates, values: Array, derivatives: Array, surplus: Surplus) -> Array:
    """The ids of the hidden constraints, by Gaussian elimination in the program.

    The rows that take part have these `values` and `derivatives`. The sample's slopes choose the pivots.
    """
    builder, block = rates.builder, without_zeros(surplus.block[surplus.rows])
    colours, is_read = colour_columns(block), np.bincount(block.indices, minlength=block.shape[1]) > 0
    directions = (rates.mass.real_null @ (1.0 * (is_read & (colours == k))) for k in range(colours.max() + 1))
    slopes = [rates.of(values, rates.number_ids(direction), ZERO).tolist() for direction in directions]
    rows = [_Row({}, {}, builder.value(x)) for x in derivatives.tolist()]
    for i, j, value in zip(*(x.tolist() for x in (*block.nonzero(), block.data)), strict=True):
        rows[i].sample[j], rows[i].slopes[j] = value, builder.value(slopes[colours[j]][i])
    kept, updates = np.searchsorted(surplus.rows, surplus.places).tolist(), 0
    waiting = sorted(set(range(len(rows))) - set(kept), key=lambda i: len(rows[i].sample))
    for place, pivot in enumerate(waiting):
        column = max(rows[pivot].sample, key=lambda j: abs(rows[pivot].sample[j]))
        for i in (i for i in (*waiting[place + 1 :], *kept) if column in rows[i].sample):
            rows[i], updates = rows[i].less(rows[pivot], column), updates + len(rows[pivot].sample)
        if updates > MOST_UPDATES:
            raise Untraceable(f"lowering its index takes more than {MOST_UPDATES:,} steps of elimination")
    return np.array([builder.operand(rows[i].right) for i in kept])


class _Row(NamedTuple):
    """The derivative of a constraint is `right` plus these slopes times the rates of the algebraic unknowns."""

    sample: dict[int, float]
    slopes: dict[int, Value]
    right: Value

    def less(self, pivot: _Row, column: int) -> _Row:
        """This one without that column."""
        columns = sorted((self.sample.keys() | pivot.sample.keys()) - {column})

        def combined(own: dict[int, Any], other: dict[int, Any]) -> dict[int, Any]:
            return {j: own.get(j, 0) - own[column] / other[column] * other.get(j, 0) for j in columns}

        right = self.right - self.slopes[column] / pivot.slopes[column] * pivot.right
        return _Row(combined(self.sample, pivot.sample), combined(self.slopes, pivot.slopes), right)
