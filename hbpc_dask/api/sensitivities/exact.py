"""The job whose sensitivities follow its steps, from the derivatives of its trace.

Parameters in `args` are symbols in that trace, if the functions take symbols for them. Otherwise, and for those of a
function that makes the problem, the trace is the usual one. Its numbers are then formulas in the parameters, and their
rates come from the traces of neighbouring problems.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from hbpc_dask.api.sensitivities.parameters import Name, Parameters, Source
from hbpc_dask.api.sensitivities.quotients import FORMULA_STEP, NoValue, of_formulas
from hbpc_dask.api.trust import checked_trace
from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import CannotCompile, refusal
from hbpc_dask.core.problem import Problem, altered, mass_of, reset_times
from hbpc_dask.engine.directions.linking import load_units
from hbpc_dask.functions.differences import scattered
from hbpc_dask.method.stages.protocol import as_real
from hbpc_dask.output.events.triggers import functions_of, triggers_of
from hbpc_dask.output.sensitivities.directions import CannotFollow, Directions
from hbpc_dask.output.sensitivities.follower import Follower
from hbpc_dask.stepping.job import Job
from hbpc_dask.tracing import parameters as symbols
from hbpc_dask.tracing.program import ID, PARTS, Trace, Untraceable
from hbpc_dask.tracing.tangents import Seeds, tangents
from hbpc_dask.tracing.trace import trace

OFF_CONSTRAINTS = 1e-6
"""A direction leaves the hidden constraints if their change is over this share of its terms. Chosen."""


def exact_job(parameters: Parameters, prepare: Callable[[Problem], Job]) -> tuple[Job, list[Name]]:
    """It, and the parameters that nothing reads. `prepare` insists on a trace. Raises `CannotFollow`."""
    try:
        if not parameters.of(Source.MAKER):
            with contextlib.suppress(CannotFollow if parameters.of(Source.ARGS) else ()):
                return _on_symbols(parameters, prepare)
        return _on_numbers(parameters, prepare)
    except (Untraceable, CannotCompile) as cause:
        raise CannotFollow(f"cannot be compiled: {cause}") from None


def _on_symbols(parameters: Parameters, prepare: Callable[[Problem], Job]) -> tuple[Job, list[Name]]:
    problem, names = parameters.problem, {each[2:]: name for name, each in parameters.of(Source.ARGS).items()}
    if names:
        args = symbols.member_args(parameters.args_with(parameters.values, problem.args), {k for k, _ in names})
        args.keys = {place: [key for k, key in names if k == place] for place, key in names if key is not None}
        problem = altered(problem, args=args)
    job, order = prepare(problem), [names[entry] for entry in symbols.entries_of(problem.args)]
    traces = [each for each in (job.trace, _trigger_trace(job)) if each]
    directions = np.r_[tuple(parameters.spans[name] for name in order)] if order else np.zeros(0, int)
    rates = np.zeros((len(directions), len(parameters.values)))
    rates[np.arange(len(directions)), directions] = 1.0
    seeds = Seeds(symbols.FIRST + np.arange(len(directions), dtype=ID), rates)
    if any(symbols.is_on_a_threshold(each, len(directions)) for each in traces):
        raise CannotFollow("a parameter lies on a threshold")
    start, times = parameters.start_rates(), _time_rates(parameters, job)
    read = set().union(*(symbols.smoothly_read(each.program, len(order)) for each in traces))
    moved = np.any([np.zeros(len(rates.T)), *(of_times.any(axis=0) for _, of_times in times.values())], axis=0)
    unread = [name for k, name in enumerate(order) if k not in read and not moved[parameters.spans[name]].any()]
    return _with_directions(job, parameters, start, [(each, seeds) for each in traces], times), unread


def _on_numbers(parameters: Parameters, prepare: Callable[[Problem], Job]) -> tuple[Job, list[Name]]:
    job = prepare(parameters.problem)
    assert job.trace is not None
    own = [job.trace, *filter(None, [_trigger_trace(job)])]
    centre, start = _traces(job, parameters.problem), parameters.start_rates()
    if not all(a.written.program.operations == b.program.operations for a, b in zip(own, centre, strict=True)):
        raise CannotFollow("two traces of its functions differ")

    def numbers(problem: Problem) -> Array:
        y0 = problem.y0 if parameters.inherited is None else parameters.problem.y0
        return np.concatenate([as_real(y0), *(each.numbers for each in _traces(job, problem, centre))])

    varied = [name for name, each in parameters.by_name.items() if each.source is not Source.START]
    rates = _rates(parameters, varied, numbers)
    of_start, *of_traces = np.split(rates, np.cumsum([len(start), *(len(each.numbers) for each in centre[:-1])]))
    seeds = [Seeds(places := np.flatnonzero(each.any(axis=1)).astype(ID), each[places]) for each in of_traces]
    times = _time_rates(parameters, job)
    moved = np.any([rates.any(axis=0), *(of_times.any(axis=0) for _, of_times in times.values())], axis=0)
    unread = [name for name in varied if not moved[parameters.spans[name]].any()]
    return _with_directions(job, parameters, start + of_start, list(zip(own, seeds, strict=True)), times), unread


def _traces(job: Job, problem: Problem, like: list[Trace] | None = None) -> list[Trace]:
    """Those of the problem's parts and triggers. They must be `like` these but for their numbers."""
    if problem.t_span[0] != job.problem.t_span[0] or _differ(mass_of(problem), mass_of(job.problem)):
        raise (NoValue if like else CannotFollow)("the start of t_span or the mass matrix changes")
    found = [trace(problem)]
    if job.triggers:
        found.append(trace(problem, functions_of(triggers_of(problem, job.request.events), with_resets=True)))
    for a, b in zip(found, like or (), strict=False):
        if a.program.operations != b.program.operations or a.program.outputs != b.program.outputs:
            raise NoValue("it changes what the functions compute")
        if not np.array_equal(a.tables, b.tables):
            raise NoValue("it changes a table")
    return found


