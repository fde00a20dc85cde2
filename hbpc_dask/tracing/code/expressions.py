"""Real expressions as a graph in which nothing is computed twice, and their exact derivatives."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from hbpc_dask.tracing.operations import ON_TABLES, OPERATIONS

Value = Any
"""An `Expression`, or a Python number."""

_ARITHMETIC = {"add": "__add__", "subtract": "__sub__", "multiply": "__mul__", "divide": "__truediv__"}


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

    def __call__(self, name: str, *x: Value) -> Value:
        """An operation of a program, left out where its operands allow."""
        if name not in ON_TABLES and not any(type(operand) is Expression for operand in x):
            with np.errstate(all="ignore"):
                return float(OPERATIONS["pow" if name == "power" else name].value(*map(np.float64, x)))
        if name in _ARITHMETIC and 0 in x:
            return self._with_zero(name, *x)
        if name in _ARITHMETIC:
            method = _ARITHMETIC[name]
            return getattr(x[0], method)(x[1]) if type(x[0]) is Expression else getattr(x[1], f"__r{method[2:]}")(x[0])
        if name in ("power", "sqrt"):
            return x[0] ** (x[1] if name == "power" else 0.5)
        if name == "negative":
            return -x[0]
        if name == "guarded" and (type(x[0]) is not Expression or x[1] == 0):
            return x[0] * x[1] if x[0] else 0
        if name == "where" and (type(x[0]) is not Expression or x[1] == x[2]):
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
    """One operation. Arithmetic drops zeros and ones, which is what makes generated code sparse."""

    def __init__(self, graph: Graph, name: str, operands: tuple[Any, ...], serial: int) -> None:
        self.graph, self.name, self.operands, self.serial = graph, name, operands, serial
        self.as_power: tuple[Expression, float] | None = None

    def __add__(self, other: Value) -> Value:
        return self if other == 0 else self.graph.node("add", *_ordered(self, other))

    def __sub__(self, other: Value) -> Value:
        return self if other == 0 else self.graph.node("subtract", self, other)

    def __rsub__(self, other: Value) -> Value:
        return -self if other == 0 else self.graph.node("subtract", other, self)

    def __mul__(self, other: Value) -> Value:
        if other == 0:
            return 0
        return self if other == 1 else -self if other == -1 else self.graph.node("multiply", *_ordered(self, other))

    def __truediv__(self, other: Value) -> Value:
        return self if other == 1 else self.graph.node("divide", self, other)

    def __rtruediv__(self, other: Value) -> Value:
        return 0 if other == 0 else self.graph.node("divide", other, self)

    def __neg__(self) -> Value:
        return self.operands[0] if self.name == "negative" else self.graph.node("negative", self)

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
        if power.serial > self.serial:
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


def derivatives(values: Sequence[Value], seeds: dict[Value, Value]) -> list[Value]:
    """The derivatives of `values` in the direction in which each leaf changes as `seeds` says."""
    known = dict(seeds)
    for node in needed(values):
        if node not in known:
            known[node] = _derivative(node, [known.get(operand, 0) for operand in _inputs(node)])
    return [known.get(value, 0) for value in values]


def gradients(values: Sequence[Value], leaves: Iterable[Expression], most: int) -> list[dict[Expression, Value]] | None:
    """The derivatives of `values` by each leaf, without the zeros; None if that takes more than `most` expressions."""
    known: dict[Value, dict[Expression, Value]] = {leaf: {leaf: 1} for leaf in leaves}
    for node in needed(values):
        inputs = [known.get(operand, {}) for operand in _inputs(node)]
        if involved := {leaf: None for by_leaf in inputs for leaf in by_leaf}:
            slopes = {leaf: _derivative(node, [by_leaf.get(leaf, 0) for by_leaf in inputs]) for leaf in involved}
            known[node] = {leaf: slope for leaf, slope in slopes.items() if slope != 0}
            if len(node.graph.nodes) > most:
                return None
    return [known.get(value, {}) for value in values]


def _inputs(node: Expression) -> tuple[Value, ...]:
    return () if node.name == "load" else node.as_power[:1] if node.as_power else node.operands


def _derivative(node: Expression, changes: list[Value]) -> Value:
    if all(change == 0 for change in changes):
        return 0
    if node.as_power:
        base, exponent = node.as_power
        slope = exponent * base ** (exponent - 1)
        return node.graph("guarded", changes[0], slope) if 0 < exponent < 1 else changes[0] * slope
    derivative = OPERATIONS[node.name].derivative
    return derivative(node.graph, node, *node.operands, *changes) if derivative else 0
