"""`solve`: check the arguments, plan, drive the windows, and build the solution."""

from __future__ import annotations

import contextlib
import functools
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from hbpc_dask.api.arguments.request import checked_request
from hbpc_dask.api.arguments.steps import Adaptive, Fixed, checked_steps
from hbpc_dask.api.arguments.venue import Venue, cluster_venue
from hbpc_dask.api.arguments.where import Where, checked_where
from hbpc_dask.api.outcome import DomainWatcher, raise_failure, solution_of, warn_if_damped, warn_if_unsettled
from hbpc_dask.api.prepare import checked_method, checked_problem, prepare
from hbpc_dask.api.progress import NotCompiledNote, ProgressBar, check_progress, wants_bar
from hbpc_dask.api.provenance import describe
from hbpc_dask.api.route import NOT_COMPILED, not_compiled
from hbpc_dask.api.sensitivities.names import checked_parameters
from hbpc_dask.api.trust import stop_trusting
from hbpc_dask.cluster.current import NO_CLIENT
from hbpc_dask.cluster.driver import GaveUp, Plan
from hbpc_dask.cluster.in_task import current_worker
from hbpc_dask.core import checks
from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import CannotCompile
from hbpc_dask.core.problem import Problem, fields_of
from hbpc_dask.core.signals import held_back, terminating_by_exception
from hbpc_dask.core.solution import IntegrationError, Solution
from hbpc_dask.functions.comparison import Mismatch
from hbpc_dask.functions.domain import LeftDomain
from hbpc_dask.method.options import HBPC, LimitRK, top_level
from hbpc_dask.output.request import Request
from hbpc_dask.stepping.job import Job
from hbpc_dask.stepping.run_state import CannotKeep, RunState
from hbpc_dask.stepping.watch import NO_RESETS, Outline, Watcher, failure_in_words
from hbpc_dask.storage.atomic import check_writable

if TYPE_CHECKING:
    from hbpc_dask.api.sensitivities.run import Finish
    from hbpc_dask.dashboard.report import Report

_NOTHING = contextlib.nullcontext()