def _differ(mass: Any, other: Any) -> bool:
    """A diagonal is no part of them, since the equations are divided by it."""
    return mass is not other and (mass is None or other is None or bool((mass.real != other.real).nnz))


def _rates(parameters: Parameters, names: list[Name], numbers: Callable[[Problem], Array]) -> Array:
    """Those of a problem's `numbers`, by rows. They are zero but in the directions of these parameters."""
    centre = numbers(parameters.problem)
    is_finite, rates = np.isfinite(centre), np.zeros((len(centre), len(parameters.values)))

    def at(direction: int, value: float) -> Array:
        try:
            with np.errstate(all="ignore"):
                return numbers(parameters.problem_at(direction, value))[: len(centre)][is_finite]
        except Exception as error:
            raise NoValue(str(error)) from None

    for direction in (k for name in names for k in range(len(parameters.values))[parameters.spans[name]]):
        try:
            x = float(parameters.values[direction])
            rates[is_finite, direction] = of_formulas(functools.partial(at, direction), x, centre[is_finite])
        except NoValue as reason:
            raise CannotFollow(f"the trace cannot follow {parameters.label(direction)}: {reason}") from None
    return rates


def _time_rates(parameters: Parameters, job: Job) -> dict[int, tuple[Array, Array]]:
    found, problem, first = {}, parameters.problem, len(job.request.events or ())
    for number, reset in enumerate(problem.resets):
        if reset.at is not None and (callable(reset.at) or parameters.of(Source.MAKER)):
            times_of = functools.partial(reset_times, number=number)
            times = times_of(problem)
            if names := _moving(parameters, times_of, times):
                order = np.argsort(times)
                times, rates = times[order], _rates(parameters, names, times_of)[order]
                if np.diff(rates, axis=0)[times[1:] == times[:-1]].any():
                    raise CannotFollow(f"reset {number} applies twice at one time, and would not with other parameters")
                found[first + number] = times, rates
    return found


def _moving(parameters: Parameters, times_of: Callable[[Problem], Array], times: Array) -> list[Name]:
    """The parameters on which these times may depend. Most have none, which one call shows."""
    shifts = FORMULA_STEP * np.abs(scattered(len(parameters.values))) * np.maximum(np.abs(parameters.values), 1.0)

    def moves(span: slice) -> bool:
        values = parameters.values.copy()
        values[span] += shifts[span]
        try:
            return not np.array_equal(times_of(parameters.problem_with(values)), times)
        except Exception:
            return True

    return [name for name, span in parameters.spans.items() if moves(span)] if moves(slice(None)) else []


def _trigger_trace(job: Job) -> Trace | None:
    functions = functions_of(job.triggers, with_resets=True)
    if (own := job.trigger_trace) and all(
        (f is None) == (x is None) for f, x in zip(functions.values(), own.program.outputs, strict=True)
    ):
        return own
    try:
        return checked_trace(job.problem, functions) if functions else None
    except Untraceable as cause:
        raise CannotFollow(f"cannot be compiled: {cause}") from None


def _with_directions(
    job: Job, parameters: Parameters, start: Array, traces: list[tuple[Trace, Seeds]], times: dict[int, Any]
) -> Job:
    (traced, seeds), (of_triggers, trigger_seeds) = traces[0], traces[1] if job.triggers else (None, None)
    if traced.reduction and parameters.inherited is None:
        _check_hidden(job, parameters, start, seeds)
    load_units(traced, seeds)
    job.directions = Directions(parameters.values, start, seeds, of_triggers, trigger_seeds, times)
    job.spare_follower = Follower(job)
    job.first_sensitivities = job.spare_follower.start(job.opening and job.opening.log)
    return job


def _check_hidden(job: Job, parameters: Parameters, start: Array, seeds: Seeds) -> None:
    """A start of a higher index is not mended, so a neighbouring problem must be able to start too."""
    assert job.trace is not None and job.trace.reduction is not None
    traced, hidden = job.trace, job.trace.program.outputs[len(PARTS) :]
    moves = np.vstack([np.zeros(start.shape[1]), start])
    mixed = (
        np.abs(scattered(len(moves)))[:, None] * moves,
        seeds._replace(rates=np.abs(scattered(len(seeds.places) + 3))[3:, None] * seeds.rates),
    )
    changes, terms = (
        np.abs(np.vstack(tangents(traced, own, hidden, job.first_time, job.y0, each)[1])).max(axis=0)
        for each, own in ((moves, seeds), mixed)
    )
    if (is_off := changes > OFF_CONSTRAINTS * np.maximum(terms, 1 / np.maximum(np.abs(parameters.values), 1.0))).any():
        raise refusal(
            ValueError(
                f"There are no sensitivities to {parameters.label(int(is_off.argmax()))}: with another value, y0 would "
                f"break the constraints of this DAE of index {job.index}. Let a problem file make y0 from it."
            )
        )
    if not traced.reduction.is_general:
        raise CannotFollow("the index was lowered for these very numbers")
