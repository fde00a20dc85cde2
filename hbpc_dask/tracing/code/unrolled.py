"""The straight-line routines of a small problem: its terms, its Jacobians, and an unrolled LU of its Newton matrix.

Each routine has the arguments (source, stage, numbers, target). `stage` holds t, α and β. While a stage is solved,
its point's row I is the unknown W of `newton`.
"""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

from hbpc_dask.method.point import F_DOT, I_DOT, ROWS, F, I, Y
from hbpc_dask.tracing.operations import OPERATIONS
from hbpc_dask.tracing.program import FIRST_NUMBERS, STATE, TIME, Node, Operand, Program, Untraceable, as_ids
from hbpc_dask.tracing.switches import watched
from hbpc_dask.tracing.transforms.builder import Builder, Expression, Value
from hbpc_dask.tracing.transforms.jvp import jvp

Stores = dict[tuple[str, int], Value]
"""What is stored where: an array and an index for each value."""

MAX_ROUTINE = 30_000
MAX_UNROLLED_UPDATES = 1200
"""LLVM's time grows faster than a routine's length, so a fuller matrix is left to the LU with loops."""


class Routine(NamedTuple):
    nodes: list[Node]
    stores: dict[tuple[str, int], int]
    """The id of each value, by the array and index where it is stored."""


class Binomial(NamedTuple):
    """a + bε, where ε² = `square`."""

    a: Value
    b: Value = 0
    square: Value = -1

    def __sub__(self, other: Binomial) -> Binomial:
        return Binomial(self.a - other.a, self.b - other.b, self.square)

    def __mul__(self, other: Any) -> Binomial:
        a = self.a * other.a + (self.square * self.b) * other.b
        return Binomial(a, self.a * other.b + self.b * other.a, self.square)

    def inverse(self) -> Binomial:
        if self.b == 0:
            return Binomial(1 / self.a, 0, self.square)
        scale = 1 / (self.a * self.a - (self.square * self.b) * self.b)
        return Binomial(self.a * scale, -self.b * scale, self.square)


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


def routines(program: Program) -> dict[str, Routine]:
    builder, n = Builder(), program.size
    t = builder.load("stage", 0)
    y = [builder.load("source", (ROWS + Y) * n + i) for i in range(n)]
    unrolled = _Unrolled(program, builder, t, list(y))
    implicit, explicit, implicit_dot, explicit_dot = (
        None if x is None else unrolled.values(x, n) for x in program.outputs
    )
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

    w = [0 if value == 0 else held for value, held in zip(implicit, row(I), strict=True)]
    plain_dot = dot(implicit, implicit_dot, implicit)
    total_dot = _sum(plain_dot, dot(explicit, explicit_dot, implicit))
    stage_dot, stage_explicit_dot = dot(implicit, implicit_dot, w), dot(explicit, explicit_dot, w)
    curved = stage_dot if implicit_dot is None else along(_sum(w, explicit), implicit)
    by_columns = derivatives(implicit + curved, *({x: 1} for x in y))
    J, C = ([by_columns[first + i :: 2 * n] for i in range(n)] for first in (0, n))

    result: dict[str, Stores] = {
        "terms": stored({I: implicit, I_DOT: plain_dot, F: _sum(implicit, explicit), F_DOT: total_dot}),
        "implicit": {("target", i): x for i, x in enumerate(implicit + stage_dot)},
        "explicit": stored({F: _sum(w, explicit), F_DOT: _sum(row(I_DOT), stage_explicit_dot)}),
        "jacobians": {("target", i): x for i, x in enumerate(x for line in J + C for x in line) if x != 0},
        **_unrolled_lu(builder, J),
        **_sides(program, unrolled, builder),
    }
    ids = {name: {place: builder.operand(x) for place, x in stores.items()} for name, stores in result.items()}
    nodes = builder.program(()).nodes
    found = {name: Routine([*nodes.needed(stores.values()).values()], stores) for name, stores in ids.items()}
    if max(len(routine.nodes) for routine in found.values()) > MAX_ROUTINE:
        raise Untraceable(f"its derivatives take more than {MAX_ROUTINE} operations")
    return found