def solve(
    problem: Problem,
    method: HBPC | LimitRK | None = None,
    *,
    n_steps: int | None = None,
    dt: float | None = None,
    rtol: float | None = None,
    atol: ArrayLike | Mapping[str, float] | None = None,
    first_step: float | None = None,
    max_step: float | None = None,
    breakpoints: ArrayLike | None = None,
    client: Any = None,
    workers: int | None = None,
    grain: str = "auto",
    placement: Sequence[int | str] | None = None,
    backend: str = "auto",
    threads: int | None = None,
    t_eval: ArrayLike | None = None,
    dense_output: bool = False,
    events: Callable[..., float] | Sequence[Callable[..., float]] | None = None,
    sensitivities: Sequence[str | int] | None = None,
    keep_levels: bool = False,
    output: str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    report: str | os.PathLike[str] | None = None,
    **misspelt: object,
) -> Solution:
    """Solve an initial value problem.

    Parameters
    ----------
    problem : Problem
    method : HBPC or LimitRK, optional
        By default ``HBPC()`` for fixed steps, and one that damps stiff modes and magnifies no oscillation for
        adaptive steps.
    n_steps : int, optional
        Take so many equal steps.
    dt : float, optional
        Take steps of this size; the last may be shorter.
    rtol, atol : float, optional
        Choose the steps so that each one's error is below ``atol + rtol * |y|``. `atol` may be given by
        component, along the first axis, or as a dict by name. Without `n_steps` or `dt`, `rtol` is 1e-6 by default, and
        `atol` a thousandth of `rtol`.
    first_step, max_step : float, optional
        The size of the first adaptive step, and a bound on all of them.
    breakpoints : array_like, optional
        Times at which the right side may jump. A step ends on each, and the next starts from the far side. The
        comparisons of t and the tables in a traced function give theirs by themselves. In other functions, adaptive
        steps find any feature that lasts a thousandth of the span, but may miss a briefer one.
    client : distributed.Client or str, optional
        The cluster to run on, or its scheduler's address. By default the current client, if there is one and
        the caller is not itself a Dask task.
    workers : int, optional
        Run on an embedded cluster of up to so many processes, which is closed afterwards.
    grain : {"auto", "block", "lane", "fused"}
        What one Dask task is: a block, one worker's levels over a window of steps, or all levels.
        "auto" times a few blocks, and does without the cluster where that is faster, or proves to be.
    placement : sequence of int or str, optional
        Each level's worker, by number or by address.
    backend : {"auto", "numpy", "compiled"}
        "compiled" serves functions that can be traced. Others fall back, and ``stats`` says why. "numpy" never traces.
    threads : int, optional
        The most threads that the run uses in one process. By default as many as pay, of this process's cores or of a
        worker's `nthreads`. Any number gives the same bits, except in BLAS: a number given here is its limit
        throughout, as for functions that multiply large matrices.
    t_eval : array_like, optional
        Keep the state at these times, and not at every step's.
    dense_output : bool
        Also return a function that gives the state at any time.
    events : callable or list of callables, optional
        Find the roots of ``event(t, y, *args)``. The attributes ``terminal`` and ``direction`` work as in SciPy.
    sensitivities : list of str or int, optional
        Also return the solution's derivatives by these parameters: numbers or arrays in ``args``, by the function's
        name for them or by position; keys of a dict among them; and "y0".
    keep_levels : bool
        Also return every level's trajectory.
    output : path, optional
        Write the states to this Zarr store as they come, and keep only the last. `xarray.open_zarr` reads it.
    checkpoint : path, optional
        Save the run there as it goes. The same call then resumes it, and one with a later end carries it on.
    progress : bool, optional
        Whether to show a progress bar. By default long runs show one on a terminal or in a notebook. False also
        keeps the live page's address from being printed.
    report : path, optional
        Write the live page's views of the run there, as one HTML file.

    Returns
    -------
    Solution

    Raises
    ------
    ValueError, TypeError
        For a bad argument, before any work.
    IntegrationError
        If the run cannot go on. Its ``solution`` holds the finished steps. Any other exception that ends a run, from
        Ctrl-C or from your functions, has them as ``hbpc_solution``.
    """
    started = time.perf_counter()
    checks.no_other_keywords("solve", misspelt, solve.__kwdefaults__ or ())
    problem = checked_problem(problem)
    adaptive = {"rtol": rtol, "atol": atol, "first_step": first_step, "max_step": max_step}
    steps = checked_steps(problem, n_steps, dt, adaptive, breakpoints)
    given_method, method = method, checked_method(method, problem, steps)
    where = checked_where(method, client, workers, grain, placement)
    times = None if t_eval is None else checks.vector("t_eval", t_eval)
    parameters = checked_parameters(problem, sensitivities)
    kept = dense_output, events, keep_levels, output is not None, parameters.shapes if parameters else None
    request = checked_request(problem, method, steps, times, *kept)
    if threads is not None:
        threads = checks.integer("threads", threads, 1)
    check_progress(progress)
    if not (output is checkpoint is report is None):
        check_paths(output, checkpoint, report)
    with _NOTHING if report is None else _reporting(report, problem, method, steps, grain, backend, started) as page:
        run = functools.partial(_run, where, threads, times, output, checkpoint, progress, page, started)
        plain = functools.partial(_solved, problem, method, steps, request, backend, run)
        if parameters is None:
            return plain()
        from hbpc_dask.api.sensitivities.run import Ways, with_sensitivities

        def traced(problem: Problem) -> Job:
            return _on_threads(prepare(problem, method, steps, request, backend, needs_trace=True), threads)

        same: dict[str, Any] = {"n_steps": n_steps, "dt": dt, "max_step": max_step, "breakpoints": breakpoints}
        same |= {"events": events, "client": where.client or NO_CLIENT, "backend": backend, "threads": threads}
        other = functools.partial(solve, method=given_method, progress=False, **same)
        return with_sensitivities(parameters, steps, Ways(None if backend == "numpy" else traced, run, plain, other))


