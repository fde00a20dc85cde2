"""Choosing the backend, and compiling what it needs."""

from __future__ import annotations

import contextlib
import functools

from hbpc_dask.api.trust import is_trusted
from hbpc_dask.core import sizes
from hbpc_dask.core.errors import CannotCompile
from hbpc_dask.core.problem import Problem, brings_linear_algebra
from hbpc_dask.engine import units as loading
from hbpc_dask.functions.inspection import inspect
from hbpc_dask.method.options import HBPC, CoupledStep, PaperNewton
from hbpc_dask.stepping.job import Job
from hbpc_dask.tracing.program import Trace, Untraceable
from hbpc_dask.tracing.trace import trace

BACKENDS = ("auto", "numpy", "compiled")

NUMPY_STAGE_SECONDS = 2e-4
FIRST_COMPILATION_SECONDS = 6.0
FEW_STAGES = 2000
"""So short a run on callbacks never waits for the engine to compile. The cache has no say, so the bits repeat."""


class _Machine:
    """What this process knows about the slow compilation of the code which all small problems share."""

    compiled = False
    seconds_without = 0.0


def trace_for(problem: Problem, backend: str) -> tuple[Trace | None, str]:
    """The problem's trace if there is to be one, and why."""
    if backend == "numpy":
        return None, "asked for"
    if problem.mass is not None and problem.y0.size <= sizes.MOST_UNROLLED:
        from hbpc_dask.core.factors.lu import check_invertible

        check_invertible(problem.mass)
    try:
        traced = trace(problem, unrolled=not brings_linear_algebra(problem))
    except Untraceable as refusal:
        return None, f"cannot be compiled: {refusal}"
    return traced, "asked for" if backend == "compiled" else "the functions can be traced"


def choose_backend(
    problem: Problem, method: HBPC, traced: Trace | None, reason: str, stages: int | None, is_adaptive: bool
) -> tuple[Trace | None, str]:
    """A trace for the compiled backend or None for numpy, and why. `stages` is the run's number, if that may decide.

    It also inspects the functions, unless a compiled run has done so before.
    """
    if traced is not None and is_trusted(problem, traced):
        return traced, reason
    inspect(problem)
    if traced is None:
        return None, reason
    if traced.program.is_unrolled and not _pays(stages):
        return None, "the run is shorter than compiling would be"
    try:
        return _compiled(problem, method, traced, is_adaptive), reason
    except (Untraceable, CannotCompile) as refusal:
        return None, f"cannot be compiled: {refusal}"


def wants_engine(method: HBPC, traced: Trace | None, stages: int | None, size: int) -> bool:
    """For a problem that is not unrolled. `stages` is the number of a run with fixed steps."""
    if isinstance(method, CoupledStep) or isinstance(method.newton, PaperNewton):
        return False
    return traced is not None or stages is None or stages * (1 + size // 1000) > FEW_STAGES


def with_fallbacks(job: Job, reason: str) -> str:
    """The reason for the job's backend, and what this process has had to do without."""
    if job.wants_engine and not job.in_engine and loading.why_no_engine() not in reason:
        return f"{reason}; the steps run in NumPy, because {loading.why_no_engine()}"
    return reason


def _pays(stages: int | None) -> bool:
    if stages is None or _Machine.compiled or loading.is_cached(loading.SMALL):
        return True
    _Machine.seconds_without += stages * NUMPY_STAGE_SECONDS  # Many short runs add up to a long one.
    return _Machine.seconds_without > FIRST_COMPILATION_SECONDS


def _compiled(problem: Problem, method: HBPC, traced: Trace, is_adaptive: bool) -> Trace:
    """A small program whose straight-line code would be too long becomes loops."""
    from hbpc_dask.engine.slots.kernel import problem_code

    if traced.program.is_unrolled:
        with contextlib.suppress(Untraceable):
            loading.load(loading.SMALL, functools.partial(problem_code, traced.program))
            _Machine.compiled = True
            return traced
        traced = trace(problem, unrolled=False)
    from hbpc_dask.tracing.looped import looped_code

    solvers = ("panels", "chebyshev")[: 1 + (traced.program.size >= sizes.LEAST_FOR_CHEBYSHEV)]
    keys = (*loading.LOOPED, *(loading.solver_key(name, is_adaptive) for name in solvers))
    loading.load(() if isinstance(method.newton, PaperNewton) else keys, functools.partial(looped_code, traced.program))
    return traced
