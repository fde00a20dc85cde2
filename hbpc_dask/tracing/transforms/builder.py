"""Writing a program as formulas, so that nothing is computed twice."""

from __future__ import annotations

import dataclasses
import math
import operator
from collections.abc import Iterable
from typing import Any

import numpy as np

from hbpc_dask.tracing.operations import ON_TABLES, OPERATIONS
from hbpc_dask.tracing.program import FIRST_NUMBERS, ID, MINUS_ONE, ONE, STATE, ZERO, Operand, Program, span

Value = Any
"""An `Expression`, or a Python number."""

_EMPTY = Program(0, (), (), (), True)
_ARITHMETIC = {"add": operator.add, "subtract": operator.sub, "multiply": operator.mul, "divide": operator.truediv}


class Builder:
    """It appends operations to a program, whose values keep their ids."""

    def __init__(self, start: Program = _EMPTY) -> None:
        self._start = start
        self._operations: list[tuple[Any, ...]] = []
        self._results: dict[tuple[Any, ...], Operand] = {}
        self._constants: dict[Operand, float] = dict(FIRST_NUMBERS)
        self.negated: dict[Operand, Operand] = {}
        self.end = STATE + start.size
        self.follow(start)

    def follow(self, program: Program) -> list[Value]:
        """Go on from `program`, which a pass has made by appending to this one. Returns its outputs."""
        for operation in program.operations[len(self._operations) :]:
            self.record(operation)
        return [self.value(x) for x in program.outputs]

    def program(self, outputs: Iterable[Operand | None]) -> Program:
        outputs = tuple(outputs)  # Finding them may append constants.
        return dataclasses.replace(self._start, operations=tuple(self._operations), outputs=outputs)

    def record(self, operation: tuple[Any, ...]) -> Operand:
        """Append an operation as it stands. Returns its ids."""
        name, count = operation[0], operation[1]
        result = self._results[operation] = span(self.end, count)
        self._operations.append(operation)
        self.end += count
        if name == "constant":
            self._constants[result] = operation[2]
        elif name == "negative" and count == 1:
            self.negated[result] = operation[2]
        return result

    def once(self, operation: tuple[Any, ...]) -> Expression:
        """An operation's result. It is appended unless the program has it already."""
        return Expression(self, self._results.get(operation) or self.record(operation))

    def node(self, name: str, *x: Value) -> Expression:
        operation = [name, 1]
        for value in x:
            operation.append(operand := value.operand if type(value) is Expression else self.operand(value))
            if type(operand) is not int:
                operation[1] = _length(operand)
        return self.once(tuple(operation))

    def load(self, array: str, index: int) -> Expression:
        return self.once(("load", 1, (array, index)))

    def value(self, operand: Operand) -> Value:
        return self._constants[operand] if operand in self._constants else Expression(self, operand)

    def operand(self, value: Value) -> Operand:
        if type(value) is Expression:
            return value.operand
        if value in (1, -1):
            return ONE if value == 1 else MINUS_ONE
        return ZERO if value == 0 and math.copysign(1, value) > 0 else self.once(("constant", 1, float(value))).operand

    def __call__(self, name: str, *x: Value) -> Value:
        """An operation of a program, left out where its operands allow."""
        if name not in ON_TABLES and Expression not in map(type, x):
            with np.errstate(all="ignore"):
                return float(OPERATIONS["pow" if name == "power" else name].value(*map(np.float64, x)))
        if name in _ARITHMETIC:
            return self._with_zero(name, *x) if 0 in x else _ARITHMETIC[name](*x)
        if name in ("power", "sqrt"):
            return x[0] ** (x[1] if name == "power" else 0.5)
        if name == "negative":
            return -x[0]
        if name == "guarded" and (type(x[0]) is not Expression or x[1] == 0):
            return x[0] * x[1] if x[0] else 0
        if name == "where" and (type(x[0]) is not Expression or self.operand(x[1]) == self.operand(x[2])):
            return x[1] if x[0] else x[2]
        return self.node(name, *x)

    def _with_zero(self, name: str, a: Value, b: Value) -> Value:
        """A program's own zero is kept, since it decides the sign of a zero result, and makes NaN of an infinity."""
        if name != "multiply":
            return self.node(name, a, b)
        zero, other = (a, b) if a == 0 else (b, a)
        product = self.node("times_zero", other)
        return -product if np.signbit(zero) else product


class Expression:
    """Some values of a program. Arithmetic drops zeros and ones, which is what makes derivatives sparse."""

    __slots__ = "builder", "operand"

    def __init__(self, builder: Builder, operand: Operand) -> None:
        self.builder, self.operand = builder, operand

    def __add__(self, other: Value) -> Value:
        return self if other == 0 else self.builder.node("add", *_ordered(self, other))

    def __sub__(self, other: Value) -> Value:
        return self if other == 0 else self.builder.node("subtract", self, other)

    def __rsub__(self, other: Value) -> Value:
        return -self if other == 0 else self.builder.node("subtract", other, self)

    def __mul__(self, other: Value) -> Value:
        if other == 0:
            return 0
        return self if other == 1 else -self if other == -1 else self.builder.node("multiply", *_ordered(self, other))

    def __truediv__(self, other: Value) -> Value:
        return self if other == 1 else self.builder.node("divide", self, other)

    def __rtruediv__(self, other: Value) -> Value:
        return 0 if other == 0 else self.builder.node("divide", other, self)

    def __neg__(self) -> Value:
        builder, x = self.builder, self.operand
        return builder.value(builder.negated[x]) if x in builder.negated else builder.node("negative", self)

    __radd__, __rmul__ = __add__, __mul__

    def __pow__(self, exponent: Value) -> Value:
        if type(exponent) is Expression or 2 * exponent % 1:
            return self.builder.node("pow", self, exponent)
        if exponent in (0, 1):
            return self if exponent else 1
        return self.builder.once(("power", _length(self.operand), self.operand, float(exponent)))


def _length(operand: Operand) -> int:
    return 1 if type(operand) is int else len(operand) // (ID.itemsize if type(operand) is bytes else 1)


def _ordered(a: Expression, b: Value) -> tuple[Value, Value]:
    """The operands of a sum or a product in one order, so that a b and b a are one operation."""
    is_ordered = type(b) is Expression and type(a.operand) is type(b.operand) is int and a.operand < b.operand
    return (a, b) if is_ordered else (b, a)
