"""The sparse Jacobian of a program of single numbers.

A value that depends on many unknowns and reaches many results, such as a mean or a force of infection, would fill a
block of the matrix. It becomes an *auxiliary unknown*, which has one row and one column instead.
"""

from __future__ import annotations

import collections

from hbpc_dask.tracing.operations import OPERATIONS
from hbpc_dask.tracing.program import ONE, Node
from hbpc_dask.tracing.transforms.builder import Builder, Value
from hbpc_dask.tracing.transforms.jvp import jvp

LEAST_SAVED = 8
"""An auxiliary unknown must save so many entries. Chosen, so that the fluxes of a stencil do not."""


def sparse_jacobian(builder: Builder, results: list[Value], y: list[Value]) -> list[dict[int, Value]]:
    """Each row's entries, by their columns. The auxiliary unknowns follow y, and each depends only on those before."""
    outputs, state = [builder.operand(x) for x in results], [x.operand for x in y]
    held = _auxiliary(builder.program(outputs).live, outputs, state)
    outputs += [builder.record((node.name, 1, *node.operands)) for node in held.values()]
    directions = ({x: ONE} for x in [*state, *held])
    columns, size = builder.follow(jvp(builder.program(outputs), *directions, held=held)), len(outputs)
    return [{j: x for j, x in enumerate(columns[i::size]) if x != 0} for i in range(size)]


def _auxiliary(nodes: list[Node], outputs: list[int], state: list[int]) -> dict[int, Node]:
    """By their ids. Sets of results and of unknowns are bits."""
    nodes = [node for node in nodes if node.name not in OPERATIONS or OPERATIONS[node.name].derivative]
    reached, uses = collections.defaultdict[int, int](int), collections.Counter(outputs)
    for i, x in enumerate(outputs):
        reached[x] |= 1 << i
    for node in reversed(nodes):
        uses.update(set(node.inputs))
        for x in node.inputs:
            reached[x] |= reached[node.first]
    unknowns, found = collections.defaultdict(int, {x: 1 << j for j, x in enumerate(state)}), dict[int, Node]()
    for node in nodes:
        for x in node.inputs:
            unknowns[node.first] |= unknowns[x]
        rows, columns = reached[node.first].bit_count(), unknowns[node.first].bit_count()
        if uses[node.first] > 1 and rows * columns - rows - columns >= LEAST_SAVED:
            unknowns[node.first], found[node.first] = 1 << len(state) + len(found), node
    return found
