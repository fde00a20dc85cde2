"""Forward-mode differentiation, from a program to a program. Nothing else applies the rules of `OPERATIONS`."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.tracing.operations import OPERATIONS
from hbpc_dask.tracing.program import FIRST_NUMBERS, ID, ZERO, Node, Operand, Program, as_ids, as_operand, span
from hbpc_dask.tracing.transforms.builder import Builder, Value


def jvp(program: Program, *directions: Mapping[Operand, Operand], held: Container[int] = ()) -> Program:
    """The program whose outputs are the derivatives of this one's, for one direction after another.

    A direction says at what rates t, the state and the numbers change; the rest of them stand still. A rate is any
    value of the program, or a further number. So ``{TIME: ONE, state: right_side}`` gives the derivative along a
    solution, and ``{-k: ONE}`` that by number k. The result only appends operations, so every id keeps its meaning.
    The operations whose first ids are `held` count as variables too, and do not follow their operands.
    """
    builder, steps, outputs = Builder(program), [], []
    whole = {span(node.first, node.length) for node in program.live}.union(FIRST_NUMBERS)
    for node in program.live:
        if (inputs := node.inputs) and node.first not in held:
            values = [builder.value(x) for x in (span(node.first, node.length), *inputs)]
            steps.append((node, inputs, [x for x in inputs if x not in whole], values))
    for direction in directions:
        changes = _Changes(builder, program.nodes.end, direction)
        for node, inputs, pieces, values in steps:
            if pieces:
                changes.gather(pieces)
            if changes.keys().isdisjoint(inputs):
                continue
            if node.name == "sum":
                _differentiate_sum(builder, node, changes)
            else:
                changes.put(values[0].operand, _derivative(builder, node, values, [changes.get(x, 0) for x in inputs]))
        changes.gather(x for x in program.outputs if x is not None and x not in whole)
        outputs += [None if x is None else builder.operand(changes.get(x, 0)) for x in program.outputs]
    return builder.program(outputs)


class _Changes(dict[Operand, Value]):
    """The derivatives in one direction, without the zeros. A table by id serves operands that are no whole result."""

    def __init__(self, builder: Builder, end: int, direction: Mapping[Operand, Operand]) -> None:
        self._builder = builder
        self._still = min([0, *(x if type(x) is int else as_ids(x).min() for x in direction)]) - 1
        """The id of a number that stands still, as all after it do."""
        self._table = np.zeros(end - self._still, ID)
        for variable, rate in direction.items():
            self.put(variable, builder.value(rate))

    def put(self, operand: Operand, change: Value) -> None:
        if change != 0:
            self[operand], ids = change, self._builder.operand(change)
            self._table[operand if type(operand) is int else as_ids(operand)] = ids if type(ids) is int else as_ids(ids)

    def ids(self, ids: Array) -> Array:
        return self._table[np.maximum(ids, self._still)]

    def gather(self, operands: Iterable[Operand]) -> None:
        for x in operands:
            if (ids := self.ids(as_ids(x))).any():
                self[x] = self._builder.value(as_operand(ids))


def _derivative(builder: Builder, node: Node, values: list[Value], changes: list[Value]) -> Value:
    """The `values` are the node's result and its inputs, and the `changes` are the inputs' derivatives."""
    if node.name == "power":  # A root has an infinite slope at zero, which a change of zero must hide.
        exponent = node.operands[1]
        slope = exponent * values[1] ** (exponent - 1)
        return builder("guarded", changes[0], slope) if 0 < exponent < 1 else changes[0] * slope
    rule = OPERATIONS[node.name].derivative
    return rule(builder, *values, *changes) if rule else 0


def _differentiate_sum(builder: Builder, node: Node, changes: _Changes) -> None:
    """Each term a b becomes two, da b and a db, of which those without a change are left out."""
    changes.put(span(node.first, node.length), builder.value(span(builder.end, node.length)))  # It may use itself.
    starts = as_ids(node.operands[2])
    factors = np.column_stack([as_ids(x, starts[-1]) for x in node.inputs])
    rates = changes.ids(factors).ravel()
    kept = np.flatnonzero(rates != ZERO)
    others = factors[:, ::-1].ravel()[kept]
    starts = kept.searchsorted(2 * starts).astype(ID)
    builder.record(("sum", node.length, as_operand(rates[kept]), as_operand(others), starts.tobytes()))
