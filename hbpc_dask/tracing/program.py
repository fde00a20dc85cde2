"""What tracing gives: a program, and the numbers that it is run with.

Every real value has an *id*. 1 is t, and the state's real components follow. Each operation gives the next ids to its
results. Id −k is number k, and the first three numbers are 0, 1 and −1. So a change of numbers leaves the program as
it is, and compiles nothing.

An operation is ``(name, count, *operands)``. An operand is one id for all `count` elements, a range of ids, or the
bytes of an array of them. Beside those of `OPERATIONS` there are these:

    ("power", count, base, exponent)     The exponent is a float, whole or half.
    ("sum", count, a, b, starts)         Element i is the sum of a[k] b[k] over starts[i] <= k < starts[i + 1].
                                         It may use the elements before it.
    ("constant", count, value)           The value is a float that a pass has brought in, such as the ln 2 of a rule.
    ("load", 1, (array, index))          What generated code reads. Only the code generators' own programs have it.
"""

from __future__ import annotations

import bisect
import dataclasses
import functools
import types
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.tracing.operations import OPERATIONS

ZERO, TIME, STATE, ONE, MINUS_ONE = 0, 1, 2, -1, -2
FIRST_NUMBERS = {ZERO: 0, ONE: 1, MINUS_ONE: -1}
ID = np.dtype(np.int32)
PARTS = ("implicit", "explicit", "implicit_dot", "explicit_dot")
RESET = "reset"
"""Like a part, a function whose name starts so gives a number for each unknown. Any other gives one."""
HIDDEN = ("hidden", "deeper")
"""The further outputs of a program whose constraints have been differentiated. Each has a number for every equation:
what the constraint in that place was before it was last differentiated, and what it was before that. The rest are 0."""

Operand = Any

ON_TIME, ON_STATE, FOLLOWS_TIME, FOLLOWS_STATE, NONLINEAR, CURVED_IN_TIME, WILD_IN_TIME = (1 << i for i in range(7))
"""What a value depends on at all, and what it changes with between jumps; whether its Jacobian varies; and whether it
is more than linear in t between jumps, and more than a polynomial."""


class Untraceable(Exception):
    """The message says why the compiled backend cannot serve a problem."""


class Node(NamedTuple):
    """An operation with its first id."""

    name: str
    first: int
    length: int
    operands: tuple[Operand, ...]

    @property
    def inputs(self) -> tuple[Operand, ...]:
        """The operands that are ids."""
        return self.operands[:-1] if self.name in {"power", "sum", "constant", "load"} else self.operands


_node = functools.partial(tuple.__new__, Node)  # It takes half the time of Node's own constructor.


def as_ids(operand: Operand, count: int = 1) -> Array:
    if isinstance(operand, bytes):
        return np.frombuffer(operand, ID)
    if isinstance(operand, range):
        return np.arange(operand.start, operand.stop, operand.step, dtype=ID)
    return np.full(count, operand, ID)


def as_operand(ids: Array) -> Operand:
    """The shortest form of a flat array of ids."""
    count = ids.size
    if not count:
        return b""
    first, last = int(ids.item(0)), int(ids.item(-1))
    if count == 1:
        return first
    if count > 64 and abs(last - first) in (0, count - 1):
        step = (last - first) // (count - 1)
        if (ids[1:] - ids[:-1] == step).all():
            return range(first, last + step, step) if step else first
    return ids.astype(ID).tobytes()


def span(first: int, count: int) -> Operand:
    return first if count == 1 else range(first, first + count)


