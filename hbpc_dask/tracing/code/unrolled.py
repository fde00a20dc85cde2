"""The straight-line routines of a small problem: its terms, its Jacobians, and an unrolled LU of its Newton matrix.

Each routine has the arguments (source, stage, numbers, target). `stage` holds t, α and β. While a stage is solved,
its point's row I is the unknown W of `newton`.
"""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

from hbpc_dask.core import sizes
from hbpc_dask.method.point import F_DOT, I_DOT, ROWS, F, I, Y
from hbpc_dask.tracing.code.looped_lu import LoopedLU
from hbpc_dask.tracing.code.unrolled_lu import Entries, Stores, unrolled_lu
from hbpc_dask.tracing.operations import OPERATIONS
from hbpc_dask.tracing.program import FIRST_NUMBERS, PARTS, STATE, TIME, Node, Operand, Program, Untraceable, as_ids
from hbpc_dask.tracing.switches import watched
from hbpc_dask.tracing.transforms.builder import Builder, Expression, Value
from hbpc_dask.tracing.transforms.jvp import jvp

MAX_ROUTINE = 30_000

_REFUSED: weakref.WeakKeyDictionary[Program, str] = weakref.WeakKeyDictionary()
"""It can take a second to find that out."""


class Routine(NamedTuple):
    nodes: list[Node]
    stores: dict[tuple[str, int], int]
    """The id of each value, by the array and index where it is stored."""
    loops: Callable[[Any], None] | None = None
    """Given the writer, it adds what follows the stores."""


class _Unrolled:
    """An expression for every value of a program."""

    def __init__(self, program: Program, builder: Builder, t: Value, y: list[Value]) -> None:
        self._builder, self._aliases = builder, dict(program.aliases)
        self._values: dict[int, Value] = {**FIRST_NUMBERS, TIME: t, **dict(enumerate(y, STATE))}
        for name, first, count, operands in program.live:
            if name == "sum":
                starts = as_ids(operands[2]).tolist()
                a, b = (as_ids(operand, starts[-1]).tolist() for operand in operands[:2])
                for i in range(count):
                    terms = (self._value(a[k]) * self._value(b[k]) for k in range(starts[i], starts[i + 1]))
                    self._values[first + i] = sum(terms)
            elif name == "constant":
                self._values |= dict.fromkeys(range(first, first + count), operands[0])
            else:
                columns = ([x] * count if isinstance(x, float) else self.values(x, count) for x in operands)
                self._values |= {first + i: builder(name, *x) for i, x in enumerate(zip(*columns, strict=True))}

    def values(self, operand: Operand, count: int) -> list[Value]:
        return [self._value(i) for i in as_ids(operand, count).tolist()]

    def _value(self, i: int) -> Value:
        if i in self._values:
            return self._values[i]
        return self._value(-self._aliases[-i]) if -i in self._aliases else self._builder.load("numbers", -i)


def _sides(program: Program, unrolled: _Unrolled, builder: Builder) -> dict[str, Stores]:
    """A routine for one number that changes whenever a switch on the state does."""
    total, weights = 0, (1 + k**1.1 % 1 for k in itertools.count(2))
    for name, _, count, operands in (nodes := watched(program)):
        side = OPERATIONS[name].side
        assert side is not None
        for x in zip(*(unrolled.values(operand, count) for operand in operands), strict=True):
            total = total + next(weights) * side(builder, *x)
    return {"sides": {("target", 0): total}} if nodes else {}


def _mass(builder: Builder, M: Entries, n: int) -> dict[str, Stores]:
    """Routines for the product of M with one row, and for M's entries by rows."""
    product: Stores = {("target", i): 0 for i in range(n)}
    for (i, j), entry in M.items():
        product["target", i] += entry * builder.load("source", j)
    return {"times_mass": product, "mass": {("target", i * n + j): entry for (i, j), entry in M.items()}}


def routines(program: Program) -> dict[str, Routine]:
    """Raises `Untraceable` if they would be too long."""
    if program not in _REFUSED:
        try:
            return _routines(program)
        except Untraceable as refusal:
            _REFUSED[program] = str(refusal)
    raise Untraceable(_REFUSED[program])


