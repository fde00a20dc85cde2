"""Running a program with NumPy, on many states at once."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.method.point import ROWS, F, I
from hbpc_dask.tracing.operations import with_numpy
from hbpc_dask.tracing.program import STATE, TIME, Node, Operand, Trace, as_ids


class Values:
    """All values of a trace, a column for each of the times `t` and the real states in the rows of `y`."""

    @np.errstate(all="ignore")
    def __init__(self, traced: Trace, t: Array, y: Array, wanted: Iterable[int] | None = None) -> None:
        """Of the `wanted` nodes only, if they are given. The trace may have a row of numbers for each time."""
        nodes, self.apply = traced.program.nodes, with_numpy(traced.tables)
        numbers = np.atleast_2d(traced.numbers).T
        self._all = np.empty((nodes.end + len(numbers) - 1, len(t)))
        self._all[-np.arange(len(numbers))] = numbers
        self._all[TIME], self._all[STATE : nodes.first] = t, y.T
        for node in nodes if wanted is None else map(nodes.__getitem__, wanted):
            result = self._all[node.first : node.first + node.length]
            if node.name == "sum":
                self._sum(node, result)
            elif node.name == "constant":
                result[:] = node.operands[0]
            elif node.name == "power":
                result[:] = self[node.operands[0]] ** node.operands[1]
            else:
                result[:] = self.apply(node.name, *[self[operand] for operand in node.operands])

    def __getitem__(self, operand: Operand) -> Any:
        return self._all[operand : operand + 1 or None] if isinstance(operand, int) else self._all[as_ids(operand)]

    def _sum(self, node: Node, result: Array) -> None:
        starts = as_ids(node.operands[2])
        a, b = (as_ids(operand, starts[-1]) for operand in node.inputs)
        if max(a.max(initial=0), b.max(initial=0)) < node.first:
            result[:] = 0
            np.add.at(result, np.repeat(np.arange(node.length), np.diff(starts)), self._all[a] * self._all[b])
            return
        for i in range(node.length):
            row = slice(starts[i], starts[i + 1])
            result[i] = (self._all[a[row]] * self._all[b[row]]).sum(axis=0)


def written_points(traced: Trace, t: Array, y: Array) -> Array:
    """Points with the I and the F of the user's own functions, for a trace whose constraints were differentiated."""
    written, points = traced.written, np.zeros((len(t), ROWS, traced.program.size))
    values, (implicit, explicit) = Values(written, t, y), written.program.outputs[:2]
    points[:, I] = values[implicit].T
    points[:, F] = points[:, I] + (0.0 if explicit is None else values[explicit].T)
    return points
