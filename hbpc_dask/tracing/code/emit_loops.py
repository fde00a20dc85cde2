"""Writing a large program's steps out as LLVM code, and the table of addresses that it runs with.

The code holds no length and no address, so a finer grid compiles nothing. A loop goes through *runs* of elements, in
which each leaf moves by a constant stride, as in the inside of a row of a stencil. A leaf that has no stride is
gathered. A run is rounded up to whole vectors: the next run, or a margin, takes what the last one writes too much.
"""

from __future__ import annotations

import functools

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.tracing.code.emit import ATTRIBUTES, Writer
from hbpc_dask.tracing.code.loops import CHANGES, VALUES, Leaf, Step
from hbpc_dask.tracing.code.pieces import PIECES, cut_runs, cut_sums
from hbpc_dask.tracing.program import ID

WIDTH = 4
MAX_STRIDE, SHORTEST_RUN = 4, 6
SHORTEST_CUT = 4000
"""A shorter loop is all in its first piece."""
FIXED, GATHERED = "fixed", "gathered"

_NAMES = (
    VALUES,
    CHANGES,
    "index",
    "tables",
    *(f"{x}_{memory}" for x in ("state", "result") for memory in (VALUES, CHANGES)),
)
_ARGUMENTS = ", ".join(f"ptr noalias %{name}" for name in _NAMES)


def _memory(leaf: Leaf, memory: str) -> str:
    return f"state_{memory}" if leaf.is_state else memory