def _routines(program: Program) -> dict[str, Routine]:
    builder, n = Builder(), program.size
    t = builder.load("stage", 0)
    y = [builder.load("source", (ROWS + Y) * n + i) for i in range(n)]
    unrolled = _Unrolled(program, builder, t, list(y))
    implicit, explicit, implicit_dot, explicit_dot = (
        None if x is None else unrolled.values(x, n) for x in program.outputs[: len(PARTS)]
    )
    hidden = [value for x in program.outputs[len(PARTS) :] for value in unrolled.values(x, n)]
    mass = program.mass
    M = {(i, j): unrolled.values(x, 1)[0] for i, j, x in mass.entries} if mass else {(i, i): 1 for i in range(n)}
    implicit, explicit = implicit or [0] * n, explicit or [0] * n

    def derivatives(part: list[Value], *directions: dict[Value, Value]) -> list[Value]:
        if Expression not in map(type, part):
            return [0] * len(part) * len(directions)
        seeds = ({x.operand: builder.operand(rate) for x, rate in each.items()} for each in directions)
        return builder.follow(jvp(builder.program(map(builder.operand, part)), *seeds))

    def along(velocity: list[Value], part: list[Value]) -> list[Value]:
        return derivatives(part, {t: 1, **dict(zip(y, velocity, strict=True))})

    def row(which: int) -> list[Value]:
        return [builder.load("source", (ROWS + which) * n + i) for i in range(n)]

    def stored(rows: dict[int, list[Value]]) -> Stores:
        return {("source", (ROWS + which) * n + i): x for which in rows for i, x in enumerate(rows[which])}

    def dot(part: list[Value], supplied: list[Value] | None, stiff: list[Value]) -> list[Value]:
        """The part's derivative along `stiff` + E. The user's is along I + E."""
        if supplied is None:
            return along(_sum(stiff, explicit), part)
        shift = [0 if a is b else a - b for a, b in zip(stiff, implicit, strict=True)]
        return _sum(supplied, derivatives(part, dict(zip(y, shift, strict=True))))

    w = [0 if value == 0 and not mass else held for value, held in zip(implicit, row(I), strict=True)]
    plain_dot = dot(implicit, implicit_dot, implicit)
    total_dot = _sum(plain_dot, dot(explicit, explicit_dot, implicit))
    stage_dot, stage_explicit_dot = dot(implicit, implicit_dot, w), dot(explicit, explicit_dot, w)
    curved = stage_dot if implicit_dot is None else along(_sum(w, explicit), implicit)
    if looped := LoopedLU(builder, implicit, y) if n > sizes.MOST_UNROLLED else None:
        of_matrix = {"slopes": looped.slopes}
    else:
        by_columns = derivatives(implicit + curved, *({x: 1} for x in y))
        J, C = ([by_columns[first + i :: 2 * n] for i in range(n)] for first in (0, n))
        of_matrix = {"jacobians": {("target", i): x for i, x in enumerate(x for line in J + C for x in line) if x != 0}}
        of_matrix |= unrolled_lu(builder, J, M, mass)

    result: dict[str, Stores] = {
        "terms": stored({I: implicit, I_DOT: plain_dot, F: _sum(implicit, explicit), F_DOT: total_dot}),
        "implicit": {("target", i): x for i, x in enumerate(implicit + stage_dot)},
        "explicit": stored({F: _sum(w, explicit), F_DOT: _sum(row(I_DOT), stage_explicit_dot)}),
        **of_matrix,
        **(_mass(builder, M, n) if mass else {}),
        **({"hidden": {("target", i): x for i, x in enumerate(hidden)}} if hidden else {}),
        **_sides(program, unrolled, builder),
    }
    loops = {name: Routine([], {}, write) for name, write in looped.routines.items()} if looped else {}
    return _finished(builder, result) | loops


def trigger_routines(program: Program) -> dict[str, Routine]:
    """The outputs are each trigger's `when`, and then each one's `to`. These routines' source is a state alone."""
    builder, n, count = Builder(), program.size, len(program.outputs) // 2
    unrolled = _Unrolled(program, builder, builder.load("stage", 0), [builder.load("source", i) for i in range(n)])
    whens, tos = enumerate(program.outputs[:count]), enumerate(program.outputs[count:])
    values: Stores = {("target", i): unrolled.values(x, 1)[0] for i, x in whens if x is not None}
    result = {"values": values} if values else {}
    for i, output in ((i, x) for i, x in tos if x is not None):
        result[f"to{i}"] = {("target", k): x for k, x in enumerate(unrolled.values(output, n))}
    return _finished(builder, result)


def _finished(builder: Builder, result: dict[str, Stores]) -> dict[str, Routine]:
    ids = {name: {place: builder.operand(x) for place, x in stores.items()} for name, stores in result.items()}
    nodes = builder.program(()).nodes
    found = {name: Routine([*nodes.needed(stores.values()).values()], stores) for name, stores in ids.items()}
    if any(len(routine.nodes) > MAX_ROUTINE for routine in found.values()):
        raise Untraceable(f"its derivatives take more than {MAX_ROUTINE} operations")
    return found


def _sum(first: list[Value], second: list[Value]) -> list[Value]:
    return [a + b for a, b in zip(first, second, strict=True)]
