"""A large program as a few fused loops over one piece of memory.

Operations of one length share a loop as long as each element needs only the same element of the others. Such values
stay in registers. Only what is read at other places, or by another loop, is stored.
"""

from __future__ import annotations

import collections
import functools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.tracing.program import (
    FIRST_NUMBERS,
    FOLLOWS_STATE,
    FOLLOWS_TIME,
    ID,
    MINUS_ONE,
    ONE,
    STATE,
    TIME,
    ZERO,
    Node,
    Operand,
    Program,
    as_ids,
)
from hbpc_dask.tracing.transforms.builder import Builder, Value
from hbpc_dask.tracing.transforms.jvp import jvp

MARGIN = 16
"""A vector may reach past the end of what it reads or writes, so arrays in the memory are followed by a gap."""
LONGEST_BODY, LONGEST_LINE = 300, 40
"""The most operations in a loop, and in a piece of straight-line code. LLVM's time grows faster than their number."""
VALUES, CHANGES = "values", "changes"
"""The memory, and a second one of the same layout for derivatives in one direction."""


class Leaf(NamedTuple):
    """What a step reads."""

    places: Any
    """One address for all elements, or an array of them."""
    traits: int
    is_state: bool = False
    """Whether all of them are the state's, which can then be read where it lies."""


class Step(NamedTuple):
    """A loop that computes its body for each element, or one that adds it up over the terms of each element."""

    length: int
    leaves: list[Leaf]
    body: Program
    """It loads leaf k as element k of `VALUES` or of `CHANGES`."""
    stores: list[tuple[str, int]]
    """For each output of the body, in which memory it is stored, and from which address on."""
    result: int = -1
    """The address of the part's result, if this step stores it."""
    starts: Array | None = None
    """The first term of each element, if the elements are sums."""


def sums(factors: list[Leaf], starts: Array, address: int, is_guarded: bool = False) -> Step:
    """The step for sums of products. If it `is_guarded`, a factor of zero hides one that is not finite."""
    return Step(len(starts) - 1, factors, _term(is_guarded), [(VALUES, address)], starts=starts)


@functools.cache
def _term(is_guarded: bool) -> Program:
    builder = Builder()
    a, b = builder.load(VALUES, 0), builder.load(VALUES, 1)
    return _body(builder, [builder("where", b, builder("guarded", a, b), 0) if is_guarded else a * b], 2)


def _body(builder: Builder, outputs: list[Value], n_leaves: int) -> Program:
    """It also loads the leaves' changes, so that a direction can name them."""
    for k in range(n_leaves):
        builder.load(CHANGES, k)
    return builder.program(map(builder.operand, outputs))


