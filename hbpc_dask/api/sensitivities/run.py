"""A run with sensitivities: exact ones if the trace gives them, and otherwise differences."""

from __future__ import annotations

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hbpc_dask.api.arguments.steps import Adaptive, Fixed
from hbpc_dask.api.sensitivities.differences import Outputs, by_differences
from hbpc_dask.api.sensitivities.exact import exact_job
from hbpc_dask.api.sensitivities.parameters import Parameters
from hbpc_dask.api.sensitivities.result import how_found, solution_fields, warn_of_zeros, zeros_in
from hbpc_dask.api.sensitivities.spikes import check_spikes
from hbpc_dask.core.errors import CannotCompile
from hbpc_dask.core.problem import Problem
from hbpc_dask.core.solution import Solution
from hbpc_dask.functions.comparison import Mismatch
from hbpc_dask.stepping.job import Job
from hbpc_dask.stepping.run_state import RunState

Finish = Callable[[RunState, Solution], Solution]
"""It completes the solution of a run that has ended well, while its files are still open."""


class Ways(NamedTuple):
    """What `solve` can do with its other arguments."""

    prepare_traced: Callable[[Problem], Job] | None
    """None if nothing is to be traced."""
    run: Callable[[Job, Finish], Solution]
    run_plain: Callable[[Finish], Solution]
    solve_other: Callable[..., Solution]
    """It solves a neighbouring problem, and keeps no files."""


def with_sensitivities(parameters: Parameters, steps: Fixed | Adaptive, ways: Ways) -> Solution:
    reason = "the backend is numpy"
    if ways.prepare_traced:
        try:
            with parameters.varying():
                job, unread = exact_job(parameters, ways.prepare_traced)
            solution = ways.run(job, functools.partial(check_spikes, parameters, ways.solve_other))
        except (Mismatch, CannotCompile) as cause:
            reason = str(cause)
        else:
            warn_of_zeros(unread)
            return solution
    return ways.run_plain(functools.partial(_with_differences, parameters, steps, ways.solve_other, reason))


def _with_differences(
    parameters: Parameters,
    steps: Fixed | Adaptive,
    solve_other: Callable[..., Solution],
    reason: str,
    run_state: RunState,
    solution: Solution,
) -> Solution:
    started, stream = time.perf_counter(), run_state.stream
    t = stream.times(0, run_state.reached.streamed) if stream else solution.t
    outputs = Outputs(t, solution, has_both_sides=run_state.job.request.t_eval is None)
    with parameters.varying():
        found = by_differences(parameters, steps, outputs, solve_other)
    events = None
    if solution.t_events is not None:
        kinds = np.arange(len(solution.t_events))
        events = kinds[:, None] == kinds.repeat([len(times) for times in solution.t_events])
    fields_of = functools.partial(solution_fields, parameters.problem, parameters.shapes, parameters.values)
    if (t != parameters.problem.t_span[0]).any():
        warn_of_zeros(zeros_in(dataclasses.replace(solution, **fields_of(found, events))))
    if stream:
        stream.add_sensitivities(parameters.shapes, found["sensitivities"])
        found["sensitivities"] = found["sensitivities"][-1:]
    seconds = solution.stats.wall_time + time.perf_counter() - started
    stats = dataclasses.replace(solution.stats, wall_time=seconds, **how_found(reason))
    return dataclasses.replace(solution, stats=stats, **fields_of(found, events))
