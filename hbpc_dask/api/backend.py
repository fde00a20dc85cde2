"""Choosing the backend, and checking a trace against the functions before trusting it."""

from __future__ import annotations

import concurrent.futures
import contextlib
import functools
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from hbpc_dask.core import sizes
from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import CannotCompile
from hbpc_dask.core.problem import Problem, is_function
from hbpc_dask.kernels.compiled.comparison import Mismatch, compare, spread_over
from hbpc_dask.kernels.differences import scattered
from hbpc_dask.kernels.functions import reads_time
from hbpc_dask.kernels.inspection import inspect
from hbpc_dask.kernels.looped.memory import ALONG_SPACE
from hbpc_dask.kernels.protocol import SAMPLING, Kernel, as_real
from hbpc_dask.method.options import HBPC
from hbpc_dask.method.point import F
from hbpc_dask.stepping.job import Job, brings_linear_algebra, suits_engine
from hbpc_dask.tracing.evaluate import scalar_output
from hbpc_dask.tracing.paths import check_paths
from hbpc_dask.tracing.program import PARTS, Program, Trace, Untraceable
from hbpc_dask.tracing.recording.tape import defined_at
from hbpc_dask.tracing.trace import trace

BACKENDS = ("auto", "numpy", "compiled")

FIRST_COMPARISONS, LATER_COMPARISONS = 64, 2
"""Steps of a window at which a trace is compared with its functions: when it is new, and when it has passed before."""
NUMPY_STAGE_SECONDS = 2e-4
FIRST_COMPILATION_SECONDS = 6.0
_ENTRIES = ("hbpc_dask.kernels.compiled.blocks", "hbpc_dask.stepping.compiled.loop")


class _Machine:
    """What this process knows about the one slow compilation, that of the code which all problems share."""

    compiled = False
    seconds_without = 0.0


def trace_for(problem: Problem, backend: str) -> tuple[Trace | None, str]:
    """The problem's trace if there is to be one, and why."""
    if backend == "numpy":
        return None, "asked for"
    if problem.mass is not None and problem.y0.size <= sizes.MOST_UNROLLED:
        from hbpc_dask.kernels.linalg.factorize import check_invertible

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
    if traced is not None and _is_trusted(problem, traced):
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


def linear_solver_of(job: Job) -> str:
    """In words."""
    problem, jac = job.problem, job.problem.jac
    if problem.implicit is None:
        return "none"
    if job.trace is not None and job.is_unrolled:
        return _small_solver(job.trace.program)
    if job.in_engine:
        return job.spare[-1].linear_solver  # type: ignore[attr-defined]
    if problem.linear_solver or problem.preconditioner:
        return "the problem's own" if problem.linear_solver else "preconditioned Krylov iteration"
    if jac is not None:
        jac = jac(problem.t_span[0], problem.y0.copy(), *problem.args) if is_function(jac) else jac
        return "Krylov iteration" if hasattr(jac, "matvec") else "sparse LU" if hasattr(jac, "tocsr") else "dense LU"
    if job.trace is not None and (code := _looped(job.trace)).jacobian:
        from hbpc_dask.kernels.traced import is_dense

        return "dense LU" if is_dense(code) else "sparse LU"
    if problem.jac_sparsity is not None:
        return "sparse LU"
    return "dense LU" if job.size <= sizes.MOST_DENSE else "Krylov iteration"


@functools.lru_cache(maxsize=64)
def _small_solver(program: Program) -> str:
    from hbpc_dask.kernels.compiled.kernel import has_unrolled_factors

    return "unrolled LU" if has_unrolled_factors(program) else "dense LU"


def traced_event(problem: Problem, function: Callable[..., Any]) -> Callable[[Array, Array], Array] | None:
    """`function`, for times of any shape and their real states along one more axis; None if it cannot be traced."""
    if problem.y0.nbytes // 8 > sizes.MOST_UNROLLED:
        return None
    try:
        traced = trace(problem, {"event": function})
        is_faithful = traced.program.is_unrolled and not traced.may_raise and check_paths(problem, "event", function)
    except Untraceable:
        return None
    return functools.partial(scalar_output, traced) if is_faithful else None


def with_fallbacks(job: Job, reason: str) -> str:
    """The reason for the job's backend, and what this process has had to do without."""
    if not job.is_unrolled:
        from hbpc_dask.kernels.linalg.sparse_factors import TRIANGULAR
        from hbpc_dask.tracing.entry import FAILURES

        if job.size >= sizes.LEAST_FOR_COMPILED_FACTORS and TRIANGULAR in FAILURES:
            return f"{reason}; sparse matrices go to SuperLU, because {FAILURES[TRIANGULAR]}"
    return reason


def _pays(stages: int | None) -> bool:
    from hbpc_dask.tracing import native

    if stages is None or _Machine.compiled or all(map(native.is_cached, _ENTRIES)):
        return True
    _Machine.seconds_without += stages * NUMPY_STAGE_SECONDS  # Many short runs add up to a long one.
    return _Machine.seconds_without > FIRST_COMPILATION_SECONDS


def _looped(traced: Trace) -> Any:
    from hbpc_dask.tracing.looped import looped_code

    return looped_code(traced.program)


