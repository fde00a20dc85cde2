"""Finding whether a DAE's index can change on the way."""

from __future__ import annotations

import functools
import itertools

from hbpc_dask.core.problem import Mass, Problem, has_constraints, mass_of
from hbpc_dask.tracing.program import NONLINEAR, Program, Trace, as_ids, as_operand
from hbpc_dask.tracing.transforms.rolling import rolled


def may_change_index(problem: Problem, trace: Trace | None) -> bool:
    """Whether the constraints may cease to determine the algebraic unknowns for a while. That takes a switch."""
    if not has_constraints(problem):
        return False
    return trace is None or _has_switches(rolled(trace.program), mass_of(problem))


@functools.lru_cache(maxsize=16)
def _has_switches(program: Program, mass: Mass) -> bool:
    if not any(program.switches):
        return False
    constraints = as_operand(as_ids(program.outputs[0], program.size)[mass.real_constraints])
    is_switched = not program.nodes.needed([constraints]).keys().isdisjoint(itertools.chain(*program.switches))
    return is_switched and bool(program.traits_of(constraints) & NONLINEAR)