class Nodes(list[Node]):
    """Operations in order, and which of them gave an id."""

    def __init__(self, operations: Iterable[tuple[Any, ...]], first: int) -> None:
        self.first = self.end = first
        self._firsts: list[int] = []
        self.add(operations)

    def add(self, operations: Iterable[tuple[Any, ...]]) -> None:
        first = self.end
        for operation in operations:
            self.append(_node((operation[0], first, operation[1], operation[2:])))
            self._firsts.append(first)
            first += operation[1]
        self.end = first
        vars(self).pop("firsts", None)

    @functools.cached_property
    def firsts(self) -> Array:
        return np.array(self._firsts, dtype=ID)

    def owner(self, value: int) -> int:
        """The node's index; −1 for a number, t or the state."""
        return bisect.bisect(self._firsts, value) - 1

    def owners(self, operand: Operand) -> Iterable[int]:
        """The nodes that give any of these ids."""
        if isinstance(operand, int):
            return (bisect.bisect(self._firsts, operand) - 1,) if operand >= self.first else ()
        if not len(operand):
            return ()
        ids = np.array([operand[0], operand[-1]]) if isinstance(operand, range) else as_ids(operand)
        low, high = self.owner(int(ids.min())), self.owner(int(ids.max()))
        if low == high or isinstance(operand, range):
            return range(max(low, 0), high + 1)
        found = np.flatnonzero(np.bincount(self.firsts.searchsorted(ids, "right") - (low + 1))) + low
        return found[found >= 0].tolist()

    def needed(self, operands: Iterable[Operand]) -> dict[int, Node]:
        """The nodes that these are computed from, in order and by their indices."""
        found: set[int] = set()
        waiting = list(operands)
        while waiting:
            for index in self.owners(waiting.pop()):
                if index not in found:
                    found.add(index)
                    waiting += self[index].inputs
        return {index: self[index] for index in sorted(found)}


class SmallMass(NamedTuple):
    entries: tuple[tuple[int, int, int], ...]
    """Each has a row, a column and an id."""
    null: tuple[tuple[int, int], ...]
    """Each pair is an unknown, and an algebraic one that moves it."""
    has_safe_diagonal: bool
    """Whether its rows can be eliminated in their places."""


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """All that compiled code depends on. Equal ones are one object, so that caches need not compare them."""

    size: int
    """The real unknowns."""
    operations: tuple[tuple[Any, ...], ...]
    outputs: tuple[Operand | None, ...]
    """For each function that was traced."""
    aliases: tuple[tuple[int, int], ...]
    """Pairs of numbers that are the same, because a branch had the code that made them run again."""
    is_unrolled: bool
    """Whether it becomes straight-line code, not loops."""
    mass: SmallMass | None = None
    """The mass matrix, which is a part of straight-line code."""

    def __reduce__(self) -> tuple[Any, ...]:
        return interned, (self.size, self.operations, self.outputs, self.aliases, self.is_unrolled, self.mass)

    @property
    def named_outputs(self) -> dict[str, Operand]:
        return {name: x for name, x in zip(PARTS + HIDDEN, self.outputs, strict=False) if x is not None}

    def in_loops(self) -> Program:
        return interned(self.size, self.operations, self.outputs, self.aliases, False)

    @functools.cached_property
    def nodes(self) -> Nodes:
        return Nodes(self.operations, STATE + self.size)

    @functools.cached_property
    def live(self) -> list[Node]:
        """The nodes that the outputs are computed from, in order."""
        return list(self.nodes.needed(x for x in self.outputs if x is not None).values())

    @functools.cached_property
    def traits(self) -> list[int]:
        """Of each node. They hold for some of its elements."""
        traits: list[int] = []
        for node in self.nodes:
            traits.append(0)  # A sum may use itself.
            traits[-1] = node_traits(node, [self._traits_of(operand, traits) for operand in node.inputs])
        return traits

    def traits_of(self, operand: Operand) -> int:
        return self._traits_of(operand, self.traits)

    def _traits_of(self, operand: Operand, known: list[int]) -> int:
        first, traits = self.nodes.first, 0
        if isinstance(operand, bytes):
            ids = as_ids(operand)
            has_time, has_state = bool((ids == TIME).any()), bool(((ids >= STATE) & (ids < first)).any())
        else:
            low, high = (operand, operand) if isinstance(operand, int) else sorted((operand[0], operand[-1]))
            has_time, has_state = low <= TIME <= high, low < first and high >= STATE
        for index in self.nodes.owners(operand):
            traits |= known[index]
        return traits | (ON_TIME | FOLLOWS_TIME) * has_time | (ON_STATE | FOLLOWS_STATE) * has_state

    @functools.cached_property
    def right_side_traits(self) -> int:
        return functools.reduce(int.__or__, [self.traits_of(x) for x in self.outputs[:2] if x is not None], 0)

    @functools.cached_property
    def is_linear(self) -> bool:
        """Whether the implicit part has a constant Jacobian."""
        return self.outputs[0] is not None and not self.traits_of(self.outputs[0]) & NONLINEAR

    @functools.cached_property
    def switches(self) -> tuple[list[int], list[int]]:
        """The nodes at which the right side may jump or have a kink: those of t alone, and those of the state."""
        kinds: tuple[list[int], list[int]] = [], []
        if any(name in OPERATIONS and OPERATIONS[name].side for name, *_ in self.operations):
            for index, node in self.nodes.needed(x for x in self.outputs[:2] if x is not None).items():
                if node.name in OPERATIONS and OPERATIONS[node.name].side:
                    traits = functools.reduce(int.__or__, map(self.traits_of, node.inputs))
                    if traits & (FOLLOWS_TIME | FOLLOWS_STATE):
                        kinds[bool(traits & ON_STATE)].append(index)
        return kinds


