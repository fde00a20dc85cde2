"""Writing loops over tables as Python formulas, whose arithmetic adds instructions to a routine."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

Writer = Any
"""That of emit.py, which imports this module."""


class Pack:
    """A register, whose arithmetic writes instructions."""

    def __init__(self, writer: Writer, register: str) -> None:
        self._writer, self.register = writer, register

    def _with(self, instruction: str, *x: Pack | float) -> Pack:
        operands = (each.register if isinstance(each, Pack) else self._writer.constant(each) for each in x)
        return Pack(self._writer, self._writer.arithmetic(instruction, *operands))

    def __add__(self, other: Pack | float) -> Pack:
        return self._with("fadd", self, other)

    def __sub__(self, other: Pack) -> Pack:
        return self._with("fsub", self, other)

    def __mul__(self, other: Pack | float) -> Pack:
        return self._with("fmul", self, other)

    def __rtruediv__(self, other: float) -> Pack:
        return self._with("fdiv", other, self)

    def __neg__(self) -> Pack:
        return self._with("fneg", self)

    __rmul__ = __mul__


class Loops:
    """An array of packs is named by its register, without the per cent sign. An integer is a register, or itself."""

    def __init__(self, writer: Writer, tables: dict[str, list[int]]) -> None:
        self.w = writer
        for name, table in tables.items():
            entries = ", ".join(f"i32 {entry}" for entry in table)
            writer.declarations.add(f"@table.{name} = internal constant [{len(table)} x i32] [{entries}]")

    def look_up(self, table: str, k: int | str) -> str:
        return self.w.index(k, f"@table.{table}")

    def add(self, k: int | str, by: int | str) -> str:
        return self.w.integer("add", k, by)

    def after(self, array: str, count: int | str) -> str:
        """The rest of an array."""
        return self.w.pack_at(array, count)[1:]

    def new_array(self, count: int) -> str:
        """It lies on the stack."""
        return self.w.assign(f"alloca {self.w.pack}, i64 {count}")[1:]

    def load(self, array: str, k: int | str) -> Pack:
        return Pack(self.w, self.w.load(self.w.pack_at(array, k)))

    def store(self, array: str, k: int | str, value: Pack) -> None:
        self.w.store(value.register, self.w.pack_at(array, k))

    def constant(self, value: float) -> Pack:
        return Pack(self.w, self.w.constant(value))

    def root(self, x: Pack) -> Pack:
        return Pack(self.w, self.w.intrinsic("sqrt", x.register))

    def if_less(self, x: Pack, y: Pack, then: Pack, otherwise: Pack) -> Pack:
        is_less = self.w.compare("olt", x.register, y.register)
        return Pack(self.w, self.w.select(is_less, then.register, otherwise.register))

    def each(self, first: int | str, end: int | str, body: Callable[..., Any], *totals: Pack) -> list[Pack]:
        """``for k in range(first, end): totals = body(k, *totals)``"""

        def on_packs(k: str, *registers: str) -> list[str]:
            return [x.register for x in body(k, *(Pack(self.w, x) for x in registers)) or ()]

        return [Pack(self.w, x) for x in self.w.repeat(first, end, 1, on_packs, *(x.register for x in totals))]
