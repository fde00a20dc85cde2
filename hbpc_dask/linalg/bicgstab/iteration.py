"""Van der Vorst's BiCGSTAB for M − ρJ, on exact products with J and with no preconditioner."""

from __future__ import annotations

import math

from hbpc_dask.functions.compiled.loops import times_jacobian, times_mass
from hbpc_dask.functions.compiled.state import Pair
from hbpc_dask.jit.language.basics import jit
from hbpc_dask.jit.language.machine import packs_at
from hbpc_dask.jit.language.packs import slot_of, spread, sum_of_slots
from hbpc_dask.jit.language.records import rows_reader, struct_reader
from hbpc_dask.jit.structs import Pack
from hbpc_dask.jit.threads.loops import by_rows, copy_rows
from hbpc_dask.linalg.bicgstab.solver import SHARE, Krylov
from hbpc_dask.linalg.interface import QUEUE, LinearSolver, Matrix
from hbpc_dask.linalg.shifts import from_shifted, mix_rows, stage_shift, to_shifted, unit_of

solver_at, krylov_at, pair_at = struct_reader(LinearSolver), struct_reader(Krylov), rows_reader(Pair)


def entry(address: int, task: int) -> int:
    """There is nothing to set up. A solve that fails gives NaN."""
    solver = solver_at(address)
    if task == QUEUE:
        m, unit = solver.matrix, unit_of(solver.largest)
        x = pair_at(packs_at(solver.target), m.n)
        to_shifted(m, pair_at(packs_at(solver.source), m.n), x, unit)
        from_shifted(m, x, unit if _iterate(m, krylov_at(solver.content), x) else math.nan)
    return 0


@jit
def _iterate(m: Matrix, own: Krylov, x: Pair) -> bool:
    """Overwrite the right side with the solution, and return whether it has converged."""
    r, shadow, p, v, t = own.vectors[0], own.vectors[1], own.vectors[2], own.vectors[3], own.vectors[4]
    for vector in range(3):
        copy_rows(m, own.vectors[vector].packs, x.packs, 2)
    mix_rows(m, x, x, 0.0, 0.0, 0.0)
    rho = _dot(m, r, r)
    for _ in range(own.most_iterations if rho else 0):
        _times_shifted(m, p, v)
        alpha = rho / _dot(m, shadow, v)
        _combine(m, r, 1.0, r, -alpha, v, 0.0, v)
        _times_shifted(m, r, t)
        omega = _dot(m, t, r) / (_dot(m, t, t) + 1e-300)
        _combine(m, x, 1.0, x, alpha, p, omega, r)
        _combine(m, r, 1.0, r, -omega, t, 0.0, t)
        if _dot(m, r, r) <= SHARE * SHARE * _dot(m, x, x):
            return True
        if not abs(alpha) < math.inf:
            return False
        before, rho = rho, _dot(m, shadow, r)
        beta = rho / before * alpha / omega
        _combine(m, p, 1.0, r, beta, p, -beta * omega, v)
    return _dot(m, r, r) == 0


@jit
def _times_shifted(m: Matrix, x: Pair, out: Pair) -> None:
    """(M − ρJ) x."""
    times_jacobian(m.calls, m.point, x.Y, out.Y)
    times_jacobian(m.calls, m.point, x.W, out.W)
    if m.calls.routines.has_mass:
        times_mass(m.calls, x.Y, m.leftover.Y)
        times_mass(m.calls, x.W, m.leftover.W)
        x = m.leftover
    _shift_products(m, x, out)


@by_rows
def _shift_products(m: Matrix, x: Pair, out: Pair, first: int, end: int) -> None:
    half, sigma, square = stage_shift(m.stage)
    for i in range(first, end):
        a, b = out.Y[i], out.W[i]
        out.Y[i], out.W[i] = x.Y[i] - half * a - sigma * square * b, x.W[i] - half * b - sigma * a


@jit
def _dot(m: Matrix, a: Pair, b: Pair) -> float:
    return slot_of(sum_of_slots(_products(m, a, b)), 0)


@by_rows
def _products(m: Matrix, a: Pair, b: Pair, first: int, end: int) -> Pack:
    upper = lower = spread(0.0)
    for i in range(first, end):
        upper += a.Y[i] * b.Y[i]
        lower += a.W[i] * b.W[i]
    return upper + lower


@by_rows
def _combine(
    m: Matrix, out: Pair, a: float, x: Pair, b: float, y: Pair, c: float, z: Pair, low: int, high: int
) -> None:
    for row in range(2):
        for i in range(row * m.n + low, row * m.n + high):
            out.packs[i] = a * x.packs[i] + b * y.packs[i] + c * z.packs[i]