def _sum(first: list[Value], second: list[Value]) -> list[Value]:
    return [a + b for a, b in zip(first, second, strict=True)]


def _unrolled_lu(builder: Builder, J: list[list[Value]]) -> dict[str, Stores]:
    """Routines that factor and solve for Newton's update, on J's own pattern and without pivoting.

    With ρ = α/2 + ε and ε² = α²/4 − β, (1 − ρJ)⁻¹ (g₁ + ρ g₂) is δY − α/2 δW + ε δW. That holds whether the two ρ are
    complex or real, so a predictor and a corrector can share a pack.
    """
    n = len(J)
    half, beta = 0.5 * builder.load("stage", 1), builder.load("stage", 2)
    square = half * half - beta
    matrix = {
        (i, j): Binomial(int(i == j) - half * J[i][j], -J[i][j], square)
        for i in range(n)
        for j in range(n)
        if i == j or J[i][j] != 0
    }
    order = _eliminate(matrix, n)
    if order is None:
        return {}
    kept: dict[Operand, Expression] = {}

    def keep(value: Value) -> Value:
        if not isinstance(value, Expression):
            return value
        return kept.setdefault(value.operand, builder.load("target", len(kept)))

    def times(entry: Binomial, x: Binomial) -> Binomial:
        a, b = keep(entry.a), keep(entry.b)
        return Binomial(a * x.a + (keep(square * entry.b) * x.b if x.b != 0 else 0), a * x.b + b * x.a)

    def less(x: Binomial, entry: Binomial, other: Binomial) -> Binomial:
        """x − entry · other, as a chain that fuses into multiply-adds."""
        a, b = keep(entry.a), keep(entry.b)
        twist = keep(square * entry.b) if other.b != 0 else 0
        return Binomial(x.a - a * other.a - twist * other.b, x.b - b * other.a - a * other.b)

    g = [builder.load("source", i) for i in range(2 * n)]
    x = [Binomial(g[i] + half * g[n + i], g[n + i]) for i in range(n)]
    for place, i in enumerate(order):
        for j in order[:place]:
            x[i] = less(x[i], matrix[i, j], x[j]) if (i, j) in matrix else x[i]
    for place, i in reversed(list(enumerate(order))):
        x[i] = times(matrix[i, i], x[i])
        for j in order[:place:-1]:
            x[i] = less(x[i], matrix[i, i] * matrix[i, j], x[j]) if (i, j) in matrix else x[i]
    solve: Stores = {("source", i): x[i].a + half * x[i].b for i in range(n)}
    solve |= {("source", n + i): x[i].b for i in range(n)}
    return {"solve": solve, "factor": {("target", slot): builder.value(x) for slot, x in enumerate(kept)}}


def _eliminate(matrix: dict[tuple[int, int], Binomial], n: int) -> list[int] | None:
    """Overwrite `matrix` with L, U and the pivots' inverses, choosing the order that fills in least."""
    order: list[int] = []
    left, updates = list(range(n)), 0
    while left:
        rows_of = {k: [i for i in left if i != k and (i, k) in matrix] for k in left}
        columns_of = {k: [j for j in left if j != k and (k, j) in matrix] for k in left}
        k = min(left, key=lambda k: len(rows_of[k]) * len(columns_of[k]))
        rows, columns = rows_of[k], columns_of[k]
        updates += len(rows) * len(columns)
        if updates > MAX_UNROLLED_UPDATES:
            return None
        pivot = matrix[k, k] = matrix[k, k].inverse()
        for i in rows:
            matrix[i, k] = matrix[i, k] * pivot
            for j in columns:
                matrix[i, j] = matrix.get((i, j), Binomial(0, 0, pivot.square)) - matrix[i, k] * matrix[k, j]
        left.remove(k)
        order.append(k)
    return order
