"""Choosing the backend, and checking a trace against the functions before trusting it."""

from __future__ import annotations

import concurrent.futures
import functools
import math
import types

import numpy as np

from hbpc_dask.core import sizes
from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import CannotCompile
from hbpc_dask.core.problem import Problem
from hbpc_dask.kernels.compiled.comparison import Mismatch, compare
from hbpc_dask.kernels.differences import scattered
from hbpc_dask.kernels.functions import reads_time
from hbpc_dask.kernels.inspection import inspect
from hbpc_dask.kernels.protocol import SAMPLING, Kernel, as_real
from hbpc_dask.method.point import F
from hbpc_dask.stepping.job import Job
from hbpc_dask.tracing.paths import check_paths
from hbpc_dask.tracing.trace import PARTS, Trace, Untraceable, trace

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


def choose_backend(problem: Problem, backend: str, stages: int | None) -> tuple[Trace | None, str]:
    """A trace for the compiled backend or None for numpy, and why. `stages` is the run's number, if known.

    It also inspects the functions, unless a compiled run has done so before.
    """
    traced, reason = _trace(problem, backend)
    if traced is not None and _is_trusted(problem, traced):
        return traced, reason
    inspect(problem)
    if traced is None:
        return None, reason
    if backend == "auto" and not _pays(stages):
        return None, "the run is shorter than compiling would be"
    try:
        _compile(traced)
    except (Untraceable, CannotCompile) as refusal:
        return None, f"cannot be compiled: {refusal}"
    return traced, reason


def with_fallbacks(job: Job, reason: str) -> str:
    """The reason for the job's backend, and what this process has had to do without."""
    if job.trace is None:
        from hbpc_dask.kernels.linalg.sparse_factors import TRIANGULAR
        from hbpc_dask.tracing.entry import FAILURES

        if job.size >= sizes.LEAST_FOR_COMPILED_FACTORS and TRIANGULAR in FAILURES:
            return f"{reason}; sparse matrices go to SuperLU, because {FAILURES[TRIANGULAR]}"
    return reason


def _trace(problem: Problem, backend: str) -> tuple[Trace | None, str]:
    if backend == "numpy":
        return None, "asked for"
    if problem.linear_solver or problem.preconditioner or hasattr(problem.jac, "matvec"):
        return None, "the problem brings its own linear algebra"
    try:
        return trace(problem), "asked for" if backend == "compiled" else "the system is small and can be traced"
    except Untraceable as refusal:
        return None, f"cannot be compiled: {refusal}"


def _pays(stages: int | None) -> bool:
    from hbpc_dask.tracing import native

    if stages is None or _Machine.compiled or all(map(native.is_cached, _ENTRIES)):
        return True
    _Machine.seconds_without += stages * NUMPY_STAGE_SECONDS  # Many short runs add up to a long one.
    return _Machine.seconds_without > FIRST_COMPILATION_SECONDS


def _compile(traced: Trace) -> None:
    from hbpc_dask.kernels.compiled.kernel import problem_code
    from hbpc_dask.tracing.entry import entry

    if _Machine.compiled:
        problem_code(traced.program)
        return
    with concurrent.futures.ThreadPoolExecutor() as pool:
        entries = pool.map(entry, _ENTRIES)
        problem_code(traced.program)
        _Machine.compiled = all(entries)


_TRUSTED: set[object] = set()
MAX_TRUSTED = 256


def _signature(problem: Problem, traced: Trace) -> object:
    """The same code has given the same real trace: then nothing is left to differ but numbers."""
    functions = [f for f in (problem.implicit, problem.explicit) if f is not None]
    plain = problem.jac is problem.mass is problem.implicit_dot is problem.explicit_dot is None
    if plain and not traced.program.is_complex and all(type(f) is types.FunctionType for f in functions):
        return traced.program, *(f.__code__ for f in functions)
    return None


def _is_trusted(problem: Problem, traced: Trace) -> bool:
    return _signature(problem, traced) in _TRUSTED


def comparisons(problem: Problem, traced: Trace) -> int:
    return LATER_COMPARISONS if _is_trusted(problem, traced) else FIRST_COMPARISONS


def stop_trusting(problem: Problem, traced: Trace) -> None:
    _TRUSTED.discard(_signature(problem, traced))


def _trust(problem: Problem, traced: Trace) -> None:
    if len(_TRUSTED) >= MAX_TRUSTED:
        _TRUSTED.clear()
    if signature := _signature(problem, traced):
        _TRUSTED.add(signature)


@functools.cache
def _probes(size: int, is_complex: bool) -> tuple[Array, Array]:
    """Fractions of the span, and shifts of the state."""
    # NumPy takes symbols to be real, so a trace of a complex function can be wrong, and at some times only.
    fractions = np.linspace(0, 1, 64) if is_complex else np.array([0.0, 0.382, 0.7, 1.0])
    return fractions, 0.1 * np.array([np.roll(scattered(size + 1), i)[:size] for i in range(len(fractions))])


def distrust(problem: Problem, traced: Trace, kernel: Kernel, start: Array) -> str:
    """Why the compiled `kernel`, which gave the point `start`, does not stand for the problem; empty if it does."""
    if not all(map(math.isfinite, start.ravel().tolist())):
        inspect(problem)
        return "its traced derivatives are not finite at the start"
    if _is_trusted(problem, traced):
        return ""
    y0 = as_real(problem.y0)
    fractions, shifts = _probes(y0.size, problem.y0.dtype.kind == "c")
    states = y0 + shifts * (np.abs(y0) + (1e-3 * np.abs(y0).max() or 1.0))
    try:
        plain = [check_paths(problem, name, function) for name in PARTS if (function := getattr(problem, name))]
        compare(problem, kernel, _times(*problem.t_span, fractions), states, visited=False)
        if not all(plain) and any(reads_time(part) for part in (problem.implicit, problem.explicit) if part):
            times = _times(*problem.t_span, np.append(np.arange(0, 1, SAMPLING), 1))
            compare(problem, kernel, times, np.tile(states[1], (times.size, 1)), visited=False)
    except (Untraceable, Mismatch) as doubt:
        return str(doubt)
    if all(plain):  # Other code may treat symbols differently with other data, or at other times.
        _trust(problem, traced)
    return ""


@np.errstate(all="ignore")
def compare_at_failure(problem: Problem, kernel: Kernel, t: float, y: Array) -> None:
    """Raise `Mismatch` if machine code and functions differ at states that a step from (t, y) may have tried."""
    fractions = np.append(0.0, np.geomspace(1e-16, 1, 33))
    times, velocity = _times(t, problem.t_span[1], fractions), kernel.point(t, y, 0.0)[F]
    shifts = 3 * fractions[:, None] * scattered(y.size) * (np.abs(y) + np.abs(problem.y0).max())
    ahead = y + np.outer(fractions * (problem.t_span[1] - t), np.nan_to_num(velocity))
    states = np.concatenate([ahead, y + shifts, y - shifts])
    compare(problem, kernel, np.tile(times, 3), states, visited=False)


def _times(start: float, end: float, fractions: Array) -> Array:
    return np.clip(start + fractions * (end - start), min(start, end), max(start, end))
