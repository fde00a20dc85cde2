"""Trying a problem's functions at its start, so that mistakes show before any work."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from inspect import signature
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import refusal
from hbpc_dask.core.problem import Problem, is_function, square_matrix
from hbpc_dask.core.thread_warnings import depth_of_caller
from hbpc_dask.functions.calls import UserFunction
from hbpc_dask.functions.differences import Line, Slope, scattered, slope
from hbpc_dask.functions.noise import check_repeats
from hbpc_dask.method.stages.protocol import as_real

PARTS = ("implicit", "explicit")


@np.errstate(all="ignore")
def inspect(problem: Problem) -> None:
    """Raise on a result that is unusable, and warn of a derivative that disagrees with its function."""
    t, y = problem.t_span[0], as_real(problem.y0)
    values = {}
    for name in (*PARTS, "implicit_dot", "explicit_dot"):
        if getattr(problem, name) is not None:
            values[name] = _first_call(UserFunction(problem, name), name, problem, t, y)
            if not np.isfinite(values[name]).all():
                raise ValueError(f"{name} is not finite at the start: it returns {values[name].view(problem.y0.dtype)}")
            check_repeats(UserFunction(problem, name), t, y, values[name])
    if problem.jac is not None:
        _inspect_jacobian(problem, values["implicit"])
    if (problem.implicit_dot or problem.explicit_dot) and t != problem.t_span[1]:
        _inspect_total_derivatives(problem, values)


def _first_call(call: Callable[..., Any], name: str, problem: Problem, *arguments: Any) -> Any:
    """`call` calls the problem's function of that `name`."""
    try:
        return call(*arguments)
    except TypeError as error:
        try:
            signature(getattr(problem, name)).bind(*arguments[:2], *problem.args)
        except TypeError:
            message = f"{name} must take t, y and the {len(problem.args)} values in args, but {error}"
            raise refusal(TypeError(message)) from None
        except ValueError:  # Foreign code has no signature.
            pass
        raise


def _inspect_jacobian(problem: Problem, value: Array) -> None:
    t, y, jacobian = problem.t_span[0], as_real(problem.y0), problem.jac
    f = UserFunction(problem, "implicit")
    direction = scattered(y.size) * (np.abs(y) + (1e-3 * np.abs(y).max() or 1.0))
    if is_function(jacobian):
        first = _first_call(jacobian, "jac", problem, t, problem.y0.copy(), *problem.args)
        jacobian = square_matrix("jac", first, problem.y0, operator=True)
    product = np.asarray(jacobian @ direction.view(f.dtype), dtype=f.dtype).view(float)
    if not np.isfinite(product).all():
        raise ValueError("jac is not finite at the start")
    estimate = slope(f, value, Line(t, y, 0.0, direction), 1e-4, problem.t_span)
    _compare("jac", "implicit", product, estimate, value / 1e-4, "Newton may converge slowly or fail")


def _inspect_total_derivatives(problem: Problem, values: dict[str, Array]) -> None:
    (t, end), y = problem.t_span, as_real(problem.y0)
    velocity = np.sum([values[name] for name in PARTS if name in values], axis=0)
    spacing = 1e-4 * min(abs(end - t), (np.abs(y).max() or 1.0) / (np.abs(velocity).max() or 1e-300))
    for name in PARTS:
        if (supplied := values.get(f"{name}_dot")) is not None:
            estimate = slope(UserFunction(problem, name), values[name], Line(t, y, 1.0, velocity), spacing, (t, end))
            hint = "It is the derivative along implicit + explicit, and a wrong one gives a wrong solution"
            _compare(f"{name}_dot", name, supplied, estimate, values[name] / spacing, hint)


def _compare(name: str, part: str, supplied: Array, estimate: Slope, quotient: Any, consequence: str) -> None:
    size = np.abs(supplied) + np.abs(estimate.value)
    allowed = 1e-4 * size + 1e-8 * size.max() + 10 * estimate.doubt + 1e-13 * np.abs(quotient)
    if (np.abs(supplied - estimate.value) > allowed).any():
        warnings.warn(
            f"{name} disagrees with a difference quotient of {part} at the start. {consequence}.",
            stacklevel=depth_of_caller(),
        )
