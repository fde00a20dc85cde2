"""Evaluating a traceable function on many states at once, with one NumPy call for each of its operations."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Problem
from hbpc_dask.tracing.paths import check_paths
from hbpc_dask.tracing.trace import Trace, Untraceable, trace

_OPERATORS: dict[str, Any] = {name: getattr(operator, name) for name in ("add", "sub", "mul", "pow", "neg")}
_OPERATORS["div"] = np.divide


def batched(problem: Problem, function: Callable[..., Any]) -> Callable[[Array, Array], Array] | None:
    """`function`, for times of any shape and their real states along one more axis; None if it cannot be traced."""
    if problem.y0.dtype.kind == "c":  # Only a real trace is right without a check.
        return None
    try:
        traced = trace(problem, {"event": function})
        if not check_paths(problem, "event", function):
            return None
    except Untraceable:
        return None
    [output] = traced.program.outputs
    if output is None or len(output) != 1 or any(name == "complex" for name, _, _ in traced.program.operations):
        return None
    return functools.partial(_output, traced, output[0])


def _output(traced: Trace, position: int, t: Array, y: Array) -> Array:
    return np.broadcast_to(_run(traced, t, y)[position], t.shape)


@np.errstate(all="ignore")
def _run(traced: Trace, t: Array, y: Array) -> list[Any]:
    values: list[Any] = []
    for name, a, b in traced.program.operations:
        match name:
            case "t":
                values.append(t)
            case "y":
                values.append(y[..., a])
            case "constant" | "number":
                values.append(np.float64(a) if name == "constant" else traced.numbers[a])
            case "power":
                values.append(values[a] ** b)
            case _:
                operands = [values[i] for i in (a, b) if i is not None]
                values.append((_OPERATORS.get(name) or getattr(np, name))(*operands))
    return values
