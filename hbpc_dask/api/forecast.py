"""`forecast`, behind ``hbpc plan``: check the arguments, and have the job timed."""

from __future__ import annotations

import functools
import math
import sys
from typing import Any

from hbpc_dask.api.arguments.steps import checked_steps
from hbpc_dask.api.prepare import checked_method, checked_problem, prepare
from hbpc_dask.core import checks
from hbpc_dask.core.problem import Problem, altered
from hbpc_dask.method.options import ADAPTIVE_METHOD, HBPC
from hbpc_dask.planning.forecast import TIGHT_RTOL, TRIAL_RUN_SECONDS, Forecast, forecast_job
from hbpc_dask.planning.trial_run import NO_OUTPUT
from hbpc_dask.stepping.job import Job
from hbpc_dask.stepping.runners import whole_lane

ROUGH_RTOL = 1e-4


def forecast(
    problem: Problem,
    method: HBPC | None = None,
    *,
    n_steps: int | None = None,
    dt: float | None = None,
    rtol: float | None = None,
    atol: Any = None,
    max_step: float | None = None,
    breakpoints: Any = None,
    backend: str = "auto",
    threads: int | None = None,
    seconds: float = TRIAL_RUN_SECONDS,
) -> Forecast:
    """Time parts of a run for about `seconds`, and forecast the whole. The other arguments are those of `solve`."""
    problem, seconds = checked_problem(problem), checks.positive("seconds", seconds)
    adaptive = {"rtol": rtol, "atol": atol, "first_step": None, "max_step": max_step}
    steps = checked_steps(problem, n_steps, dt, adaptive, breakpoints)
    if problem.t_span[0] == problem.t_span[1]:
        raise ValueError("t_span is empty, so there is nothing to forecast")
    job = prepare(problem, checked_method(method, problem, steps), steps, NO_OUTPUT, backend)
    job.threads = threads
    make_adaptive = functools.partial(_adaptive_job, problem, job.route.backend, TIGHT_RTOL)
    return forecast_job(job, seconds, make_adaptive, functools.partial(_later_job, job))


def _adaptive_job(problem: Problem, backend: str, rtol: float) -> Job:
    tolerances = {"rtol": rtol, "atol": rtol * (abs(problem.y0).max() or 1.0)}
    steps = checked_steps(problem, None, None, {"first_step": None, "max_step": None, **tolerances})
    return prepare(problem, ADAPTIVE_METHOD, steps, NO_OUTPUT, backend)


def _later_job(job: Job, seconds: float) -> Job:
    """The same fixed steps from the middle of the span, or from as far as a rough solve gets in `seconds`."""
    assert job.n_steps is not None
    problem, (start, end) = job.problem, job.problem.t_span
    rough = _adaptive_job(altered(problem, t_span=(start, (start + end) / 2)), job.route.backend, ROUGH_RTOL)
    reached = whole_lane(rough, rough.start()).run(sys.maxsize, seconds).progress
    assert reached is not None
    rest = altered(problem, y0=reached.y.copy().view(problem.y0.dtype), t_span=(reached.t, end))
    steps = checked_steps(rest, math.ceil(job.n_steps * (end - reached.t) / (end - start)), None, {})
    return prepare(rest, job.method, steps, NO_OUTPUT, job.route.backend)
