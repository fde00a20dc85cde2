"""Which members can share a program, and with which numbers."""

from __future__ import annotations

import collections
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hbpc_dask.api.trust import traced_triggers
from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Problem, brings_linear_algebra
from hbpc_dask.method.stages.protocol import as_real
from hbpc_dask.output.events.triggers import Trigger, triggers_of
from hbpc_dask.output.request import Event
from hbpc_dask.stepping.ensemble.slots import Inputs
from hbpc_dask.stepping.job import Job
from hbpc_dask.tracing import parameters
from hbpc_dask.tracing.paths import check_parts, is_plain
from hbpc_dask.tracing.program import Trace
from hbpc_dask.tracing.trace import trace

Kind = tuple[Any, ...]
"""Members of one kind can share slots. It starts with their two programs."""


def by_kind(
    problem_of: Callable[[int], Problem], count: int, events: tuple[Event, ...] | None
) -> Iterator[tuple[Kind, Array, Inputs | None]]:
    """So many members in groups, from a trace of each. Those that cannot be traced have no kind, and no inputs."""
    groups: dict[Kind, list[tuple[Any, ...]]] = collections.defaultdict(list)
    for k in range(count):
        try:
            problem = problem_of(k)
            traced, triggers = _checked_trace(problem), triggers_of(problem, events)
            of_triggers = traced_triggers(problem, triggers)[0] if triggers else None
        except Exception:
            groups[()].append((k,))
        else:
            numbers = traced.numbers, of_triggers.numbers if of_triggers else np.zeros(0)
            groups[_kind(traced, of_triggers, triggers)].append((k, *numbers, as_real(problem.y0)))
    for kind, group in groups.items():
        chosen, *inputs = map(np.array, zip(*group, strict=True))
        yield kind, chosen, Inputs(*inputs) if kind else None


def inputs_like(template: Job, numbers: Array, starts: Array) -> Inputs:
    """For members that differ from the `template` in these values of its parameters, and in their starts."""
    return Inputs(_with_numbers(template.trace, numbers), _with_numbers(template.trigger_trace, numbers), starts)


def shares_program(job: Job) -> bool:
    """Whether its straight-line code is right for other numbers too. A lowered index may have depended on them."""
    reduction = job.trace and job.trace.reduction
    return job.is_unrolled and (not reduction or reduction.is_general) and has_all_triggers(job)


def has_all_triggers(job: Job) -> bool:
    """Whether the compiled loop can do without Python for them."""
    if not (job.triggers and job.is_unrolled):
        return True
    routines = job.trigger_trace.program.outputs[len(job.triggers) :] if job.trigger_trace else ()
    return job.compiles_triggers and sum(x is not None for x in routines) == len(job.problem.resets)


def _with_numbers(traced: Trace | None, numbers: Array) -> Array:
    """The trace's numbers for members with these values of the parameters."""
    if traced is None:
        return np.zeros((len(numbers), 0))
    rows = np.tile(traced.numbers, (len(numbers), 1))
    rows[:, parameters.FIRST : parameters.FIRST + numbers.shape[1]] = numbers
    return rows


def _kind(traced: Trace, of_triggers: Trace | None, triggers: tuple[Trigger, ...]) -> Kind:
    traces = [each for each in (traced, of_triggers) if each]
    facts = [(each.tables.tobytes(), each.codes, each.forms) for each in traces]
    return traced.program, of_triggers and of_triggers.program, *facts, *(trigger.direction for trigger in triggers)


def has_programs(job: Job, kind: Kind) -> bool:
    assert job.trace is not None
    return (job.trace.written.program, job.trigger_trace and job.trigger_trace.program) == kind[:2]


def _checked_trace(problem: Problem) -> Trace:
    """Code that catches, or asks for a type, may treat symbols otherwise with each member's data."""
    traced = trace(problem, unrolled=not brings_linear_algebra(problem))
    if not is_plain(traced.codes):
        check_parts(problem, traced)
    return traced
