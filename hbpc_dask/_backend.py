"""Choosing the backend, and checking a trace against the functions before trusting it."""

from __future__ import annotations

import concurrent.futures
import functools

import numpy as np

from hbpc_dask._problem import Problem, is_function
from hbpc_dask.kernels.compiled.trace import Trace, Untraceable, trace
from hbpc_dask.kernels.derivatives import scattered
from hbpc_dask.kernels.functions import UserFunction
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
    """A trace for the compiled backend or None for numpy, and why. `stages` is the run's number, if known."""
    if backend == "numpy":
        return None, "asked for"
    if problem.linear_solver or problem.preconditioner or not (is_function(problem.jac) or not callable(problem.jac)):
        return None, "the problem brings its own linear algebra"
    try:
        traced = trace(problem)
        if backend == "auto" and not _pays(stages):
            return None, "the run is shorter than compiling would be"
        _compile(traced)
    except Untraceable as reason:
        return None, f"cannot be compiled: {reason}"
    return traced, "asked for" if backend == "compiled" else "the system is small and can be traced"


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


@functools.cache
def _probes(size: int, is_complex: bool) -> list[tuple[float, np.ndarray]]:
    # NumPy takes symbols to be real, so a trace of a complex function can be wrong, and at some times only.
    fractions = np.linspace(0, 1, 64) if is_complex else [0.382]
    return [(float(fraction), 0.1 * np.roll(scattered(size + 1), i)[:size]) for i, fraction in enumerate(fractions)]


@np.errstate(all="ignore")
def distrust(problem: Problem, kernel: Kernel, start: np.ndarray) -> str:
    """Why the compiled `kernel`, which gave the point `start`, does not stand for the problem; empty if it does."""
    if not np.isfinite(start).all():
        return "its traced derivatives are not finite at the start"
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
            return "its trace disagrees with its values on real numbers"
    return ""
