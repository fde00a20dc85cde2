"""The straight-line LU of a small problem's Newton matrix M − ρJ."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

from hbpc_dask.tracing.program import Operand, SmallMass
from hbpc_dask.tracing.transforms.builder import Builder, Expression, Value

Stores = dict[tuple[str, int], Value]
"""What is stored where: an array and an index for each value."""
Entries = dict[tuple[int, int], Value]

MAX_UNROLLED_UPDATES = 1200
"""LLVM's time grows faster than a routine's length, so a fuller matrix is left to the LU with loops."""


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


def shift(alpha: Value, beta: Value) -> tuple[Value, Value]:
    """α/2 and ε²."""
    half = 0.5 * alpha
    return half, half * half - beta


def unrolled_lu(builder: Builder, J: list[list[Value]], M: Entries, mass: SmallMass | None) -> dict[str, Stores]:
    """Routines that factor and solve for Newton's update, on J's own pattern. Only constraints are pivoted.

    With ρ = α/2 + ε and ε² = α²/4 − β, (M − ρJ)⁻¹ (g₁ + ρ g₂) is δY − α/2 δW + ε δW. That holds whether the two ρ are
    complex or real, so a predictor and a corrector can share a pack. There are none if the matrix is too full for that.
    """
    n, J = len(J), list(J)
    if (found := _pivot_rows(builder, J, mass) if mass else (list(range(n)), [])) is None:
        return {}
    rows, combinations = found
    half, square = shift(builder.load("stage", 1), builder.load("stage", 2))
    matrix = {
        (place, j): Binomial(M.get((i, j), 0) - half * J[i][j], -J[i][j], square)
        for place, i in enumerate(rows)
        for j in range(n)
        if (i, j) in M or J[i][j] != 0
    }
    order = _eliminate(matrix, n, {moved for moved, _ in mass.null if (moved, moved) in M} if mass else set())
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
    for first, second, swaps, factor in combinations:
        stored = Combination(first, second, keep(swaps), keep(factor))
        for part in (0, n):
            g[part + first], g[part + second] = stored.applied(builder, g[part + first], g[part + second])
    x = [Binomial(g[i] + half * g[n + i], g[n + i]) for i in rows]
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


class Combination(NamedTuple):
    """Two constraints are exchanged where `swaps` holds. Then `factor` times the first is taken off the second."""

    first: int
    second: int
    swaps: Value
    factor: Value

    def applied(self, builder: Builder, a: Value, b: Value) -> tuple[Value, Value]:
        a, b = builder("where", self.swaps, b, a), builder("where", self.swaps, a, b)
        return a, b - self.factor * a


def _pivot_rows(builder: Builder, J: list[list[Value]], mass: SmallMass) -> tuple[list[int], list[Combination]] | None:
    """The row in which each unknown has its pivot, once the constraints in J have been made triangular by pivoting.

    Then no pivot can vanish while the index is 1. None if the mass matrix stands in the way of that.
    """
    rows, combinations = list(range(len(J))), list[Combination]()
    waiting = sorted({z for _, z in mass.null})
    unknowns = set(waiting)
    while waiting:
        reads = {i: {z for j, z in mass.null if z in unknowns and J[i][j] != 0} for i in waiting}
        if not all(reads.values()):
            return None
        row = min(waiting, key=lambda i: len(reads[i]))
        unknown = min(reads[row])
        if len(reads[row]) > 1:
            if any(j != z for j, z in mass.null):
                return None
            readers = {z: [i for i in waiting if z in reads[i]] for z in sorted(set().union(*reads.values()))}
            unknown = min(readers, key=lambda z: len(readers[z]))
            row, *others = sorted(readers[unknown], key=lambda i: len(reads[i]))
            combinations += [_combine(builder, J, row, other, unknown) for other in others]
        rows[unknown] = row
        waiting.remove(row)
        unknowns.remove(unknown)
    return (rows, combinations) if mass.has_safe_diagonal else None


def _combine(builder: Builder, J: list[list[Value]], first: int, second: int, column: int) -> Combination:
    """Clear the second row's entry in that column, with the larger of the two as the pivot."""
    a, b = J[first][column], J[second][column]
    swaps = builder("less", builder("absolute", a), builder("absolute", b))
    pivot, other = builder("where", swaps, b, a), builder("where", swaps, a, b)
    combination = Combination(first, second, swaps, builder("guarded", other, 1 / pivot))
    pairs = [combination.applied(builder, *pair) for pair in zip(J[first], J[second], strict=True)]
    J[first], J[second] = map(list, zip(*pairs, strict=True))
    J[second][column] = 0
    return combination


def _eliminate(matrix: dict[tuple[int, int], Binomial], n: int, first: set[int]) -> list[int] | None:
    """Overwrite `matrix` with L, U and the pivots' inverses. Returns the order of the pivots."""
    if (steps := elimination(matrix, n, first, MAX_UNROLLED_UPDATES)) is None:
        return None
    for k, rows, columns in steps:
        pivot = matrix[k, k] = matrix[k, k].inverse()
        for i in rows:
            matrix[i, k] = matrix[i, k] * pivot
            for j in columns:
                matrix[i, j] = matrix.get((i, j), Binomial(0, 0, pivot.square)) - matrix[i, k] * matrix[k, j]
    return [k for k, _, _ in steps]


def elimination(
    pattern: Iterable[tuple[int, int]], n: int, first: set[int], most_updates: int
) -> list[tuple[int, list[int], list[int]]] | None:
    """Each pivot with the rows and columns that it reaches, in the order that fills in least; None if that is too much.

    Some unknowns go `first`, since a constraint may reach its algebraic unknown only through them.
    """
    rows_of, columns_of = ({k: set[int]() for k in range(n)} for _ in range(2))
    for i, j in pattern:
        rows_of[j] |= {i} - {j}
        columns_of[i] |= {j} - {i}
    steps, updates = [], 0
    while rows_of:
        k = min(rows_of, key=lambda k: (k not in first, len(rows_of[k]) * len(columns_of[k])))
        rows, columns = rows_of.pop(k), columns_of.pop(k)
        updates += len(rows) * len(columns)
        if updates > most_updates:
            return None
        for i in rows:
            columns_of[i] = (columns_of[i] | columns) - {i, k}
        for j in columns:
            rows_of[j] = (rows_of[j] | rows) - {j, k}
        steps.append((k, sorted(rows), sorted(columns)))
    return steps
