"""Checking the arguments of `solve` that decide the steps."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.api.arguments.breakpoints import (
    NO_BREAKPOINTS,
    added_steps,
    given_times,
    laid_out_for_one,
    rounding_of,
    snapped_to,
    stops_of_resets,
    stops_of_schedule,
)
from hbpc_dask.core import checks
from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Problem, fields_of
from hbpc_dask.method import control
from hbpc_dask.method.error_test import Tolerance
from hbpc_dask.method.events.tables import NO_SCHEDULE
from hbpc_dask.method.stages.protocol import EPS
from hbpc_dask.tracing.jumps import MAX_JUMPS, Jumps

DEFAULT_RTOL = 1e-6
LEAST_RTOL = 100 * EPS
MAX_STEPS = 10**12


class Fixed(NamedTuple):
    """Steps of size h, but for the last."""

    n_steps: int
    h: float
    last_h: float
    breakpoints: Array = NO_BREAKPOINTS
    schedule: Array = NO_SCHEDULE

    @property
    def total(self) -> int:
        """With the steps that breakpoints add."""
        return self.n_steps + added_steps(self.breakpoints)


class Adaptive(NamedTuple):
    tolerance: Tolerance
    first_step: float | None
    max_step: float
    atol: Any
    """As it was given."""
    breakpoints: Array = NO_BREAKPOINTS
    schedule: Array = NO_SCHEDULE


def checked_steps(
    problem: Problem, n_steps: Any, dt: Any, adaptive: dict[str, Any], breakpoints: Any = None
) -> Fixed | Adaptive:
    """`adaptive` holds rtol, atol, first_step and max_step."""
    given = [name for name, value in {"n_steps": n_steps, "dt": dt, **adaptive}.items() if value is not None]
    stops = given_times(breakpoints), stops_of_resets([problem]) if problem.resets else (), problem.t_span
    if n_steps is None and dt is None:
        return Adaptive(*_adaptive(problem, **adaptive), *laid_out_for_one(*stops, None))
    if len(given) > 1:
        raise ValueError(f"{given[0]} fixes the steps, so {given[1]} contradicts it: give one of them")
    steps = fixed_steps(problem.t_span, n_steps, dt)
    return Fixed(*steps[:3], *laid_out_for_one(*stops, steps[:2]))


def with_jumps(
    steps: Fixed | Adaptive, span: tuple[float, float], found: Jumps, adds_steps: bool
) -> tuple[Fixed | Adaptive, Array | None]:
    """The steps with more breakpoints, and in ascending order the times at which those cut fixed steps."""
    if found.too_many:
        message = f"A switch on t turns more than {MAX_JUMPS:,} times. Later turns may be missed: set max_step."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    given, grid = steps.breakpoints[1::2], steps[:2] if isinstance(steps, Fixed) else None
    times = np.concatenate([given, found.times[np.isfinite(found.times)]])
    resets = [stops_of_schedule(steps.schedule)] if steps.schedule[0] else []
    breakpoints, _ = laid_out_for_one(times, resets, span, grid)
    if grid is None:
        return steps._replace(breakpoints=breakpoints), None
    cuts = np.sort(breakpoints[1::2][np.diff(breakpoints[2::2], prepend=0) > 0])
    # A given time may have given way to one that was found within rounding of it.
    cuts = cuts[~np.isin(snapped_to(given, cuts, rounding_of(cuts)), given)]
    if not adds_steps:
        breakpoints, _ = laid_out_for_one(np.setdiff1d(breakpoints[1::2], cuts), resets, span, grid)
    return steps._replace(breakpoints=breakpoints), cuts if cuts.size and adds_steps else None


def fixed_steps(span: tuple[float, float], n_steps: Any, dt: Any) -> Fixed:
    length, far = span[1] - span[0], max(map(abs, span))
    if dt is None:
        name, ratio = "n_steps", checks.integer("n_steps", n_steps, 1)
    else:
        dt = checks.real("dt", dt)
        if dt == 0 or (dt < 0 < length):
            raise ValueError(f"dt must be positive, not {dt}")
        name, ratio = "dt", abs(length / dt)
    if length == 0:
        return Fixed(0, 0.0, 0.0)
    if ratio > MAX_STEPS or abs(length) / max(ratio, 1) < control.smallest_step(far):
        raise ValueError(
            f"{name} asks for more than {MAX_STEPS:.0e} steps, or for steps too small to tell apart at t={far:g}. "
            "Take fewer, or measure time from the start of the span."
        )
    count = round(ratio)
    if count and abs(ratio - count) <= 8 * EPS * far / abs(length) * ratio:  # It divides the span but for rounding.
        return Fixed(count, length / count, length / count)
    count, h = max(math.ceil(ratio), 1), math.copysign(dt, length)
    return Fixed(count, h, length - (count - 1) * h)


def _adaptive(
    problem: Problem, rtol: Any, atol: Any, first_step: Any, max_step: Any
) -> tuple[Tolerance, float | None, float, Any]:
    rtol = DEFAULT_RTOL if rtol is None else checks.positive("rtol", rtol, zero=True)
    if rtol < LEAST_RTOL:
        warnings.warn(f"rtol={rtol:g} is below rounding, so {LEAST_RTOL:.2g} is used", stacklevel=5)
        rtol = LEAST_RTOL
    if rtol >= 1:
        warnings.warn(
            f"rtol={rtol:g} allows errors as large as the solution. Does its exponent lack a minus?", stacklevel=5
        )
    floor = _for_each_real(problem, atol := 1e-3 * rtol if atol is None else atol)
    length = abs(problem.t_span[1] - problem.t_span[0])
    max_step = math.inf if max_step is None else checks.positive("max_step", max_step, infinite=True)
    if length / max_step > MAX_STEPS:
        raise ValueError(f"max_step={max_step:g} asks for more than {MAX_STEPS:.0e} steps")
    if first_step is not None and (first_step := checks.positive("first_step", first_step)) > length > 0:
        raise ValueError(f"first_step={first_step:g} is longer than t_span")
    return Tolerance(rtol, floor), first_step, max_step, atol


def tolerance_options(problem: Problem, rtol: float, atol: Array) -> dict[str, Any]:
    """Those of `solve`, for an `atol` that has a number for each real unknown."""
    return {"rtol": rtol, "atol": atol[:: atol.size // problem.y0.size].reshape(fields_of(problem).shape)}


def _for_each_real(problem: Problem, atol: Any) -> Array:
    """One value, or one for each name or component, as one above zero for each real unknown."""
    size = problem.y0.nbytes // 8
    if type(atol) is float and 0 <= atol < math.inf:
        floor = np.empty(size)
        floor.fill(atol + 1e-100)
        return floor
    shape, names, _ = fields_of(problem)
    if isinstance(atol, Mapping):
        if set(atol) != set(names or ()) or not names:
            raise ValueError(f"atol by name needs one for each of the problem's names, {names}, not {list(atol)!r:.80}")
        atol = [atol[name] for name in names]
    floor = checks.numbers_in("atol", atol)
    with contextlib.suppress(ValueError):
        if floor.shape not in (shape[:1], (problem.y0.size,)):
            floor = np.broadcast_to(floor, shape)
        if floor.min() >= 0:
            return floor.repeat(size // floor.size) + 1e-100
    grid = f", or an array that broadcasts to {shape}" * (len(shape) > 1)
    raise ValueError(f"atol must be one number or {shape[0]} of them{grid}, none negative, not {atol!r:.80}")
