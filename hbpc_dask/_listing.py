"""Showing what the compiled backend makes of a problem."""

from __future__ import annotations

from hbpc_dask._prepare import checked_problem
from hbpc_dask._problem import Problem
from hbpc_dask.kernels.compiled.trace import Untraceable, trace


def generated_code(problem: Problem) -> str:
    """The routines that the compiled backend generates for `problem`, in Python's syntax, for people to read.

    Raises
    ------
    ValueError
        If the problem cannot be compiled.
    """
    from hbpc_dask.kernels.compiled.emit import listing
    from hbpc_dask.kernels.compiled.routines import routines

    try:
        traced = trace(checked_problem(problem))
        return f"numbers = {traced.numbers.tolist()}\n\n{listing(routines(traced.program))}"
    except Untraceable as reason:
        raise ValueError(f"problem cannot be compiled: {reason}") from None
