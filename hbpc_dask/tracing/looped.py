"""The machine code of a large program, as functions of NumPy arrays."""

from __future__ import annotations

import ctypes
import functools
import itertools
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.jit import native
from hbpc_dask.jit.structs import address
from hbpc_dask.tracing.code.emit_loops import Module
from hbpc_dask.tracing.code.jacobian import jacobian
from hbpc_dask.tracing.code.loops import MARGIN, Layout, Step, with_changes
from hbpc_dask.tracing.operations import OPERATIONS
from hbpc_dask.tracing.program import ID, ONE, PARTS, Program, Trace, Untraceable, as_ids, as_operand
from hbpc_dask.tracing.switches import watched
from hbpc_dask.tracing.transforms.builder import Builder, Value
from hbpc_dask.tracing.transforms.linear_part import linear_part
from hbpc_dask.tracing.transforms.rolling import rolled

MAX_EXPRESSIONS = 20_000
"""In all loops together. LLVM takes some seconds for so many, with their derivatives."""
TERMS_A_ROW = 4096
"""A long sum of sides is cut into rows, which threads can share."""

_ROUTINE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 8)


class LoopedCode:
    """What all runs of a program share."""

    def __init__(self, program: Program) -> None:
        self.layout = layout = Layout(program := rolled(program))
        loops = [step for steps in layout.steps.values() for step in steps if step.starts is None]
        if sum(10 + len(loop.body.live) for loop in loops) > MAX_EXPRESSIONS:
            raise Untraceable(
                f"it takes more than {MAX_EXPRESSIONS:,} operations that are unlike, or wait for each other. "
                "Work on whole arrays, with np.cumsum for a running total"
            )
        parts = {name: steps for name, steps in layout.steps.items() if name in PARTS}
        routines = layout.steps | {f"{name}_changes": list(map(with_changes, x)) for name, x in parts.items()}
        self.jacobian = jacobian(layout) if "implicit" in layout.steps else None
        self.is_linear = self.jacobian is not None and program.is_linear
        self._compile(routines | ({"jacobian": self.jacobian.steps} if self.jacobian else {}))

    def _compile(self, routines: dict[str, list[Step]]) -> None:
        module = Module(routines)
        text, self.indices = module.text(), module.indices
        self._library = native.Library(native.COMPILER, text, lambda: text)
        self.addresses = {name: self._library.address(name) for name in self.indices}
        self.functions = {
            name: (_ROUTINE(self.addresses[name]), address(index)) for name, index in self.indices.items()
        }
        self.step_addresses = {name: self._library.address(f"{name}_step") for name in self.indices}

    @functools.cached_property
    def linear_part(self) -> LoopedCode:
        return LoopedCode(linear_part(self.layout.program))


looped_code = functools.lru_cache(maxsize=4)(LoopedCode)


class Looped:
    """It has memory of its own, so one thread uses it at a time. States are real."""

    def __init__(self, traced: Trace, code: LoopedCode | None = None) -> None:
        """The `code` may be that of the trace's linear part."""
        self.code, self._tables = code or looped_code(traced.program), traced.tables
        layout, self._size = self.code.layout, traced.program.size
        self._values, self._changes = np.zeros((2, layout.size + MARGIN))
        self._values[layout.numbers :][: layout.n_numbers] = traced.numbers[: layout.n_numbers]
        for first, places in layout.copies:
            self._values[first : first + len(places)] = self._values[places]
        self._state = slice(layout.state, layout.state + self._size)
        self.memories = self._values, self._changes
        self._addresses = address(self._values), address(self._changes), address(self._tables)

    def _run(self, routine: str, t: float, y: Array) -> None:
        self._values[self.code.layout.time], self._values[self._state] = t, y
        (*memories, tables), (function, index) = self._addresses, self.code.functions[routine]
        function(*memories, index, tables, *memories, *memories)

    def _result(self, memory: Array, part: str) -> Array:
        return memory[self.code.layout.results[part] :][: self._size].copy()

    def value(self, part: str, t: float, y: Array) -> Array:
        self._run(part, t, y)
        return self._result(self._values, part)

    def value_and_change(self, part: str, t: float, y: Array, dt: float, dy: Array) -> tuple[Array, Array]:
        """The part, and its derivative in the direction (dt, dy)."""
        self._changes[self.code.layout.time], self._changes[self._state] = dt, dy
        self._run(f"{part}_changes", t, y)
        return self._result(self._values, part), self._result(self._changes, part)

    def jacobian_entries(self, t: float, y: Array) -> Array:
        assert self.code.jacobian is not None
        self._run("jacobian", t, y)
        return self._values[self.code.jacobian.entries]

    def jacobian(self, t: float, y: Array) -> Any:
        """Of the implicit part, as a sparse matrix. Past the state's rows and columns come auxiliary ones."""
        from scipy import sparse

        assert self.code.jacobian is not None
        _, starts, columns, _ = self.code.jacobian
        return sparse.csr_array((self.jacobian_entries(t, y), columns.copy(), starts.copy()), (len(starts) - 1,) * 2)


class _SidesCode(LoopedCode):
    """Its implicit part is one number, which changes whenever a switch on the state does: a weighted sum of the sides.

    The `weights` are to follow the program's own numbers.
    """

    def __init__(self, program: Program, n_numbers: int) -> None:
        builder, numbers = Builder(program), itertools.count(-n_numbers, -1)
        totals: dict[int, Value] = {}  # Those of one length are added in their loop, so that few are stored.
        for name, _, count, operands in watched(program):
            formula: Any = OPERATIONS[name].side
            side = builder.operand(formula(builder, *map(builder.value, operands)))
            totals[count] = totals.get(count, 0) + builder.once(("multiply", count, next(numbers), side))
        terms = np.concatenate([as_ids(total.operand) for total in totals.values()])
        starts = np.union1d(np.arange(0, terms.size, TERMS_A_ROW), np.cumsum(list(totals))).astype(ID)
        weights, rows = next(numbers) - np.arange(terms.size), len(starts) - 1
        sums = builder.record(("sum", rows, as_operand(weights), as_operand(terms), starts.tobytes()))
        result = builder.record(("sum", 1, ONE, sums, np.array([0, rows], ID).tobytes()))
        self.layout = Layout(builder.program((result, None, None, None)))
        self.weights = np.random.default_rng(0).uniform(1, 2, self.layout.n_numbers - n_numbers)
        self._compile(self.layout.steps)


_sides_code = functools.lru_cache(maxsize=4)(_SidesCode)


def looped_sides(traced: Trace) -> Looped:
    """For a program that has switches on the state."""
    code = _sides_code(rolled(traced.program), traced.numbers.size)
    return Looped(traced._replace(numbers=np.append(traced.numbers, code.weights)), code)
