"""Writing routines out: as LLVM code on packs, and as a listing for people.

Straight-line code needs no type inference, so it goes to Numba's LLVM directly, which is many times faster than
going through Python source. No name or text of the user's enters either form.
"""

from __future__ import annotations

import struct

from hbpc_dask.tracing.expressions import Expression, Value, needed
from hbpc_dask.tracing.routines import Routine

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/"}
_INTRINSIC = {"sqrt": "sqrt", "abs": "fabs"}


PRELUDE = """from math import *
from numpy import sign

def guarded(a, b):
    return a * b if a else 0.0
"""
"""What a listing needs in order to run."""


def listing(routines: dict[str, Routine]) -> str:
    """The routines in Python's syntax."""

    def show(value: Value) -> str:
        if not isinstance(value, Expression):
            return repr(value)
        return "{}[{}]".format(*value.operands) if value.name == "load" else f"v{value.serial}"

    def formula(node: Expression) -> str:
        operands = [show(operand) for operand in node.operands]
        if node.name in _INFIX:
            return f" {_INFIX[node.name]} ".join(operands)
        return f"-{operands[0]}" if node.name == "neg" else f"{node.name}({', '.join(operands)})"

    lines = []
    for name, routine in routines.items():
        body = [f"{show(node)} = {formula(node)}" for node in needed(routine.values()) if node.name != "load"]
        body += [f"{array}[{index}] = {show(value)}" for (array, index), value in routine.items()]
        lines += [
            f"def {name}(source, stage, numbers, target):",
            *(f"    {line}" for line in body or ["pass"]),
            "",
        ]
    return "\n".join(lines)


def llvm_module(routines: dict[str, Routine], width: int) -> str:
    writer = _Writer(width)
    for name, routine in routines.items():
        writer.routine(name, routine)
    return "\n".join([*writer.lines, *sorted(writer.declarations)])


class _Writer:
    def __init__(self, width: int) -> None:
        self.width = width
        self.pack = f"<{width} x double>"
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self.registers: dict[Expression, str] = {}

    def routine(self, name: str, routine: Routine) -> None:
        self.registers = {}
        arguments = ", ".join(f"ptr noalias %{array}" for array in ("source", "stage", "numbers", "target"))
        self.lines.append(f'define void @{name}({arguments}) "min-legal-vector-width"="512" {{')
        for node in needed(routine.values()):
            if node.name != "load":
                self.registers[node] = self.operation(node.name, [self.operand(x) for x in node.operands])
        results = [self.operand(value) for value in routine.values()]  # Every load comes before any store.
        for (array, index), result in zip(routine, results, strict=True):
            address = self.assign(f"getelementptr {self.pack}, ptr %{array}, i64 {index}")
            self.lines.append(f"store {self.pack} {result}, ptr {address}, align 8")
        self.lines += ["ret void", "}"]

    def assign(self, instruction: str) -> str:
        self.lines.append(f"%r{len(self.lines)} = {instruction}")
        return f"%r{len(self.lines) - 1}"

    def operand(self, value: Value) -> str:
        if not isinstance(value, Expression):
            return "<" + ", ".join([f"double 0x{struct.pack('>d', value).hex()}"] * self.width) + ">"
        if value not in self.registers:
            array, index = value.operands
            address = self.assign(f"getelementptr {self.pack}, ptr %{array}, i64 {index}")
            self.registers[value] = self.assign(f"load {self.pack}, ptr {address}, align 8")
        return self.registers[value]

    def operation(self, name: str, x: list[str]) -> str:
        pack, zero = self.pack, "zeroinitializer"
        if name in _INFIX:
            return self.assign(f"f{name} contract {pack} {x[0]}, {x[1]}")
        if name == "neg":
            return self.assign(f"fneg contract {pack} {x[0]}")
        if name in _INTRINSIC:
            return self.call(pack, f"llvm.{_INTRINSIC[name]}.v{self.width}f64", x)
        if name in ("guarded", "sign"):
            if name == "sign":
                value = self.call(pack, f"llvm.copysign.v{self.width}f64", [self.operand(1), x[0]])
            else:
                value = self.operation("mul", x)
            is_zero = self.assign(f"fcmp oeq {pack} {x[0]}, {zero}")
            return self.assign(f"select <{self.width} x i1> {is_zero}, {pack} {zero}, {pack} {value}")
        result = zero  # The C library's functions take one slot at a time.
        for slot in range(self.width):
            scalars = [self.assign(f"extractelement {pack} {operand}, i32 {slot}") for operand in x]
            result = self.assign(
                f"insertelement {pack} {result}, double {self.call('double', name, scalars)}, i32 {slot}"
            )
        return result

    def call(self, kind: str, function: str, x: list[str]) -> str:
        self.declarations.add(f"declare {kind} @{function}({', '.join([kind] * len(x))})")
        return self.assign(f"call {kind} @{function}({', '.join(f'{kind} {operand}' for operand in x)})")
