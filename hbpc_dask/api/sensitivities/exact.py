"""The job whose sensitivities follow its steps, from the derivatives of its trace.

Parameters in `args` are symbols in that trace, if the functions take symbols for them. Otherwise, and for those of a
function that makes the problem, the trace is the usual one. Its numbers are then formulas in the parameters, and their
rates come from the traces of neighbouring problems.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hbpc_dask.api.sensitivities.parameters import Name, Parameters, Source
from hbpc_dask.api.sensitivities.quotients import NoValue
from hbpc_dask.api.sensitivities.rates import moving_times, rates_of
from hbpc_dask.api.trust import checked_trace
from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import CannotCompile, refusal
from hbpc_dask.core.problem import Mass, Problem, altered, mass_of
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

Prepare = Callable[[Problem], Job]


class _Seeded(NamedTuple):
    """How the parameters enter a job."""

    job: Job
    start: Array
    traces: list[tuple[Trace, Seeds]]
    """That of the right side, and then that of the triggers if there are any."""
    unread: list[Name]
    """The parameters that reach none of these."""


def exact_job(parameters: Parameters, prepare: Prepare) -> tuple[Job, list[Name]]:
    """It, and the parameters that nothing reads. `prepare` insists on a trace. Raises `CannotFollow`."""
    try:
        if not parameters.of(Source.MAKER):
            try:
                return _with_directions(parameters, _on_symbols(parameters, prepare))
            except CannotFollow:
                if not parameters.of(Source.ARGS):  # The trace has had no symbols.
                    raise
        return _with_directions(parameters, _on_numbers(parameters, prepare))
    except (Untraceable, CannotCompile) as cause:
        raise CannotFollow(f"cannot be compiled: {cause}") from None


def _on_symbols(parameters: Parameters, prepare: Prepare) -> _Seeded:
    problem, names = parameters.problem, {each.entry: name for name, each in parameters.of(Source.ARGS).items()}
    if names:
        problem = altered(problem, args=symbols.with_entries(parameters.float_args(), list(names)))
    job, order = prepare(problem), [names[entry] for entry in symbols.entries_of(problem.args)]
    traces, directions = _own_traces(job), parameters.directions_of(order)
    if any(symbols.is_on_a_threshold(each, len(directions)) for each in traces):
        raise CannotFollow("a parameter lies on a threshold")
    rates = np.zeros((len(directions), len(parameters.values)))
    rates[range(len(directions)), directions] = 1.0
    seeds = Seeds(symbols.FIRST + np.arange(len(directions), dtype=ID), rates)
    read = {k for each in traces for k in symbols.smoothly_read(each.program, len(order))}
    unread = [name for k, name in enumerate(order) if k not in read]
    return _Seeded(job, parameters.start_rates(), [(each, seeds) for each in traces], unread)


def _on_numbers(parameters: Parameters, prepare: Prepare) -> _Seeded:
    job = prepare(parameters.problem)
    own, centre = _own_traces(job), _traces(job, parameters.problem)
    if any(a.written.program.operations != b.program.operations for a, b in zip(own, centre, strict=True)):
        raise CannotFollow("two traces of its functions differ")

    def numbers(problem: Problem) -> Array:
        """An inherited start has its rates already."""
        y0 = problem.y0 if parameters.inherited is None else parameters.problem.y0
        return np.concatenate([as_real(y0), *_numbers_like(centre, job, problem)])

    varied = [name for name, each in parameters.by_name.items() if each.source is not Source.START]
    rates, sizes = rates_of(numbers, parameters, varied), [job.y0.size, *(len(each.numbers) for each in centre)]
    of_start, *of_traces = np.split(rates, np.cumsum(sizes[:-1]))
    traces = list(zip(own, map(_seeds, of_traces), strict=True))
    unread = [name for name in varied if not rates[:, parameters.spans[name]].any()]
    return _Seeded(job, parameters.start_rates() + of_start, traces, unread)


def _seeds(rates: Array) -> Seeds:
    """From those of all of a trace's numbers."""
    places = np.flatnonzero(rates.any(axis=1)).astype(ID)
    return Seeds(places, rates[places])


