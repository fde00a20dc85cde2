"""Checking `breakpoints`, and laying them out as method/control.py reads them."""

from __future__ import annotations

from typing import Any

import numpy as np

from hbpc_dask.core import checks
from hbpc_dask.core.checks import Array
from hbpc_dask.method.control import smallest_step

NO_BREAKPOINTS = np.zeros(1)
ON_THE_GRID = 1e-7
"""A breakpoint this near a time of the fixed steps, as a share of a step, takes its place and leaves no sliver."""


def checked_breakpoints(times: Any, span: tuple[float, float], grid: tuple[int, float] | None) -> Array:
    """`grid` is the number and the size of fixed steps. Times outside the span are left out."""
    if times is None:
        return NO_BREAKPOINTS
    (start, end), t = span, checks.vector("breakpoints", list(times) if isinstance(times, set | range) else times)
    rounding = 4 * np.maximum(smallest_step(1.0) * np.abs(t), smallest_step(0.0))
    t = np.where(np.abs(t - start) <= rounding, start, np.where(np.abs(t - end) <= rounding, end, t))
    t = np.sort(t[(min(span) <= t) & (t <= max(span)) & (start != end)])[:: 1 if start < end else -1]
    if not t.size:
        return NO_BREAKPOINTS
    gaps, is_new = np.abs(t[1:] - t[:-1]), np.ones(t.size, dtype=bool)
    is_new[1:] = gaps > 4 * (smallest_step(1.0) * np.abs(t[1:]) + smallest_step(0.0)) * (t[1:] != end)
    t = t[is_new]
    adds = np.zeros(t.size, dtype=bool)
    if grid is not None:
        count, h = grid
        number = np.rint((t - start) / h)
        slack = ON_THE_GRID * abs(h) + smallest_step(max(map(abs, span)))
        near = (np.abs(start + number * h - t) <= min(slack, 0.1 * abs(h))) & (number > 0) & (number < count)
        near[1:] &= ~(near[:-1] & (number[1:] == number[:-1]))  # Only one can take a time's place.
        adds = ~near & (t != start) & (t != end)
    breakpoints = np.empty(1 + 2 * t.size)
    breakpoints[0], breakpoints[1::2], breakpoints[2::2] = t.size, t, adds.cumsum()
    return breakpoints


def added_steps(breakpoints: Array) -> int:
    """How many steps they add to fixed ones."""
    return int(breakpoints[-1])


def on_the_grid(t: Array, breakpoints: Array, h: float) -> Array:
    """Times of the grid of fixed steps, or the breakpoints that have taken their place."""
    taken = np.sort(breakpoints[1::2][np.diff(breakpoints[2::2], prepend=0) == 0])
    if not taken.size:
        return t
    nearest = taken[np.searchsorted((taken[1:] + taken[:-1]) / 2, t)]
    return np.where(np.abs(nearest - t) <= ON_THE_GRID * abs(h) + smallest_step(np.abs(t).max(initial=0)), nearest, t)
