"""The LU of unrolled_lu.py as loops over tables, for an ensemble's members that are too large for straight-line code.

Only the Jacobian's entries are straight-line code. The tables hold the factors' pattern by rows, in the pivots' order.
The matrix is 1 − ρJ in the rows of the state, and 1 − J in those of the auxiliary unknowns of auxiliary.py.

The routines have the arguments of unrolled.py. The factors' memory starts with room for vectors, and then has the
Jacobian's distinct entries.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable

from hbpc_dask.method.stages.growth import LEAST_GROWTH
from hbpc_dask.tracing.code.packs import Loops, Pack, Writer
from hbpc_dask.tracing.code.unrolled_lu import Binomial, Stores, elimination, shift
from hbpc_dask.tracing.program import ZERO, Untraceable
from hbpc_dask.tracing.transforms.auxiliary import sparse_jacobian
from hbpc_dask.tracing.transforms.builder import Builder, Value

MOST_UPDATES = 16_000
"""Slots factorise anew in every step. At 11,000 updates, eight of them were twice as quick as a `solve` for each."""
MOST_PIVOT = 2.0
"""A pivot may be so many times what pairs of unknowns explain. Beyond, a longer loop has a gain of over 1."""
VECTORS = 3
"""The factors' memory has room for so many."""


class _Code(Loops):
    """One routine's loops over the factors."""

    def __init__(self, writer: Writer, tables: dict[str, list[int]], n_slopes: int) -> None:
        super().__init__(writer, tables)
        self.slopes = self.after("target", VECTORS * len(tables["order"]))
        self.factors = self.after(self.slopes, n_slopes)
        self.half, self.square = shift(self.load("stage", 1), self.load("stage", 2))

    def find_slopes(self, array: str) -> None:
        self.w.lines.append(f"call void @slopes(ptr %source, ptr %stage, ptr %numbers, ptr %{array})")

    def row(self, i: str) -> tuple[str, str, str]:
        """Its first entry, its pivot, and the next row's first entry."""
        return self.look_up("starts", i), self.look_up("pivots", i), self.look_up("starts", self.add(i, 1))

    def pivot_above(self, entry: str) -> str:
        return self.look_up("pivots", self.look_up("columns", entry))

    def pair(self, array: str, k: int | str) -> Binomial:
        place = self.after(array, self.add(k, k))
        return Binomial(self.load(place, 0), self.load(place, 1), self.square)

    def store_pair(self, array: str, k: int | str, value: Binomial) -> None:
        place = self.after(array, self.add(k, k))
        self.store(place, 0, value.a)
        self.store(place, 1, value.b)

    def updates(self, entry: str, update: Callable[[str, str], None]) -> None:
        """For an entry of L, call `update` with each entry of U that it multiplies, and the entry that this changes."""
        (_, pivot, end), apart = self.row(self.look_up("columns", entry)), self.look_up("updates_at", entry)
        self.each(self.add(pivot, 1), end, lambda k: update(k, self.look_up("updated", self.add(k, apart))))


