"""Choosing a run's route, and compiling what it needs."""

from __future__ import annotations

import contextlib
import functools
import re

from hbpc_dask.api.trust import is_trusted
from hbpc_dask.core import sizes
from hbpc_dask.core.errors import CannotCompile
from hbpc_dask.core.problem import Problem, brings_linear_algebra, mass_of
from hbpc_dask.engine import units
from hbpc_dask.functions.inspection import inspect
from hbpc_dask.linalg import chebyshev, direct
from hbpc_dask.method.options import HBPC, CoupledStep, PaperNewton, top_level
from hbpc_dask.stepping.job import Job
from hbpc_dask.stepping.route import KernelKind, Route
from hbpc_dask.tracing.program import Trace, Untraceable
from hbpc_dask.tracing.recording.source.places import defined_at
from hbpc_dask.tracing.trace import trace

BACKENDS = ("auto", "numpy", "compiled")
NOT_COMPILED = "cannot be compiled: "

NUMPY_STAGE_SECONDS = 2e-4
FIRST_COMPILATION_SECONDS = 6.0
FEW_STAGES = 2000
"""So short a run on callbacks never waits for the engine to compile. The cache has no say, so the bits repeat."""
UNKNOWNS_A_STAGE = 1000
"""A stage counts once more for every so many unknowns."""


class _Machine:
    """What this process knows about the slow compilation of the code which all small problems share."""

    compiled = False
    seconds_without = 0.0


def not_compiled(problem: Problem, cause: Exception | str) -> str:
    """The reason for the numpy backend. If the `cause` names no line of the user's, it gets that of the function."""
    words, stop, advice = str(cause).partition(". ")
    has_place = isinstance(cause, CannotCompile) or re.search(r", line \d+\)", str(cause))
    return f"{NOT_COMPILED}{words}{'' if has_place else defined_at(problem.implicit or problem.explicit)}{stop}{advice}"


def trace_for(problem: Problem, method: HBPC, backend: str, why_numpy: str) -> tuple[Trace | None, str]:
    """The problem's trace if there is to be one, and why."""
    if isinstance(method, CoupledStep):
        return None, "LimitRK has no compiled form"
    if backend == "numpy":
        return None, why_numpy
    try:
        traced = trace(problem, unrolled=not brings_linear_algebra(problem))
    except Untraceable as refusal:
        return None, not_compiled(problem, refusal)
    return traced, "asked for" if backend == "compiled" else "the functions can be traced"


def choose_route(
    problem: Problem, method: HBPC, n_steps: int | None, backend: str, traced: Trace | None, reason: str
) -> tuple[Route, Trace | None]:
    """The route for what `trace_for` gave, and the trace that it runs on. Its machine code is then loaded.

    It also inspects the functions, unless a compiled run has done so before.
    """
    stages = None if n_steps is None else n_steps * (top_level(method) + 1) * (method.order // 2 - 1)
    if traced is None or not is_trusted(problem, traced):
        inspect(problem)
        if traced and traced.program.is_unrolled and backend == "auto" and not traced.reduction and not _pays(stages):
            traced, reason = None, "the run is shorter than compiling would be"
        try:
            traced = traced and _compiled(method, traced, n_steps is None)
        except (Untraceable, CannotCompile) as refusal:
            traced, reason = None, not_compiled(problem, refusal)
    kernel = kernel_for(method, traced, stages, problem.y0.nbytes // 8)
    if kernel in (KernelKind.SLOTS, KernelKind.ROWS) and mass_of(problem) and _evaluates_stages(method):
        kernel, traced = KernelKind.REFERENCE, traced and traced._replace(program=traced.program.in_loops())
    return Route.of(problem, traced, kernel, reason).here(), traced


def kernel_for(method: HBPC, traced: Trace | None, stages: int | None, size: int) -> KernelKind:
    """`stages` is the number in a whole run with fixed steps."""
    if isinstance(method, CoupledStep):
        return KernelKind.LIMIT
    if traced is not None and traced.program.is_unrolled:
        return KernelKind.SLOTS
    is_short = traced is None and stages is not None and stages * (1 + size // UNKNOWNS_A_STAGE) <= FEW_STAGES
    return KernelKind.REFERENCE if is_short or isinstance(method.newton, PaperNewton) else KernelKind.ROWS


def compiles_triggers(job: Job) -> bool:
    """Whether its loop can find roots and reset by itself. The machine code for that is then loaded.

    Only Python looks whether a reset has kept the hidden constraints.
    """
    from hbpc_dask.functions.compiled.linking import trigger_code
    from hbpc_dask.jit.entry import load

    if job.route.kernel is KernelKind.SLOTS and job.trigger_trace and not (job.index > 1 and job.problem.resets):
        with contextlib.suppress(Untraceable, CannotCompile):
            load([units.EVENTS], "events and resets", functools.partial(trigger_code, job.trigger_trace.program))
            return True
    return False


def _evaluates_stages(method: HBPC) -> bool:
    """Whether a stage's terms come from its state, and not from its equation. With a mass, only the reference can."""
    return isinstance(method.newton, PaperNewton) or not method.theta[1]


def _pays(stages: int | None) -> bool:
    from hbpc_dask.jit.entry import is_cached

    if stages is None or _Machine.compiled or all(map(is_cached, units.IN_SLOTS)):
        return True
    _Machine.seconds_without += stages * NUMPY_STAGE_SECONDS  # Many short runs add up to a long one.
    return _Machine.seconds_without > FIRST_COMPILATION_SECONDS


def _compiled(method: HBPC, traced: Trace, is_adaptive: bool) -> Trace:
    """A small program whose straight-line code would be too long becomes loops."""
    from hbpc_dask.functions.compiled.linking import unrolled_code
    from hbpc_dask.jit.entry import load

    if traced.program.is_unrolled:
        with contextlib.suppress(Untraceable):
            load(units.IN_SLOTS, "small systems", functools.partial(unrolled_code, traced.program))
            _Machine.compiled = True
            return traced
        traced = traced._replace(program=traced.program.in_loops())
    from hbpc_dask.jit.threads.team import CHUNKS
    from hbpc_dask.tracing.looped import looped_code

    solvers = (direct, chebyshev)[: 1 + (traced.program.size >= sizes.LEAST_FOR_CHEBYSHEV)]
    needed = (*units.ALONG_ROWS, *(solver.unit(is_single=is_adaptive) for solver in solvers))
    needed += (CHUNKS,) * (traced.program.size >= 2 * sizes.LEAST_FOR_A_THREAD)
    own_code = functools.partial(looped_code, traced.program)
    load(() if isinstance(method.newton, PaperNewton) else needed, "large systems", own_code)
    return traced