class Module:
    """LLVM code for routines, and the index of each.

    Their arguments are the two memories, the index and the tables; then the two memories again for reading the state,
    and again for storing the result. Those may be shifted, so that state and result lie anywhere.

    A routine's twin, whose name ends in "_step", also takes the number of one step, and its first and end piece.
    An index has the number of steps, and for each where its own index is and how many elements or terms it has.
    A step's index follows the bounds of its pieces.
    """

    def __init__(self, routines: dict[str, list[Step]]) -> None:
        self._bodies: dict[str, str] = {}
        self._declarations: set[str] = set()
        self._runs: dict[int, tuple[list[int | str], Array, Array]] = {}
        self._lines: list[str] = []
        self.indices = {name: self._routine(name, steps) for name, steps in routines.items()}

    def text(self) -> str:
        steps = (
            f"define internal void @{f}({_ARGUMENTS}, i64 %first, i64 %end) {ATTRIBUTES} {{\n{body}\n}}"
            for body, f in self._bodies.items()
        )
        return "\n".join([*self._lines, *steps, *sorted(self._declarations)])

    def _routine(self, name: str, steps: list[Step]) -> Array:
        tables, sizes, arguments = [], [], ", ".join(f"ptr %{each}" for each in _NAMES)
        whole = [f"call void @{name}_step({arguments}, i64 {k}, i64 0, i64 {PIECES})" for k in range(len(steps))]
        self._lines += [f"define void @{name}({_ARGUMENTS}) {{", *whole, "ret void", "}"]
        w = _Writer(1)
        own = w.offset("i32", "%index", w.index(w.integer("add", w.integer("mul", "%step", 2), 1)))
        first, end = (w.index(w.integer("sub", bound, PIECES + 1), own) for bound in ("%first", "%end"))
        cases = " ".join(f"i64 {k}, label %case{k}" for k in range(len(steps)))
        w.lines.append(f"switch i64 %step, label %case0 [{cases}]")
        for k, step in enumerate(steps):
            writer = _Writer(WIDTH if step.length > 1 or step.starts is not None else 1)
            tables.append(self._loop(writer, step) if step.starts is None else _sums(writer, step, step.starts))
            sizes.append(step.length if step.starts is None else step.starts[-1])
            self._declarations |= writer.declarations
            function = self._bodies.setdefault("\n".join(writer.lines), f"step{len(self._bodies)}")
            call = f"call void @{function}({arguments.replace('%index', own)}, i64 {first}, i64 {end})"
            w.lines += [f"case{k}:", call, "ret void"]
        self._lines += [f"define void @{name}_step({_ARGUMENTS}, i64 %step, i64 %first, i64 %end) {{", *w.lines, "}"]
        places = np.cumsum([1 + 2 * len(steps) + PIECES + 1, *map(len, tables[:-1])])
        return np.concatenate([[len(steps)], np.column_stack([places, sizes]).ravel(), *tables]).astype(ID)

    def _loop(self, w: _Writer, loop: Step) -> Array:
        """Its index has the addresses of the stores, and the runs with what they gather."""
        if id(loop.leaves) not in self._runs:
            self._runs[id(loop.leaves)] = _runs(loop)
        strides, runs, bounds = self._runs[id(loop.leaves)]
        header = len(loop.stores)
        w.lines += ["br label %start", "start:"]
        targets = [w.index(k) for k in range(len(loop.stores))]
        table = w.offset("i32", "%index", header)
        moving = [k for k, stride in enumerate(strides) if stride != FIXED]
        fixed = {k: place for place, k in enumerate(k for k, stride in enumerate(strides) if stride == FIXED)}

        @functools.cache
        def invariant(memory: str, k: int) -> str:
            return w.strided(_memory(loop.leaves[k], memory), w.index(fixed[k], table), 0)

        for node in loop.body.live if loop.length > 1 else ():
            if node.name == "load" and node.operands[0][1] in fixed:
                invariant(*node.operands[0])

        def run(number: str) -> None:
            record = w.offset("i32", table, w.integer("add", w.integer("mul", number, 2 + len(moving)), len(fixed)))
            length, position = w.index(0, record), w.index(1, record)
            bases = {k: w.index(2 + place, record) for place, k in enumerate(moving)}

            def element(i: str) -> None:
                def load(memory: str, k: int) -> str:
                    if (stride := strides[k]) == FIXED:
                        return invariant(memory, k)
                    memory = _memory(loop.leaves[k], memory)
                    if stride == GATHERED:
                        return w.gathered(memory, w.offset("i32", table, w.integer("add", bases[k], i)))
                    return w.strided(memory, w.integer("add", bases[k], w.integer("mul", i, stride)), int(stride))

                results, place = w.compute(loop.body.live, loop.body.outputs, load), w.integer("add", position, i)
                for (memory, address), target, result in zip(loop.stores, targets, results, strict=True):
                    memory = f"result_{memory}" if address == loop.result else memory
                    w.store(result, w.offset("double", f"%{memory}", w.integer("add", target, place)))

            w.repeat(0, length, w.width, element)

        w.repeat("%first", "%end", 1, run)
        w.lines.append("ret void")
        return np.concatenate([bounds, [address for _, address in loop.stores], runs])


def _runs(loop: Step) -> tuple[list[int | str], Array, Array]:
    """Each leaf's stride; the fixed addresses, the runs and the gathered addresses; and the bounds of the pieces."""
    strides: list[int | str] = []
    is_first = np.zeros(loop.length, bool)
    is_first[0] = True
    for places, *_ in loop.leaves:
        if isinstance(places, int):
            strides.append(FIXED)
            continue
        steps = np.diff(places)
        stride = int(np.sort(steps[np.arange(101) * 7919 % len(steps)])[50])
        breaks = steps != stride
        is_regular = abs(stride) <= MAX_STRIDE and np.count_nonzero(breaks) * SHORTEST_RUN <= loop.length
        strides.append(stride if is_regular else GATHERED)
        is_first[1:] |= breaks & is_regular
    firsts, bounds = np.flatnonzero(is_first), np.minimum(np.arange(PIECES + 1), 1) * np.count_nonzero(is_first)
    if loop.length >= SHORTEST_CUT:
        firsts, bounds = cut_runs(firsts, loop.length, WIDTH)
    fixed = [leaf.places for leaf in loop.leaves if isinstance(leaf.places, int)]
    columns, lists = [np.diff(firsts, append=loop.length), firsts], []
    end = len(fixed) + len(firsts) * (2 + len(strides) - len(fixed))
    for (places, *_), kind in zip(loop.leaves, strides, strict=True):
        if kind == GATHERED:
            columns.append(end + firsts)
            lists.append(np.append(places, [places[-1]] * WIDTH))
            end += len(lists[-1])
        elif kind != FIXED:
            columns.append(places[firsts])
    return strides, np.concatenate([np.array(fixed, int), np.column_stack(columns).ravel(), *lists]), bounds


