"""Choosing the backend, and checking a trace against the functions before trusting it."""

from __future__ import annotations

import concurrent.futures
import functools
import math
import types

import numpy as np

from hbpc_dask._problem import Problem
from hbpc_dask.kernels.compiled.trace import Trace, Untraceable, trace
from hbpc_dask.kernels.derivatives import scattered
from hbpc_dask.kernels.functions import UserFunction
from hbpc_dask.kernels.inspection import inspect
from hbpc_dask.kernels.protocol import F, I, Kernel, as_real

BACKENDS = ("auto", "numpy", "compiled")

NUMPY_STAGE_SECONDS = 2e-4
FIRST_COMPILATION_SECONDS = 6.0
_ENTRIES = ("hbpc_dask.kernels.compiled.blocks", "hbpc_dask.pipeline.vector.loop")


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
    except Untraceable as refusal:
        return None, f"cannot be compiled: {refusal}"
    return traced, reason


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
    from hbpc_dask.kernels.compiled import native

    if stages is None or _Machine.compiled or all(map(native.is_cached, _ENTRIES)):
        return True
    _Machine.seconds_without += stages * NUMPY_STAGE_SECONDS  # Many short runs add up to a long one.
    return _Machine.seconds_without > FIRST_COMPILATION_SECONDS


def _compile(traced: Trace) -> None:
    from hbpc_dask.kernels.compiled.entry import entry
    from hbpc_dask.kernels.compiled.kernel import problem_code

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


def _trust(problem: Problem, traced: Trace) -> None:
    if len(_TRUSTED) >= MAX_TRUSTED:
        _TRUSTED.clear()
    if signature := _signature(problem, traced):
        _TRUSTED.add(signature)


@functools.cache
def _probes(size: int, is_complex: bool) -> list[tuple[float, np.ndarray]]:
    # NumPy takes symbols to be real, so a trace of a complex function can be wrong, and at some times only.
    fractions = np.linspace(0, 1, 64) if is_complex else [0.382]
    return [(float(fraction), 0.1 * np.roll(scattered(size + 1), i)[:size]) for i, fraction in enumerate(fractions)]


def distrust(problem: Problem, traced: Trace, kernel: Kernel, start: np.ndarray) -> str:
    """Why the compiled `kernel`, which gave the point `start`, does not stand for the problem; empty if it does."""
    if not all(map(math.isfinite, start.ravel().tolist())):
        inspect(problem)
        return "its traced derivatives are not finite at the start"
    if not _is_trusted(problem, traced):
        if _disagrees(problem, kernel):
            return "its trace disagrees with its values on real numbers"
        _trust(problem, traced)
    return ""


@np.errstate(all="ignore")
def _disagrees(problem: Problem, kernel: Kernel) -> bool:
    (t0, end), y0 = problem.t_span, as_real(problem.y0)
    size, dtype = np.abs(y0) + (1e-3 * np.abs(y0).max() or 1.0), problem.y0.dtype
    parts = [UserFunction(problem, name) if getattr(problem, name) else None for name in ("implicit", "explicit")]
    for fraction, shift in _probes(y0.size, dtype.kind == "c"):
        t, y = end if fraction == 1 else t0 + fraction * (end - t0), y0 + shift * size
        stiff, mild = (part.tentatively(t, y) if part else 0.0 * y for part in parts)
        traced = kernel.point(t, y, 0.0)[[I, F]]
        if problem.mass is not None:
            traced = np.ascontiguousarray((problem.mass @ traced.view(dtype).T).T).view(float)
        scale = np.abs(stiff) + np.abs(mild)
        if (np.abs(traced - (stiff, stiff + mild)) > 1e-9 * scale + 1e-13 * scale.max()).any():
            return True
    return False
