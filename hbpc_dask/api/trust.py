"""Checking a trace against the functions before trusting it."""

from __future__ import annotations

import math
import warnings
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Problem
from hbpc_dask.core.thread_warnings import depth_of_caller
from hbpc_dask.functions.calls import reads_time
from hbpc_dask.functions.comparison import Mismatch, compare, spread_over
from hbpc_dask.functions.differences import scattered
from hbpc_dask.functions.inspection import inspect
from hbpc_dask.method.point import F_DOT, I_DOT, F, I, Y
from hbpc_dask.method.stages.protocol import EPS, SAMPLING, Kernel, as_real
from hbpc_dask.output.events.triggers import Trigger, functions_of
from hbpc_dask.stepping.job import Job
from hbpc_dask.tracing.parameters import MemberArgs, compares_inexactly, most_unrolled
from hbpc_dask.tracing.paths import check_parts, check_paths
from hbpc_dask.tracing.program import Program, Trace, Untraceable
from hbpc_dask.tracing.recording.source.places import defined_at, in_words
from hbpc_dask.tracing.trace import MAX_UNROLLED_VALUES, trace

FIRST_COMPARISONS, LATER_COMPARISONS = 64, 2
"""Steps of a window at which a trace is compared with its functions: when it is new, and when it has passed before."""
AHEAD = 1e-7
"""The share of a step at which a slope beside the start is taken. About √eps balances its rounding and its offset."""
CORNER = 100
"""At a corner, that slope is so many times nearer to the difference quotient than to the start's."""

_TRUSTED: weakref.WeakKeyDictionary[Program, set[object]] = weakref.WeakKeyDictionary()
"""For a program, the code and the types of data that have given it before. Nothing is left to differ but numbers."""
_WARNED_OF: set[tuple[str, int]] = set()


def _can_be_trusted(problem: Problem) -> bool:
    return problem.jac is problem.implicit_dot is problem.explicit_dot is None


def is_trusted(problem: Problem, traced: Trace) -> bool:
    return _can_be_trusted(problem) and (traced.codes, traced.forms) in _TRUSTED.get(traced.program, ())


def comparisons(problem: Problem, traced: Trace) -> int:
    return LATER_COMPARISONS if is_trusted(problem, traced) else FIRST_COMPARISONS


def stop_trusting(traced: Trace) -> None:
    _TRUSTED.pop(traced.program, None)


def warn_of_messages(traced: Trace) -> None:
    """Once in a process for each function, however many lines of it print and however often it is solved."""
    if (place := traced.messages[0][:2]) not in _WARNED_OF:
        _WARNED_OF.add(place)
        warnings.warn(
            f"Your function prints or logs ({in_words(place)}). It is compiled, so it will be called only now and "
            'then, and most messages will not appear. For all of them, give backend="numpy".',
            stacklevel=depth_of_caller(),
        )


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
    if is_trusted(problem, traced):
        return ""
    states, span = _probes(as_real(problem.y0)), (min(problem.t_span), max(problem.t_span))
    edges = np.unique(np.clip(np.append(span, jumps[np.isfinite(jumps)]), *span))
    middles = ((edges[1:] + edges[:-1]) / 2)[spread_over(len(edges) - 1, FIRST_COMPARISONS)] if jumps.size else ()
    try:
        is_plain = check_parts(problem, traced)
        compare(problem, kernel, _times(*problem.t_span, np.array([0.0, 0.382, 0.7, 1.0])), states, visited=False)
        if (
            not is_plain
            and not traced.is_tabulated
            and any(reads_time(part) for part in (problem.implicit, problem.explicit) if part)
        ):
            middles = np.append(middles, _times(*problem.t_span, np.append(np.arange(0, 1, SAMPLING), 1)))
        _compare_in_turn(problem, kernel, np.array(middles), lambda some: np.tile(states[1], (len(some), 1)))
    except (Untraceable, Mismatch) as doubt:
        return str(doubt)
    if is_plain and _can_be_trusted(problem):  # Other code may treat symbols differently with other data or times.
        _TRUSTED.setdefault(traced.program, set()).add((traced.codes, traced.forms))
    return ""


@np.errstate(all="ignore")
def with_slopes_ahead(job: Job, kernel: Kernel, t: float, start: Array) -> Array:
    """The point `start` of a job with fixed steps. If it lies on a corner, it gets the slopes just after it.

    The trace's slope of ``abs(t)`` or of a norm is zero at zero, which would leave the steps with order 2.
    Within a run, the steps on either side of a corner err in opposite ways, and adaptive steps see the error.
    """
    h = (job.problem.t_span[1] - job.problem.t_span[0]) / (job.n_steps or 1)
    shift = (t + math.copysign(max(AHEAD * abs(h), math.ulp(t)), h)) - t
    near, result = kernel.point(t + shift, start[Y] + shift * start[F], 0.0), start.copy()
    for term, slope in ((I, I_DOT), (F, F_DOT)):
        doubt = np.abs((near[term] - start[term]) / shift - near[slope]) + EPS * np.abs(start[term] / shift)
        np.copyto(result[slope], near[slope], where=np.abs(near[slope] - start[slope]) > CORNER * doubt)
    return result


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


def traced_triggers(problem: Problem, triggers: Sequence[Trigger]) -> tuple[Trace | None, str]:
    """The trace of their functions, or else of their `when` alone; and why any is left to Python in a small system."""
    reason = ""
    if problem.y0.nbytes // 8 > most_unrolled(problem.args):
        return None, reason
    for with_resets in (True, False) if problem.resets else (True,):
        try:
            return _faithful_trace(problem, functions_of(triggers, with_resets=with_resets)), reason
        except Untraceable as refusal:
            reason = str(refusal)
    return None, reason


def _faithful_trace(problem: Problem, functions: dict[str, Any]) -> Trace:
    traced = checked_trace(problem, functions)
    if not traced.program.is_unrolled:
        raise Untraceable(f"their functions have over {MAX_UNROLLED_VALUES:,} operations")
    if isinstance(problem.args, MemberArgs) and problem.args.varied and compares_inexactly(traced.program):
        raise Untraceable("their functions compare numbers that machine code may round otherwise")
    return traced


def checked_trace(problem: Problem, functions: dict[str, Any]) -> Trace:
    """That of triggers' functions, whose code runs on symbols as it does on numbers. Raises `Untraceable`."""
    traced = trace(problem, functions)
    if (traced.codes, traced.forms) not in _TRUSTED.get(traced.program, ()):
        for name, function in functions.items():
            if function and not check_paths(problem, name, function):
                raise Untraceable(f"{name}{defined_at(function)} has a try, a with or a test of type")
        _TRUSTED.setdefault(traced.program, set()).add((traced.codes, traced.forms))
    return traced
