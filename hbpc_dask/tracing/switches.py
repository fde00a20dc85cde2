"""The switches on the state: on which side of each a state lies, and whether the solution chatters about one."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.tracing.evaluate import Values
from hbpc_dask.tracing.operations import OPERATIONS
from hbpc_dask.tracing.program import FOLLOWS_STATE, NONLINEAR, Node, Program, Trace, node_traits
from hbpc_dask.tracing.recording.source.places import in_words

MAX_VALUES = 1 << 24
"""Those that are computed at once."""
WITH_CORNERS = frozenset({"absolute", "hypot", "sqrt", "power", "pow", "equal"})
"""The operations whose slope at a single point need not be the slope beside it: at zero, or between equal operands."""


def _curves(program: Program) -> list[Node]:
    """The smooth operations that are not linear in the state, and from which a switch on the state is computed."""
    nodes = program.nodes
    before = nodes.needed([x for index in program.switches[1] for x in nodes[index].inputs])
    return [
        node
        for node in before.values()
        if node.name not in ("where", "maximum", "minimum", "absolute")
        and node_traits(node, [program.traits_of(x) & ~NONLINEAR for x in node.inputs]) & NONLINEAR
    ]


def may_turn_back(program: Program) -> bool:
    """Whether a switch may turn twice while the state moves in a straight line, as ``np.sin(y) > 0.99`` does."""
    return bool(_curves(program))


def watched(program: Program) -> list[Node]:
    """The nodes whose sides the error test looks at: the switches on the state, and the signs of factors in them.

    ``(y - c) ** 2 < w`` is the same on both sides of its window, but the sign of y − c is not.
    """
    found = [program.nodes[index] for index in program.switches[1]]
    for node in _curves(program):
        if node.name in ("multiply", "power", "hypot"):
            factors = [x for x in dict.fromkeys(node.inputs) if program.traits_of(x) & FOLLOWS_STATE]
            found += [Node("absolute", node.first, node.length, (x,)) for x in factors]
    return found


def sides(traced: Trace, t: Array, y: Array, indices: list[int]) -> Array:
    """A row for each element of these switches, and a column for each time and row of `y`."""
    nodes = traced.program.nodes
    wanted, columns = nodes.needed(x for index in indices for x in nodes[index].inputs), []
    for first in range(0, len(t), count := max(1, MAX_VALUES // nodes.end)):
        some = slice(first, first + count)
        values, rows = Values(traced, t[some], y[some], wanted), []
        for node in map(nodes.__getitem__, indices):
            side: Any = OPERATIONS[node.name].side
            with np.errstate(all="ignore"):
                row = side(values.apply, *[values[x] for x in node.inputs])
            rows.append(np.broadcast_to(row, (node.length, len(t[some]))))
        columns.append(np.concatenate(rows))
    return np.concatenate(columns, axis=1)


@functools.lru_cache(maxsize=4)
def corners(program: Program) -> list[Node]:
    """The operations that may have a corner. A whole power has none."""
    nodes = (node for node in program.nodes if node.name in WITH_CORNERS)
    return [node for node in nodes if node.name != "power" or node.operands[1] % 1]


def is_on_a_corner(traced: Trace, t: Array, y: Array) -> Array:
    """For each t, row of `y` and row of the trace's numbers, whether an operation is at a corner, or has NaN."""
    found = np.zeros(len(y), bool)
    if nodes := corners(traced.program):
        values = Values(traced, t, y)
        for node in nodes:
            first, *others = (values[x] for x in node.inputs)
            with np.errstate(all="ignore"):
                distance = first - others[0] if node.name == "equal" else first
            found |= ~(np.abs(distance) > 0).all(axis=0)
    return found


def chattering(
    traced: Trace, right_side: Callable[[float, Array], Array], t: float, y: Array, reach: Array, sign: float
) -> str:
    """The place of a switch that lies within `reach` of y, and towards which the right side points from both sides."""
    nodes = traced.program.nodes
    indices = [index for index in traced.program.switches[1] if OPERATIONS[nodes[index].name].jumps]
    if not indices:
        return ""
    velocity = sign * right_side(t, y)

    def along(times: Array) -> Array:
        return sides(traced, t + sign * times, y + np.outer(times, velocity), indices)

    low, high = 0.0, 1 / max(np.abs(velocity / reach).max(), 1e-300)
    length = high
    for _ in range(5):  # So close to the switch, only a jump can turn the right side round.
        found = along(times := np.linspace(low, high, 33))
        if not (has_turned := (found != found[:, :1]).any(axis=0)).any():
            return ""
        k = has_turned.argmax()
        low, high, before, after = times[k - 1], times[k], found[:, k - 1], found[:, k]
        if np.array_equal(y + low * velocity, y + high * velocity):
            break
    beyond, back = y + high * velocity, np.array([1e-3, 1e-2]) * length
    states = beyond + np.outer(back, sign * right_side(t + sign * high, beyond))
    if not np.isfinite(states).all():  # The function raises there, or leaves its domain.
        return ""
    later = sides(traced, t + sign * (high + back), states, indices)
    if not (returning := (before != after) & (later == before[:, None]).all(axis=1)).any():
        return ""
    owners = np.repeat(indices, [nodes[index].length for index in indices])
    return in_words(traced.places[nodes[owners[returning.argmax()]].first])
