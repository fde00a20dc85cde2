"""The times at which a traced right side jumps or has a kink, whatever the state is.

Between the times of the switches before it, a switch's level is smooth. That is cut at its extremes into pieces where
it only rises or falls, and on those bisection finds every change of side, to the last bit.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.method.control import smallest_step
from hbpc_dask.tracing.operations import OPERATIONS, with_numpy
from hbpc_dask.tracing.program import CURVED_IN_TIME, TIME, Node, Operand, Trace, as_ids
from hbpc_dask.tracing.transforms.rolling import rolled

MAX_JUMPS = 100_000
"""Of one switch. Later ones are left to the step control."""
FIRST_SAMPLES, MAX_SAMPLES = 2048, 1 << 21
MAX_WORK = 1 << 24
"""Samples times operations. An iteration's test for convergence turns with its rounding, however fine the samples."""
SECTIONS_AT_ONCE = 256


class Jumps(NamedTuple):
    times: Array
    are_all: bool
    """Whether every switch was followed over the whole span."""
    too_many: bool = False
    """Whether a single one turns too often for that."""


NO_JUMPS = Jumps(np.zeros(0), True)


class _TooHard(Exception):
    pass


@np.errstate(all="ignore")
def jumps(traced: Trace, span: tuple[float, float], switches: Sequence[int] | None = None) -> Jumps:
    """Of all switches on t, or of these."""
    search = _Search(traced._replace(program=rolled(traced.program)), span)
    was_whole, too_many = True, False
    for index in search.program.switches[0] if switches is None else switches:
        try:
            search.found[index] = search.times(search.program.nodes[index])
        except _TooHard:
            search.too_hard.add(index)
            search.are_all = False
        if not search.are_all and was_whole and search.program.nodes[index].length == 1:
            too_many = True
        was_whole = search.are_all
    return Jumps(np.concatenate([np.zeros(0), *search.found.values()]), search.are_all, too_many)


