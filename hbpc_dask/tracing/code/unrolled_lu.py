"""The straight-line LU of a small problem's Newton matrix M − ρJ."""

from __future__ import annotations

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


def unrolled_lu(builder: Builder, J: list[list[Value]], M: Entries, mass: SmallMass | None) -> dict[str, Stores]:
    """Routines that factor and solve for Newton's update, on J's own pattern and without pivoting.

    With ρ = α/2 + ε and ε² = α²/4 − β, (M − ρJ)⁻¹ (g₁ + ρ g₂) is δY − α/2 δW + ε δW. That holds whether the two ρ are
    complex or real, so a predictor and a corrector can share a pack. There are none if the matrix needs pivoting.
    """
    n, rows = len(J), _pivot_rows(J, mass)
    if rows is None:
        return {}
    half, beta = 0.5 * builder.load("stage", 1), builder.load("stage", 2)
    square = half * half - beta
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


def _pivot_rows(J: list[list[Value]], mass: SmallMass | None) -> list[int] | None:
    """The row in which each unknown has its pivot; None unless the pattern shows that none of these can vanish.

    It does if the constraints can be solved one after another, each for the only algebraic unknown that it has left.
    """
    rows, null = list(range(len(J))), mass.null if mass else ()
    reads = {i: {z for j, z in null if J[i][j] != 0} for i in sorted({z for _, z in null})}
    while reads:
        row = next((i for i, unknowns in reads.items() if len(unknowns) == 1), None)
        if row is None:
            return None
        rows[(unknown := reads.pop(row).pop())] = row
        reads = {i: unknowns - {unknown} for i, unknowns in reads.items()}
    return rows if not mass or mass.has_safe_diagonal else None


def _eliminate(matrix: dict[tuple[int, int], Binomial], n: int, first: set[int]) -> list[int] | None:
    """Overwrite `matrix` with L, U and the pivots' inverses, choosing the order that fills in least.

    Some unknowns go `first`, since a constraint may reach its algebraic unknown only through them.
    """
    order: list[int] = []
    left, updates = list(range(n)), 0
    while left:
        rows_of = {k: [i for i in left if i != k and (i, k) in matrix] for k in left}
        columns_of = {k: [j for j in left if j != k and (k, j) in matrix] for k in left}
        k = min(left, key=lambda k: (k not in first, len(rows_of[k]) * len(columns_of[k])))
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
