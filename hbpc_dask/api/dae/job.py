"""Making the job of a DAE, with a consistent start."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hbpc_dask.api.dae import mistakes
from hbpc_dask.api.dae.index import matched, of_index_one
from hbpc_dask.api.dae.slopes import Slopes
from hbpc_dask.api.dae.start import attainable_atol, consistent_point, with_usable_guess
from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Problem, altered
from hbpc_dask.functions.inspection import inspect
from hbpc_dask.functions.mass.hidden import hidden_is_broken, off_hidden
from hbpc_dask.method.control import smallest_step
from hbpc_dask.method.options import HBPC
from hbpc_dask.method.point import Y
from hbpc_dask.method.stages.protocol import is_bare
from hbpc_dask.stepping.job import Job
from hbpc_dask.tracing.program import Trace

OF_WRITTEN_EQUATIONS = dict.fromkeys(("jac", "jac_sparsity", "linear_solver", "preconditioner"))
"""What the user gave for these is of no use once constraints have been differentiated."""


def started_dae(
    problem: Problem,
    method: HBPC,
    traced: Trace | None,
    reason: str,
    job_for: Callable[..., Job],
    find_trace: Callable[[Problem], tuple[Trace | None, str]],
) -> tuple[Job, Array]:
    """The job and its first point. If the quick way finds none, the index is found afresh, and the solver pivots."""
    mistakes.check_solvable(problem, method)
    problem = with_usable_guess(problem)
    if traced is None:
        inspect(problem)

    def trace_again(moved: Problem) -> Trace | None:
        return of_index_one(moved, find_trace(moved)[0], reason, is_afresh=False)

    for is_afresh in (False, True):
        own, reduced = problem, of_index_one(problem, traced, reason, is_afresh=is_afresh)
        if not is_afresh:
            own, reduced = matched(_suiting(problem, reduced), reduced, trace_again)
        job = job_for(_suiting(own, reduced), reduced, reason)
        if reduced and reduced.reduction and not job.trace:
            raise mistakes.not_traced(problem, np.zeros(0, int), job.route.reason)
        if not is_bare(point := consistent_point(job)):
            _check_hidden(job, point[Y])
            atol = attainable_atol(job, point[Y])
            return job if atol is None else job_for(job.problem, reduced, reason, atol), point
    inspect(problem)
    why = mistakes.why_inconsistent(Slopes(job.problem, job.trace), job.first_time, point[Y])
    raise ValueError(f"The run cannot start: {why} Check the equations, or give a better guess in y0.")


def _suiting(problem: Problem, traced: Trace | None) -> Problem:
    return altered(problem, **OF_WRITTEN_EQUATIONS) if traced and traced.reduction else problem


def _check_hidden(job: Job, y: Array) -> None:
    """Adaptive steps notice a jump of a hidden constraint when they reach it. For fixed ones it is looked for now."""
    if not (traced := job.trace) or not traced.reduction:
        return
    is_off = off_hidden(traced, job.first_time, y[None], job.tolerance if job.adaptive else None)
    if is_off.any():
        raise ValueError(f"{hidden_is_broken(job.problem, is_off[0], 'y0')} They are not changed for you.")
    for t in () if job.adaptive else np.setdiff1d(job.breakpoints[1::2], job.problem.t_span).tolist():
        if (is_off := off_hidden(traced, t + smallest_step(t), y[None], None, since=t - smallest_step(t))).any():
            raise ValueError(hidden_is_broken(job.problem, is_off[0], f"The jump at t={t:g}"))
