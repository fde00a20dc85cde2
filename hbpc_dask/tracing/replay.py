"""Turning a traced program into real expressions."""

from __future__ import annotations

import operator
from typing import Any, NamedTuple

from hbpc_dask.tracing.expressions import Graph, Value
from hbpc_dask.tracing.rules import complex_parts, evaluate
from hbpc_dask.tracing.trace import Program, Untraceable

_ARITHMETIC = {"add": operator.add, "sub": operator.sub, "mul": operator.mul}


class Binomial(NamedTuple):
    """a + bε, where ε² = `square`. With the default these are the complex numbers."""

    a: Value
    b: Value = 0
    square: Value = -1

    def __add__(self, other: Any) -> Binomial:
        return Binomial(self.a + other.a, self.b + other.b, self.square)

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


def replay(program: Program, graph: Graph, t: Value, y: list[Value]) -> list[list[Value] | None]:
    """Each traced function's real components, as expressions in `t` and the real components `y`."""
    values: list[Binomial] = []
    for name, a, b in program.operations:
        match name:
            case "t":
                value = Binomial(t)
            case "y":
                value = Binomial(y[2 * a], y[2 * a + 1]) if program.is_complex else Binomial(y[a])
            case "constant":
                value = Binomial(a)
            case "number":
                value = Binomial(graph.load("numbers", a))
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


def _unary(graph: Graph, name: str, x: Binomial) -> Binomial:
    match name:
        case "neg":
            return Binomial(-x.a, -x.b)
        case "conjugate":
            return Binomial(x.a, -x.b)
        case "real" | "imag":
            return Binomial(x.a if name == "real" else x.b)
        case "sqrt":
            return _power(x, 0.5)
    if x.b == 0:
        return Binomial(graph.node(name.replace("arc", "a"), x.a))
    if (parts := complex_parts(name)) is None:
        raise Untraceable(f"{name} of a complex value is not compiled")
    return Binomial(*(evaluate(part, graph, x.a, x.b) for part in parts))


def _binary(graph: Graph, name: str, x: Binomial, y: Binomial) -> Binomial:
    if name in _ARITHMETIC:
        return _ARITHMETIC[name](x, y)
    if name == "complex":
        return Binomial(x.a, y.a)
    if name == "div":
        return Binomial(x.a / y.a, x.b / y.a) if y.b == 0 else x * y.inverse()
    if x.b != 0 or y.b != 0:
        raise Untraceable("a general power of a complex value is not compiled")
    return Binomial(graph.node("pow", x.a, y.a))


def _power(x: Binomial, exponent: float) -> Binomial:
    if x.b == 0:
        return Binomial(x.a**exponent)
    if exponent % 1:
        raise Untraceable("a root of a complex value is not compiled")
    power = Binomial(1)
    for _ in range(int(abs(exponent))):
        power = power * x
    return power if exponent >= 0 else power.inverse()