def _reporting(
    path: Any, problem: Problem, method: HBPC, steps: Fixed | Adaptive, grain: str, backend: str, started: float
) -> contextlib.AbstractContextManager[Report]:
    from hbpc_dask.dashboard.collecting.history import History
    from hbpc_dask.dashboard.report import reporting

    n_steps = steps.total if isinstance(steps, Fixed) else None
    return reporting(path, lambda: History(_outline(problem, method, n_steps, grain, backend, started)).snapshot())


def _outline(problem: Problem, method: HBPC, n_steps: int | None, grain: str, backend: str, started: float) -> Outline:
    """That of a run from the start, which nobody sees yet."""
    return Outline(
        problem=problem.name,
        method=describe(method),
        k_max=top_level(method),
        coupling=method.coupling,
        t_span=problem.t_span,
        y0=problem.y0,
        n_steps=None if any(reset.when for reset in problem.resets) else n_steps,
        grain=grain,
        backend=backend,
        first_step=0,
        client=None,
        report=None,
        quiet=True,
        fields=fields_of(problem),
        elapsed=time.perf_counter() - started,
    )


def _solved(problem: Problem, *how: Any) -> Solution:
    """A run that has left the functions' domain by less than `atol` is made again within it."""
    try:
        return _on_either_backend(problem, *how)
    except LeftDomain as failure:
        problem = failure.problem
    return _on_either_backend(problem, *how)


def _on_either_backend(
    problem: Problem,
    method: HBPC,
    steps: Fixed | Adaptive,
    request: Request,
    backend: str,
    run: Callable[..., Solution],
    finish: Finish | None = None,
) -> Solution:
    """If the machine code turns out not to be the functions, they are called back in a second run."""
    job = prepare(problem, method, steps, request, backend)
    try:
        result = run(job, finish)
    except LeftDomain:  # The other backend would leave it too.
        raise
    except (Mismatch, CannotCompile) as mismatch:  # A worker may be the one that cannot compile.
        assert job.trace is not None
        stop_trusting(job.trace)
        result, reason = None, not_compiled(problem, mismatch)
    if result is None:  # Outside the handler, so that an error of this run is not chained to the mismatch.
        result = run(prepare(problem, method, steps, request, "numpy", like=job, why_numpy=reason), finish)
    return result


def check_paths(output: Any, checkpoint: Any, report: Any) -> None:
    from hbpc_dask.storage.zarr_store import check_store

    if output is not None:
        check_store("output", output)
    for name, path in (("checkpoint", checkpoint), ("report", report)):
        if path is not None:
            check_writable(name, path, needs_room=name == "report")
            if output is not None and Path(path).resolve().is_relative_to(Path(output).resolve()):
                raise ValueError(f"{name} must lie outside output: give them different paths")
    if checkpoint is not None and report is not None and os.path.realpath(checkpoint) == os.path.realpath(report):
        raise ValueError("report would overwrite checkpoint: give them different paths")


def _on_threads(job: Job, threads: int | None) -> Job:
    job.threads = threads
    job.cores = None if current_worker() is None else 1  # Its other threads may be running other tasks.
    return job


def _run(
    where: Where,
    threads: int | None,
    times: Array | None,
    output: str | os.PathLike[str] | None,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool | None,
    report: Report | None,
    started: float,
    job: Job,
    finish: Finish | None = None,
) -> Solution:
    """Raises `Mismatch` if the job's machine code turns out not to be the user's functions."""
    problem, method, run_state = job.problem, job.method, RunState(_on_threads(job, threads))
    job.is_checkpointed = checkpoint is not None

    def solution() -> Solution:
        plan = venue.plan
        grain, grain_reason = ("fused", run_state.left_cluster) if run_state.left_cluster else (plan.grain, plan.reason)
        reasons = {"grain_reason": grain_reason, "backend_reason": job.route.reason}
        page = next(filter(None, (watcher.address for watcher in run_state.watchers)), None)
        seconds = time.perf_counter() - started
        return solution_of(run_state, times, wall_time=seconds, grain=grain, dashboard=page, **reasons)

    with (
        _NOTHING if output is None else _streaming(run_state, output),
        _checkpointing(run_state, checkpoint),
        _planning(run_state, where) as venue,
    ):
        outline = _outline(problem, method, job.n_steps, venue.plan.grain, job.route.backend, started)._replace(
            first_step=run_state.resumed_from,
            client=venue.client,
            report=report,
            quiet=progress is False,
            resets=run_state.chunks[0].get("reset_t", NO_RESETS),
        )
        with _watching(run_state, outline, progress, started), _keeping(run_state, solution):
            try:
                run_state.show_finished_run()
                if run_state.stream:
                    run_state.begin_streaming()
                venue.run(run_state)
                result = solution()
                raise_failure(run_state, result)
                result = finish(run_state, result) if finish else result
            except (GaveUp, CannotKeep) as reason:
                raise IntegrationError(f"{_stopped_at(run_state)} {reason}", solution()) from reason.__cause__
    warn_if_damped(run_state.progress)
    warn_if_unsettled(job, result)
    return result