def _sums(w: _Writer, sums: Step, starts: Array) -> Array:
    """Its index has the result's address, where each factor's addresses are, and the starts."""
    kinds, lists = zip(*(_factor(leaf, starts) for leaf in sums.leaves), strict=True)
    address = sums.stores[0][1]
    w.lines += ["br label %start", "start:"]
    target, tables = w.index(0), [w.offset("i32", "%index", w.index(k)) for k in (1, 2)]
    firsts = w.offset("i32", "%index", 3)

    def row(i: str) -> None:
        first, end = w.index(i, firsts), w.index(w.integer("add", i, 1), firsts)
        bases = [w.index(i if kind == 1 else 0, table) for kind, table in zip(kinds, tables, strict=True)]

        def term(k: str, *totals: str) -> list[str]:
            def load(memory: str, side: int) -> str:
                memory = _memory(sums.leaves[side], memory)
                if kinds[side] == GATHERED:
                    return w.gathered(memory, w.offset("i32", tables[side], k))
                if kinds[side] == FIXED:
                    return w.strided(memory, bases[side], 0)
                return w.strided(memory, w.integer("add", bases[side], k), 1)

            terms = w.compute(sums.body.live, sums.body.outputs, load)
            return [w.arithmetic("fadd", *pair) for pair in zip(totals, terms, strict=True)]

        w.width, middle = WIDTH, w.integer("sub", end, w.integer("and", w.integer("sub", end, first), WIDTH - 1))
        totals = w.repeat(first, middle, WIDTH, term, *[w.constant(0)] * len(sums.stores))
        slots = [[w.scalar(total, slot) for slot in range(WIDTH)] for total in totals]
        w.width = 1
        totals = [
            functools.reduce(functools.partial(w.arithmetic, "fadd"), [w.packed([x]) for x in xs]) for xs in slots
        ]
        for (memory, _), total in zip(sums.stores, w.repeat(middle, end, 1, term, *totals), strict=True):
            w.store(total, w.offset("double", f"%{memory}", w.integer("add", target, i)))

    w.repeat("%first", "%end", 1, row)
    w.lines.append("ret void")
    first, offsets = 3 + len(starts), (np.asarray(leaf.places) - address for leaf in sums.leaves)
    bounds = cut_sums(starts, not any(((x >= 0) & (x < sums.length)).any() for x in offsets))  # Or it accumulates.
    return np.concatenate([bounds, [address, first, first + len(lists[0])], starts, *lists])


def _factor(leaf: Leaf, starts: Array) -> tuple[int | str, Array]:
    """One address; or for each row what to add to a term's number; or an address for each term."""
    if isinstance(leaf.places, int):
        return FIXED, np.array([leaf.places])
    shifts = leaf.places - np.arange(len(leaf.places))
    by_row = shifts.take(starts[:-1], mode="clip")
    return (1, by_row) if np.array_equal(np.repeat(by_row, np.diff(starts)), shifts) else (GATHERED, leaf.places)


class _Writer(Writer):
    """With packs of numbers that lie apart."""

    def _scalar_at(self, memory: str, address: str) -> str:
        return self.assign(f"load double, ptr {self.offset('double', f'%{memory}', address)}")

    def strided(self, memory: str, address: str, stride: int) -> str:
        if stride == 1:
            return self.load(self.offset("double", f"%{memory}", address))
        if stride == 0:
            return self.packed([self._scalar_at(memory, address)] * self.width)
        addresses = (self.integer("add", address, k * stride) for k in range(self.width))
        return self.packed([self._scalar_at(memory, each) for each in addresses])

    def gathered(self, memory: str, addresses: str) -> str:
        return self.packed([self._scalar_at(memory, self.index(k, addresses)) for k in range(self.width)])
