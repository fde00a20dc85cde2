"""Showing what the compiled backend makes of a problem."""

from __future__ import annotations

from hbpc_dask.api.prepare import checked_problem
from hbpc_dask.core.problem import Problem
from hbpc_dask.tracing.program import Untraceable
from hbpc_dask.tracing.trace import trace


def generated_code(problem: Problem) -> str:
    """The routines that the compiled backend generates for `problem`, as Python code that you can read and run.

    Raises
    ------
    ValueError
        If the problem cannot be compiled.
    """
    from hbpc_dask.tracing.code.listing import listing

    try:
        return listing(trace(checked_problem(problem)))
    except Untraceable as reason:
        raise ValueError(f"problem cannot be compiled: {reason}") from None
