"""Showing what the compiled backend makes of a problem."""

from __future__ import annotations

from hbpc_dask.api.prepare import checked_problem
from hbpc_dask.core.problem import Problem
from hbpc_dask.tracing.trace import Untraceable, trace


def generated_code(problem: Problem) -> str:
    """The routines that the compiled backend generates for `problem`, as Python code that you can read and run.

    Raises
    ------
    ValueError
        If the problem cannot be compiled.
    """
    from hbpc_dask.tracing.emit import PRELUDE, listing
    from hbpc_dask.tracing.routines import routines

    try:
        traced = trace(checked_problem(problem))
        return f"{PRELUDE}\nnumbers = {traced.numbers.tolist()}\n\n{listing(routines(traced.program))}"
    except Untraceable as reason:
        raise ValueError(f"problem cannot be compiled: {reason}") from None
