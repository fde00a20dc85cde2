"""`steady_state`: run in ever longer stretches, until the state has come to rest.

Newton's iteration on F = 0 would lose conserved totals, and may end at an unstable root. The run itself does neither,
and once its fast modes have died out, its steps grow geometrically.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hbpc_dask.api.arguments.breakpoints import given_times, stops_of_resets
from hbpc_dask.api.arguments.request import check_memory
from hbpc_dask.api.arguments.steps import Adaptive, checked_steps
from hbpc_dask.api.arguments.where import checked_where
from hbpc_dask.api.prepare import checked_method, checked_problem
from hbpc_dask.api.sensitivities.names import checked_parameters
from hbpc_dask.api.solve import solve
from hbpc_dask.api.steady.sensitivities import with_sensitivities
from hbpc_dask.api.steady.stretches import SAMPLES, Stretches
from hbpc_dask.api.steady.unsplit import unsplit
from hbpc_dask.core import checks
from hbpc_dask.core.problem import Problem, altered, changed
from hbpc_dask.core.solution import IntegrationError, Solution
from hbpc_dask.method.error_test import Tolerance
from hbpc_dask.method.options import HBPC
from hbpc_dask.output.request import Request

NEAR, FINEST_RTOL = 100.0, 1e-12
"""Steps damp a swing that they do not resolve, even round an unstable root. So a run that stays within so many
tolerances of its start is made again with finer ones, down to this `rtol`. Chosen."""


def steady_state(
    problem: Problem,
    *,
    rtol: float | None = None,
    atol: ArrayLike | Mapping[str, float] | None = None,
    sensitivities: Sequence[str | int] | None = None,
    method: HBPC | None = None,
    breakpoints: ArrayLike | None = None,
    client: Any = None,
    workers: int | None = None,
    grain: str = "auto",
    backend: str = "auto",
    threads: int | None = None,
    **misspelt: object,
) -> Solution:
    """Find the state at which the run from ``y0`` comes to rest.

    The run covers ``t_span``, which should hold every pulse of the input, and all resets at given times. It goes on
    for as long as it takes. So it keeps conserved totals, and leaves an unstable root.

    Parameters
    ----------
    problem : Problem
        An ODE or a DAE. An explicit part is stepped implicitly too.
    rtol, atol : float, optional
        The tolerances of the steps, as for `solve`. The state is at rest once it has less than that to go.
    sensitivities : list of str or int, optional
        Also return the derivatives of that state by these parameters, which are named as for `solve`. The run is then
        made again with them, and goes on until they are at rest too.
    method, breakpoints, client, workers, grain, backend, threads
        As for `solve`.

    Returns
    -------
    Solution
        Its one time is infinity, and its ``stats`` count the whole run.

    Raises
    ------
    ValueError, TypeError
        For a bad argument, before any work.
    IntegrationError
        If the solution oscillates, blows up or keeps moving, or if its sensitivities do. Its ``solution`` holds the
        last stretch of the run.
    """
    started = time.perf_counter()
    checks.no_other_keywords("steady_state", misspelt, steady_state.__kwdefaults__ or ())
    problem = checked_problem(problem)
    steps = checked_steps(problem, None, None, {"rtol": rtol, "atol": atol, "first_step": None, "max_step": None})
    assert isinstance(steps, Adaptive)
    checked = checked_method(method, problem, steps)
    where = checked_where(checked, client, workers, grain, None)
    if parameters := checked_parameters(problem, sensitivities):
        check_memory(problem, checked, SAMPLES, Request(sensitivities=parameters.shapes))
    if problem.explicit:
        solve(altered(problem, t_span=problem.t_span[:1] * 2), backend=backend)  # It names what is wrong with a part.
        problem = changed(problem, unsplit)
    options = {"method": method, "breakpoints": breakpoints, "grain": grain, "backend": backend, "threads": threads}
    with contextlib.ExitStack() as stack:
        if where.workers:  # One cluster serves all stretches.
            from hbpc_dask.cluster.clients import embedded

            client = stack.enter_context(embedded(where.workers))
        last, run, others = _at_rest(_past(breakpoints, problem), steps.tolerance, options | {"client": client})
        last = with_sensitivities(last, run, parameters) if parameters else last
    stretches = others + run.stats
    totals: dict[str, Any] = {
        name: sum(getattr(each, name) for each in stretches) for name in ("n_steps", "n_rejected")
    }
    iterations = np.zeros(max(len(each.newton_iterations) for each in stretches), int)
    for each in stretches:
        iterations[: len(each.newton_iterations)] += each.newton_iterations
    stats = dataclasses.replace(
        last.stats, **totals, newton_iterations=iterations, wall_time=time.perf_counter() - started
    )
    start, end = problem.t_span[0], float(last.t[-1])
    provenance = (last.provenance or {}) | {"t_span": [start, end]}
    t = np.array([math.copysign(math.inf, end - start)])
    return dataclasses.replace(last, t=t, y=last.y[..., -1:].copy(), stats=stats, provenance=provenance)


def _past(breakpoints: ArrayLike | None, problem: Problem) -> Problem:
    """The problem with a span that holds all breakpoints, and all resets at given times."""
    start, end = problem.t_span
    times = np.concatenate([given_times(breakpoints), *(stops.times for stops in stops_of_resets([problem]))])
    times = times[np.isfinite(times)]
    return altered(problem, t_span=(start, float(times.max(initial=end) if end >= start else times.min(initial=end))))


def _at_rest(problem: Problem, tolerance: Tolerance, options: dict[str, Any]) -> tuple[Solution, Stretches, list[Any]]:
    """The stretch that ends at rest, its run, and the statistics of any other run's stretches."""
    run = Stretches(problem, tolerance, options)
    last, share = run.to_rest(), max(run.reach / NEAR**2, FINEST_RTOL / tolerance.rtol)
    if run.reach >= NEAR or run.reach * tolerance.rtol < FINEST_RTOL or share >= 1:
        return run.with_resets(last), run, []
    finer = Stretches(problem, Tolerance(share * tolerance.rtol, share * tolerance.atol), options)
    try:
        return finer.with_resets(finer.to_rest()), finer, run.stats
    except IntegrationError:
        if finer.oscillates or share * finer.reach >= NEAR:  # Otherwise the finer tolerance was out of reach.
            raise
    return run.with_resets(last), run, finer.stats
