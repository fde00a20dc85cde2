"""Bringing a DAE to index 1, with each constraint where the linear algebra wants it."""

from __future__ import annotations

import weakref
from collections.abc import Callable

import numpy as np

from hbpc_dask.api.dae import mistakes
from hbpc_dask.api.dae.matching import has_safe_diagonal, safe_order
from hbpc_dask.api.dae.reduction import Elimination, differentiated, elimination_for
from hbpc_dask.api.dae.slopes import Slopes
from hbpc_dask.core.problem import Problem, altered, brings_linear_algebra, mass_of
from hbpc_dask.functions.mass.arranging import arranged
from hbpc_dask.functions.mass.switches import may_change_index
from hbpc_dask.method.stages.protocol import as_real
from hbpc_dask.tracing.program import Program, Reduction, Trace, Untraceable

MOST_ROUNDS = 2
"""Constraints are differentiated at most so often, which is enough for index 3."""

_GENERAL: weakref.WeakKeyDictionary[Program, dict[bytes, tuple[Program, int] | None]] = weakref.WeakKeyDictionary()
"""What a program became with some constraints, whatever its numbers, and in how many rounds; None if it had index 1.

Other numbers may need more rounds. The start then fails, and the index is found anew.
"""


@np.errstate(all="ignore")
def of_index_one(problem: Problem, traced: Trace | None, why_numpy: str, *, is_afresh: bool) -> Trace | None:
    """The trace with its index lowered. A function that is not traced is examined only if it `is_afresh`."""
    if traced is None:
        if is_afresh and (found := _elimination(Slopes(problem, None))):
            mistakes.check_determined(Slopes(problem, None))
            raise mistakes.not_traced(problem, found.surplus, why_numpy)
        return None
    mass = mass_of(problem)
    known, key = _GENERAL.setdefault(traced.program, {}), mass.constraints.tobytes() + bytes([mass.is_diagonal])
    if not is_afresh and key in known:
        if (general := known[key]) is None:
            return traced
        return traced._replace(program=general[0], reduction=Reduction(traced.program, general[1], is_general=True))
    try:
        result = _reduced(problem, traced)
    except Untraceable as reason:
        raise mistakes.not_traced(problem, np.zeros(0, int), str(reason)) from None
    if result.reduction is None:
        known[key] = None
    elif result.reduction.is_general:
        known[key] = result.program, result.reduction.rounds
    return result


def _reduced(problem: Problem, traced: Trace) -> Trace:
    written, is_general, rounds = traced, mass_of(problem).is_diagonal, 0
    while found := _elimination(slopes := Slopes(problem, traced)):
        if not rounds:
            mistakes.check_determined(slopes)
        if rounds == MOST_ROUNDS:
            raise mistakes.index_too_high(problem, found.surplus)
        has_chance_zeros = slopes.block(*slopes.samples()[0])[found.rows].nnz > found.pattern.nnz
        if has_chance_zeros and may_change_index(problem, traced):
            raise mistakes.index_may_change(problem, found.surplus)
        traced, rounds = differentiated(traced, mass_of(problem), found), rounds + 1
        is_general &= slopes.is_by_pattern and not (has_chance_zeros or found.steps)
    return traced._replace(reduction=Reduction(written.program, rounds, is_general)) if rounds else traced


def _elimination(slopes: Slopes) -> Elimination | None:
    """That which finds the fewest surplus constraints at any sample; None if that is none, or if none can be seen."""
    found = []
    for t, y in slopes.samples():
        if (block := slopes.block(t, y)) is None:
            return None
        found.append(elimination_for(block))
        if not found[-1].surplus.size:
            return None
    return min(found, key=lambda each: each.surplus.size)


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
