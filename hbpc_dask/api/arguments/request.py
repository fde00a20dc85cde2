"""Checking the arguments of `solve` that decide what is kept."""

from __future__ import annotations

from typing import Any

import numpy as np

from hbpc_dask.api.arguments.breakpoints import on_the_grid
from hbpc_dask.api.arguments.steps import Adaptive, Fixed
from hbpc_dask.core import checks
from hbpc_dask.core.checks import Array
from hbpc_dask.core.fields import Shapes, count_of
from hbpc_dask.core.problem import Problem, fields_of
from hbpc_dask.functions.flattening import OfFlatState
from hbpc_dask.method.options import HBPC, top_level
from hbpc_dask.method.stages.protocol import EPS
from hbpc_dask.output.request import Event, Request
from hbpc_dask.stepping.run_state import output_limit

ROUNDING, DRIFT = 8 * EPS, 1e-12
"""An output time may lie outside its span by these shares of its ends and of its length. `np.arange` drifts so far."""
ROWS_A_DIRECTION = 50
"""A direction of sensitivities takes so many states of memory: its block, its start, and copies of its last point."""


def checked_request(
    problem: Problem,
    method: HBPC,
    steps: Fixed | Adaptive,
    t_eval: Array | None,
    dense: Any,
    events: Any,
    keep_levels: Any,
    streams: bool = False,
    sensitivities: Shapes | None = None,
) -> Request:
    for name, flag in (("dense_output", dense), ("keep_levels", keep_levels)):
        if flag not in (True, False):
            raise TypeError(f"{name} must be True or False, not {flag!r:.80}")
        if flag and streams:
            raise ValueError(f"output keeps only the last state in memory, which contradicts {name}: give one of them")
    at_steps = True
    if t_eval is not None:
        t_eval, at_steps = _snapped(t_eval, problem.t_span, steps)
    if keep_levels and not at_steps:
        raise ValueError("keep_levels keeps the levels at the steps' ends only, so t_eval must consist of those")
    if keep_levels and method.k_max == "auto":
        raise ValueError("keep_levels needs the same levels in every step, which k_max='auto' does not have")
    found, shape = checked_events(events), fields_of(problem).shape
    if found and len(shape) > 1:
        found = tuple(event._replace(function=OfFlatState(event.function, "event", shape)) for event in found)
    request = Request(t_eval, bool(dense), found, bool(keep_levels), sensitivities)
    n_steps = (steps.total if isinstance(steps, Fixed) else 0) + int(steps.schedule[0])
    check_memory(problem, method, *((0, Request(sensitivities=sensitivities)) if streams else (n_steps, request)))
    return request


def _snapped(t_eval: Array, span: tuple[float, float], steps: Fixed | Adaptive) -> tuple[Array, bool]:
    """`t_eval`, with the times that are a step's but for rounding set to it, and whether all of them are."""
    start, end = span
    if (np.diff(t_eval) * (1 if end >= start else -1) <= 0).any():
        raise ValueError("t_eval must be sorted in the direction of t_span, with no time twice")
    rounding = ROUNDING * max(abs(start), abs(end))
    slack = rounding + DRIFT * abs(end - start)
    if t_eval.size and (t_eval.min() < min(span) - slack or t_eval.max() > max(span) + slack):
        raise ValueError(f"t_eval runs from {t_eval[0]:g} to {t_eval[-1]:g}, which is not within t_span={span}")
    t = np.clip(t_eval, min(span), max(span))
    on_step = (t == start) | (t == end)
    if steps.breakpoints[0]:
        on_step |= np.isin(t, steps.breakpoints[1::2])
    if isinstance(steps, Fixed) and steps.n_steps:
        number = np.rint((t - start) / steps.h)
        nearest = np.where((number >= steps.n_steps) | (np.abs(t - end) <= rounding), end, start + number * steps.h)
        nearest = on_the_grid(nearest, steps.breakpoints, steps.h)
        close = (np.abs(t - nearest) <= min(rounding, 1e-3 * abs(steps.h))) & ~on_step
        t, on_step = np.where(close, nearest, t), on_step | close
    return t, bool(on_step.all())


def checked_events(events: Any) -> tuple[Event, ...] | None:
    if events is None:
        return None
    functions = [events] if callable(events) else events
    if not isinstance(functions, list | tuple) or not all(map(callable, functions)):
        raise TypeError(f"events must be a function or a list of functions, not {events!r:.80}")
    checked = []
    for function in functions:
        terminal = getattr(function, "terminal", None) or 0
        if not isinstance(terminal, int | float | np.integer | np.bool_) or terminal < 0 or terminal % 1:
            raise ValueError(f"an event's terminal must be True, False or a count of roots, not {terminal!r}")
        direction = checks.real("an event's direction", getattr(function, "direction", 0))
        checked.append(Event(function, float(np.sign(direction)), int(terminal)))
    return tuple(checked)


def _bytes(problem: Problem, method: HBPC, n_steps: int, request: Request) -> tuple[int, int]:
    """Of the output, and of the levels. Each direction has a row of rates for the parameters too."""
    levels, state = top_level(method) + 1, problem.y0.nbytes
    times = n_steps + 1 if request.t_eval is None else request.t_eval.size
    directions = count_of(request.sensitivities)
    output = times * (8 + state * (1 + request.keep_levels * levels + directions))
    output += request.dense * n_steps * (method.order + 1) * state
    working = (15 * levels + 10 * method.order + ROWS_A_DIRECTION * directions) * state
    return output, working + 2 * 8 * directions * directions


def fits_in_memory(problem: Problem, method: HBPC, n_steps: int, request: Request) -> bool:
    needed = sum(_bytes(problem, method, n_steps, request))
    return needed <= 1 << 24 or needed <= output_limit()


def check_memory(problem: Problem, method: HBPC, n_steps: int, request: Request) -> None:
    if not fits_in_memory(problem, method, n_steps, request):
        output, working = _bytes(problem, method, n_steps, request)
        advice = (
            "Keep less with t_eval, for instance only the end, or stream it to a Zarr store."
            if output > working
            else "Lower k_max."
        )
        what = "output" if output > working else "levels"
        if directions := count_of(request.sensitivities):
            what = f"sensitivities to {directions:,} numbers"
            advice = f"Ask for fewer at a time. {advice * (output > working)}".strip()
        raise ValueError(
            f"The {what} would take {(output + working) / 1e9:.3g} GB, and at "
            f"most {output_limit() / 1e9:.3g} GB fit in this machine's memory. {advice}"
        )
