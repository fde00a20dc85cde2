"""`solve_many`: check the arguments, hand out the members, and build the ensemble."""

from __future__ import annotations

import contextlib
import os
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hbpc_dask.api.arguments.request import checked_request
from hbpc_dask.api.arguments.steps import checked_steps
from hbpc_dask.api.arguments.where import checked_where
from hbpc_dask.api.ensemble.curves import curve_times
from hbpc_dask.api.ensemble.identity import checkpointing
from hbpc_dask.api.ensemble.members import Members, checked_rows
from hbpc_dask.api.ensemble.places import cluster_for, solve_all
from hbpc_dask.api.ensemble.result import ensemble_of
from hbpc_dask.api.ensemble.sensitivities import checked_shapes
from hbpc_dask.api.ensemble.solver import Solver
from hbpc_dask.api.ensemble.times import check_order, checked_times, has_rows
from hbpc_dask.api.prepare import checked_method, checked_problem, with_fields
from hbpc_dask.api.progress import Bar, check_progress, wants_bar
from hbpc_dask.api.provenance import describe
from hbpc_dask.api.route import BACKENDS
from hbpc_dask.api.sensitivities.result import warn_of_zeros, zeros_in
from hbpc_dask.api.solve import check_paths
from hbpc_dask.cluster.driver import GaveUp
from hbpc_dask.core import checks
from hbpc_dask.core.checks import Array
from hbpc_dask.core.ensemble import Ensemble
from hbpc_dask.core.fields import count_of
from hbpc_dask.core.labels.data_arrays import coords_of_rows
from hbpc_dask.core.problem import Problem, altered, checked_span, fields_of, with_coords
from hbpc_dask.dashboard.ensemble.watcher import EnsembleWatcher
from hbpc_dask.dashboard.report import Report, reporting
from hbpc_dask.method.options import HBPC, LimitRK
from hbpc_dask.stepping.ensemble.batches import Results
from hbpc_dask.stepping.run_state import CannotKeep, output_limit

FIRST_BATCH = 32
BYTES_A_MEMBER = 48
"""Beside its states."""


def solve_many(
    problem: Problem,
    method: HBPC | LimitRK | None = None,
    *,
    y0: ArrayLike | None = None,
    args: Any = None,
    t_span: ArrayLike | None = None,
    t_eval: ArrayLike | None = None,
    events: Callable[..., float] | Sequence[Callable[..., float]] | None = None,
    sensitivities: Sequence[str | int] | None = None,
    n_steps: int | None = None,
    dt: float | None = None,
    rtol: float | None = None,
    atol: ArrayLike | None = None,
    first_step: float | None = None,
    max_step: float | None = None,
    breakpoints: ArrayLike | None = None,
    client: Any = None,
    workers: int | None = None,
    backend: str = "auto",
    threads: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    report: str | os.PathLike[str] | None = None,
    **misspelt: object,
) -> Ensemble:
    """Solve a problem for many starts or parameters. Each *member* takes its own steps.

    Parameters
    ----------
    problem : Problem
    y0 : array_like, optional
        A start for each member, along the first axis.
    args : sequence of tuples, or 2-D array, optional
        The problem's `args` for each member. A DataFrame's columns go by the names of the function's arguments.
    t_span : array_like, optional
        The start and the end, in place of the problem's; or a row of both for each member.
    t_eval : array_like, optional
        The output times, or a row of them for each member. NaN fills a short row up. By default the end alone.
    events : callable or list of callables, optional
        As for `solve`. A terminal event ends its member as a success, which has NaN at the later times.
    sensitivities : list of str or int, optional
        As for `solve`. Each member gets those by its own values, whether the members differ in them or not.
    method, n_steps, dt, rtol, atol, first_step, max_step, breakpoints, backend, threads, checkpoint, progress, report
        As for `solve`.
    client, workers
        As for `solve`, but the members always go to the workers.

    Returns
    -------
    Ensemble
        A member that fails has its message there, and a warning counts them.

    Raises
    ------
    ValueError, TypeError
        For a bad argument, before any work.
    RuntimeError
        If the cluster or the checkpoint's disk gives out. It has the finished members as ``hbpc_ensemble``, as does any
        other exception that ends the run, such as that of Ctrl-C.
    """
    checks.no_other_keywords("solve_many", misspelt, solve_many.__kwdefaults__ or ())
    problem = checked_problem(problem)
    options: dict[str, Any] = {"method": method, "t_eval": t_eval, "breakpoints": breakpoints, "backend": backend}
    options |= {"n_steps": n_steps, "dt": dt, "rtol": rtol, "atol": atol}
    options |= {"first_step": first_step, "max_step": max_step, "events": events, "sensitivities": sensitivities}
    span = problem.t_span if t_span is None else t_span
    own = checked_times(span, t_eval) if has_rows(span) or has_rows(t_eval) else None
    members = checked_rows(problem, y0, args, own, events)
    problem = with_coords(problem, coords_of_rows(y0, *fields_of(problem)))
    if own or t_span is not None:
        problem = with_fields(problem, t_span=own.envelope if own else checked_span(span))
    options |= {"t_eval": None} if own else {}
    return solve_members(problem, members, options, client, workers, threads, checkpoint, progress, report)


