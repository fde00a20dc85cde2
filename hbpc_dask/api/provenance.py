"""What a result says of where it came from. It is plain data, which JSON can hold."""

from __future__ import annotations

import contextlib
import functools
import inspect
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from hbpc_dask._version import __version__
from hbpc_dask.api.arguments.steps import Adaptive, Fixed
from hbpc_dask.core.problem import Problem, made_with
from hbpc_dask.method.options import HBPC, CoupledStep, Newton

MOST_LISTED = 100


def provenance_of(problem: Problem, method: HBPC, steps: Fixed | Adaptive) -> dict[str, Any]:
    given = made_with(problem)
    if problem.args:
        given = given | dict(zip(argument_names(problem, len(problem.args)), problem.args, strict=True))
    facts: dict[str, Any] = {"version": __version__, "problem": problem.name, "t_span": [*problem.t_span]}
    facts["method"] = describe(method)
    if isinstance(steps, Fixed):
        facts |= {"n_steps": steps.n_steps, "dt": abs(steps.h)}
    else:
        facts |= {"rtol": steps.tolerance.rtol, "atol": plain(steps.atol)}
        facts |= {"max_step": steps.max_step} if steps.max_step < math.inf else {}
    return facts | {"parameters": {name: plain(value) for name, value in given.items()}}


@functools.lru_cache(maxsize=64)
def describe(method: HBPC) -> str:
    if isinstance(method, CoupledStep):
        return f"LimitRK(order={method.order})"
    newton = "" if method.newton == Newton() else f", newton={method.newton}"
    predictor = "" if method.predictor == "taylor" else f", predictor={method.predictor!r}"
    theta = "({:g}, {:g})".format(*method.theta)
    scheme = f"order={method.order}, k_max={method.k_max!r}, coupling={method.coupling!r}, theta={theta}"
    return f"HBPC({scheme}{newton}{predictor})"


def plain(value: Any, depth: int = 3) -> Any:
    """Numbers, text and short collections of them as they are, and a description of anything else."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else str(value)
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist(), depth) if value.size <= MOST_LISTED else f"array of shape {value.shape}"
    if value is None or isinstance(value, int | str):
        return value
    if depth and isinstance(value, list | tuple | Mapping) and len(value) <= MOST_LISTED:
        if isinstance(value, Mapping):
            return {str(name): plain(entry, depth - 1) for name, entry in value.items()}
        return [plain(entry, depth - 1) for entry in value]
    return str(value) if isinstance(value, numbers.Number) else str(getattr(value, "__name__", type(value).__name__))


def argument_names(problem: Problem, count: int) -> list[str]:
    names = known_argument_names(problem, count)
    return names if names and "y0" not in names else [f"arg{k}" for k in range(count)]


def known_argument_names(problem: Problem, count: int) -> list[str] | None:
    """As the function calls so many arguments after t and y, if it names them all."""
    function: Any = problem.implicit or problem.explicit
    names: list[str] = []
    if inspect.isfunction(function) and not vars(function):  # Far quicker than its signature
        names = [*function.__code__.co_varnames[: function.__code__.co_argcount]]
    else:
        with contextlib.suppress(ValueError, TypeError):
            given = inspect.signature(function).parameters.values()
            names = [p.name for p in given if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    names = names[2 : 2 + count]
    return names if len(names) == count else None
