"""Turning a problem, a method and checked options into a job."""

from __future__ import annotations

import dataclasses
import functools
import math
import warnings
from typing import Any

import numpy as np

from hbpc_dask.api.arguments.steps import Adaptive, Fixed, with_jumps
from hbpc_dask.api.provenance import provenance_of
from hbpc_dask.api.route import BACKENDS, choose_route, compiles_triggers, not_compiled, trace_for
from hbpc_dask.api.trust import comparisons, distrust, traced_triggers, warn_of_messages, with_slopes_ahead
from hbpc_dask.core import checks
from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import ResetFailure
from hbpc_dask.core.problem import Problem, altered, changed, has_constraints, mass_of
from hbpc_dask.functions.calls import reads_time
from hbpc_dask.functions.comparison import Mismatch
from hbpc_dask.functions.flattening import flattened
from hbpc_dask.method import control
from hbpc_dask.method.controller import CONTROLLER
from hbpc_dask.method.error_test import Tolerance
from hbpc_dask.method.newton_tuning import ATOL_SHARE, RTOL_SHARE
from hbpc_dask.method.options import ADAPTIVE_METHOD, FIXED_METHOD, HBPC, CoupledStep, LimitRK, PaperNewton
from hbpc_dask.method.point import F, Y
from hbpc_dask.method.stability import has_stable_sector
from hbpc_dask.method.stages.protocol import FURTHER, SAMPLING, SPACING, STEADY, Accuracy, Kernel, as_real
from hbpc_dask.output.events.search import at_start
from hbpc_dask.output.events.triggers import triggers_of
from hbpc_dask.output.request import Request
from hbpc_dask.output.sensitivities.directions import CannotFollow
from hbpc_dask.stepping.job import Job
from hbpc_dask.stepping.route import KernelKind
from hbpc_dask.tracing.jumps import NO_JUMPS, Jumps, jumps
from hbpc_dask.tracing.program import ON_TIME, WILD_IN_TIME, Trace
from hbpc_dask.tracing.switches import corners
from hbpc_dask.tracing.transforms.rolling import rolled

IN_PYTHON = "; events or resets are left to Python, since "


def checked_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        hint = " Call it to get one." if callable(problem) else ""
        raise TypeError(f"problem must be a Problem, not {problem!r:.80}.{hint}")
    if problem.mass is None:
        return flattened(problem)
    from hbpc_dask.functions.mass.arranging import arranged  # It needs SciPy, which is slow to import.

    return arranged(flattened(problem))


def with_fields(problem: Problem, **fields: Any) -> Problem:
    """What `checked_problem` has returned, with `fields` that no longer depend on the parameters of its maker."""
    return changed(problem, functools.partial(_checked_with, fields))


def _checked_with(fields: dict[str, Any], problem: Problem) -> Problem:
    return altered(checked_problem(problem), **fields)


def checked_method(method: object, problem: Problem, steps: Fixed | Adaptive) -> HBPC:
    if method is None:
        return FIXED_METHOD if isinstance(steps, Fixed) else ADAPTIVE_METHOD
    if isinstance(method, LimitRK):
        if isinstance(steps, Adaptive):
            raise ValueError("LimitRK has no estimate of a step's error. Give n_steps or dt instead of rtol.")
        return CoupledStep(method.order, 0, "original")
    if not isinstance(method, HBPC):
        raise TypeError(f"method must be an HBPC or a LimitRK, such as HBPC(order=8), not {method!r:.80}")
    if isinstance(steps, Adaptive) and (method.k_max == 0 or method.coupling == "lo"):
        raise ValueError(
            "method cannot estimate its error with k_max=0 or coupling='lo'. Give n_steps or dt instead of rtol."
        )
    if problem.implicit is not None and not has_stable_sector(method):
        warnings.warn(
            "method has no stable sector: it magnifies some modes that should decay, so on a stiff problem it gives "
            "wrong results or needs tiny steps. hbpc_dask.stability shows its region.",
            RuntimeWarning,
            stacklevel=3,
        )
    return method