@contextlib.contextmanager
def _streaming(run_state: RunState, path: str | os.PathLike[str]) -> Iterator[None]:
    from hbpc_dask.storage.zarr_store import ZarrStore

    job = run_state.job
    shapes = job.request.sensitivities if job.directions else None
    run_state.stream = store = ZarrStore(path, fields_of(job.problem), job.problem.y0.dtype, job.provenance, shapes)
    with terminating_by_exception(), contextlib.closing(store):
        try:
            yield
        finally:
            with held_back(), contextlib.suppress(CannotKeep):  # A run that ends well has committed already.
                store.commit(run_state.reached.streamed)


def _planning(run_state: RunState, where: Where) -> contextlib.AbstractContextManager[Venue]:
    if run_state.resumed_from and run_state.progress.over:
        return contextlib.nullcontext(Venue(run_state.job, Plan("fused", "the checkpoint holds the whole run", False)))
    if where.client is None and where.workers is None:
        asked = where.grain != "auto"
        plan = Plan(where.grain, "asked for", False) if asked else Plan("fused", "there is no cluster", False)
        return contextlib.nullcontext(Venue(run_state.job, plan))
    return cluster_venue(run_state.job, where)


@contextlib.contextmanager
def _keeping(run_state: RunState, solution: Callable[[], Solution]) -> Iterator[None]:
    """Let whatever ends the run carry its finished steps."""
    try:
        yield
    except (IntegrationError, Mismatch, CannotCompile):
        raise
    except BaseException as error:
        error.add_note(_stopped_at(run_state))
        with contextlib.suppress(Exception):  # Memory may be what ran out.
            error.hbpc_solution = solution()  # type: ignore[attr-defined]
        raise


def _stopped_at(run_state: RunState) -> str:
    return f"The run stopped at t={run_state.progress.t:.15g} (step {run_state.progress.n_steps})."


def _checkpointing(run_state: RunState, path: Any) -> contextlib.AbstractContextManager[None]:
    if path is None:
        return _NOTHING
    from hbpc_dask.storage.checkpoint import checkpointing

    return checkpointing(run_state, path)


def watchers_for(outline: Outline, progress: bool | None) -> list[Watcher]:
    """The progress bar, and whoever feeds the live page and the report."""
    watchers: list[Watcher] = []
    if wants_bar(progress):
        watchers.append(ProgressBar(outline))
    if outline.client is not None or outline.report is not None:
        from hbpc_dask.dashboard.watcher import RunWatcher

        watchers.append(RunWatcher(outline))
    return watchers


@contextlib.contextmanager
def _watching(run_state: RunState, outline: Outline, progress: bool | None, started: float) -> Iterator[None]:
    job, watchers = run_state.job, watchers_for(outline, progress)
    if progress is not False and job.route.reason.startswith(NOT_COMPILED):
        watchers.append(NotCompiledNote(job.route.reason))
    if job.adaptive and not job.trace:
        watchers.append(DomainWatcher(job))
    run_state.watchers, failure = watchers, None
    try:
        yield
    except BaseException as error:
        failure = failure_in_words(error)
        raise
    finally:
        for watcher in watchers:
            watcher.ended(time.perf_counter() - started, failure)
