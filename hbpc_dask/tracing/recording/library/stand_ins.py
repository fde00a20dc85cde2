"""Finding what this folder has for a function."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any

from hbpc_dask.tracing.recording import dispatch, tables
from hbpc_dask.tracing.recording.library import classes, linear, matrices, order, reductions


def _splev(function: Any, arguments: dict[str, Any]) -> Any:
    """A spline of several components has a list of coefficients, and gives a list."""
    from scipy.interpolate import BSpline, UnivariateSpline

    x, tck, der, ext = arguments["x"], arguments["tck"], arguments.get("der", 0), arguments.get("ext", 0)
    if isinstance(tck, BSpline):
        return tables.look_up(tck, x, der, {0: True}[ext])
    knots, coefficients, degree = dispatch.numbers_in(tck)
    if hasattr(coefficients[0], "__len__"):
        return [_splev(function, arguments | {"tck": (knots, each, degree)}) for each in coefficients]
    return tables.look_up(UnivariateSpline._from_tck((knots, coefficients, degree), ext), x, der)


OF_SCIPY = linear.MAPS | matrices.CONSTRUCTORS | reductions.OF_SCIPY | {"scipy.interpolate.splev": _splev}
"""By subpackage and name, so that none is imported. Each takes the function, and its arguments by name."""

dispatch.FUNCTIONS.update(order.OF_NUMPY | reductions.OF_NUMPY)


def _by_name(handler: Callable[..., Any], function: Any, /, *args: Any, **keywords: Any) -> Any:
    if matrices.varies((*args, *keywords.values())):
        return handler(function, dict(inspect.signature(function).bind(*args, **keywords).arguments))
    return function(*map(dispatch.numbers_in, args), **{name: dispatch.numbers_in(x) for name, x in keywords.items()})


def _sparse_class(kind: Any, /, *args: Any, **keywords: Any) -> Any:
    is_conversion = len(args) == 1 and type(args[0]) is matrices.Matrix and not keywords
    return matrices.converted(kind, args[0]) if is_conversion else kind(*args, **keywords)


def stand_in(function: Any) -> Callable[..., Any] | None:
    if type(getattr(function, "__self__", None)).__name__ == "SuperLU":
        return functools.partial(linear.solve_by_factors, function)
    if not (module := str(getattr(function, "__module__", ""))).startswith("scipy."):
        return classes.stand_in(function)
    name = ".".join([*module.split(".")[:2], getattr(function, "__name__", "")])
    if handler := OF_SCIPY.get(name):
        return functools.partial(_by_name, handler, function)
    is_sparse = isinstance(function, type) and hasattr(function, "tocsr")
    return functools.partial(_sparse_class, function) if is_sparse else None
