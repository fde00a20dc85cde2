"""Screening a large system's Jacobian for a growing mode that the step would damp. spectrum.py examines a suspect.

The matrix in question is A = M − τJ, with the τ of method/stages/growth.py and the Jacobian of the inverse that
Newton's iteration has converged with. So each inverse is screened once. Diagonal dominance clears most. Otherwise A is
factorised: its pivots turn negative where positive feedback makes a mode grow, and large where negative feedback around
a long loop does.
"""

from __future__ import annotations

import math

from hbpc_dask.functions.compiled.state import USE_WHOLE_JACOBIAN
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.machine import elements_of
from hbpc_dask.jit.structs import Floats, Packs
from hbpc_dask.linalg.drift import entries_of, is_constraint
from hbpc_dask.linalg.interface import PIVOTS, UNSCREENED, Matrix
from hbpc_dask.linalg.solving import ask
from hbpc_dask.method.stages.growth import LEAST_GROWTH

MOST_GAIN = 1.0
"""Negative feedback cannot make a mode grow until its loop's gain exceeds this, by the small-gain theorem."""
WEAK_DOMINANCE = 1 + 1e-12
"""A constraint may have either sign, and its diagonal need only equal the rest, as in Poisson's equation."""
LONGER_STEP = 100.0
"""A constant Jacobian is screened for a step so many times as long as the one at hand. Chosen."""


@inline
def suspects(m: Matrix, base: Packs, tau: float) -> int:
    """How many signs of growth the stage shows that was solved last, in a step from the state `base`."""
    algebra = m.algebra
    if not algebra.solver:
        return 0
    if not algebra.has_entries or m.calls.routines.request == USE_WHOLE_JACOBIAN:
        return UNSCREENED
    inverse = m.inverse
    if not abs(inverse.screened_for - tau) <= 1e-6 * abs(tau):
        inverse.screened_for = tau
        inverse.suspects = 0 if _is_constant_and_clear(m, base, tau) else _screen(m, base, tau)
    return 0 if not inverse.suspects or _is_dominant(m, base, tau, True) else inverse.suspects


@inline
def _is_constant_and_clear(m: Matrix, base: Packs, tau: float) -> bool:
    """A constant Jacobian is screened for a far longer step, which clears all shorter ones, until that fails."""
    algebra = m.algebra
    if algebra.is_constant and 0 <= algebra.cleared_up_to < abs(tau):
        algebra.cleared_up_to = -1.0 if _screen(m, base, LONGER_STEP * tau) else LONGER_STEP * abs(tau)
    return abs(tau) <= algebra.cleared_up_to


@jit
def _screen(m: Matrix, base: Packs, tau: float) -> int:
    return 0 if _is_dominant(m, base, tau, False) else _by_factors(m, tau)


@inline
def _entry(entries: Floats, mass: Floats, tau: float, k: int) -> float:
    """Entry k of A − 1."""
    return (mass[k] if mass else 0.0) - tau * entries[k]


@jit
def _is_dominant(m: Matrix, base: Packs, tau: float, only_moving: bool) -> bool:
    """Whether A's diagonal dominates its rows or its columns. Components that are exactly at rest may be left out."""
    algebra = m.algebra
    starts, columns, entries, mass = algebra.starts, algebra.columns, entries_of(algebra, m.inverse), algebra.mass
    of_column, by_rows = algebra.row_figures, True
    for i in range(algebra.rows):
        of_column[i] = 0.0 if is_constraint(algebra, i) else 1.0
    for i in range(algebra.rows):
        if only_moving and _is_at_rest(m, base, i):
            continue
        margin, scale = 1.0, tau if i < m.unknowns else 1.0  # An auxiliary row is that of 1 − J.
        is_signless = is_constraint(algebra, i)
        margin -= is_signless
        for k in range(starts[i], starts[i + 1]):
            entry = 0.0 if only_moving and _is_at_rest(m, base, columns[k]) else _entry(entries, mass, scale, k)
            gain = entry if columns[k] == i else -abs(entry)
            if is_signless and columns[k] == i:
                gain = WEAK_DOMINANCE * abs(scale * entries[k])
            margin += gain
            of_column[columns[k]] += gain
        by_rows &= margin > 0
    by_columns = True
    for i in range(0 if by_rows else algebra.rows):
        by_columns &= of_column[i] > 0
    return by_rows or by_columns


@inline
def _is_at_rest(m: Matrix, base: Packs, i: int) -> bool:
    """Whether unknown i is where the step began, and has no slope."""
    return i < m.unknowns and elements_of(m.point.Y)[i] == elements_of(base)[i] and elements_of(m.point.F)[i] == 0


@jit
def _by_factors(m: Matrix, tau: float) -> int:
    """How many signs of growth the factors of A show; UNSCREENED if they would cost too much."""
    algebra, solver = m.algebra, m.algebra.direct
    if not solver or not (m.solver.is_direct or solver.is_cheap):
        return UNSCREENED
    m.spare.used = 0
    solver.entries, solver.tau = algebra.inverted if algebra.is_constant else m.inverse.entries, tau
    count = ask(m, solver, PIVOTS)
    _note_rows(m, tau)
    for i in range(solver.n_pivots):
        pivot = solver.pivots[i]
        if not is_constraint(algebra, i):
            count += _may_oscillate(m, tau, i, pivot)
        elif algebra.row_figures[i] < 0:  # It was counted if it is not positive, but should be negative.
            count += 1 if pivot > 0 else -1
    return count


@inline
def _note_rows(m: Matrix, tau: float) -> None:
    """Leave in `row_figures` A's diagonal, and then each row's own rate: J's diagonal with what diffusion took off."""
    algebra = m.algebra
    starts, columns, mirrored = algebra.starts, algebra.columns, algebra.mirrored
    entries, figures = entries_of(algebra, m.inverse), algebra.row_figures
    for i in range(algebra.rows):
        diagonal, rate, scale = 1.0, 0.0, tau if i < m.unknowns else 1.0
        for k in range(starts[i], starts[i + 1]):
            entry = scale * entries[k]
            if columns[k] == i:
                diagonal = -entry if is_constraint(algebra, i) else diagonal + _entry(entries, algebra.mass, scale, k)
                rate += entry
            elif mirrored[k] >= 0:
                rate += max(min(entry, scale * entries[mirrored[k]]), 0.0)
        figures[i], figures[algebra.rows + i] = diagonal, rate


@inline
def _may_oscillate(m: Matrix, tau: float, i: int, pivot: float) -> bool:
    """Whether unknown i may be part of a growing oscillation.

    Two unknowns with negative feedback between them, such as a position and its velocity, oscillate at any gain. That
    grows only if their own rates add up to growth. So only what longer loops add to the pivot counts as their gain.
    """
    algebra = m.algebra
    starts, columns, mirrored = algebra.starts, algebra.columns, algebra.mirrored
    entries, figures = entries_of(algebra, m.inverse), algebra.row_figures
    expected = figures[i]
    for k in range(starts[i], starts[i + 1]):
        j = columns[k] + 0
        square = (
            -tau * (tau if j < m.unknowns else 1.0) * entries[k] * entries[mirrored[k]] if mirrored[k] >= 0 else 0.0
        )
        if square > 0 and not is_constraint(algebra, j):  # It is that of the pair's frequency.
            rate = 0.5 * (figures[algebra.rows + i] + figures[algebra.rows + j])
            if square + rate * rate > 1 and rate > LEAST_GROWTH * math.sqrt(square):
                return True
            expected += square / figures[j]
    return not pivot <= (1 + MOST_GAIN) * expected