def _own_traces(job: Job) -> list[Trace]:
    """Those of its right side and of all its triggers' functions, some of which the job may leave to Python."""
    assert job.trace is not None
    if not job.triggers:
        return [job.trace]
    functions, own = functions_of(job.triggers, with_resets=True), job.trigger_trace
    if own and all((f is None) == (x is None) for f, x in zip(functions.values(), own.program.outputs, strict=True)):
        return [job.trace, own]
    try:
        return [job.trace, checked_trace(job.problem, functions)]
    except Untraceable as cause:
        raise CannotFollow(f"cannot be compiled: {cause}") from None


def _traces(job: Job, problem: Problem) -> list[Trace]:
    """The same for a `problem` like the job's, as its functions are written."""
    functions = functions_of(triggers_of(problem, job.request.events), with_resets=True)
    return [trace(problem), trace(problem, functions)] if functions else [trace(problem)]


def _numbers_like(centre: list[Trace], job: Job, problem: Problem) -> list[Array]:
    """Those of the `problem`'s traces. Raises `NoValue` if anything else differs from the job's, which has these."""
    if problem.t_span[0] != job.problem.t_span[0] or _differ(mass_of(problem), mass_of(job.problem)):
        raise NoValue("it changes the start of t_span or the mass matrix")
    traces = _traces(job, problem)
    for a, b in zip(traces, centre, strict=True):
        if a.program.operations != b.program.operations or a.program.outputs != b.program.outputs:
            raise NoValue("it changes what the functions compute")
        if not np.array_equal(a.tables, b.tables, equal_nan=True):
            raise NoValue("it changes a table")
    return [each.numbers for each in traces]


def _differ(mass: Mass, other: Mass) -> bool:
    """A diagonal is no part of them, since the equations are divided by it."""
    return mass is not other and (mass is None or other is None or bool((mass.real != other.real).nnz))


def _with_directions(parameters: Parameters, seeded: _Seeded) -> tuple[Job, list[Name]]:
    """The job, and the parameters that move no reset's times either."""
    job, start, traces, unread = seeded
    (traced, seeds), (of_triggers, trigger_seeds) = traces[0], traces[1] if job.triggers else (None, None)
    times = moving_times(parameters, len(job.request.events or ()))
    if traced.reduction:
        if parameters.inherited is None:
            _check_hidden(job, parameters, start, seeds)
        if not traced.reduction.is_general:
            raise CannotFollow("the index was lowered for these very numbers")
    load_units(traced, seeds)
    job.directions = Directions(parameters.values, start, seeds, of_triggers, trigger_seeds, times)
    job.spare_follower = Follower(job)
    job.first_sensitivities = job.spare_follower.start(job.opening and job.opening.log)
    spans = parameters.spans
    return job, [name for name in unread if not any(rates[:, spans[name]].any() for _, rates in times.values())]


def _check_hidden(job: Job, parameters: Parameters, start: Array, seeds: Seeds) -> None:
    """A start of a higher index is not mended, so a neighbouring problem must be able to start too."""
    assert job.trace is not None
    traced, moves = job.trace, np.vstack([np.zeros(start.shape[1]), start])

    def change(moves: Array, seeds: Seeds) -> Array:
        """The largest of a hidden constraint, in each direction."""
        _, changes = tangents(traced, seeds, traced.program.outputs[len(PARTS) :], job.first_time, job.y0, moves)
        return np.asarray(np.abs(np.vstack(changes)).max(axis=0))

    weights = np.abs(scattered(len(moves) + len(seeds.places)))[:, None]  # With them, the terms do not cancel.
    terms = change(weights[: len(moves)] * moves, seeds._replace(rates=weights[len(moves) :] * seeds.rates))
    least = 1 / np.maximum(np.abs(parameters.values), 1.0)
    if (is_off := change(moves, seeds) > OFF_CONSTRAINTS * np.maximum(terms, least)).any():
        raise refusal(
            ValueError(
                f"There are no sensitivities to {parameters.label(int(is_off.argmax()))}: with another value, y0 would "
                f"break the constraints of this DAE of index {job.index}. Let a problem file make y0 from it."
            )
        )
