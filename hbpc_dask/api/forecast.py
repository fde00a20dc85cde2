"""`forecast`, behind ``hbpc plan``: check the arguments, and have the job timed."""

from __future__ import annotations

from typing import Any

from hbpc_dask.api.arguments.steps import checked_steps
from hbpc_dask.api.prepare import checked_method, checked_problem, prepare
from hbpc_dask.core import checks
from hbpc_dask.core.problem import Problem
from hbpc_dask.method.options import ADAPTIVE_METHOD, HBPC
from hbpc_dask.planning.forecast import TIGHT_RTOL, TRIAL_RUN_SECONDS, Forecast, forecast_job
from hbpc_dask.planning.trial_run import NO_OUTPUT
from hbpc_dask.stepping.job import Job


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
    """Time the start of a run for about `seconds`, and forecast the whole. The other arguments are those of `solve`."""
    problem, seconds = checked_problem(problem), checks.positive("seconds", seconds)
    adaptive = {"rtol": rtol, "atol": atol, "first_step": None, "max_step": max_step}
    steps = checked_steps(problem, n_steps, dt, adaptive, breakpoints)
    if problem.t_span[0] == problem.t_span[1]:
        raise ValueError("t_span is empty, so there is nothing to forecast")
    job = prepare(problem, checked_method(method, problem, steps), steps, NO_OUTPUT, backend)
    job.threads = threads
    return forecast_job(job, seconds, lambda: _adaptive_job(problem, job.route.backend))


def _adaptive_job(problem: Problem, backend: str) -> Job:
    tolerances = {"rtol": TIGHT_RTOL, "atol": TIGHT_RTOL * (abs(problem.y0).max() or 1.0)}
    steps = checked_steps(problem, None, None, {"first_step": None, "max_step": None, **tolerances})
    return prepare(problem, ADAPTIVE_METHOD, steps, NO_OUTPUT, backend)