class _Search:
    def __init__(self, traced: Trace, span: tuple[float, float]) -> None:
        self.program, self._numbers, self._tables = traced.program, traced.numbers, traced.tables
        self._apply = with_numpy(traced.tables)
        self._span = min(span), max(span)
        self._is_forwards = span[0] < span[1]
        self.found: dict[int, Array] = {}
        self.too_hard: set[int] = set()
        self.are_all, self._operations = True, 0

    def times(self, node: Node) -> Array:
        if node.length == 1 and TIME in node.operands and all(x <= TIME for x in node.operands):
            others = [self._numbers[-x] for x in node.operands if x != TIME]
            if node.name == "search":
                return self._tables[int(others[0]) : int(others[0] + others[1])]
            if OPERATIONS[node.name].level is np.subtract:
                return np.array(others)
        needed = self.program.nodes.needed(node.inputs)
        if not self.too_hard.isdisjoint(needed):
            raise _TooHard
        before, self._operations = [self.found[index] for index in needed if index in self.found], len(needed)
        edges = np.unique(np.clip(np.concatenate([self._span, [0.0], *before]), *self._span))
        gaps = np.maximum(smallest_step(1.0) * np.abs(edges), smallest_step(0.0))
        grid = np.unique(np.clip(np.concatenate([edges - gaps, edges, edges + gaps]), *self._span))
        if any(self.program.traits_of(x) & CURVED_IN_TIME for x in node.inputs):
            elements, t = self._with_extremes(node, grid)
        else:
            elements, t = self._everywhere(node, grid)
        sides = self._side(node, elements, t)
        turns = np.flatnonzero((elements[1:] == elements[:-1]) & _differ(sides[:-1], sides[1:]))
        found = self._bisected(node, elements[turns], t[turns], t[turns + 1])
        if node.name == "absolute":  # Its slope at zero is that of neither side, even at an end of the span.
            elements, t = self._everywhere(node, np.array(self._span))
            found = np.append(found, np.unique(t[self._level(node, elements, t) == 0]))
        return found

    def _everywhere(self, node: Node, grid: Array) -> tuple[Array, Array]:
        if node.length * len(grid) > 4 * MAX_SAMPLES or self._operations * len(grid) > MAX_WORK:
            raise _TooHard
        return np.repeat(np.arange(node.length), len(grid)), np.tile(grid, node.length)

    def _with_extremes(self, node: Node, grid: Array) -> tuple[Array, Array]:
        """Samples that are fine enough to show each extreme of the level, and those extremes."""
        count, (low, high) = FIRST_SAMPLES, self._span
        while True:
            uneven = (np.arange(count) + np.arange(count) ** 2 * (math.sqrt(5) - 1) % 1) / count  # Against aliasing
            elements, t = self._everywhere(node, np.union1d(grid, low + uneven * (high - low)))
            rises = np.sign(np.diff(self._level(node, elements, t)))
            peaks = np.flatnonzero((rises[1:] * rises[:-1] < 0) & (elements[2:] == elements[:-2]))
            if len(peaks) <= node.length * (count / 16 + 2 * len(grid)):
                break
            count *= 8
        mine, a, b, sign, each = elements[peaks], t[peaks], t[peaks + 2], rises[peaks, None], np.arange(len(peaks))
        sections = max(4, SECTIONS_AT_ONCE // max(len(peaks), 1))
        for _ in range(math.ceil(20 / math.log(sections / 2)) if peaks.size else 0):
            tries = np.linspace(a, b, sections + 1, axis=1)
            levels = self._level(node, np.repeat(mine, sections + 1), tries.ravel()).reshape(tries.shape)
            best = np.clip((sign * levels).argmax(axis=1), 1, sections - 1)
            a, b = tries[each, best - 1], tries[each, best + 1]
        elements, t = np.append(elements, mine), np.append(t, (a + b) / 2)
        order = np.lexsort((t, elements))
        return elements[order], t[order]

    def _bisected(self, node: Node, elements: Array, a: Array, b: Array) -> Array:
        for _ in range(400):
            if len(a) > MAX_JUMPS:
                kept = np.argsort(a if self._is_forwards else -a)[:MAX_JUMPS]
                elements, a, b, self.are_all = elements[kept], a[kept], b[kept], False
            if ((np.nextafter(a, b) == b) | (b - a <= smallest_step(0.0))).all():
                break
            sections = max(2, SECTIONS_AT_ONCE // len(a))
            tries = np.minimum(a[:, None] + (b - a)[:, None] * (np.arange(sections + 1) / sections), b[:, None])
            tries[:, -1] = b
            sides = self._side(node, np.repeat(elements, sections + 1), tries.ravel()).reshape(tries.shape)
            rows, columns = np.nonzero(_differ(sides[:, :-1], sides[:, 1:]))
            elements, a, b = elements[rows], tries[rows, columns], tries[rows, columns + 1]
        return np.where(b.view(np.int64) & 1, a, b)  # A round number is the even one of two neighbours.

    def _side(self, node: Node, elements: Array, t: Array) -> Array:
        side: Any = OPERATIONS[node.name].side
        return np.broadcast_to(side(self._apply, *self._operands(node, elements, t, {})), t.shape)

    def _level(self, node: Node, elements: Array, t: Array) -> Array:
        level: Any = OPERATIONS[node.name].level
        return np.broadcast_to(level(*self._operands(node, elements, t, {})), t.shape)

    def _operands(self, node: Node, elements: Any, t: Array, known: dict[Any, Any]) -> list[Any]:
        """For these elements of the node, each at its own time."""
        return [self._values(x, elements, t, known) for x in node.inputs]

    def _values(self, operand: Operand, elements: Any, t: Array, known: dict[Any, Any]) -> Any:
        if not isinstance(operand, int):
            ids = as_ids(operand)[elements]
            if (key := ids.tobytes()) not in known:
                known[key] = self._each(ids, t, known)
            return known[key]
        if operand <= TIME:
            return t if operand == TIME else self._numbers[-operand]
        if operand not in known:
            node = self.program.nodes[self.program.nodes.owner(operand)]
            known[operand] = self._result(node, operand - node.first, t, known)
        return known[operand]

    def _each(self, ids: Any, t: Array, known: dict[Any, Any]) -> Any:
        if not np.ndim(ids):
            return self._values(int(ids), None, t, known)
        nodes, values = self.program.nodes, np.where(ids == TIME, t, self._numbers[-np.minimum(ids, 0)])
        owners = nodes.firsts.searchsorted(ids, "right") - 1
        for index in np.unique(owners[owners >= 0]).tolist():
            mine = owners == index
            shared = known if mine.all() else {}
            values[mine] = self._result(nodes[index], ids[mine] - nodes[index].first, t[mine], shared)
        return values

    def _result(self, node: Node, elements: Any, t: Array, known: dict[Any, Any]) -> Any:
        if node.name == "constant":
            return node.operands[0]
        if node.name != "sum":
            x = self._operands(node, elements, t, known)
            return x[0] ** node.operands[1] if node.name == "power" else self._apply(node.name, *x)
        starts = as_ids(node.operands[2])
        first, last = starts[elements], starts[elements + 1] - 1
        if np.max(last - first) > 256 or node.length > 256:
            raise _TooHard
        terms = (self._operands(node, np.minimum(first + k, last), t, known) for k in range(np.max(last - first) + 1))
        return sum(np.where(first + k <= last, a * b, 0.0) for k, (a, b) in enumerate(terms))


def _differ(a: Array, b: Array) -> Array:
    return (a != b) & ~(np.isnan(a) & np.isnan(b))