def _compiled(problem: Problem, method: HBPC, traced: Trace, is_adaptive: bool) -> Trace:
    """A small program whose straight-line code would be too long becomes loops."""
    from hbpc_dask.kernels.compiled.kernel import problem_code
    from hbpc_dask.tracing.entry import entry

    if traced.program.is_unrolled:
        with contextlib.suppress(Untraceable), concurrent.futures.ThreadPoolExecutor() as pool:
            entries = () if _Machine.compiled else pool.map(entry, _ENTRIES)
            problem_code(traced.program)
            _Machine.compiled = all(entries)
            return traced
        traced = trace(problem, unrolled=False)
    with concurrent.futures.ThreadPoolExecutor() as pool:
        entries = pool.map(
            lambda key: entry(*key), _looped_entries(is_adaptive) if suits_engine(problem, method) else ()
        )
        _looped(traced)
        list(entries)
    return traced


def _looped_entries(is_adaptive: bool) -> list[tuple[str, int, str]]:
    from hbpc_dask.kernels.looped.kernel import panels_entry

    return [*((module, *ALONG_SPACE) for module in _ENTRIES), panels_entry(is_adaptive)]


_TRUSTED: weakref.WeakKeyDictionary[Program, set[object]] = weakref.WeakKeyDictionary()
"""For a program, the user's code that has given it before: then nothing is left to differ but numbers."""


def _can_be_trusted(problem: Problem) -> bool:
    return problem.jac is problem.mass is problem.implicit_dot is problem.explicit_dot is None


def _is_trusted(problem: Problem, traced: Trace) -> bool:
    return _can_be_trusted(problem) and traced.codes in _TRUSTED.get(traced.program, ())


def comparisons(problem: Problem, traced: Trace) -> int:
    return LATER_COMPARISONS if _is_trusted(problem, traced) else FIRST_COMPARISONS


def stop_trusting(problem: Problem, traced: Trace) -> None:
    _TRUSTED.pop(traced.program, None)


def _trust(problem: Problem, traced: Trace) -> None:
    if _can_be_trusted(problem):
        _TRUSTED.setdefault(traced.program, set()).add(traced.codes)


def _probes(y0: Array) -> Array:
    """Four states near y0."""
    shifts = 0.1 * np.array([np.roll(scattered(y0.size + 1), i)[: y0.size] for i in range(4)])
    return y0 + shifts * (np.abs(y0) + (1e-3 * np.abs(y0).max() or 1.0))


def distrust(problem: Problem, traced: Trace, kernel: Kernel, start: Array, jumps: Array) -> str:
    """Why the compiled `kernel`, which gave the point `start`, does not stand for the problem; empty if it does."""
    if np.count_nonzero(np.isfinite(start)) < start.size:
        inspect(problem)
        place = defined_at(problem.implicit or problem.explicit)
        return f"its derivatives are not finite at the start{place}. Move a root off zero, as in np.sqrt(y + 1e-12)"
    if _is_trusted(problem, traced):
        return ""
    states, span = _probes(as_real(problem.y0)), (min(problem.t_span), max(problem.t_span))
    edges = np.unique(np.clip(np.append(span, jumps[np.isfinite(jumps)]), *span))
    middles = ((edges[1:] + edges[:-1]) / 2)[spread_over(len(edges) - 1, FIRST_COMPARISONS)] if jumps.size else ()
    try:
        plain = [check_paths(problem, name, function) for name in PARTS if (function := getattr(problem, name))]
        compare(problem, kernel, _times(*problem.t_span, np.array([0.0, 0.382, 0.7, 1.0])), states, visited=False)
        if not all(plain) and any(reads_time(part) for part in (problem.implicit, problem.explicit) if part):
            middles = np.append(middles, _times(*problem.t_span, np.append(np.arange(0, 1, SAMPLING), 1)))
        _compare_in_turn(problem, kernel, np.array(middles), lambda some: np.tile(states[1], (len(some), 1)))
    except (Untraceable, Mismatch) as doubt:
        return str(doubt)
    if all(plain):  # Other code may treat symbols differently with other data, or at other times.
        _trust(problem, traced)
    return ""


def _compare_in_turn(problem: Problem, kernel: Kernel, times: Array, states: Callable[[Array], Array]) -> None:
    """A few at a time, so that large states take little memory. `states` gives those for some of the times' numbers."""
    for first in range(0, len(times), count := max(1, (1 << 18) // problem.y0.size)):
        some = np.arange(first, min(first + count, len(times)))
        compare(problem, kernel, times[some], states(some), visited=False)


@np.errstate(all="ignore")
def compare_at_failure(problem: Problem, traced: Trace, kernel: Kernel, t: float, y: Array) -> None:
    """Raise `Mismatch` if machine code and functions may differ at states that a step from (t, y) has tried."""
    if traced.may_raise:
        raise Mismatch(f"its machine code fails at t={t:g}, where the function itself may raise an exception")
    fractions = np.append(0.0, np.geomspace(1e-16, 1, 33))
    times, velocity = _times(t, problem.t_span[1], fractions), kernel.point(t, y, 0.0)[F]
    shift = 3 * scattered(y.size) * (np.abs(y) + np.abs(problem.y0).max())
    for direction in ((problem.t_span[1] - t) * np.nan_to_num(velocity), shift, -shift):
        _compare_in_turn(problem, kernel, times, lambda some, way=direction: y + np.outer(fractions[some], way))  # type: ignore[misc]


def _times(start: float, end: float, fractions: Array) -> Array:
    return np.clip(start + fractions * (end - start), min(start, end), max(start, end))
