"""Telling a layer that is thinner than the spacing of t from a singularity. At both, the step size shrinks to nothing.

The run is continued with t held still and time measured from zero, where floats are dense. That continuation passes
a layer, and fails again at a singularity in the state. A pole in t is looked for separately.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hbpc_dask.api.arguments.steps import Adaptive
from hbpc_dask.api.prepare import checked_problem, prepare
from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Problem, as_written, has_constraints, is_function
from hbpc_dask.core.signals import CalledOff, stop_if_asked
from hbpc_dask.core.thread_warnings import filtered_here
from hbpc_dask.method.control import smallest_step
from hbpc_dask.method.error_test import Tolerance
from hbpc_dask.method.options import ADAPTIVE_METHOD
from hbpc_dask.method.point import F
from hbpc_dask.method.stages.failure import Failure
from hbpc_dask.output.request import Progress, Request
from hbpc_dask.stepping.job import Job
from hbpc_dask.stepping.lane import Runner
from hbpc_dask.stepping.local import WINDOW_SECONDS
from hbpc_dask.stepping.runners import whole_lane

AHEAD = 4
"""t is held so many smallest steps ahead. That is beyond the step that failed, which is shorter than two of them."""
REACH = 1e6
"""The continuation lasts so many smallest steps. A run of order 4 at rtol=1e-12 gives up 1e4 of them before a pole."""
RTOL_RANGE = 1e-8, 1e-5
"""The continuation keeps the run's rtol within these. A finer one costs tries, and a rougher one misses poles."""
ATOL_SHARE_OF_STATE, LEAST_ATOL_SHARE = 1e-8, 1e-4
"""Its atol is lowered for small components, so that no step jumps across a pole at y = 0 unnoticed."""
TRIES = 1000
"""The continuation has twice so many. That of y' = y² fails within 200."""
LEAST_MOTION = 30
"""In its last tries, an oscillation moves by more tolerances than this. Steps that are caught at a pole do not."""
OCTAVES = 28
"""A pole in t is looked for over so many doublings of the smallest step."""
OCTAVES_OF_A_POLE = 6
"""The right side changes less and less over so many of them in a row. The flank of a pulse does so over three."""
STEEPEST_POLE = 8
"""A change that falls faster than this power of the distance is taken for such a flank."""

RightSide = Callable[[float, Array], Array]


def explained(failure: Failure, job: Job, y: Array) -> Failure:
    """The `failure` of a step from the real state y, with whether a constraint or a thin layer caused it."""
    if failure.cause or not (failure.hopeless or has_constraints(job.problem)):
        return failure
    try:
        with np.errstate(all="ignore"), filtered_here("ignore"):
            if has_constraints(job.problem):
                from hbpc_dask.api.dae.failure import cause_in_constraints

                if cause := cause_in_constraints(job, failure.t, y):
                    return dataclasses.replace(failure, cause=cause)
            if not failure.hopeless:
                return failure
            return dataclasses.replace(failure, at_thin_layer=_is_thin_layer(job, failure.t, y))
    except CalledOff:
        raise
    except Exception:  # The functions may refuse states that the run never reached.
        return failure


def _is_thin_layer(job: Job, t: float, y: Array) -> bool:
    (start, end), shortest = job.problem.t_span, smallest_step(t)
    ahead = t + math.copysign(min(AHEAD * shortest, abs(end - t)), end - start)
    beyond = _continued(job, ahead, y, math.copysign(min(REACH * shortest, abs(end - start)), end - start))
    if beyond is None:
        return False
    kernel = job.kernel_without_threads()

    def right_side(t: float, y: Array) -> Array:
        return kernel.point(t, y, 0.0)[F].copy()

    changes = np.array([right_side(ahead, y), right_side(ahead, beyond)]) - right_side(t, y)
    is_beyond_tolerance = job.tolerance.norm(AHEAD * shortest * changes, y, y).max() > 1
    return bool(is_beyond_tolerance) and not any(_has_pole(right_side, t, y, edge) for edge in (start, end))


def _continued(job: Job, t: float, y: Array, length: float) -> Array | None:
    """The state that y reaches in a time of `length` while the functions see t; None if it runs into a singularity."""
    rtol, atol = float(np.clip(job.tolerance.rtol, *RTOL_RANGE)), job.tolerance.atol
    tolerance = Tolerance(rtol, np.clip(ATOL_SHARE_OF_STATE * np.abs(y), LEAST_ATOL_SHARE * atol, atol))
    steps = Adaptive(tolerance, first_step=None, max_step=math.inf, atol=tolerance.atol)
    problem, backend = _held(job.problem, t, y, length), "numpy" if job.trace is None else "auto"
    held_job = prepare(checked_problem(problem), ADAPTIVE_METHOD, steps, Request(t_eval=np.zeros(0)), backend)
    held_job.threads = 1
    restart = held_job.start()
    lane = whole_lane(held_job, restart)
    middle = _after_tries(lane, restart.progress)
    last = _after_tries(lane, middle)
    oscillates = not last.over and tolerance.norm(last.y - middle.y, last.y, middle.y) > LEAST_MOTION
    return last.y if last.finished or oscillates else None


def _after_tries(lane: Runner, progress: Progress) -> Progress:
    """Go on from `progress` for `TRIES` tries, or until the lane's run is over."""
    goal = progress.n_steps + progress.n_rejected + TRIES
    while not progress.over and (left := goal - progress.n_steps - progress.n_rejected) > 0:
        stop_if_asked()
        progress = (lane.run(left, WINDOW_SECONDS).progress or progress).copy()
    return progress


def _held(problem: Problem, t: float, y: Array, length: float) -> Problem:
    """The problem from the real state y, whose functions see t at all times. Its own time goes from 0 to `length`."""

    def held(function: Any) -> Any:
        return (lambda _, y, *rest: function(t, y, *rest)) if is_function(function) else function

    t, problem = np.float64(t), as_written(problem)
    names = ("implicit", "explicit", "jac", "linear_solver", "preconditioner")
    return Problem(
        **{name: held(getattr(problem, name)) for name in names},
        y0=y.copy().view(problem.y0.dtype),
        t_span=(0, length),
        args=problem.args,
        jac_sparsity=problem.jac_sparsity,
        mass=problem.mass,
    )


def _has_pole(right_side: RightSide, t: float, y: Array, edge: float) -> bool:
    """Whether a component levels off like a negative power of the distance from t, on the way to the time `edge`."""
    distances = smallest_step(t) * 2.0 ** np.arange(OCTAVES)
    times = t + np.copysign(distances[distances <= abs(edge - t)], edge - t)
    in_a_row, value, change = np.zeros(y.size), right_side(t, y), np.zeros(y.size)
    for time in times.tolist():
        next_value = right_side(time, y)
        next_change = np.abs(next_value - value)
        levels_off = (next_change < change) & (next_change > change / 2**STEEPEST_POLE)
        in_a_row = np.where(levels_off, in_a_row + 1, 0)
        if in_a_row.max() == OCTAVES_OF_A_POLE:
            return True
        value, change = next_value, next_change
    return False