class Layout:
    """The addresses of a program's values, and the steps that compute each of its parts."""

    def __init__(self, program: Program) -> None:
        self.program, self.size = program, MARGIN
        ids = (x[-1] if isinstance(x, range) else x for x in self._operands())
        self.n_numbers = 1 - min(MINUS_ONE, *(x if isinstance(x, int) else int(as_ids(x).min(initial=0)) for x in ids))
        self._addresses = np.zeros(program.nodes.end + self.n_numbers - 1, ID)
        self.numbers, self.time, self.state = (self.reserve(k, True) for k in (self.n_numbers, 1, program.size))
        self._addresses[-np.arange(self.n_numbers)] = self.numbers + np.arange(self.n_numbers)
        self._addresses[TIME], self.one = self.time, self.numbers - ONE
        self._addresses[STATE : STATE + program.size] = self.state + np.arange(program.size)
        self.copies: list[tuple[int, Array]] = []
        """Numbers that a loop reads out of order are copied in order: to where, and from where."""
        self.mixes_state = False
        """Whether some leaf has other values among the state's, so that the state must be in the memory."""
        self.results: dict[str, int] = {}
        self.steps = {name: self._steps(name, x) for name, x in program.named_outputs.items()}

    def _operands(self) -> list[Operand]:
        outputs = [x for x in self.program.outputs if x is not None]
        return outputs + [operand for node in self.program.nodes for operand in node.inputs]

    def reserve(self, count: int, has_margin: bool = False) -> int:
        address, self.size = self.size, self.size + count + (MARGIN - count % 4 if count > 1 or has_margin else 0)
        return address

    def _leaf(self, operand: Operand, in_order: bool) -> Leaf:
        traits = self.program.traits_of(operand)
        if isinstance(operand, int):
            return Leaf(int(self._addresses[operand]), traits, STATE <= operand < STATE + self.program.size)
        places = self._addresses[as_ids(operand)]
        is_state = (places >= self.state) & (places < self.state + self.program.size)
        if is_state.all():
            return Leaf(places, traits, True)
        self.mixes_state |= bool(is_state.any())
        if in_order and places.max() < self.time and np.count_nonzero(np.diff(places) >> 1) > len(places) / 8:
            self.copies.append((self.reserve(len(places)), places))
            places = self.copies[-1][0] + np.arange(len(places), dtype=ID)
        return Leaf(places, traits)

    def _steps(self, name: str, output: Operand) -> list[Step]:
        nodes, result = self.program.nodes, -1
        live = nodes.needed([output])
        live[result] = Node("copy", nodes.end, self.program.size, (output,))
        aligned = {index: [self._aligned(node, x) for x in node.inputs] for index, node in live.items()}
        # Each node is computed as late as it can be, so that it joins the loop that uses it.
        lateness, readers = dict.fromkeys(live, 0), collections.defaultdict(list)
        for index in reversed(live):
            for operand, source in zip(live[index].inputs, aligned[index], strict=True):
                for i in nodes.owners(operand) if source is None else (source,):
                    if i != index:
                        lateness[i] = max(lateness[i], lateness[index] + (source is None))
                        readers[i].append((index, source is not None))
        groups, keys, counts = collections.defaultdict(list), {}, collections.Counter[Any]()
        for index, node in live.items():
            kind = -lateness[index], node.length, index + 1 if node.name == "sum" else 0
            keys[index] = *kind, counts[kind] // (LONGEST_BODY if node.length > 1 else LONGEST_LINE)
            groups[keys[index]].append(index)
            counts[kind] += 1
        stored = {i for i, some in readers.items() if any(not fits or keys[j] != keys[i] for j, fits in some)}
        addresses = {index: self.reserve(live[index].length) for index in sorted(stored | {result})}
        self.results[name] = addresses[result]
        for index in stored:
            _, first, length, _ = live[index]
            self._addresses[first : first + length] = addresses[index] + np.arange(length)
        return [self._step({i: live[i] for i in groups[key]}, aligned, addresses) for key in sorted(groups)]

    def _aligned(self, node: Node, operand: Operand) -> int | None:
        """The node whose elements these are, one for one."""
        nodes = self.program.nodes
        if node.name == "sum" or (isinstance(operand, int) and node.length > 1):
            return None
        single = operand[0] if isinstance(operand, range) else operand
        first = single if isinstance(single, int) else as_ids(single).item(0)
        if first < nodes.first:
            return None
        source = nodes[index := nodes.owner(first)]
        is_backwards = isinstance(operand, range) and operand.step < 0
        if (source.first, source.length) != (first, node.length) or source.name == "sum" or is_backwards:
            return None
        return index if not isinstance(operand, bytes) or (np.diff(as_ids(operand)) == 1).all() else None

    def _step(self, group: dict[int, Node], aligned: dict[int, list[int | None]], addresses: dict[int, int]) -> Step:
        index, node = next(iter(group.items()))
        if node.name == "sum":
            factors = [self._leaf(operand, False) for operand in node.inputs]
            return sums(factors, as_ids(node.operands[2]), addresses[index])
        builder, leaves, values = Builder(), dict[Operand, int](), dict[int | None, Value]()

        def value(operand: Operand, source: int | None) -> Value:
            if source in values:
                return values[source]
            if operand in FIRST_NUMBERS:
                return FIRST_NUMBERS[operand]
            return builder.load(VALUES, leaves.setdefault(operand, len(leaves)))

        for index, node in group.items():
            x = list(map(value, node.inputs, aligned[index]))
            x += node.operands[len(x) :]
            values[index] = x[0] if node.name in ("copy", "constant") else builder(node.name, *x)
        stored = [index for index in group if index in addresses]
        body = _body(builder, [values[index] for index in stored], len(leaves))
        stores = [(VALUES, addresses[index]) for index in stored]
        result = addresses[-1] if -1 in group else -1
        return Step(node.length, [self._leaf(operand, True) for operand in leaves], body, stores, result)


def loads(body: Program) -> dict[tuple[str, int], int]:
    """The id of each leaf's value and change, by the memory and the leaf's number."""
    return {node.operands[0]: node.first for node in body.nodes if node.name == "load"}


def with_changes(step: Step) -> Step:
    """The step that also carries the derivatives along."""
    ids, values = loads(step.body), step.body.outputs
    moving = (k for k, leaf in enumerate(step.leaves) if leaf.traits & (FOLLOWS_TIME | FOLLOWS_STATE))
    derived = jvp(step.body, {ids[VALUES, k]: ids[CHANGES, k] for k in moving})
    changes = zip(step.stores, derived.outputs, strict=True)
    more = {(CHANGES, address): x for (_, address), x in changes if x != ZERO or address == step.result}
    return step._replace(body=replace(derived, outputs=(*values, *more.values())), stores=[*step.stores, *more])
