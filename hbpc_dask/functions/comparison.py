"""Comparing machine code with the functions that it was traced from."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Problem
from hbpc_dask.functions.calls import BUFFERS
from hbpc_dask.functions.differences import scattered
from hbpc_dask.method.point import F_DOT, I_DOT, F, I
from hbpc_dask.method.stages.protocol import EPS, Kernel
from hbpc_dask.tracing.recording.of_time.fitting import DEEPEST_TAIL, resolution
from hbpc_dask.tracing.recording.source.places import defined_at

AGREEMENT, ROUNDING = 1e-9, 1e-13
"""Two values agree within the first share of themselves, and the second of the terms that cancel in them."""
NEARBY = 1e-2
MOST_NOISE = 1e-6
"""Of the largest value. More is taken for a jump."""
TABLES_ERROR = 1e-7
"""At the low end of a steep piece, a table may err by this share of its value."""
OTHER_TIMES = np.geomspace(1e-4, 0.5, 6)
"""Shares of the span, at which distances the size of a table's values is taken."""
ROWS = {"implicit": I, "explicit": F, "implicit_dot": I_DOT, "explicit_dot": F_DOT}
"""The row of a point that holds each function's value; for the explicit ones, added to the row three above."""


class Mismatch(RuntimeError):
    """Machine code cannot stand for the user's functions. The message says why."""

    @classmethod
    def at(cls, name: str, function: Any, t: float, is_tabulated: bool = False) -> Mismatch:
        advice = "It may depend on the type or the memory order of an array, or catch an exception: use np.where"
        if is_tabulated:
            advice = "Its code of t may have pulses too brief to be found: give breakpoints, or max_step"
        return cls(f"its trace disagrees with what {name}{defined_at(function)} gives at t={t:g}. {advice}")


@np.errstate(all="ignore")
def compare(problem: Problem, kernel: Kernel, t: Array, y: Array, *, visited: bool = True) -> None:
    """Raise `Mismatch` unless the compiled `kernel` agrees with the functions at these times and states.

    At a state that the solution has not `visited`, a function need have no value.
    """
    points, nearby_points = kernel.points(t, y), None
    for name, row in ROWS.items():
        if (function := getattr(problem, name)) is None:
            continue
        real = real_values(problem, function, t, y, problem.y0.size, problem.y0.dtype).view(float)
        traced = _share(points, row)
        sizes, gaps = np.abs(real), np.abs(traced - real)
        if np.count_nonzero(gaps <= AGREEMENT * sizes) == real.size:
            continue
        if (gaps <= AGREEMENT * sizes + ROUNDING * sizes.max(axis=1, keepdims=True)).all():  # A constraint is near 0.
            continue
        nearby_points = kernel.points(t, nearby(y)) if nearby_points is None else nearby_points
        beside = np.abs(points[:, row - 3]) if row >= F else 0.0
        if (differing := differences(real, traced, _share(nearby_points, row), beside, visited)).any():
            differing &= ~(np.abs(traced - real) <= _noise(kernel, t, y, row, traced))
        for k in np.flatnonzero(differing.any(axis=1)) if kernel.is_tabulated else ():
            differing[k] &= ~_is_as_tabulated(problem, function, t[k], y[k], real[k], traced[k])
        if differing.any():
            raise Mismatch.at(name, function, float(t[differing.any(axis=1).argmax()]), kernel.is_tabulated)


def _noise(kernel: Kernel, t: Array, y: Array, row: int, values: Array) -> Array:
    """The rounding of terms that cancel at nearby states too. It shows when the last bits of the state change."""
    shifted = (_share(kernel.points(t, y * (1 + k * EPS)), row) for k in (-3, 5, -7, 11))
    noise = 4 * np.max([np.abs(each - values).max(axis=1, keepdims=True) for each in shifted], axis=0)
    return np.where(noise <= MOST_NOISE * np.abs(values).max(axis=1, keepdims=True), noise, 0.0)


def _is_as_tabulated(problem: Problem, function: Any, t: float, y: Array, real: Array, traced: Array) -> Array:
    """A table has its jumps within a small shift of t, and errs by a share of its values at other times."""
    low, high = sorted(problem.t_span)
    shifts = np.append(16 * resolution(t, high - low), OTHER_TIMES * (high - low))
    times = np.clip(t + np.outer(shifts, [-1, 1]).ravel(), low, high)
    states = np.tile(y, (len(times), 1))
    others = real_values(problem, function, times, states, problem.y0.size, problem.y0.dtype).view(float)
    allowed = TABLES_ERROR * np.abs(others).max(axis=0, where=np.isfinite(others), initial=DEEPEST_TAIL)
    beside = np.vstack([others[:2], real])
    return (np.fmin.reduce(beside) - allowed <= traced) & (traced <= np.fmax.reduce(beside) + allowed)


def _share(points: Array, row: int) -> Array:
    return points[:, row] - points[:, row - 3] if row >= F else points[:, row]


@functools.lru_cache(maxsize=256)
def spread_over(steps: int, count: int) -> Array | slice:
    """At least `count` of so many steps, or all, up to the last. Long runs can afford more."""
    count = min(steps, count + steps // 256)
    return slice(None) if count == steps else np.arange(1, count + 1) * steps // count - 1


def nearby(y: Array) -> Array:
    """States at which terms that cancel at `y` no longer do."""
    size = np.abs(y)
    return y + np.copysign(_shifts(y.shape[-1]) * (size + (1e-3 * size.max() or 1e-3)), y)


_shifts = functools.cache(lambda size: NEARBY * scattered(size))


def real_values(problem: Problem, function: Callable[..., Any], t: Array, y: Array, size: int, dtype: Any) -> Array:
    """A row for each state; NaN where the function rejects it."""
    values = np.empty((len(t), size), dtype)
    states, is_real = y.copy().view(problem.y0.dtype), values.dtype.kind != "c"
    for i in range(len(t)):
        try:
            with BUFFERS:
                value = np.asarray(function(t[i], states[i], *problem.args))
                values[i] = np.where(value.imag, np.nan, value.real) if is_real and value.dtype.kind == "c" else value
        except Exception:
            values[i] = np.nan
    return values


def differences(real: Array, traced: Array, near: Array, beside: Any, visited: bool) -> Array:
    """Which values differ. `near` are the traced ones at nearby states, and `beside` terms that were taken off."""
    size = np.abs(real)
    terms = np.fmax(np.abs(near - traced) / NEARBY, size) + beside
    agree = np.abs(traced - real) <= AGREEMENT * size + ROUNDING * np.fmax.reduce(terms, axis=-1, keepdims=True)
    if agree.all():
        return ~agree
    return np.where(np.isfinite(real), ~agree, visited & np.isfinite(traced))