def solve_members(
    problem: Problem,
    members: Members,
    options: dict[str, Any],
    client: Any,
    workers: int | None,
    threads: int | None,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool | None,
    report: str | os.PathLike[str] | None,
) -> Ensemble:
    """`options` are those of `solve` that decide a member's answer."""
    started, solver = time.perf_counter(), _checked_solver(problem, members, options)
    where = checked_where(solver.method, client, workers, "auto", None)
    n_times, directions = solver.t_eval_of(members).shape[-1], count_of(solver.shapes)
    threads = None if threads is None else checks.integer("threads", threads, 1)
    check_progress(progress)
    if not (checkpoint is report is None):
        check_paths(None, checkpoint, report)
    check_memory(len(members), n_times * (problem.y0.nbytes * (1 + directions) + 8 * bool(members.times)), directions)
    if members.times:
        check_order(members.times)
    is_watched = not (where.client is where.workers is report is None)
    curves = curve_times(solver, members) if is_watched else None
    t = _usual_times(members.times.t_eval) if members.times and is_watched else solver.options["t_eval"]
    page = EnsembleWatcher(problem.name, describe(solver.method), fields_of(problem), len(members), t, curves, started)

    def ensemble() -> Ensemble:
        return ensemble_of(solver, members, results, time.perf_counter() - started, page.address)

    with contextlib.nullcontext(Report()) if report is None else reporting(report, page.snapshot) as kept:
        solver.look_at(members)
        first_batch = FIRST_BATCH if solver.has_slots else 1
        results = Results(len(members), n_times, problem.y0.size, first_batch, problem.y0.dtype, directions)
        with (
            _keeping(results, ensemble),
            checkpointing(checkpoint, solver, members, results),
            contextlib.ExitStack() as stack,
        ):
            client = stack.enter_context(cluster_for(where, solver, results))
            if wants_bar(progress):
                stack.enter_context(_bar(results))
            kept.snapshot = page.snapshot
            with page.watching(results, client, quiet=progress is False):
                solve_all(solver, members, results, client, threads, curves)
            result = ensemble()
    if results.messages:
        first = min(results.messages)
        summary = f"{len(results.messages):,} of {len(members):,} members failed, and have NaN from there on."
        warnings.warn(f"{summary} Member {first}: {results.messages[first]}", RuntimeWarning, stacklevel=3)
    warn_of_zeros(zeros_in(result))
    return result


@contextlib.contextmanager
def _keeping(results: Results, ensemble: Callable[[], Ensemble]) -> Iterator[None]:
    """Let whatever ends the run carry its finished members."""
    try:
        yield
    except BaseException as error:
        stop = RuntimeError(str(error)) if isinstance(error, GaveUp | CannotKeep) else error
        if results.done or stop is not error or not isinstance(error, ValueError | TypeError):
            stop.add_note(f"The run stopped after {results.done:,} of {len(results.y):,} members.")
            with contextlib.suppress(Exception):  # Memory may be what ran out.
                stop.hbpc_ensemble = ensemble()  # type: ignore[attr-defined]
        if stop is error:
            raise
        raise stop from error.__cause__


def _checked_solver(problem: Problem, members: Members, options: dict[str, Any]) -> Solver:
    adaptive = {name: options.get(name) for name in ("rtol", "atol", "first_step", "max_step")}
    # The times of resets may depend on a member's args.
    steps = checked_steps(
        altered(problem, resets=()), options["n_steps"], options["dt"], adaptive, options["breakpoints"]
    )
    method = checked_method(options["method"], problem, steps)
    times = checks.vector("t_eval", problem.t_span[1] if options["t_eval"] is None else options["t_eval"])
    checks.choice("backend", options["backend"], BACKENDS)
    request = checked_request(problem, method, steps, times, False, options["events"], False)
    if shapes := checked_shapes(problem, members, options.get("sensitivities")):  # Each member's run must fit too.
        checked_request(problem, method, steps, times, False, None, False, sensitivities=shapes)
    options = options | {"t_eval": times, "progress": False, "sensitivities": shapes and list(shapes)}
    return Solver(problem, method, steps, request, options, shapes)


def _usual_times(rows: Array) -> Array:
    """The live page shows the members' k-th outputs together, at the mean of their times."""
    return np.asarray(np.nansum(rows, axis=0) / np.maximum(np.isfinite(rows).sum(axis=0), 1))


def check_memory(count: int, member_bytes: int, directions: int = 0) -> None:
    if (needed := count * (member_bytes + BYTES_A_MEMBER)) > max(1 << 24, output_limit()):
        what = f"{count:,} members" + f", with sensitivities to {directions:,} numbers," * bool(directions)
        raise ValueError(
            f"The output of {what} would take {needed / 1e9:.3g} GB, and at most {output_limit() / 1e9:.3g} GB fit in "
            "this machine's memory. Take fewer members at a time, or keep fewer times with t_eval."
        )


@contextlib.contextmanager
def _bar(results: Results) -> Iterator[None]:
    def show(*_: object) -> None:
        failed = f", {len(results.messages):,} failed" * bool(results.messages)
        bar.show(results.done / len(results.y), f"{results.done:,} of {len(results.y):,} members{failed}")

    with contextlib.closing(Bar()) as bar:
        results.listeners.append(show)
        yield