def node_traits(node: Node, inputs: list[int]) -> int:
    """From those of its inputs."""
    every, name = functools.reduce(int.__or__, inputs, 0), node.name
    if name in OPERATIONS and OPERATIONS[name].derivative is None:
        return every & (ON_TIME | ON_STATE)
    if name in ("add", "subtract", "negative"):
        return every
    varying = [bool(x & (ON_TIME | ON_STATE)) for x in inputs]
    timed = [bool(x & FOLLOWS_TIME) for x in inputs]
    if name in ("multiply", "guarded", "sum"):
        is_linear, is_straight, is_polynomial = not all(varying), not all(timed), True
    elif name in ("divide", "fmod", "remainder"):
        is_linear, is_straight, is_polynomial = name == "divide" and not varying[1], not timed[1], not timed[1]
    elif name in ("where", "maximum", "minimum", "absolute"):
        is_linear, is_straight, is_polynomial = name == "where" and not varying[0], True, True
    else:
        is_linear, is_straight, is_polynomial = False, False, name == "power" and node.operands[1] in range(9)
    return (
        every
        | NONLINEAR * (not is_linear and bool(every & FOLLOWS_STATE))
        | CURVED_IN_TIME * (not is_straight and any(timed))
        | WILD_IN_TIME * (not is_polynomial and any(timed))
    )


_unrolled = functools.lru_cache(maxsize=256)(Program)
_looped = functools.lru_cache(maxsize=4)(Program)


def interned(
    size: int, operations: Any, outputs: Any, aliases: Any, is_unrolled: bool, mass: SmallMass | None = None
) -> Program:
    """Few large programs are kept, since they hold arrays of ids."""
    return (_unrolled if is_unrolled else _looped)(size, operations, outputs, aliases, is_unrolled, mass)


class Reduction(NamedTuple):
    """How a trace was made from one of a higher index."""

    written: Program
    """That of the user's functions. It runs on the same numbers."""
    rounds: int
    """Constraints were differentiated so many times."""
    is_general: bool
    """Whether it follows from the program alone, and so holds for any numbers."""


class Trace(NamedTuple):
    program: Program
    numbers: Array
    tables: Array
    """What "search" and "take" look into. The first entry is the index of the last."""
    places: dict[int, tuple[str, int]]
    """The user's file and line for each switch, by its first id."""
    codes: frozenset[types.CodeType] = frozenset()
    """The user's functions that ran. They stay in this process."""
    may_raise: bool = False
    """Whether the program gives NaN at some t or y where the function raises an exception, or has a value."""
    forms: frozenset[Any] = frozenset()
    """The types of the arguments, arrays and tables. They stay in this process."""
    is_tabulated: bool = False
    """Whether tables stand for foreign code that depends on t alone. They hold within the span, and to 11 digits."""
    messages: tuple[tuple[str, int, int], ...] = ()
    """The file, first line and last line of each statement that prints or logs, and that the program leaves out."""
    reduction: Reduction | None = None

    @property
    def written(self) -> Trace:
        """That of the user's functions, with no constraint differentiated."""
        return self._replace(program=self.reduction.written, reduction=None) if self.reduction else self

    def __reduce__(self) -> tuple[Any, ...]:
        return Trace, tuple(self._replace(codes=frozenset(), forms=frozenset()))
