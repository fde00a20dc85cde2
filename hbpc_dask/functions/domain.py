"""Keeping a function's argument within its domain, where only an error below `atol` has made a component negative.

A Hill term with a fractional exponent has no value there. A species far down a cascade rises from zero like a high
power of t, which no polynomial follows without dipping below zero, however short the step.
"""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Problem, altered, is_function
from hbpc_dask.functions.comparison import Mismatch
from hbpc_dask.functions.flattening import OfFlatState

MOST_TRIED = 2000
"""Each component near zero takes a call."""


class LeftDomain(Mismatch):
    """The run is to be made again, for this `problem`."""

    def __init__(self, problem: Problem) -> None:
        super().__init__("a component that must not be negative has dipped below zero")
        self.problem = problem


class _AtLeastZero(OfFlatState):
    """A component that is negative by less than its `reach` counts as zero."""

    def __init__(self, function: Any, name: str, reach: Array) -> None:
        super().__init__(function, name, reach.shape)
        self.places = np.flatnonzero(reach)
        self.reach = reach[self.places]

    def __call__(self, t: Any, y: Array, *rest: Any) -> Any:
        y, near = y.copy(), y[self.places]
        y[self.places] = np.where((near.real < 0) & (near.real > -self.reach), 0.0, near)
        return self.function(t, y, *rest)


@np.errstate(all="ignore")
def check_domain(problem: Problem, t: float, y: Array, atol: Array) -> None:
    """For a run that is stuck at (t, y). Raises `LeftDomain` if components within `atol` of zero cannot be negative."""
    if problem.y0.dtype.kind == "c" or problem.mass is not None:
        return
    near, is_mended = np.flatnonzero(np.abs(y) <= atol), isinstance(problem.implicit or problem.explicit, _AtLeastZero)
    if is_mended or not 0 < len(near) <= MOST_TRIED:
        return
    inside, reach = np.where(np.abs(y) <= atol, atol, y), np.zeros(y.size)
    for k in near:
        outside = inside.copy()
        outside[k] = -atol[k]
        reach[k] = 0.0 if _has_value(problem, t, outside) else atol[k]
    if not (reach.any() and _has_value(problem, t, inside) and _has_value(problem, t, np.where(reach, 0.0, inside))):
        return
    names = ("implicit", "explicit", "implicit_dot", "explicit_dot", "jac")
    given = {name: function for name in names if is_function(function := getattr(problem, name))}
    raise LeftDomain(altered(problem, **{name: _AtLeastZero(f, name, reach) for name, f in given.items()}))


def _has_value(problem: Problem, t: float, y: Array) -> bool:
    with contextlib.suppress(ArithmeticError, ValueError):
        parts = (part for part in (problem.implicit, problem.explicit) if part)
        values = np.concatenate([np.ravel(part(np.float64(t), y.copy(), *problem.args)) for part in parts])
        return bool(np.isfinite(values).all() and np.isreal(values).all())
    return False
