"""Building the `Solution` from the `RunState`, or raising what ended the run."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from hbpc_dask.api.provenance import describe
from hbpc_dask.api.sensitivities.result import how_found, solution_fields
from hbpc_dask.api.thin_layer import explained
from hbpc_dask.api.trust import compare_at_failure
from hbpc_dask.core import sizes
from hbpc_dask.core.checks import Array
from hbpc_dask.core.fields import count_of
from hbpc_dask.core.problem import fields_of
from hbpc_dask.core.solution import IntegrationError, Solution, Stats
from hbpc_dask.core.thread_warnings import depth_of_caller
from hbpc_dask.functions.comparison import Mismatch
from hbpc_dask.functions.domain import check_domain
from hbpc_dask.method import control
from hbpc_dask.output.chatter import Chattering, check_switches
from hbpc_dask.output.chunks import Chunk, join
from hbpc_dask.output.dense import DenseOutput
from hbpc_dask.output.request import Progress
from hbpc_dask.stepping.job import Job
from hbpc_dask.stepping.run_state import RunState
from hbpc_dask.stepping.watch import CRAWLING_REJECTIONS, CRAWLING_SHARE, Advance, Watcher


def solution_of(run_state: RunState, t_eval: Array | None, **stats: Any) -> Solution:
    """`stats` are the fields of `Stats` that the run state does not know."""
    job, progress, output = run_state.job, run_state.progress, join(run_state.chunks[: run_state.reached.n_chunks])
    dtype, levels, used = job.problem.y0.dtype, np.array(run_state.restart.levels, order="C"), job.k_max + 1
    if job.method.k_max == "auto":
        levels = np.vstack([levels[: progress.last_level or 0], progress.y])
        used = max(len(levels), len(np.trim_zeros(run_state.reached.iterations, "b")))
    y_levels, fields, first = output.get("y_levels"), fields_of(job.problem), 0
    if run_state.stream and (count := run_state.reached.streamed):
        first = count - 1
        output |= {"t": run_state.stream.times(first, count), "y": run_state.stream.states(first, count)}
        output |= {"sensitivities": run_state.stream.sensitivities(first, count)} if job.directions else {}
    elif "t" not in output:
        output |= {"t": np.zeros(0), "y": np.zeros((0, job.size))}
        output["sensitivities"] = np.zeros((0, job.size, count_of(job.request.sensitivities)))

    def by_time(rows: Array) -> Array:
        states = fields.shaped(np.ascontiguousarray(rows).view(dtype))
        return states.transpose(*range(1, states.ndim), 0)

    return Solution(
        t=output["t"] if t_eval is None else t_eval[first : first + len(output["t"])],
        y=by_time(output["y"]),
        levels=fields.shaped(levels.view(dtype)),
        names=fields.names,
        coords=fields.coords,
        provenance=job.provenance,
        stats=Stats(
            problem=job.problem.name,
            method=describe(job.method),
            n_steps=progress.n_steps,
            n_rejected=progress.n_rejected,
            newton_iterations=run_state.reached.iterations[:used],
            backend=job.route.backend,
            placement=run_state.placement[:used],
            resumed_from=run_state.resumed_from,
            recoveries=tuple(run_state.recoveries),
            linear_solver=job.route.linear_solver,
            threads=run_state.threads,
            links=tuple(link for _, link in sorted(run_state.links.items())),
            index=job.index,
            **how_found("") if job.directions else {},
            **stats,
        ),
        y_levels=None if y_levels is None else by_time(y_levels),
        sol=_dense_output(job, output) if job.request.dense else None,
        **_events(job, output),
        t_resets=_reset_times(job, output),
        **_sensitivities(job, output),
    )


def _dense_output(job: Job, output: Chunk) -> DenseOutput:
    t0, shaped = job.problem.t_span[0], fields_of(job.problem).shaped
    y0 = job.start().progress.y.view(job.problem.y0.dtype)
    if "pieces" not in output:
        return DenseOutput(np.array([t0, t0]), shaped(np.array([[y0, y0]])))
    return DenseOutput(
        np.append(t0, output["piece_ends"]), shaped(np.ascontiguousarray(output["pieces"]).view(y0.dtype))
    )


def _events(job: Job, output: Chunk) -> dict[str, Any]:
    if job.request.events is None:
        return {}
    states = fields_of(job.problem).shaped(np.ascontiguousarray(output["event_y"]).view(job.problem.y0.dtype))
    each = [output["event_ids"] == i for i in range(len(job.request.events))]
    return {
        "t_events": [output["event_t"][mine] for mine in each],
        "y_events": [states[mine] for mine in each],
    }


def _sensitivities(job: Job, output: Chunk) -> dict[str, Any]:
    if not job.directions or not job.request.sensitivities:
        return {}
    events = None if job.request.events is None else [output["event_ids"] == i for i in range(len(job.request.events))]
    return solution_fields(job.problem, job.request.sensitivities, job.directions.values, output, events)


def _reset_times(job: Job, output: Chunk) -> list[Array] | None:
    return [output["reset_t"][output["reset_ids"] == i] for i in range(len(job.problem.resets))] or None


def warn_if_damped(progress: Progress) -> None:
    if progress.damped_by is not None:
        message = (
            f"By t={progress.damped_by:g} the steps are too long for a mode that grows, and damp it. The solution may "
            "have stayed on an unstable branch, or jumped to one. Take more steps or give rtol."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=depth_of_caller())


def warn_if_unsettled(job: Job, solution: Solution) -> None:
    """Fixed steps have no error control, but levels that end far apart give a wrong answer away."""
    if job.adaptive or len(solution.levels) < 3:
        return
    top = solution.levels[-3:].reshape(3, -1)
    if top.shape[1] <= sizes.MOST_UNROLLED:  # NumPy's calls would take a twentieth of a short solve.
        *lower, last = top.tolist()
        apart, size = max(abs(a - b) for row in lower for a, b in zip(row, last, strict=True)), max(map(abs, last))
    else:
        apart, size = np.abs(top[:2] - top[2]).max(), np.abs(top[2]).max()
    if apart > 0.1 * size and apart > 0.1 * max(np.abs(job.problem.y0).max(), np.abs(solution.y).max(initial=0)):
        message = (
            f"The top levels end {apart:.2g} apart, so the solution is not accurate. Take more steps or give rtol."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=depth_of_caller())


class DomainWatcher(Watcher):
    """Steps on callbacks may crawl along the edge of the functions' domain without ever failing for good."""

    def __init__(self, job: Job) -> None:
        self._job, self._rejections = job, CRAWLING_REJECTIONS

    def advanced(self, advance: Advance) -> None:
        if advance.n_rejected >= max(self._rejections, CRAWLING_SHARE * advance.n_steps):
            self._rejections = 2 * advance.n_rejected
            if advance.t != self._job.problem.t_span[1]:
                check_domain(self._job.problem, advance.t, advance.levels[-1], self._job.tolerance.atol)


def raise_failure(run_state: RunState, solution: Solution) -> None:
    job, progress = run_state.job, run_state.progress
    if failure := progress.failure:
        if failure.cause:
            raise IntegrationError(str(failure), solution)
        try:
            if isinstance(failure.error, Chattering):
                raise failure.error
            if job.trace is not None and (failure.error is None or isinstance(failure.error, Mismatch)):
                check_switches(job, job.kernel(), progress, job.control[control.FIXED_H])
        except Chattering as reason:
            raise IntegrationError(str(reason), solution) from None
        if job.adaptive and not job.directions and (failure.error is None or isinstance(failure.error, Mismatch)):
            check_domain(job.problem, progress.t, progress.y, job.tolerance.atol)
        if failure.error is None:
            if job.trace is not None:
                compare_at_failure(job.problem, job.trace, job.kernel(), progress.t, progress.y)
            raise IntegrationError(str(explained(failure, job, progress.y)), solution)
        failure.error.add_note(f"Raised in step {failure.step}, level {failure.level}, from t={failure.t:.15g}.")
        raise failure.error
