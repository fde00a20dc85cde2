"""The switches on the state: on which side of each a state lies, and whether the solution chatters about one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.tracing.evaluate import Values
from hbpc_dask.tracing.operations import OPERATIONS
from hbpc_dask.tracing.program import Trace
from hbpc_dask.tracing.recording.tape import in_words

MAX_VALUES = 1 << 24
"""Those that are computed at once."""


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
    later = sides(traced, t + sign * (high + back), states, indices)
    if not (returning := (before != after) & (later == before[:, None]).all(axis=1)).any():
        return ""
    owners = np.repeat(indices, [nodes[index].length for index in indices])
    return in_words(traced.places[nodes[owners[returning.argmax()]].first])
