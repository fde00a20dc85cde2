"""Solving for a group of directions with the state's Newton matrix. The names are those of linalg/solving.py."""

from __future__ import annotations

import math

from hbpc_dask.engine.directions.state import SOLVE, DirectionMatrix, StateKernel
from hbpc_dask.functions.compiled.state import Pair
from hbpc_dask.jit.language.basics import WIDTH, inline, jit
from hbpc_dask.jit.language.machine import address_of, atomic_max, call_entry, elements_of, offset, relax, release
from hbpc_dask.jit.language.packs import larger, spread, transpose
from hbpc_dask.jit.structs import Floats, Pack, Packs

IS_TAKEN = getattr(StateKernel, "is_taken").offset  # noqa: B009
FLOAT_BYTES = 8


@jit
def solve_soon(matrix: DirectionMatrix, v: Pair) -> None:
    """A large system's solvers take each direction's residuals as rows."""
    rows, length = matrix.by_direction, matrix.kernel.length
    if rows:
        of_state, of_term = _to_rows(matrix, rows, v.Y), _to_rows(matrix, offset(rows, length), v.W)
        matrix.largest[0] = of_state + matrix.at.reach * of_term
    has_failed = _ask(matrix, rows if rows else elements_of(v.packs))
    if rows:
        _from_rows(matrix, v.Y, rows)
        _from_rows(matrix, v.W, offset(rows, length))
    if has_failed:
        v.Y[0] = math.nan


@inline
def _ask(matrix: DirectionMatrix, residuals: Floats) -> int:
    """Threads take turns, since a solver has one piece of memory to work in."""
    kernel = matrix.kernel
    while matrix.is_shared and atomic_max(address_of(kernel) + IS_TAKEN, 1):
        relax()
    kernel.stage, kernel.residuals = matrix.at, residuals
    kernel.directions, kernel.largest = matrix.directions, elements_of(matrix.largest)
    has_failed = call_entry(kernel.entry, kernel, SOLVE)
    release(address_of(kernel) + IS_TAKEN, 0)
    return has_failed


@inline
def _to_rows(matrix: DirectionMatrix, rows: Floats, packs: Packs) -> Pack:
    """Returns each direction's largest number."""
    whole, apart, largest = matrix.n - matrix.n % WIDTH, 2 * matrix.kernel.length, spread(0.0)
    for i in range(0, whole, WIDTH):
        transpose(address_of(offset(rows, i)), FLOAT_BYTES * apart, address_of(packs + i), FLOAT_BYTES * WIDTH)
        some = abs(packs[i])
        for k in range(1, WIDTH):
            some = larger(some, abs(packs[i + k]))
        largest = larger(some, largest)
    for i in range(whole, matrix.n):
        largest = larger(abs(packs[i]), largest)
        for k in range(WIDTH):
            rows[k * apart + i] = elements_of(packs + i)[k]
    return largest


@inline
def _from_rows(matrix: DirectionMatrix, packs: Packs, rows: Floats) -> None:
    whole, apart = matrix.n - matrix.n % WIDTH, 2 * matrix.kernel.length
    for i in range(0, whole, WIDTH):
        transpose(address_of(packs + i), FLOAT_BYTES * WIDTH, address_of(offset(rows, i)), FLOAT_BYTES * apart)
    for i in range(whole, matrix.n):
        for k in range(WIDTH):
            elements_of(packs + i)[k] = rows[k * apart + i]


@inline
def flush(matrix: DirectionMatrix) -> None:
    pass
