"""Rolling a Python loop's many small operations into few operations on arrays.

Operations of one *height*, the longest chain that leads to them, cannot need each other. Those that also have the same
structure below and the same use above are the same line of the loop, and become one.
"""

from __future__ import annotations

import collections
import functools
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.tracing.program import ID, MINUS_ONE, ONE, Node, Nodes, Operand, Program, as_ids, as_operand

LEAST_OPERATIONS, LEAST_ALIKE = 200, 8
MOST_LEFT_OVER = 2000
"""If more operations are like no others, all of one name and height are joined."""
LONGEST_CHAIN = 32
"""A longer ``total += ...`` becomes one sum."""


def rolled(program: Program) -> Program:
    return program if program.is_unrolled or len(program.operations) < LEAST_OPERATIONS else _rolled(program)


@functools.lru_cache(maxsize=4)
def _rolled(program: Program) -> Program:
    nodes, outputs = program.nodes, [x for x in program.outputs if x is not None]
    live = _with_sums(nodes, nodes.needed(outputs), outputs)
    groups = _groups(nodes, live)
    new_ids, first = np.arange(nodes.end, dtype=ID), nodes.first
    for group in groups:
        old = np.array([node.first for node in group])
        lengths = np.array([node.length for node in group])
        total = int(lengths.sum())
        new_ids[np.repeat(old - (np.cumsum(lengths) - lengths), lengths) + np.arange(total)] = first + np.arange(total)
        first += total

    def renamed(ids: Array) -> Operand:
        return as_operand(np.where(ids > 0, new_ids.take(ids, mode="clip"), ids))

    operations = tuple(_joined(group, renamed) for group in groups)
    results = tuple(None if x is None else renamed(as_ids(x)) for x in program.outputs)
    return Program(program.size, operations, results, (), False)


def _with_sums(nodes: Nodes, live: dict[int, Node], outputs: list[Operand]) -> dict[int, Node]:
    operands = (*outputs, *(operand for node in live.values() for operand in node.inputs))
    uses = collections.Counter(index for operand in operands for index in nodes.owners(operand))
    chains: dict[int, list[tuple[int, int, int]]] = {}
    """For the last node of each: a sign, an id, and the node that added it."""
    for index, node in live.items():
        if node.length == 1 and node.name in ("add", "subtract"):
            a, b = node.operands
            if node.name == "add" and len(chains.get(nodes.owner(b), ())) > len(chains.get(nodes.owner(a), ())):
                a, b = b, a
            before = nodes.owner(a)
            chains[index] = chains.pop(before) if before in chains and uses[before] == 1 else [(ONE, a, index)]
            chains[index].append((ONE if node.name == "add" else MINUS_ONE, b, index))
    for index, chain in chains.items():
        if len(chain) > LONGEST_CHAIN:
            signs, ids, members = np.array(chain, dtype=ID).T
            for member in set(members.tolist()) - {index}:
                del live[member]
            starts = np.array([0, len(chain)], ID).tobytes()
            live[index] = Node("sum", live[index].first, 1, (signs.tobytes(), ids.tobytes(), starts))
    return live


def _groups(nodes: Nodes, live: dict[int, Node]) -> list[list[Node]]:
    """In an order in which they can be computed."""
    heights: dict[int, int] = {}
    shapes: dict[int, int] = {}
    known: dict[Any, int] = {}
    sources = {index: [[i for i in nodes.owners(x) if i != index] for x in node.inputs] for index, node in live.items()}
    levels = collections.defaultdict(list)
    for index, node in live.items():
        heights[index] = height = 1 + max([heights[i] for some in sources[index] for i in some], default=0)
        below = [shapes[some[0]] if len(some) == 1 else -len(some[:1]) - 1 for some in sources[index]]
        shapes[index] = known.setdefault((_kind(node), node.length, height, *below), len(known))
        levels[height].append(index)

    roles: dict[int, tuple[int, int]] = {}
    groups: list[list[int]] = []
    left_over = []
    for height in sorted(levels, reverse=True):
        waiting = levels[height]
        for has_role in (True, False):
            alike = collections.defaultdict[Any, list[int]](list)
            for index in waiting:
                alike[shapes[index], has_role and roles.get(index)].append(index)
            waiting = sorted(index for group in alike.values() if len(group) < LEAST_ALIKE for index in group)
            for group in (group for group in alike.values() if len(group) >= LEAST_ALIKE):
                for index in group:
                    for place, some in enumerate(sources[index]):
                        roles |= {i: (len(groups), place) for i in some if i not in roles}
                groups.append(group)
        left_over += waiting
    rest = collections.defaultdict(list)
    for index in left_over:
        rest[(_kind(live[index]), heights[index]) if len(left_over) > MOST_LEFT_OVER else index].append(index)
    ordered = sorted([*groups, *rest.values()], key=lambda group: (heights[group[0]], group[0]))
    return [[live[index] for index in group] for group in ordered]


def _kind(node: Node) -> Any:
    return (node.name, node.operands[-1]) if node.name in ("power", "constant") else node.name


def _joined(group: list[Node], renamed: Any) -> tuple[Any, ...]:
    name, counts, last = group[0].name, [node.length for node in group], group[0].operands[len(group[0].inputs) :]
    length = sum(counts)
    if name == "sum":
        lengths = [np.diff(as_ids(node.operands[2])) for node in group]
        counts = [int(some.sum()) for some in lengths]
        last = (np.append(0, np.cumsum(np.concatenate(lengths))).astype(ID).tobytes(),)
    columns = zip(*(node.inputs for node in group), strict=True)
    if sum(counts) == len(group) and name != "sum":
        return name, length, *(renamed(np.array(column)) for column in columns), *last
    return name, length, *(renamed(np.concatenate(list(map(as_ids, column, counts)))) for column in columns), *last
