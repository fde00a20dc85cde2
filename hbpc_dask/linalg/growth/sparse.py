"""Screening a large system's Jacobian for a growing mode that the step would damp. Python examines a suspect one.

The matrix in question is A = M − τJ, with the τ of kernels/branch/growth.py and the Jacobian of the set that Newton's
iteration has converged with. So each set is screened once. Diagonal dominance clears most. Otherwise A is factorised:
its pivots turn negative where positive feedback makes a mode grow, and large where negative feedback around a long loop
does.
"""

from __future__ import annotations

import math

from hbpc_dask.functions.compiled.loops import call_back
from hbpc_dask.jit.language.packs import (
    EVERY_SLOT,
    Struct,
    address_of,
    call_entry,
    floats_at,
    indices_at,
    inline,
    integers_at,
    jit,
    packs_at,
    slot_of,
)
from hbpc_dask.jit.language.records import panels_at, set_at, system_at
from hbpc_dask.linalg.interface import (
    CHEBYSHEV,
    EXAMINE,
    FACTOR,
    FACTORS,
    NO_MATRIX,
    PACK,
    UNSCREENED,
)
from hbpc_dask.linalg.reuse import entries_of
from hbpc_dask.method.stages.growth import LEAST_GROWTH

MOST_GAIN = 1.0
"""Negative feedback cannot make a mode grow until its loop's gain exceeds this, by the small-gain theorem."""
AHEAD = 100.0
"""A constant Jacobian is screened for a step so many times as long as the one at hand. Chosen."""


@jit
def watch_growth(w: Struct) -> None:
    """Set the system's `damps_growth` if the stage that was solved last damps a growing mode."""
    system, point = system_at(w.system), packs_at(w.point)
    tau, suspects = slot_of(packs_at(w.times)[1], 0) / w.followed, UNSCREENED
    if system.solver == NO_MATRIX or system.damps_growth:
        return
    if (system.solver == FACTORS or system.solver == CHEBYSHEV) and not (system.is_linear_part and system.wants_whole):
        kept = set_at(w.factor_set)
        if not abs(kept.screened_for - tau) <= 1e-6 * abs(tau):
            kept.screened_for = tau
            kept.suspects = 0 if _is_constant_and_clear(w, kept, tau) else _screen(w, kept, tau)
        suspects = kept.suspects
        if not suspects or _is_dominant(w, kept, tau, True):
            return
    if suspects == UNSCREENED and w.stage_number < w.s - 1:  # Python's own screen costs more.
        return
    system.suspects, scratch = suspects, packs_at(system.scratch)
    call_back(w, EXAMINE, slot_of(packs_at(w.stage)[0], 0), point, tau, packs_at(w.points) + 2 * w.n, scratch, scratch)
    if w.raised:
        w.failed = EVERY_SLOT


@inline
def _is_constant_and_clear(w: Struct, kept: Struct, tau: float) -> bool:
    """A constant Jacobian is screened for a far longer step, which clears all shorter ones, until that fails."""
    system = system_at(w.system)
    if system.is_linear and 0 <= system.cleared_up_to < abs(tau):
        system.cleared_up_to = -1.0 if _screen(w, kept, AHEAD * tau) else AHEAD * abs(tau)
    return abs(tau) <= system.cleared_up_to


@jit
def _screen(w: Struct, kept: Struct, tau: float) -> int:
    return 0 if _is_dominant(w, kept, tau, False) else _suspects(w, kept, tau)


@inline
def _mass(system: Struct) -> int:
    return panels_at(system.panels).mass if system.panels else 0


@inline
def _entry(entries: int, mass: int, tau: float, k: int) -> float:
    """Entry k of A − 1."""
    return (floats_at(mass)[k] if mass else 0.0) - tau * floats_at(entries)[k]