class LoopedLU:
    def __init__(self, builder: Builder, implicit: list[Value], y: list[Value]) -> None:
        """The mass matrix is 1. Raises `Untraceable` if the factors are too full."""
        J = [{j: builder.operand(x) for j, x in row.items()} for row in sparse_jacobian(builder, implicit, y)]
        self._n, self._size = n, size = len(y), len(J)
        steps = elimination([(i, j) for i, row in enumerate(J) for j in row], size, set(), MOST_UPDATES) or []
        order = [k for k, _, _ in steps]
        place = {k: i for i, k in enumerate(order)}
        filled = {(place[i], place[k]) for k, rows, _ in steps for i in rows}
        filled |= {(place[k], place[j]) for k, _, columns in steps for j in (k, *columns)}
        entries = {entry: number for number, entry in enumerate(sorted(filled))}
        slopes = [J[order[i]].get(order[j], ZERO) for i, j in entries]
        distinct = {x: number for number, x in enumerate(dict.fromkeys(slopes))}
        # linalg/small/state.py has n² packs beside the dense Jacobian, and four times as many for the factors.
        if not steps or len(distinct) > n * n or VECTORS * size + 2 * len(entries) > 3 * n * n:
            raise Untraceable("the factors of its Newton matrix are too full")
        rows = [[j for _, j in row] for _, row in itertools.groupby(entries, lambda entry: entry[0])]
        mutual = [[place[j] for j in J[k] if j != k and k in J[j]] for k in order]
        updated, updates_at = list[int](), []
        for i, k in entries:
            updates_at.append(len(updated) - entries[k, k] - 1)
            updated += [entries[i, j] for j in rows[k] if j > k] if k < i else []
        self._tables = {
            "order": order,
            "places": [place[k] for k in range(size)],
            "is_auxiliary": [int(k >= n) for k in order],
            "starts": [0, *itertools.accumulate(map(len, rows))],
            "pivots": [entries[i, i] for i in range(size)],
            "columns": [j for _, j in entries],
            "pair_starts": [0, *itertools.accumulate(map(len, mutual))],
            "forth": [entries[i, j] for i in range(size) for j in mutual[i]],
            "back": [entries[j, i] for i in range(size) for j in mutual[i]],
            "slopes": [distinct[x] for x in slopes],
            "updated": updated,
            "updates_at": updates_at,
            "jacobian_starts": [0, *itertools.accumulate(map(len, J))],
            "jacobian_columns": [j for row in J for j in row],
            "jacobian_slopes": [distinct[x] for row in J for x in row.values()],
        }
        self.slopes: Stores = {("target", number): builder.value(x) for x, number in distinct.items()}
        """What the routine of that name is to store."""

    @property
    def routines(self) -> dict[str, Callable[[Writer], None]]:
        """What writes each of the others. An engine that is to keep its factors calls `keep` in place of `factor`."""

        def write(body: Callable[[_Code], None], writer: Writer) -> None:
            body(_Code(writer, self._tables, len(self.slopes)))

        bodies = {"factor": self._factor, "solve": self._solve, "screen": self._screen, "jacobians": self._jacobians}
        return {name: functools.partial(write, body) for name, body in bodies.items()} | {"keep": lambda _: None}

    def _factor(self, c: _Code) -> None:
        """It leaves L, U and the pivots' inverses."""
        a = c.factors
        c.find_slopes(c.slopes)
        c.store_pair("target", 0, Binomial(-c.half, c.constant(-1)))
        c.store_pair("target", 1, Binomial(c.constant(-1), c.constant(0)))

        def eliminate(entry: str) -> None:
            c.store_pair(a, entry, multiplier := c.pair(a, entry) * c.pair(a, c.pivot_above(entry)))
            c.updates(entry, lambda k, to: c.store_pair(a, to, c.pair(a, to) - multiplier * c.pair(a, k)))

        def row(i: str) -> None:
            def begin(entry: str) -> None:
                slope = c.load(c.slopes, c.look_up("slopes", entry))
                c.store_pair(a, entry, Binomial(scale.a * slope, scale.b * slope))

            (first, pivot, end), scale = c.row(i), c.pair("target", c.look_up("is_auxiliary", i))
            c.each(first, end, begin)
            c.store_pair(a, pivot, (diagonal := c.pair(a, pivot))._replace(a=diagonal.a + 1))
            c.each(first, pivot, eliminate)
            c.store_pair(a, pivot, c.pair(a, pivot).inverse())

        c.each(0, self._size, row)

    def _solve(self, c: _Code) -> None:
        n, size, x, zero = self._n, self._size, "target", c.constant(0)

        def take(k: str) -> None:
            of_state, of_term = c.load("source", k), c.load("source", c.add(k, n))
            c.store_pair(x, c.look_up("places", k), Binomial(of_state + c.half * of_term, of_term))

        def less(i: str, start: str, count: str, way: str) -> Binomial:
            """The entries are read in one `way` throughout, and the four sums do not wait for each other."""

            def term(k: str, *sums: Pack) -> list[Pack]:
                entry = c.w.integer(way, start, k)
                u, v = c.pair(c.factors, entry), c.pair(x, c.look_up("columns", entry))
                return [sums[0] - u.a * v.a, sums[1] - u.a * v.b, sums[2] + u.b * v.a, sums[3] + u.b * v.b]

            a, b, of_a, of_b = c.each(0, count, term, *c.pair(x, i)[:2], zero, zero)
            return Binomial(a - c.square * of_b, b - of_a, c.square)

        def forward(i: str) -> None:
            first, pivot, _ = c.row(i)
            c.store_pair(x, i, less(i, first, c.w.integer("sub", pivot, first), "add"))

        def backward(k: str) -> None:
            _, pivot, end = c.row(i := c.w.integer("sub", size - 1, k))
            last = c.add(end, -1)
            c.store_pair(x, i, c.pair(c.factors, pivot) * less(i, last, c.w.integer("sub", last, pivot), "sub"))

        def give(k: str) -> None:
            result = c.pair(x, c.look_up("places", k))
            c.store("source", k, result.a + c.half * result.b)
            c.store("source", c.add(k, n), result.b)

        c.each(0, n, take)
        c.each(n, size, lambda k: c.store_pair(x, c.look_up("places", k), Binomial(zero, zero)))
        c.each(0, size, forward)
        c.each(0, size, backward)
        c.each(0, n, give)

    def _jacobians(self, c: _Code) -> None:
        """The dense J, by columns. ∂İ/∂Y is left at zero: it serves a continuation, which is left to a `solve`."""
        n, x, zero = self._n, c.new_array(self._size), c.constant(0)
        c.find_slopes(slopes := c.after("target", n * n))

        def product(i: str) -> Pack:
            def term(k: str, total: Pack) -> list[Pack]:
                slope = c.load(slopes, c.look_up("jacobian_slopes", k))
                change = c.load(x, c.look_up("jacobian_columns", k))
                return [total + c.if_less(zero, change * change, slope * change, zero)]  # A slope may be infinite.

            return c.each(c.look_up("jacobian_starts", i), c.look_up("jacobian_starts", c.add(i, 1)), term, zero)[0]

        def column(j: str) -> None:
            c.each(0, n, lambda k: c.store(x, k, zero))
            c.store(x, j, c.constant(1))
            c.each(n, self._size, lambda k: c.store(x, k, product(k)))
            c.each(0, n, lambda i: c.store("target", c.add(c.w.integer("mul", i, n), j), product(i)))

        c.each(0, n, column)
        c.each(0, len(self.slopes), lambda k: c.store(slopes, k, zero))

    def _screen(self, c: _Code) -> None:
        """The signs of growth that linalg/growth/sparse.py finds in the factors of A = 1 − τJ, as a `solve` would.

        The target starts with each row's −τ. The first is replaced by the number of signs.
        """
        n, size = self._n, self._size
        c.find_slopes(c.slopes)
        a, zero = c.factors, c.constant(0)
        rates, expected = c.after("target", size), c.after("target", 2 * size)
        c.each(n, size, lambda k: c.store("target", k, c.constant(-1)))

        def over_pairs(i: str, add: Callable[..., list[Pack]], *totals: Pack) -> list[Pack]:
            """`add` gets each entry of the row that has a mirror image, and the values of the two."""

            def body(k: str, *totals: Pack) -> list[Pack]:
                entry = c.look_up("forth", k)
                return add(entry, c.load(a, entry), c.load(a, c.look_up("back", k)), *totals)

            return c.each(c.look_up("pair_starts", i), c.look_up("pair_starts", c.add(i, 1)), body, *totals)

        def fill(i: str) -> None:
            (first, _, end), scale = c.row(i), c.load("target", c.look_up("order", i))
            c.each(first, end, lambda entry: c.store(a, entry, scale * c.load(c.slopes, c.look_up("slopes", entry))))

        def note_rate(i: str) -> None:
            """It is J's diagonal with what diffusion took off."""

            def add(_: str, x: Pack, y: Pack, rate: Pack) -> list[Pack]:
                weaker = c.if_less(x, y, y, x)
                return [rate - c.if_less(weaker, zero, weaker, zero)]

            c.store(rates, i, *over_pairs(i, add, -c.load(a, c.look_up("pivots", i))))

        def count_pairs(i: str, signs: Pack) -> list[Pack]:
            """Two unknowns with negative feedback between them grow only if their own rates add up to growth."""

            def add(entry: str, x: Pack, y: Pack, signs: Pack, pivot: Pack) -> list[Pack]:
                square, rate = -(x * y), 0.5 * (c.load(rates, i) + c.load(rates, c.look_up("columns", entry)))
                grows = c.if_less(LEAST_GROWTH * c.root(square), rate, signs + 1, signs)
                outgrows = c.if_less(c.constant(1), square + rate * rate, grows, signs)
                raised = pivot + square * (1 / (c.load(a, c.pivot_above(entry)) + 1))
                return [c.if_less(zero, square, outgrows, signs), c.if_less(zero, square, raised, pivot)]

            signs, total = over_pairs(i, add, signs, c.load(a, c.look_up("pivots", i)) + 1)
            c.store(expected, i, total)
            return [signs]

        def eliminate(entry: str) -> None:
            multiplier = c.load(a, entry) * c.load(a, c.pivot_above(entry))
            c.updates(entry, lambda k, to: c.store(a, to, c.load(a, to) - multiplier * c.load(a, k)))

        def count_pivot(i: str, signs: Pack) -> list[Pack]:
            first, pivot, _ = c.row(i)
            c.each(first, pivot, eliminate)
            c.store(a, pivot, 1 / (value := c.load(a, pivot) + 1))
            bounded = c.if_less(value, MOST_PIVOT * c.load(expected, i), signs, signs + 1)
            return [c.if_less(zero, value, bounded, signs + 1)]

        c.each(0, size, fill)
        c.each(0, size, note_rate)
        c.store("target", 0, *c.each(0, size, count_pivot, *c.each(0, size, count_pairs, zero)))