def prepare(
    problem: Problem,
    method: HBPC,
    steps: Fixed | Adaptive,
    request: Request,
    backend: str,
    *,
    like: Job | None = None,
    why_numpy: str = "asked for",
    adds_steps: bool = True,
    for_scipy: bool = False,
    needs_trace: bool = False,
) -> Job:
    """The job, with its route, for what `checked_problem` has returned.

    It has the breakpoints that the trace shows, or those of the job that it is `like`. Unless it `adds_steps`, only
    those count that fixed steps end on anyway. A job `for_scipy` stays in this process, and holds its step sizes on
    either backend, as it may change from one to the other. One that `needs_trace` raises `CannotFollow` without.
    """
    checks.choice("backend", backend, BACKENDS)
    find_trace = functools.partial(trace_for, method=method, backend=backend, why_numpy=why_numpy)

    def check_trace(traced: Trace | None, reason: str) -> None:
        if needs_trace and traced is None:
            raise CannotFollow(reason)

    traced, reason = find_trace(problem)
    check_trace(traced, reason)
    given, unlisted, found = steps.breakpoints, None, NO_JUMPS
    if like or (traced and rolled(traced.program).switches[0]):
        found = Jumps(like.breakpoints[1::2], False) if like else jumps(traced, problem.t_span)  # type: ignore[arg-type]
        steps, unlisted = with_jumps(steps, problem.t_span, found, adds_steps)
    if isinstance(steps, Fixed):
        count, tolerance = steps.total, Tolerance(1e-13, np.full(as_real(problem.y0).size, 1e-100))
        state = control.fixed_steps(problem.t_span, *steps[:3])
    else:
        count, tolerance, state = None, steps.tolerance, np.zeros(0)

    def job_for(problem: Problem, traced: Trace | None, reason: str, atol: Array | None = None) -> Job:
        own = tolerance if atol is None else tolerance._replace(atol=atol)
        route, traced = choose_route(problem, method, count, "compiled" if needs_trace else backend, traced, reason)
        check_trace(traced, route.reason)
        known = traced if found.are_all else None
        accuracy = _accuracy(problem, method, own, count is None, known, not for_scipy)
        job = Job(problem, method, accuracy, own, count, state, steps.breakpoints, request, traced, route)
        job.spare = [job.kernel_without_threads()]
        return job

    def started(traced: Trace | None, reason: str) -> tuple[Job, Array | None]:
        """The job, and its first point if it has a trace or a mass matrix."""
        if has_constraints(problem):
            from hbpc_dask.api.dae.job import started_dae

            return started_dae(problem, method, traced, reason, job_for, find_trace)
        job = job_for(problem, traced, reason)
        return job, job.point_at_start(as_real(problem.y0)) if job.trace or mass_of(problem) else None

    job, start = started(traced, reason)
    if (traced := job.trace) is not None and start is not None:
        job.comparisons = comparisons(job.problem, traced)
        if doubt := distrust(job.problem, traced, job.spare[0], start, found.times):
            check_trace(None, reason := not_compiled(problem, doubt))
            job, start = started(None, reason)
        else:
            job.first_point = _first_point(job, traced, job.spare[0], start)
    if job.first_point is None and mass_of(problem):
        job.first_point = start
    job.route = job.route.with_solver_of(job.spare[0])
    job.given_breakpoints, job.unlisted = given, unlisted
    job.provenance = provenance_of(problem, method, steps)
    if isinstance(steps, Adaptive):
        job.control = _adaptive_control(job, steps, start, holds=for_scipy or not job.is_unrolled)
    if request.events or problem.resets:
        try:
            _add_triggers(job, steps)
        except Mismatch as doubt:
            check_trace(None, reason := not_compiled(problem, doubt))
            return prepare(problem, method, steps, request, "numpy", like=job, why_numpy=reason)
    if job.trace and job.trace.messages:
        warn_of_messages(job.trace)
    return job


