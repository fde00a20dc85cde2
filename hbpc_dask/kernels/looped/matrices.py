"""The factors that a large system keeps, and the choice among them for a stage.

Factors serve for one step size, and for as long as the Jacobian has not *drifted* from theirs. A matrix that is far
stiffer than the problem makes updates tiny, which looks like convergence. The exact Jacobian costs little, so the drift
is measured on its entries, and Newton's iteration expects no better rate.
"""

from __future__ import annotations

import math

from hbpc_dask.kernels.compiled.packs import (
    Packs,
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
    struct_reader,
)
from hbpc_dask.kernels.compiled.workspace import NOISE
from hbpc_dask.kernels.looped.memory import BATCH, FACTOR, FACTOR_SET, PACK, PANELS, SOLVE
from hbpc_dask.kernels.looped.terms import JACOBIAN, run, system_at
from hbpc_dask.kernels.protocol import EPS

SAME_STEP = 3e-9
SET_BYTES = FACTOR_SET.itemsize
MOST_IN_SINGLE = 1e5
"""Where ρJ is larger, factors in float32 are not even tried."""
MOST_NOISE = 1e-9
"""Rounding in the right side grows with ρJ. Up to this, an update that stalls may be put down to it."""

set_at, panels_at = struct_reader(FACTOR_SET), struct_reader(PANELS)


@inline
def shift(alpha: float, beta: float) -> tuple[float, float, float]:
    """ρ = half + σε, with the sum α and the product β of its two values: half, σ and ε²."""
    half, sigma = 0.5 * alpha, abs(alpha) + math.sqrt(beta) + 1e-150
    return half, sigma, (half / sigma) ** 2 - beta / sigma / sigma


@jit
def choose_factors(w: Struct, point: Packs, most_drift: float) -> None:
    """Set `w.factor_set`. Unless `most_drift` is infinite, the Jacobian at the point is compared with theirs."""
    system, stage = system_at(w.system), packs_at(w.stage)
    t, alpha, beta = slot_of(stage[0], 0), slot_of(stage[1], 0), slot_of(stage[2], 0)
    best, nearest, oldest = 0, math.inf, system.sets
    for k in range(system.n_sets + (w.for_output != 0)):
        address = system.sets + k * SET_BYTES if k < system.n_sets else w.own_set
        each = set_at(address)
        fits = abs(each.alpha - alpha) <= SAME_STEP * abs(alpha) and abs(each.beta - beta) <= SAME_STEP * beta
        if each.used and fits and abs(each.t - t) < nearest:
            best, nearest = address, abs(each.t - t)
        if each.used < set_at(oldest).used or k == system.n_sets:
            oldest = address
    is_measured = not system.is_linear and (not best or most_drift < math.inf)
    if is_measured:
        _take_jacobian(w, t, point + 2 * w.n)
    w.drift = _drift(w, point + 2 * w.n, set_at(best)) if best and is_measured else set_at(best or oldest).drift
    if not best or w.drift > most_drift:
        best, w.drift = best if nearest == 0 and not w.for_output else oldest, 0.0
        _factor(w, set_at(best), t, alpha, beta)
    w.factor_set, w.noise = best, min(max(NOISE, EPS * set_at(best).stiffness), MOST_NOISE)
    if not w.for_output:  # Asking for output must not change the steps.
        system.clock += 1
        set_at(best).used, set_at(best).drift = system.clock, w.drift


@inline
def _take_jacobian(w: Struct, t: float, y: Packs) -> None:
    """An infinite slope, as that of a root at zero, counts as none."""
    system = system_at(w.system)
    run(w, JACOBIAN, t, y, 0.0, y, packs_at(system.scratch), y)
    values, entries, present = floats_at(system.values), indices_at(system.entries), floats_at(system.present)
    for k in range(integers_at(system.starts)[system.rows]):
        value = values[entries[k]]
        present[k] = value if abs(value) < math.inf else 0.0
    system.jacobians += 1


@inline
def _drift(w: Struct, y: Packs, kept: Struct) -> float:
    """The largest relative change of a row of the matrix: on errors of the state's own size, and on smooth ones."""
    system, state, atol = system_at(w.system), floats_at(address_of(y)), floats_at(w.negligible)
    starts, columns, sizes = integers_at(system.starts), indices_at(system.columns), floats_at(system.sizes)
    old, new, rho, worst = (
        floats_at(kept.entries),
        floats_at(system.present),
        0.5 * shift(kept.alpha, kept.beta)[1],
        0.0,
    )
    for i in range(w.unknowns):
        sizes[i] = abs(state[i]) + (atol[i] if atol[i] < math.inf else system.floor)
    for i in range(system.rows):
        change = size = signed_change = signed_size = 0.0
        for k in range(starts[i], starts[i + 1]):
            weight, difference = sizes[columns[k]], new[k] - old[k]
            change, size = change + abs(difference) * weight, size + abs(new[k]) * weight
            signed_change, signed_size = signed_change + difference, signed_size + new[k]
        change, size = rho * change, sizes[i] + rho * size
        if change > worst * size:
            worst = change / size
        change, size = rho * abs(signed_change), 1.0 + rho * abs(signed_size)
        if change > worst * size:
            worst = change / size
    return worst


@inline
def _use(system: Struct, kept: Struct) -> Struct:
    panels = panels_at(system.panels)
    panels.factors, panels.entries = kept.factors, system.present
    panels.half, panels.sigma, panels.square = shift(kept.alpha, kept.beta)
    return panels


@inline
def _factor(w: Struct, kept: Struct, t: float, alpha: float, beta: float) -> None:
    system, largest = system_at(w.system), 0.0
    kept.alpha, kept.beta, kept.t, kept.drift, kept.used = alpha, beta, t, 0.0, 1
    for k in range(integers_at(system.starts)[system.rows]):
        value = floats_at(system.present)[k]
        largest = max(largest, abs(value))
        if not system.is_linear:
            floats_at(kept.entries)[k] = value
    kept.stiffness = _use(system, kept).sigma * largest
    if system.is_single and kept.stiffness > MOST_IN_SINGLE and not w.for_output:
        system.wants_double = 1
    call_entry(system.panels_entry, system.panels, FACTOR)
    system.factorizations += 1


@jit
def queue_solve(w: Struct, source: Packs, target: Packs, largest: float) -> None:
    """Solves with the same factors are done together. Each equal block of the matrix takes a slot of its own."""
    system = system_at(w.system)
    panels = panels_at(system.panels)
    for i in range(w.unknowns, PACK * w.n):
        floats_at(address_of(target))[i] = floats_at(address_of(target + w.n))[i] = 0.0
    for copy in range(system.copies):
        if panels.items == BATCH or system.queued_set != w.factor_set:
            solve_queued(w)
        system.queued_set, item, offset = w.factor_set, panels.items, 8 * copy * panels.size
        integers_at(panels.sources)[item] = address_of(source) + offset
        integers_at(panels.targets)[item] = address_of(target) + offset
        floats_at(panels.scales)[item] = 1 / largest if system.is_single and 1e-290 < largest < 1e290 else 1.0
        panels.items += 1


@jit
def solve_queued(w: Struct) -> None:
    system = system_at(w.system)
    if system.panels and panels_at(system.panels).items:
        panels = _use(system, set_at(system.queued_set))
        call_entry(system.panels_entry, system.panels, SOLVE)
        panels.items = 0
