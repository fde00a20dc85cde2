"""Real expressions as a graph in which nothing is computed twice, and their exact derivatives."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

Value = Any
"""An `Expression`, or a Python number."""


class Graph:
    """Holds each distinct expression once, in an order in which they can be computed."""

    def __init__(self) -> None:
        self.nodes: dict[tuple[Any, ...], Expression] = {}

    def node(self, name: str, *operands: Any) -> Expression:
        key = (name, *operands)
        if key not in self.nodes:
            self.nodes[key] = Expression(self, name, operands, len(self.nodes))
        return self.nodes[key]

    def load(self, array: str, index: int) -> Expression:
        return self.node("load", array, index)


class Expression:
    """One operation. Arithmetic drops zeros and ones, which is what makes generated code sparse."""

    def __init__(self, graph: Graph, name: str, operands: tuple[Any, ...], serial: int) -> None:
        self.graph, self.name, self.operands, self.serial = graph, name, operands, serial
        self.as_power: tuple[Expression, float] | None = None

    def __add__(self, other: Value) -> Value:
        return self if other == 0 else self.graph.node("add", *_ordered(self, other))

    def __sub__(self, other: Value) -> Value:
        return self if other == 0 else self.graph.node("sub", self, other)

    def __rsub__(self, other: Value) -> Value:
        return -self if other == 0 else self.graph.node("sub", other, self)

    def __mul__(self, other: Value) -> Value:
        if other == 0:
            return 0
        return self if other == 1 else -self if other == -1 else self.graph.node("mul", *_ordered(self, other))

    def __truediv__(self, other: Value) -> Value:
        return self if other == 1 else self.graph.node("div", self, other)

    def __rtruediv__(self, other: Value) -> Value:
        return 0 if other == 0 else self.graph.node("div", other, self)

    def __neg__(self) -> Value:
        return self.operands[0] if self.name == "neg" else self.graph.node("neg", self)

    __radd__, __rmul__ = __add__, __mul__

    def __pow__(self, exponent: Value) -> Value:
        """Whole and half powers become products and a square root, which vector units have."""
        if isinstance(exponent, Expression) or 2 * exponent % 1:
            return self.graph.node("pow", self, exponent)
        if exponent in (0, 1):
            return self if exponent else 1
        if exponent == 0.5:
            power = self.graph.node("sqrt", self)
        elif exponent % 1:
            power = self ** (exponent - 0.5) * self**0.5
        elif exponent == -1:
            power = 1 / self
        else:
            half = int(exponent / 2)
            power = self**half * self ** (exponent - half)
        power.as_power = power.as_power or (self, exponent)  # y √y has a derivative at 0, but √y has none.
        return power

    def __rpow__(self, base: Value) -> Value:
        return self.graph.node("pow", base, self)


def _ordered(a: Expression, b: Value) -> tuple[Value, Value]:
    return (a, b) if isinstance(b, Expression) and a.serial < b.serial else (b, a)


def needed(values: Iterable[Value]) -> list[Expression]:
    """The expressions that `values` are computed from, and themselves, in order."""
    found: set[Expression] = set()
    waiting = list(values)
    while waiting:
        value = waiting.pop()
        if isinstance(value, Expression) and value not in found:
            found.add(value)
            waiting.extend(value.operands)
    return sorted(found, key=lambda node: node.serial)
