"""Differentiating expressions, and splitting complex functions into real ones, by SymPy's rules.

SymPy sees one operation at a time. Given a whole function it would reorder sums, which changes how they cancel,
and write shared parts out, which can take exponential time.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import sympy
from sympy.codegen import cfunctions

from hbpc_dask.tracing.expressions import Expression, Graph, Value, needed

A, B = sympy.symbols("a b", real=True)

_FUNCTIONS = {
    **{name: getattr(sympy, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sign")},
    **{f"a{name}": getattr(sympy, f"a{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: getattr(cfunctions, name) for name in ("expm1", "exp2", "log1p", "log2", "log10")},
    "abs": sympy.Abs,
}
_NAMES = {function: name for name, function in _FUNCTIONS.items()}


def evaluate(formula: Any, graph: Graph, a: Value, b: Value = 0) -> Value:
    """A SymPy formula in A and B, as an expression in `a` and `b`."""
    if formula.is_Symbol:
        return a if formula == A else b
    if formula.is_number:
        return float(formula)
    operands = [evaluate(operand, graph, a, b) for operand in formula.args]
    if formula.is_Add or formula.is_Mul:
        return sum(operands) if formula.is_Add else math.prod(operands)
    return operator.pow(*operands) if formula.is_Pow else graph.node(_NAMES[formula.func], *operands)


@functools.cache
def _slope(name: str) -> Any:
    return sympy.S.Zero if name == "sign" else sympy.diff(_FUNCTIONS[name](A), A)


@functools.cache
def complex_parts(name: str) -> tuple[Any, Any] | None:
    """The real and imaginary part of a function of A + iB, unless it has a branch cut."""
    if name not in ("exp", "sin", "cos", "sinh", "cosh", "abs"):
        return None
    return _FUNCTIONS[name](A + sympy.I * B).as_real_imag()


def derivatives(values: Sequence[Value], seeds: dict[Value, Value]) -> list[Value]:
    """The derivatives of `values` in the direction in which each leaf changes as `seeds` says."""
    known = dict(seeds)
    for node in needed(values):
        if node not in known:
            known[node] = _derivative(node, known)
    return [known.get(value, 0) for value in values]


def _derivative(node: Expression, known: dict[Value, Value]) -> Value:
    if node.name == "load":
        return 0
    graph = node.graph
    if node.as_power and node.as_power[0] in known:
        base, exponent = node.as_power
        slope = exponent * base ** (exponent - 1)
        return _guarded(graph, known[base], slope) if 0 < exponent < 1 else known[base] * slope
    a, b = (*node.operands, 0)[:2]
    da, db = known.get(a, 0), known.get(b, 0)
    if da == 0 and db == 0:
        return 0
    match node.name:
        case "add":
            return da + db
        case "sub":
            return da - db
        case "neg":
            return -da
        case "mul" | "guarded":
            return da * b + a * db
        case "div":
            return (da - node * db) * graph.node("div", 1, b)
        case "pow":
            through_base = _guarded(graph, b * da, graph.node("pow", a, b - 1))
            return through_base + _guarded(graph, node * db, graph.node("log", a))
    return da * evaluate(_slope(node.name), graph, a)


def _guarded(graph: Graph, change: Value, slope: Value) -> Value:
    """The product, but zero if `change` is: a norm at rest has an infinite slope and no change."""
    return graph.node("guarded", change, slope) if isinstance(change, Expression) else change * slope
