"""A run with sensitivities: exact ones if the trace gives them, and otherwise differences."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hbpc_dask.api.arguments.steps import Adaptive, Fixed
from hbpc_dask.api.sensitivities.differences import Outputs, by_differences
from hbpc_dask.api.sensitivities.exact import exact_job
from hbpc_dask.api.sensitivities.parameters import Parameters
from hbpc_dask.api.sensitivities.result import solution_fields, warn_of_zeros
from hbpc_dask.core.errors import CannotCompile
from hbpc_dask.core.fields import by_name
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
    run: Callable[[Job], Solution]
    run_plain: Callable[[Finish], Solution]
    solve_other: Callable[..., Solution]
    """It solves a neighbouring problem, and keeps no files."""


def with_sensitivities(parameters: Parameters, steps: Fixed | Adaptive, ways: Ways) -> Solution:
    reason = "the backend is numpy"
    if ways.prepare_traced:
        try:
            with parameters.varying():
                job, unread = exact_job(parameters, ways.prepare_traced)
            solution = ways.run(job)
        except (Mismatch, CannotCompile) as cause:
            reason = str(cause)
        else:
            warn_of_zeros(unread)
            return solution

    def finish(run_state: RunState, solution: Solution) -> Solution:
        started, stream, count = time.perf_counter(), run_state.stream, run_state.reached.streamed
        t = stream.times(0, count) if stream else solution.t
        outputs = Outputs(t, solution, has_both_sides=run_state.job.request.t_eval is None)
        with parameters.varying():
            found = by_differences(parameters, steps, outputs, ways.solve_other)
        largest = np.max([np.abs(each).max(axis=(0, 1), initial=0) for each in found.values()], axis=0)
        warn_of_zeros(name for name, own in by_name(largest, parameters.shapes).items() if t.size and not own.any())
        if stream:
            stream.add_sensitivities(parameters.shapes, found["sensitivities"])
            found["sensitivities"] = found["sensitivities"][-1:]
        events = solution.t_events and np.repeat(np.arange(len(solution.t_events)), list(map(len, solution.t_events)))
        rows = None if solution.t_events is None else [events == i for i in range(len(solution.t_events))]
        seconds = solution.stats.wall_time + time.perf_counter() - started
        how = {"sensitivities": "differences", "sensitivities_reason": reason}
        stats = dataclasses.replace(solution.stats, wall_time=seconds, **how)  # type: ignore[arg-type]
        fields = solution_fields(parameters.problem, parameters.shapes, found, rows)
        fields["sensitivity_parameters"] = by_name(parameters.values, parameters.shapes)
        return dataclasses.replace(solution, stats=stats, **fields)

    return ways.run_plain(finish)
