"""Solving for a group of directions with the state's Newton matrix. The names are those of linalg/solving.py."""

from __future__ import annotations

import math

from hbpc_dask.engine.directions.state import SOLVE, DirectionMatrix, StateKernel
from hbpc_dask.functions.compiled.state import Pair
from hbpc_dask.jit.language.basics import inline
from hbpc_dask.jit.language.machine import address_of, atomic_max, call_entry, elements_of, relax, release

IS_TAKEN = getattr(StateKernel, "is_taken").offset  # noqa: B009


@inline
def solve_soon(matrix: DirectionMatrix, v: Pair) -> None:
    """Threads take turns, since a solver has one piece of memory to work in."""
    kernel = matrix.kernel
    while matrix.is_shared and atomic_max(address_of(kernel) + IS_TAKEN, 1):
        relax()
    kernel.stage, kernel.residuals, kernel.directions = matrix.at, elements_of(v.packs), matrix.directions
    if call_entry(kernel.entry, kernel, SOLVE):
        v.Y[0] = math.nan
    release(address_of(kernel) + IS_TAKEN, 0)


@inline
def flush(matrix: DirectionMatrix) -> None:
    pass