def _add_triggers(job: Job, steps: Fixed | Adaptive) -> None:
    job.triggers, job.schedule = triggers_of(job.problem, job.request.events), steps.schedule
    if job.trace:
        job.trigger_trace, why_not = traced_triggers(job.problem, job.triggers)
        job.route = dataclasses.replace(job.route, reason=job.route.reason + f"{IN_PYTHON}{why_not}" * bool(why_not))
    job.compiles_triggers = compiles_triggers(job)
    try:
        job.opening = at_start(job, job.spare[0], job.first_point)
    except ResetFailure as failure:
        raise ValueError(f"The run cannot start: {failure}") from None
    if job.opening.restart and isinstance(steps, Adaptive) and not steps.first_step:
        job.control[control.ANCHOR_H] = abs(job.opening.restart.h)


def _first_point(job: Job, traced: Trace, kernel: Kernel, start: Array) -> Array | None:
    """The start with the terms that the first step should see; None if the reference is to evaluate them itself."""
    program, point = rolled(traced.program), None
    if program.switches[1]:
        point = _off_the_switches(job, kernel, start)
    elif job.route.kernel is not KernelKind.REFERENCE:
        point = start
    if job.n_steps and corners(program):
        return with_slopes_ahead(job, kernel, job.first_time, start if point is None else point)
    return point


@np.errstate(all="ignore")
def _off_the_switches(job: Job, kernel: Kernel, start: Array) -> Array:
    """A start that lies on a switch, as 0 does in ``max(y, 0)``, has the terms of the side that it moves to."""
    (t, end), y = job.problem.t_span, start[Y]
    shift = np.sign(start[F]) * np.sign(end - t) * np.maximum(np.abs(np.spacing(y)), 1e-100)
    near, further = (kernel.point(job.first_time, y + k * shift, 0.0) for k in (1, FURTHER))
    near[Y] = further[Y] = y
    rounding = STEADY * np.abs(near).max(axis=1, keepdims=True)
    return near if (np.abs(near - further) <= rounding).all() and (np.abs(near - start) > rounding).any() else start


def _may_hide_forcing(problem: Problem, traced: Trace | None) -> bool:
    """A polynomial in t between known breakpoints cannot."""
    if traced is None:
        return any(reads_time(part) for part in (problem.implicit, problem.explicit) if part)
    program = rolled(traced.program)
    switches = (program.traits[index] for index in program.switches[1])
    return bool(program.right_side_traits & WILD_IN_TIME) or any(traits & ON_TIME for traits in switches)


def _accuracy(
    problem: Problem, method: HBPC, tolerance: Tolerance, adaptive: bool, traced: Trace | None, may_share: bool
) -> Accuracy:
    newton, size, sampling = method.newton, tolerance.atol.size, math.inf
    if adaptive:
        rtol, atol = max(RTOL_SHARE * tolerance.rtol, 1e-15), ATOL_SHARE * tolerance.atol
        if _may_hide_forcing(problem, traced):
            sampling = SAMPLING * abs(problem.t_span[1] - problem.t_span[0])
    else:
        rtol, atol = 1e-14, np.zeros(size)
    return Accuracy(
        rtol if newton.rtol is None else newton.rtol,
        atol if newton.atol is None else np.full(size, newton.atol),
        newton.max_iter,
        isinstance(newton, PaperNewton),
        tolerance.atol if adaptive else None,
        sampling,
        by_level=adaptive and may_share,
        spacing=SPACING * abs(problem.t_span[1] - problem.t_span[0]) if adaptive else math.inf,
        tolerance=tolerance,
    )


def _adaptive_control(job: Job, steps: Adaptive, start: Array | None, *, holds: bool) -> Array:
    span, y0, k_max = job.problem.t_span, job.y0, job.k_max
    order = job.coupling.level_order(k_max, k_max, job.method.order)
    first = steps.first_step or 0.0
    if not first and (length := span[1] - span[0]):
        if start is None:
            from hbpc_dask.functions.terms import Terms

            h = float(control.step_at_start(*span))
            start = Terms(job.problem, job.breakpoints[1::2]).at_start(job.first_time, y0, h)
        sizes = [min(1e300, size) for size in job.tolerance.norm(start[Y:], y0, y0).tolist()]
        first = control.first_step(sizes, min(abs(length), control.LONGEST_SPAN), order)
    hold = CONTROLLER.hold_below if holds else 1.0
    return control.adaptive_steps(span, first, steps.max_step, order, job.coupling.useful_workers(k_max), hold)
