"""Turning a traced program into real expressions."""

from __future__ import annotations

import operator
from typing import Any, NamedTuple

from hbpc_dask.tracing.expressions import Graph, Value
from hbpc_dask.tracing.rules import complex_parts, evaluate
from hbpc_dask.tracing.trace import Program, Untraceable

_ARITHMETIC = {"add": operator.add, "sub": operator.sub, "mul": operator.mul}


class Pair(NamedTuple):
    """a + bε, where ε² = `square`. With the default these are the complex numbers."""

    a: Value
    b: Value = 0
    square: Value = -1

    def __add__(self, other: Any) -> Pair:
        return Pair(self.a + other.a, self.b + other.b, self.square)

    def __sub__(self, other: Pair) -> Pair:
        return Pair(self.a - other.a, self.b - other.b, self.square)

    def __mul__(self, other: Any) -> Pair:
        a = self.a * other.a + (self.square * self.b) * other.b
        return Pair(a, self.a * other.b + self.b * other.a, self.square)

    def inverse(self) -> Pair:
        if self.b == 0:
            return Pair(1 / self.a, 0, self.square)
        scale = 1 / (self.a * self.a - (self.square * self.b) * self.b)
        return Pair(self.a * scale, -self.b * scale, self.square)


def replay(program: Program, graph: Graph, t: Value, y: list[Value]) -> list[list[Value] | None]:
    """Each traced function's real components, as expressions in `t` and the real components `y`."""
    values: list[Pair] = []
    for name, a, b in program.operations:
        match name:
            case "t":
                value = Pair(t)
            case "y":
                value = Pair(y[2 * a], y[2 * a + 1]) if program.is_complex else Pair(y[a])
            case "constant":
                value = Pair(a)
            case "number":
                value = Pair(graph.load("numbers", a))
            case "power":
                value = _power(values[a], b)
            case _ if b is None:
                value = _unary(graph, name, values[a])
            case _:
                value = _binary(graph, name, values[a], values[b])
        values.append(value)
    parts = 1 + program.is_complex
    if parts == 1 and any(values[i].b != 0 for output in program.outputs for i in output or ()):
        raise Untraceable("the right side has an imaginary part")
    return [output and [x for i in output for x in values[i][:parts]] for output in program.outputs]  # type: ignore[misc]


def _unary(graph: Graph, name: str, x: Pair) -> Pair:
    match name:
        case "neg":
            return Pair(-x.a, -x.b)
        case "conjugate":
            return Pair(x.a, -x.b)
        case "real" | "imag":
            return Pair(x.a if name == "real" else x.b)
        case "sqrt":
            return _power(x, 0.5)
    if x.b == 0:
        return Pair(graph.node(name.replace("arc", "a"), x.a))
    if (parts := complex_parts(name)) is None:
        raise Untraceable(f"{name} of a complex value is not compiled")
    return Pair(*(evaluate(part, graph, x.a, x.b) for part in parts))


def _binary(graph: Graph, name: str, x: Pair, y: Pair) -> Pair:
    if name in _ARITHMETIC:
        return _ARITHMETIC[name](x, y)
    if name == "complex":
        return Pair(x.a, y.a)
    if name == "div":
        return Pair(x.a / y.a, x.b / y.a) if y.b == 0 else x * y.inverse()
    if x.b != 0 or y.b != 0:
        raise Untraceable("a general power of a complex value is not compiled")
    return Pair(graph.node("pow", x.a, y.a))


def _power(x: Pair, exponent: float) -> Pair:
    if x.b == 0:
        return Pair(x.a**exponent)
    if exponent % 1:
        raise Untraceable("a root of a complex value is not compiled")
    power = Pair(1)
    for _ in range(int(abs(exponent))):
        power = power * x
    return power if exponent >= 0 else power.inverse()
