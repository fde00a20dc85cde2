"""Writing programs of single numbers out as LLVM code on vectors.

They need no type inference, so they go to Numba's LLVM directly, which is many times faster than going through
Python source. No name or text of the user's enters the code.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterable

from hbpc_dask.tracing.code.unrolled import Routine
from hbpc_dask.tracing.operations import OPERATIONS, SPECIAL, as_products
from hbpc_dask.tracing.program import FIRST_NUMBERS, Node, Operand

ATTRIBUTES = '"min-legal-vector-width"="512"'

_JUMPS = {name for name, operation in OPERATIONS.items() if operation.side and operation.jumps}
_ON_TABLES = {
    "take": """
define internal double @take(ptr %tables, double %place) {
  %last = load double, ptr %tables
  %is_above = fcmp ogt double %place, 0.0
  %is_below = fcmp ole double %place, %last
  %is_inside = and i1 %is_above, %is_below
  %safe = select i1 %is_inside, double %place, double 0.0
  %index = fptosi double %safe to i64
  %address = getelementptr double, ptr %tables, i64 %index
  %value = load double, ptr %address
  ret double %value
}""",
    "search": """
define internal double @search(ptr %tables, double %x, double %start, double %count) {
first:
  %offset = fptosi double %start to i64
  %knots = getelementptr double, ptr %tables, i64 %offset
  %all = fptosi double %count to i64
  br label %test
test:
  %low = phi i64 [0, %first], [%next_low, %halve]
  %high = phi i64 [%all, %first], [%next_high, %halve]
  %is_open = icmp slt i64 %low, %high
  br i1 %is_open, label %halve, label %found
halve:
  %sum = add i64 %low, %high
  %middle = lshr i64 %sum, 1
  %address = getelementptr double, ptr %knots, i64 %middle
  %knot = load double, ptr %address
  %is_passed = fcmp ule double %knot, %x
  %above = add i64 %middle, 1
  %next_low = select i1 %is_passed, i64 %above, i64 %low
  %next_high = select i1 %is_passed, i64 %high, i64 %middle
  br label %test
found:
  %result = sitofp i64 %low to double
  ret double %result
}""",
}


def llvm_module(routines: dict[str, Routine], width: int, *, fuses: bool = True) -> str:
    """Straight-line routines on packs. The first of their numbers holds the address of the tables.

    Unless it `fuses` products with sums, their arithmetic is rounded as NumPy rounds it.
    """
    writer = Writer(width, fuses=fuses)
    arguments = ", ".join(f"ptr noalias %{array}" for array in ("source", "stage", "numbers", "target"))
    for name, (nodes, stores, loops) in routines.items():
        writer.begin(f"@{name}({arguments})")
        writer.lines.append("%tables = load ptr, ptr %numbers")
        results = writer.compute(nodes, stores.values(), lambda *place: writer.load(writer.pack_at(*place)))
        for (array, index), result in zip(stores, results, strict=True):  # Every load comes before any store.
            writer.store(result, writer.pack_at(array, index))
        if loops:
            loops(writer)
        writer.lines += ["ret void", "}"]
    return writer.text()


class Writer:
    """Its methods write instructions, and return the registers of their results."""

    def __init__(self, width: int, *, fuses: bool = True) -> None:
        self.width, self._fuses = width, fuses
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self._may_fuse, self._block = True, "start"

    def begin(self, head: str) -> None:
        """Start a function."""
        self.lines += [f"define void {head} {ATTRIBUTES} {{", "start:"]
        self._block = "start"

    @property
    def pack(self) -> str:
        return f"<{self.width} x double>"

    def text(self) -> str:
        return "\n".join([*self.lines, *sorted(self.declarations)])

    def compute(self, nodes: list[Node], outputs: Iterable[Operand], load: Callable[[str, int], str]) -> list[str]:
        """What a switch is computed from is rounded as NumPy rounds it, so that it turns at the same point."""
        exact = {node.first for node in nodes if node.name in _JUMPS}
        for node in reversed(nodes) if exact else ():
            exact.update(node.inputs if node.first in exact else ())
        places = {node.first: node.operands[0] for node in nodes if node.name == "load"}
        registers = {x: self.constant(value) for x, value in FIRST_NUMBERS.items()}

        def loaded(x: int) -> str:
            """A load waits for its first use."""
            return registers.setdefault(x, load(*places[x]))

        for node in nodes:
            if node.name != "load":
                self._may_fuse = node.first not in exact
                registers[node.first] = self._operation(node, [registers.get(x) or loaded(x) for x in node.inputs])
        self._may_fuse = True
        return [registers.get(x) or loaded(x) for x in outputs]

    def _operation(self, node: Node, x: list[str]) -> str:
        if node.name == "constant":
            return self.constant(node.operands[0])
        if node.name == "power":
            return as_products(self._apply, self.constant(1), x[0], node.operands[1])
        return self._apply(node.name, *x)

    def _apply(self, name: str, *x: str) -> str:
        code = OPERATIONS[name].code
        return self.library(code, *x) if isinstance(code, str) else code(self, *x)

    def assign(self, instruction: str) -> str:
        register = f"%r{len(self.lines)}"
        self.lines.append(f"{register} = {instruction}")
        return register

    def integer(self, instruction: str, a: int | str, b: int | str) -> str:
        return self.assign(f"{instruction} i64 {a}, {b}")

    def offset(self, kind: str, pointer: str, by: int | str) -> str:
        return self.assign(f"getelementptr {kind}, ptr {pointer}, i64 {by}")

    def index(self, k: int | str, table: str = "%index") -> str:
        entry = self.assign(f"load i32, ptr {self.offset('i32', table, k)}")
        return self.assign(f"sext i32 {entry} to i64")

    def repeat(
        self, first: int | str, end: int | str, step: int, body: Callable[..., list[str] | None], *totals: str
    ) -> list[str]:
        """``for i in range(first, end, step): totals = body(i, *totals)``"""
        name, before = f"l{len(self.lines)}", self._block
        carried = [f"%{name}.{k}" for k in range(len(totals))]
        self.lines += [f"br label %{name}", f"{name}:", *[""] * (1 + len(totals))]
        phis = len(self.lines) - 1 - len(totals)
        is_open = self.assign(f"icmp slt i64 %{name}.i, {end}")
        self.lines += [f"br i1 {is_open}, label %{name}.body, label %{name}.end", f"{name}.body:"]
        self._block = f"{name}.body"
        results = [*(body(f"%{name}.i", *carried) or ()), self.integer("add", f"%{name}.i", step)]
        kinds = [*[self.pack] * len(totals), "i64"]
        for k, phi in enumerate(zip([*carried, f"%{name}.i"], kinds, [*totals, first], results, strict=True)):
            self.lines[phis + k] = "{} = phi {} [{}, %{before}], [{}, %{last}]".format(
                *phi, before=before, last=self._block
            )
        self.lines += [f"br label %{name}", f"{name}.end:"]
        self._block = f"{name}.end"
        return carried

    def pack_at(self, array: str, index: int | str) -> str:
        return self.assign(f"getelementptr {self.pack}, ptr %{array}, i64 {index}")

    def load(self, address: str) -> str:
        return self.assign(f"load {self.pack}, ptr {address}, align 8")

    def store(self, value: str, address: str) -> None:
        self.lines.append(f"store {self.pack} {value}, ptr {address}, align 8")

    def constant(self, value: float) -> str:
        return "<" + ", ".join([f"double 0x{struct.pack('>d', value).hex()}"] * self.width) + ">"

    def arithmetic(self, instruction: str, *x: str) -> str:
        return self.assign(f"{instruction}{' contract' * (self._fuses and self._may_fuse)} {self.pack} {', '.join(x)}")

    def compare(self, predicate: str, a: str, b: str) -> str:
        return self.assign(f"fcmp {predicate} {self.pack} {a}, {b}")

    def select(self, condition: str, a: str, b: str) -> str:
        return self.assign(f"select <{self.width} x i1> {condition}, {self.pack} {a}, {self.pack} {b}")

    def intrinsic(self, name: str, *x: str) -> str:
        function = f"{self.pack} @llvm.{name}.v{self.width}f64"
        self.declarations.add(f"declare {function}({', '.join([self.pack] * len(x))})")
        return self.assign(f"call {function}({', '.join(f'{self.pack} {operand}' for operand in x)})")

    def power_of_two(self, exponent: str) -> str:
        """Adding 2⁵² leaves a whole number in the last bits, from where it is shifted into the exponent's."""
        integers = f"<{self.width} x i64>"
        biased = self.assign(f"fadd {self.pack} {exponent}, {self.constant(2**52 + 1023)}")
        bits = self.assign(f"bitcast {self.pack} {biased} to {integers}")
        shifted = self.assign(f"shl {integers} {bits}, <{', '.join(['i64 52'] * self.width)}>")
        return self.assign(f"bitcast {integers} {shifted} to {self.pack}")

    def single(self, x: str) -> str:
        """Rounded to float32."""
        singles = f"<{self.width} x float>"
        rounded = self.assign(f"fptrunc {self.pack} {x} to {singles}")
        return self.assign(f"fpext {singles} {rounded} to {self.pack}")

    def packed(self, scalars: Iterable[str]) -> str:
        result = "poison"
        for slot, scalar in enumerate(scalars):
            result = self.assign(f"insertelement {self.pack} {result}, double {scalar}, i32 {slot}")
        return result

    def scalar(self, pack: str, slot: int) -> str:
        return self.assign(f"extractelement {self.pack} {pack}, i32 {slot}")

    def _slot_by_slot(self, call: str, x: tuple[str, ...]) -> str:
        slots = (", ".join(f"double {self.scalar(pack, slot)}" for pack in x) for slot in range(self.width))
        return self.packed([self.assign(call.format(scalars)) for scalars in slots])

    def library(self, function: str, *x: str) -> str:
        """A C function. SciPy's take one more argument, for Cython."""
        more = ", i32" * function.startswith(SPECIAL)
        self.declarations.add(f"declare double @{function}({', '.join(['double'] * len(x))}{more})")
        return self._slot_by_slot(f"call double @{function}({{}}{more and more + ' 0'})", x)

    def on_tables(self, function: str, *x: str) -> str:
        self.declarations.add(_ON_TABLES[function])
        return self._slot_by_slot(f"call double @{function}(ptr %tables, {{}})", x)
