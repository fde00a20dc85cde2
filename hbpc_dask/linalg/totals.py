"""Keeping linear invariants, such as a total mass, through solves in float32.

If cᵀI = 0, then cᵀJ = 0, and an exact update leaves cᵀg₁ = cᵀg₂ = 0. Factors in float32 miss that by up to 1e-3 of the
update. So the update is put once more, in float64, through the equations that it solves:

    δW ← g₂ + J δY        δY ← g₁ + α δW − β J δW

Now both are right in every such total, whatever c is. Their other errors grow by at most ρJ, which stays far below the
update wherever float32 is used. Those of an iterative solver are too large for that, so Newton's iteration goes on
until its last update is small.
"""

from __future__ import annotations

from hbpc_dask.jit.language.packs import (
    Packs,
    Struct,
    address_of,
    floats_at,
    indices_at,
    inline,
    integers_at,
    jit,
    packs_at,
    slot_of,
)
from hbpc_dask.jit.language.records import set_at, system_at
from hbpc_dask.jit.threads.loops import shared
from hbpc_dask.linalg.interface import CHEBYSHEV, FACTORS
from hbpc_dask.linalg.reuse import entries_of

MOST_LAST_UPDATE = 1e-5
"""Of the state, for output, whose guess is far off. Measured, like the next."""
MOST_STIFF_UPDATE = 1e-3
"""Of the state, and times ρJ, with which the rounding of Chebyshev iteration's stencil grows."""


@inline
def _is_at_risk(w: Struct) -> bool:
    """The top level's totals are made of its own terms and those of the level below."""
    system = system_at(w.system)
    return system.is_single != 0 and (w.level >= system.k_max - 1 or system.settles != 0)


@inline
def may_miss_totals(w: Struct, update: float) -> bool:
    """Whether an iterative solver's `update`, as a share of the state, is too large to be the last."""
    if w.solver == FACTORS or not _is_at_risk(w):
        return False
    stiffness = set_at(w.factor_set).stiffness if w.solver == CHEBYSHEV else 0.0
    return update * stiffness > MOST_STIFF_UPDATE or (w.for_output != 0 and update > MOST_LAST_UPDATE)


@jit
def keep_totals(w: Struct, g: Packs, update: Packs) -> None:
    """Mend the `update` that was solved for from the residuals g."""
    system = system_at(w.system)
    if w.solver == FACTORS and _is_at_risk(w):
        _copy_pairs(w, w.unknowns, w.unknowns, update)
        pairs = floats_at(system.row_figures)
        for i in range(w.unknowns, system.rows):  # An auxiliary unknown depends only on earlier ones.
            pairs[2 * i], pairs[2 * i + 1] = _products(system, entries_of(system, set_at(w.factor_set)), i)
        _substitute(w, w.unknowns, w.unknowns, g, update)


@shared
def _copy_pairs(w: Struct, update: Packs, first: int, end: int) -> None:
    """Put each unknown's δY and δW side by side in `row_figures`."""
    pairs = floats_at(system_at(w.system).row_figures)
    for i in range(first, end):
        pairs[2 * i], pairs[2 * i + 1] = floats_at(address_of(update))[i], floats_at(address_of(update + w.n))[i]


@inline
def _products(system: Struct, entries: int, i: int) -> tuple[float, float]:
    """Row i of J δY and of J δW."""
    starts, columns, pairs = integers_at(system.starts), indices_at(system.columns), floats_at(system.row_figures)
    of_state = of_term = 0.0
    for k in range(starts[i], starts[i + 1]):
        of_state += floats_at(entries)[k] * pairs[2 * columns[k]]
        of_term += floats_at(entries)[k] * pairs[2 * columns[k] + 1]
    return of_state, of_term


@shared
def _substitute(w: Struct, g: Packs, update: Packs, first: int, end: int) -> None:
    system, stage = system_at(w.system), packs_at(w.stage)
    entries, alpha, beta = entries_of(system, set_at(w.factor_set)), slot_of(stage[1], 0), slot_of(stage[2], 0)
    for i in range(first, end):
        of_state, of_term = _products(system, entries, i)
        change = floats_at(address_of(g + w.n))[i] + of_state
        floats_at(address_of(update + w.n))[i] = change
        floats_at(address_of(update))[i] = floats_at(address_of(g))[i] + alpha * change - beta * of_term
