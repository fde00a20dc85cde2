"""Turning a problem, a method and checked options into a job."""

from __future__ import annotations

import math

import numpy as np

from hbpc_dask import _checks
from hbpc_dask._backend import BACKENDS, choose_backend, distrust
from hbpc_dask._checks import Array
from hbpc_dask._problem import Problem
from hbpc_dask._steps import Adaptive, Fixed
from hbpc_dask.kernels.protocol import Accuracy, Y, as_real
from hbpc_dask.method import control
from hbpc_dask.method.options import FINE_METHOD, HBPC, ROUGH_METHOD, CoupledStep, LimitRK, PaperNewton, top_level
from hbpc_dask.pipeline.job import Job, Request, Tolerance

LARGE = 200
"""From this many unknowns on, factorisations and solves are most of the cost."""
LOOSENING = 10.0
"""Each correction damps what Newton left in the level below, so in a large system low levels stop sooner."""
HOLD = 1.33
"""A large system's step size stays until it can grow by this factor, because a new one costs new factors."""
NEWTON_SHARE = 0.01
"""The share of the tolerance that Newton may leave in a stage of a small system."""


def checked_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        hint = " Call it to get one." if callable(problem) else ""
        raise TypeError(f"problem must be a Problem, not {problem!r:.80}.{hint}")
    return problem


def checked_method(method: object, problem: Problem, steps: Fixed | Adaptive) -> HBPC:
    if method is None:
        return _default_method(steps)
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
    return method


def _default_method(steps: Fixed | Adaptive) -> HBPC:
    if isinstance(steps, Fixed):
        return HBPC()
    return ROUGH_METHOD if steps.tolerance.rtol > 3e-6 else FINE_METHOD


def prepare(problem: Problem, method: HBPC, steps: Fixed | Adaptive, request: Request, backend: str) -> tuple[Job, str]:
    """The job, and the reason for its backend."""
    _checks.choice("backend", backend, BACKENDS)
    if isinstance(steps, Fixed):
        count, tolerance = steps.n_steps, Tolerance(1e-13, np.full(as_real(problem.y0).size, 1e-100))
        state = control.fixed_steps(problem.t_span, *steps)
    else:
        count, tolerance, state = None, steps.tolerance, np.zeros(0)
    stages = None if count is None else count * (top_level(method) + 1) * (method.order // 2 - 1)
    if isinstance(method, CoupledStep):
        traced, reason = choose_backend(problem, "numpy", stages)[0], "LimitRK has no compiled form"
    else:
        traced, reason = choose_backend(problem, backend, stages)
    job = Job(problem, method, _accuracy(method, tolerance, count is None), tolerance, count, state, request, traced)
    start = None
    if traced is not None:
        kernel = job.kernel()
        start = kernel.point(problem.t_span[0], as_real(problem.y0), 0.0)
        if doubt := distrust(problem, traced, kernel, start):
            job.trace, reason, start = None, f"cannot be compiled: {doubt}", None
        else:
            job.spare.append(kernel)
    if isinstance(steps, Adaptive):
        job.control = _adaptive_control(job, steps, start)
    return job, reason


def _accuracy(method: HBPC, tolerance: Tolerance, adaptive: bool) -> Accuracy:
    newton, size = method.newton, tolerance.atol.size
    if adaptive:
        share = NEWTON_SHARE if size < LARGE else 10 * NEWTON_SHARE
        rtol, atol = share * tolerance.rtol, share * tolerance.atol
        if size < LARGE:
            # What is left in a stiff component enters İ magnified by (hλ)², however far below atol it is.
            rtol, atol = max(min(rtol, 1e-8), 1e-15), 1e-6 * min(1, 1e-8 / rtol) * atol
    else:
        rtol, atol = 1e-14 if size < LARGE else 1e-13, np.zeros(size)
    return Accuracy(
        rtol if newton.rtol is None else newton.rtol,
        atol if newton.atol is None else np.full(size, newton.atol),
        newton.max_iter,
        isinstance(newton, PaperNewton),
        adaptive,
        LOOSENING if size >= LARGE and newton.rtol is newton.atol is None and method.k_max != "auto" else 1.0,
    )


def _adaptive_control(job: Job, steps: Adaptive, start: Array | None) -> Array:
    span, y0, k_max = job.problem.t_span, as_real(job.problem.y0), job.k_max
    order = job.coupling.level_order(k_max, k_max, job.method.order)
    first = steps.first_step or 0.0
    if not first and (length := span[1] - span[0]):
        length = math.copysign(min(abs(length), 1e12), length)  # The span may be endless.
        if start is None:
            from hbpc_dask.kernels.terms import Terms

            start = Terms(job.problem).at_start(span[0], y0, 1e-3 * length)
        sizes = [min(1e300, size) for size in job.tolerance.norm(start[Y:], y0, y0).tolist()]
        first = control.first_step(sizes, abs(length), order)
    hold = HOLD if job.size >= LARGE else 1.0
    return control.adaptive_steps(span, first, steps.max_step, order, job.coupling.useful_workers(k_max), hold)
