"""Turning a problem, a method and checked options into a job."""

from __future__ import annotations

import math
import warnings

import numpy as np

from hbpc_dask.api.arguments.steps import Adaptive, Fixed
from hbpc_dask.api.backend import BACKENDS, choose_backend, comparisons, distrust
from hbpc_dask.core import checks
from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Problem
from hbpc_dask.kernels.functions import reads_time
from hbpc_dask.kernels.protocol import SAMPLING, Accuracy, as_real
from hbpc_dask.method import control
from hbpc_dask.method.controller import CONTROLLER
from hbpc_dask.method.error_test import Tolerance
from hbpc_dask.method.options import ADAPTIVE_METHOD, FIXED_METHOD, HBPC, CoupledStep, LimitRK, PaperNewton, top_level
from hbpc_dask.method.point import Y
from hbpc_dask.method.stability import has_stable_sector
from hbpc_dask.output.request import Request
from hbpc_dask.stepping.job import Job
from hbpc_dask.tracing.batched import batched

NEWTON_SHARE, NEWTON_ATOL_SHARE = 0.01, 1e-4
"""The shares of `rtol` and `atol` that Newton may leave in a stage. Components far below `atol` still steer others."""


def checked_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        hint = " Call it to get one." if callable(problem) else ""
        raise TypeError(f"problem must be a Problem, not {problem!r:.80}.{hint}")
    return problem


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


def prepare(problem: Problem, method: HBPC, steps: Fixed | Adaptive, request: Request, backend: str) -> tuple[Job, str]:
    """The job, and the reason for its backend."""
    checks.choice("backend", backend, BACKENDS)
    if isinstance(steps, Fixed):
        count, tolerance = steps.total, Tolerance(1e-13, np.full(as_real(problem.y0).size, 1e-100))
        state = control.fixed_steps(problem.t_span, *steps[:3])
    else:
        count, tolerance, state = None, steps.tolerance, np.zeros(0)
    stages = None if count is None else count * (top_level(method) + 1) * (method.order // 2 - 1)
    if isinstance(method, CoupledStep):
        traced, reason = choose_backend(problem, "numpy", stages)[0], "LimitRK has no compiled form"
    else:
        traced, reason = choose_backend(problem, backend, stages)
    accuracy = _accuracy(problem, method, tolerance, count is None)
    job = Job(problem, method, accuracy, tolerance, count, state, steps.breakpoints, request, traced)
    start = None
    if traced is not None:
        kernel, job.comparisons = job.kernel(), comparisons(problem, traced)
        start = kernel.point(problem.t_span[0], as_real(problem.y0), 0.0)
        if doubt := distrust(problem, traced, kernel, start):
            job.trace, reason, start = None, f"cannot be compiled: {doubt}", None
        else:
            job.spare.append(kernel)
            job.traced_events = tuple([batched(problem, event.function) for event in request.events or ()])
    if isinstance(steps, Adaptive):
        job.control = _adaptive_control(job, steps, start)
    return job, reason


def _accuracy(problem: Problem, method: HBPC, tolerance: Tolerance, adaptive: bool) -> Accuracy:
    newton, size, sampling = method.newton, tolerance.atol.size, math.inf
    if adaptive:
        rtol, atol = max(NEWTON_SHARE * tolerance.rtol, 1e-15), NEWTON_ATOL_SHARE * tolerance.atol
        if any(reads_time(part) for part in (problem.implicit, problem.explicit) if part):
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
        by_level=adaptive,
    )


def _adaptive_control(job: Job, steps: Adaptive, start: Array | None) -> Array:
    span, y0, k_max = job.problem.t_span, as_real(job.problem.y0), job.k_max
    order = job.coupling.level_order(k_max, k_max, job.method.order)
    first = steps.first_step or 0.0
    if not first and (length := span[1] - span[0]):
        length = math.copysign(min(abs(length), 1e12), length)  # The span may be endless.
        if start is None:
            from hbpc_dask.kernels.numpy.terms import Terms

            t = control.inside(control.fixed_steps(span, 1, length, length), job.breakpoints, span[0], length)
            start = Terms(job.problem, job.breakpoints[1::2]).at_start(t, y0, 1e-3 * length)
        sizes = [min(1e300, size) for size in job.tolerance.norm(start[Y:], y0, y0).tolist()]
        first = control.first_step(sizes, abs(length), order)
    hold = CONTROLLER.hold_below if job.trace is None else 1.0
    return control.adaptive_steps(span, first, steps.max_step, order, job.coupling.useful_workers(k_max), hold)