@jit
def _is_dominant(w: Struct, kept: Struct, tau: float, only_moving: bool) -> bool:
    """Whether A's diagonal dominates its rows or its columns. Components that are exactly at rest may be left out."""
    system = system_at(w.system)
    starts, columns = integers_at(system.starts), indices_at(system.columns)
    entries, mass = entries_of(system, kept), _mass(system)
    of_column, by_rows = floats_at(system.row_figures), True
    for i in range(system.rows):
        of_column[i] = 1.0
    for i in range(system.rows):
        if only_moving and _is_at_rest(w, i):
            continue
        margin, scale = 1.0, tau if i < w.unknowns else 1.0  # An auxiliary row is that of 1 − J.
        for k in range(starts[i], starts[i + 1]):
            entry = 0.0 if only_moving and _is_at_rest(w, columns[k]) else _entry(entries, mass, scale, k)
            gain = entry if columns[k] == i else -abs(entry)
            margin += gain
            of_column[columns[k]] += gain
        by_rows &= margin > 0
    by_columns = True
    for i in range(0 if by_rows else system.rows):
        by_columns &= of_column[i] > 0
    return by_rows or by_columns


@inline
def _is_at_rest(w: Struct, i: int) -> bool:
    """Whether unknown i is where the step began, and has no slope."""
    y, base = floats_at(address_of(packs_at(w.point) + 2 * w.n)), floats_at(address_of(packs_at(w.points) + 2 * w.n))
    slope = floats_at(address_of(packs_at(w.point) + 3 * w.n))
    return i < w.unknowns and y[i] == base[i] and slope[i] == 0


@jit
def _suspects(w: Struct, kept: Struct, tau: float) -> int:
    """How many signs of growth the factors of A show; UNSCREENED if they would cost too much."""
    system = system_at(w.system)
    if not (kept.solver == FACTORS or system.has_cheap_factors):
        return UNSCREENED
    panels, spare = panels_at(system.panels), set_at(w.own_set)
    spare.used = 0
    panels.factors, panels.entries = spare.factors, system.inverted if system.is_linear else kept.entries
    panels.half, panels.sigma, panels.square = tau, 0.0, 0.0
    call_entry(system.panels_entry, system.panels, FACTOR)
    count = 0
    for place in range(PACK * panels.count):
        count += not floats_at(panels.pivots)[place] > 0
    _note_rows(w, kept, tau)
    for i in range(panels.size):
        count += _may_oscillate(w, kept, tau, i, floats_at(panels.pivots)[indices_at(panels.places)[i]])
    return count


@inline
def _note_rows(w: Struct, kept: Struct, tau: float) -> None:
    """Leave in `row_figures` A's diagonal, and then each row's own rate: J's diagonal with what diffusion took off."""
    system = system_at(w.system)
    starts, columns, mirrored = integers_at(system.starts), indices_at(system.columns), integers_at(system.mirrored)
    entries, figures = entries_of(system, kept), floats_at(system.row_figures)
    for i in range(system.rows):
        diagonal, rate, scale = 1.0, 0.0, tau if i < w.unknowns else 1.0
        for k in range(starts[i], starts[i + 1]):
            entry = scale * floats_at(entries)[k]
            if columns[k] == i:
                diagonal += _entry(entries, _mass(system), scale, k)
                rate += entry
            elif mirrored[k] >= 0:
                rate += max(min(entry, scale * floats_at(entries)[mirrored[k]]), 0.0)
        figures[i], figures[system.rows + i] = diagonal, rate


@inline
def _may_oscillate(w: Struct, kept: Struct, tau: float, i: int, pivot: float) -> bool:
    """Whether unknown i may be part of a growing oscillation.

    Two unknowns with negative feedback between them, such as a position and its velocity, oscillate at any gain. That
    grows only if their own rates add up to growth. So only what longer loops add to the pivot counts as their gain.
    """
    system = system_at(w.system)
    starts, columns, mirrored = integers_at(system.starts), indices_at(system.columns), integers_at(system.mirrored)
    entries, figures = floats_at(entries_of(system, kept)), floats_at(system.row_figures)
    expected = figures[i]
    for k in range(starts[i], starts[i + 1]):
        j = columns[k] + 0
        square = (
            -tau * (tau if j < w.unknowns else 1.0) * entries[k] * entries[mirrored[k]] if mirrored[k] >= 0 else 0.0
        )
        if square > 0:  # It is that of the pair's frequency.
            rate = 0.5 * (figures[system.rows + i] + figures[system.rows + j])
            if square + rate * rate > 1 and rate > LEAST_GROWTH * math.sqrt(square):
                return True
            expected += square / figures[j]
    return not pivot <= (1 + MOST_GAIN) * expected
