"""Solving with a large system's Newton matrix, by whichever solver serves the stage."""

from __future__ import annotations

import math

from hbpc_dask.functions.compiled.loops import note_failure
from hbpc_dask.functions.compiled.state import PACK, Pair
from hbpc_dask.jit.language.basics import jit
from hbpc_dask.jit.language.machine import address_of, call_entry, elements_of
from hbpc_dask.jit.language.packs import larger, largest_of_slots, slot_of, spread
from hbpc_dask.jit.structs import Pack, Packs
from hbpc_dask.jit.threads.loops import largest_by_rows
from hbpc_dask.linalg.interface import FLUSH, QUEUE, LinearSolver, Matrix
from hbpc_dask.linalg.shifts import from_shifted, stage_shift, to_shifted, unit_of


@jit
def ask(m: Matrix, solver: LinearSolver, task: int) -> int:
    solver.matrix, solver.task = m, task
    result = call_entry(solver.entry, solver, task)
    note_failure(m.calls, min(result, 0))
    return result


@jit
def queue(m: Matrix, g: Pair, update: Pair, largest: float) -> None:
    """Have the residuals g solved for. The update may be there only after `flush`, and starts with NaN on failure."""
    solver = m.solver
    for i in range(m.unknowns, PACK * m.n):
        elements_of(update.Y)[i] = elements_of(update.W)[i] = 0.0
    if not solver:  # J is zero.
        to_shifted(m, g, update, unit_of(largest))
        from_shifted(m, update, unit_of(largest))
        return
    solver.source, solver.target, solver.largest = address_of(g.packs), address_of(update.packs), largest
    if ask(m, solver, QUEUE):
        update.Y[0] = update.W[0] = math.nan


@jit
def solve_soon(m: Matrix, v: Pair) -> None:
    """It is `queue`, in place."""
    queue(m, v, v, largest_of(m, v.Y) + stage_shift(m.stage)[1] * largest_of(m, v.W))


@jit
def flush(m: Matrix) -> None:
    """Finish the solves of all blocks."""
    solver = m.algebra.solver
    while solver:
        if solver.pending:
            ask(m, solver, FLUSH)
        solver = solver.fallback


@jit
def largest_of(m: Matrix, v: Packs) -> float:
    return slot_of(largest_of_slots(_magnitudes(m, v)), 0)


@largest_by_rows
def _magnitudes(m: Matrix, v: Packs, first: int, end: int) -> Pack:
    largest = spread(0.0)
    for i in range(first, end):
        largest = larger(largest, abs(v[i]))
    return largest
