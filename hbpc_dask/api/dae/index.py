"""Bringing a DAE to index 1, with each constraint where the linear algebra wants it."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from hbpc_dask.api.dae import mistakes
from hbpc_dask.api.dae.matching import has_safe_diagonal, safe_order
from hbpc_dask.api.dae.reduction import Surplus, differentiated, surplus_in, unsplit
from hbpc_dask.api.dae.slopes import Slopes
from hbpc_dask.core.errors import refusal
from hbpc_dask.core.problem import Problem, altered, brings_linear_algebra, mass_of
from hbpc_dask.functions.mass.arranging import arranged
from hbpc_dask.functions.mass.switches import may_change_index
from hbpc_dask.method.stages.protocol import as_real
from hbpc_dask.tracing.program import Program, Reduction, Trace, Untraceable

MOST_ROUNDS = 2
"""Constraints are differentiated at most so often, which is enough for index 3."""
MOST_REMEMBERED = 8

_GENERAL: weakref.WeakKeyDictionary[Program, dict[Any, tuple[Program, int] | None]] = weakref.WeakKeyDictionary()
"""What a program became with some mass matrix, whatever its numbers, and in how many rounds; None if it had index 1.

Other numbers may need more rounds. The start then fails, and the index is found anew.
"""


@np.errstate(all="ignore")
def of_index_one(problem: Problem, traced: Trace | None, why_numpy: str, *, is_afresh: bool) -> Trace | None:
    """The trace with its index lowered. A function that is not traced is examined only if it `is_afresh`."""
    if traced is None:
        if is_afresh and (surplus := _surplus(slopes := Slopes(problem, None))):
            if problem.explicit is None:
                mistakes.check_determined(slopes)
            raise mistakes.not_traced(problem, surplus.places, why_numpy)
        return None
    mass = mass_of(problem)
    # Where rows are added or unknowns mixed, numbers can cancel to a rounding, which the start would take for a slope.
    known, key = _GENERAL.setdefault(traced.program, {}), (mass, b"" if mass.is_diagonal else traced.numbers.tobytes())
    if len(known) > MOST_REMEMBERED:
        known.clear()
    if not is_afresh and key in known:
        if (general := known[key]) is None:
            return traced
        return traced._replace(program=general[0], reduction=Reduction(traced.program, general[1], is_general=True))
    try:
        result = _reduced(problem, traced)
    except Untraceable as reason:
        raise refusal(ValueError(f"The constraints cannot be differentiated in the trace: {reason}")) from None
    if result.reduction is None:
        known[key] = None
    elif result.reduction.is_general:
        known[key] = result.program, result.reduction.rounds
    return result


def _reduced(problem: Problem, written: Trace) -> Trace:
    if not _surplus(Slopes(problem, written)):
        return written
    mass = mass_of(problem)
    traced, is_general, rounds = unsplit(written, mass), mass.is_diagonal, 0
    mistakes.check_determined(Slopes(problem, traced))
    while surplus := _surplus(slopes := Slopes(problem, traced)):
        if rounds == MOST_ROUNDS:
            raise mistakes.index_too_high(problem, surplus.places)
        entries = surplus.block[surplus.rows].data
        if not entries.all() and may_change_index(problem, traced):
            raise mistakes.index_may_change(problem, surplus.places)
        mistakes.check_independent(slopes, surplus)
        traced, rounds = differentiated(traced, mass, surplus), rounds + 1
        is_general &= slopes.is_by_pattern and not entries.size
    return traced._replace(reduction=Reduction(written.program, rounds, is_general))


def _surplus(slopes: Slopes) -> Surplus | None:
    return surplus_in(slopes.clean_block(t, y) for t, y in slopes.samples())


@np.errstate(all="ignore")
def matched(
    problem: Problem, traced: Trace | None, trace_again: Callable[[Problem], Trace | None] | None
) -> tuple[Problem, Trace | None]:
    """The same with each constraint in the place of its unknown, if the factors then need no pivoting.

    Straight-line code sees to that by itself. The constraints are only moved if the problem can be traced again.
    """
    if (traced and traced.program.is_unrolled) or brings_linear_algebra(problem):
        return problem, traced
    slopes, mass, start = Slopes(problem, traced), mass_of(problem), (problem.t_span[0], as_real(problem.y0))
    if (block := slopes.block(*start)) is None:
        return problem, traced
    if mass.is_mixed and not slopes.jacobian(*start).diagonal()[mass.real_constraints].all():
        return problem, traced  # Some constraint reaches its algebraic unknown only through others.
    if has_safe_diagonal(block):
        return altered(problem, _mass=mass.matched), traced
    if trace_again is None or problem.y0.dtype.kind == "c" or (order := safe_order(block)) is None:
        return problem, traced
    moved = arranged(problem, mass.reordered(order))
    return matched(moved, traced and trace_again(moved), None)
