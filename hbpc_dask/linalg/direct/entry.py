"""The direct solver's tasks. Solves with the same factors wait for each other, and share a pass over them."""

from __future__ import annotations

from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.machine import address_of, packs_at
from hbpc_dask.jit.language.records import struct_reader
from hbpc_dask.linalg.direct.panels import factorise, solve
from hbpc_dask.linalg.direct.state import PANEL, Panels
from hbpc_dask.linalg.interface import FLUSH, QUEUE, SETUP, Inverse, LinearSolver
from hbpc_dask.linalg.shifts import shift, unit_of

solver_at, panels_at = struct_reader(LinearSolver), struct_reader(Panels)


def entry(address: int, task: int) -> int:
    solver = solver_at(address)
    f, count = panels_at(solver.content), 0
    if task == QUEUE:
        _queue(f, solver)
    elif task == FLUSH:
        _flush(f)
    else:
        _use(f, solver.matrix.inverse if task == SETUP else solver.matrix.spare)
        if task != SETUP:
            f.half, f.sigma, f.square = solver.tau, 0.0, 0.0
        f.entries = solver.entries
        factorise(f)
        count = 0 if task == SETUP else _hand_over_pivots(f, solver)
    solver.pending = f.items
    return count


@inline
def _use(f: Panels, inverse: Inverse) -> None:
    f.factors = packs_at(f.storage + inverse.number * f.stride)
    f.half, f.sigma, f.square = shift(inverse.alpha, inverse.beta)


@inline
def _hand_over_pivots(f: Panels, solver: LinearSolver) -> int:
    count = 0
    for row in range(PANEL * f.count):
        count += not f.pivots[row] > 0
    for i in range(f.size):
        solver.pivots[i] = f.pivots[f.places[i]]
    return count


@inline
def _queue(f: Panels, solver: LinearSolver) -> None:
    """Each equal block of the matrix takes a slot of its own."""
    m, source = solver.matrix, solver.source
    for block in range(f.copies):
        if f.items == PANEL or address_of(f.queued) != address_of(m.inverse):
            _flush(f)
        f.queued = m.inverse
        f.sources[f.items], f.targets[f.items] = source + 8 * block * f.size, solver.target + 8 * block * f.size
        f.scales[f.items] = 1 / unit_of(solver.largest) if m.algebra.is_single else 1.0
        f.items += 1


@jit
def _flush(f: Panels) -> None:
    if f.items:
        _use(f, f.queued)
        solve(f)
        f.items = 0
