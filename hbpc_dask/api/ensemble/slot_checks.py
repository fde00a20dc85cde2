"""Finding the members whose slot need not have given what a `solve` of their own would."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from hbpc_dask.api.trust import with_slopes_ahead
from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Problem
from hbpc_dask.core.sizes import MOST_UNROLLED
from hbpc_dask.engine.slots.kernel import SlotKernel
from hbpc_dask.engine.state import DIVERGED, FINISHED, INEXACT
from hbpc_dask.functions.comparison import AGREEMENT, Mismatch, compare, real_values
from hbpc_dask.functions.mass.hidden import off_hidden
from hbpc_dask.method.events.tables import OWNER
from hbpc_dask.output.events.triggers import compare_log, triggers_of
from hbpc_dask.stepping.ensemble.slots import Inputs, Solved, Times
from hbpc_dask.stepping.job import Job
from hbpc_dask.tracing.evaluate import Values
from hbpc_dask.tracing.program import PARTS, Trace
from hbpc_dask.tracing.switches import is_on_a_corner


def is_final(traced: Trace, solved: Solved) -> Array:
    """For each member, whether a `solve` would end as its slot did.

    That can tell an exception of the function, or a solution that chatters, from other failures. It can also go on
    without machine code, where only that is not finite. And over `MOST_UNROLLED` unknowns it takes another route.
    """
    status = solved.results["status"]
    if traced.may_raise or traced.program.switches[1] or traced.program.size > MOST_UNROLLED:
        return status == FINISHED
    has_failed_later = ((status == DIVERGED) | (status == INEXACT)) & (solved.results["steps"] > 0)
    return (status == FINISHED) | has_failed_later


def agrees(job: Job, problem: Problem, k: int, inputs: Inputs, times: Times, solved: Solved) -> bool:
    """Whether member k's machine code is its functions: at its start, at its last output, and at some of its roots."""
    reached, t_eval = solved.results["outputs"][k], times.t_eval[k % len(times.t_eval)]
    t = np.append(problem.t_span[0], t_eval[:reached][-1:])
    y = np.vstack([inputs.starts[k], solved.y[k, :reached][-1:]])
    try:
        compare(problem, _kernel(job, inputs.numbers[k]), t, y, visited=False)
        if job.trigger_trace:
            traced = job.trigger_trace._replace(numbers=inputs.trigger_numbers[k])
            log = solved.log[solved.log[:, OWNER] == k]
            compare_log(problem, triggers_of(problem, job.request.events), traced, log, (t[1:], y[1:]), job.comparisons)
    except Mismatch:
        return False
    return True


@np.errstate(all="ignore")
def differing_at_start(job: Job, problems: Iterable[Problem], inputs: Inputs, t: Array) -> list[int]:
    """The members whose functions start with other values than the trace, if only by rounding."""
    assert job.trace is not None
    y0, (numbers, _, starts) = job.problem.y0, inputs
    written = job.trace.written
    values = Values(written._replace(numbers=numbers), t, starts)
    outputs = zip(PARTS, written.program.outputs, strict=True)
    traced = {name: values[output].T for name, output in outputs if output is not None}
    real = {name: np.empty(starts.shape).view(y0.dtype) for name in traced}
    for k, problem in enumerate(problems):
        for name, rows in real.items():
            rows[k] = real_values(problem, getattr(problem, name), t[k, None], starts[k, None], y0.size, y0.dtype)
    is_same = [np.isclose(traced[name], rows.view(float), AGREEMENT, 0).all(axis=1) for name, rows in real.items()]
    return np.flatnonzero(~np.all(is_same, axis=0)).tolist()


def starting_on_corners(job: Job, inputs: Inputs, t: Array) -> list[int]:
    """The members to which a `solve` with fixed steps gives other first slopes than a slot does."""
    assert job.trace is not None
    (numbers, _, starts), found = inputs, []
    for k in np.flatnonzero(is_on_a_corner(job.trace._replace(numbers=numbers), t, starts)).tolist():
        kernel = _kernel(job, numbers[k])
        start = kernel.point(t[k], starts[k], 0.0)
        if not np.array_equal(with_slopes_ahead(job, kernel, t[k], start), start):
            found.append(k)
    return found


def starting_off_hidden(job: Job, numbers: Array, t: Array, starts: Array) -> Array:
    """For each member, whether its start breaks a hidden constraint."""
    assert job.trace is not None
    tolerance = job.tolerance if job.adaptive else None
    return np.asarray(off_hidden(job.trace._replace(numbers=numbers), t, starts, tolerance).any(axis=1))


def _kernel(job: Job, numbers: Array) -> SlotKernel:
    assert job.trace is not None
    return SlotKernel(job.problem, job.trace._replace(numbers=numbers), job.method, job.accuracy)
