"""The inverses of the Newton matrix that the engine keeps in *sets*, and the choice among them for a stage.

A set serves for one step size, and for as long as the Jacobian has not *drifted* from its own. A matrix that is far
stiffer than the problem makes updates tiny, which looks like convergence. So the drift is measured, and Newton's
iteration expects no better rate. A traced Jacobian costs little, and its entries are compared. Any other is *probed*,
as linear.py describes.
"""

from __future__ import annotations

import math

from hbpc_dask.functions.compiled.loops import call_back, run
from hbpc_dask.jit.language.packs import (
    Pack,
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
    spread,
)
from hbpc_dask.jit.language.records import panels_at, segments_at, set_at, system_at
from hbpc_dask.jit.threads.loops import by_rows, copy_rows, largest_shared, shared
from hbpc_dask.linalg.interface import (
    BATCH,
    CALLED_BACK,
    CHEBYSHEV,
    FACTOR,
    FACTOR_SET,
    FACTORS,
    JACOBIAN,
    KRYLOV,
    MAKE_INVERSE,
    PACK,
    SOLVE,
)
from hbpc_dask.method.stages.protocol import EPS

SAME_STEP = 3e-9
NEARER = 0.999
"""Two sets are often equally far from a time, and rounding should not choose between them."""
CHEBYSHEV_DRIFT = 0.04
"""Its sets cost little to renew."""
SET_BYTES = FACTOR_SET.itemsize
MOST_IN_SINGLE = 1e5
"""Where ρJ is larger, factors in float32 are not even tried."""
MOST_NOISE = 1e-9
"""Rounding in the right side grows with ρJ. Up to this, an update that stalls may be put down to it."""


@inline
def shift(alpha: float, beta: float) -> tuple[float, float, float]:
    """ρ = half + σε, with the sum α and the product β of its two values: half, σ and ε²."""
    half, sigma = 0.5 * alpha, abs(alpha) + math.sqrt(beta) + 1e-150
    return half, sigma, (half / sigma) * (half / sigma) - beta / sigma / sigma


@jit
def choose_set(w: Struct, point: Packs, most_drift: float) -> bool:
    """Set `w.factor_set`, and return whether it is new. With a finite `most_drift` the Jacobian is evaluated."""
    system, stage, y = system_at(w.system), packs_at(w.stage), point + 2 * w.n
    t, alpha, beta = slot_of(stage[0], 0), slot_of(stage[1], 0), slot_of(stage[2], 0)
    first, count = (own_set(w), 1) if system.by_level else (system.sets, system.n_sets)
    best, nearest, oldest, other, other_distance = 0, math.inf, first, 0, math.inf
    for k in range(count + (w.for_output != 0)):
        address = first + k * SET_BYTES if k < count else w.own_set
        each = set_at(address)
        fits = abs(each.alpha - alpha) <= SAME_STEP * abs(alpha) and abs(each.beta - beta) <= SAME_STEP * beta
        if each.used and fits and not each.has_failed and abs(each.t - t) < NEARER * nearest:
            best, nearest = address, abs(each.t - t)
        if each.used and abs(each.t - t) < NEARER * other_distance:
            other, other_distance = address, abs(each.t - t)
        if each.used < set_at(oldest).used or k == count:
            oldest = address
    is_measured = not system.is_linear and (most_drift < math.inf or not (best or (other and system.probes)))
    w.drift = set_at(best or oldest).drift
    if is_measured:
        _take_jacobian(w, t, y)
        w.drift = _drift(w, y, best) if best and not system.probes else math.inf
    elif system.probes and not system.is_linear and other_distance < NEARER * nearest - 4 * abs(alpha):
        best, t = 0, set_at(other).t  # A Jacobian that is expensive serves other step sizes too.
        _copy_entries(w, system.present, set_at(other).entries)
    if best and set_at(best).solver == CHEBYSHEV and most_drift < math.inf:
        most_drift = min(most_drift, CHEBYSHEV_DRIFT)
    is_new = not best or w.drift > most_drift
    if is_new:
        best, w.drift = best if nearest == 0 and not w.for_output else oldest, 0.0
        w.factor_set = best
        _invert(w, set_at(best), y, t, alpha, beta)
    w.factor_set, w.solver = best, set_at(best).solver
    w.noise = max(min(EPS * set_at(best).stiffness, MOST_NOISE), system.least_noise)
    if not w.for_output:  # Asking for output must not change the steps.
        system.clock += 1
        set_at(best).used, set_at(best).drift = system.clock, w.drift
    return is_new


@jit
def measure_the_rest(w: Struct, y: Packs) -> None:
    """The drift of a set that inverts only the linear part."""
    _take_jacobian(w, slot_of(packs_at(w.stage)[0], 0), y)
    w.drift = _drift(w, y, w.factor_set)
    if not w.for_output:
        set_at(w.factor_set).drift = w.drift


@inline
def own_set(w: Struct) -> int:
    """The level's, where each has one."""
    return system_at(w.system).sets + w.level * SET_BYTES


@inline
def entries_of(system: Struct, kept: Struct) -> int:
    """The address of the set's Jacobian, in the system's pattern."""
    return system.present if system.is_linear and not system.is_linear_part else kept.entries


@inline
def _take_jacobian(w: Struct, t: float, y: Packs) -> None:
    system = system_at(w.system)
    count = integers_at(system.starts)[system.rows]
    run(w, JACOBIAN, t, y, 0.0, y, packs_at(system.scratch), y)
    _collect_entries(w, count, count)
    system.jacobians += 1


@shared
def _collect_entries(w: Struct, first: int, end: int) -> None:
    """An infinite slope, as that of a root at zero, counts as none."""
    system = system_at(w.system)
    values, entries, present = floats_at(system.jacobian_values), indices_at(system.entries), floats_at(system.present)
    for k in range(first, end):
        value = values[entries[k]]
        present[k] = value if abs(value) < math.inf else 0.0


@jit
def _copy_entries(w: Struct, target: int, source: int) -> float:
    """Returns the largest. The target may be 0."""
    count = integers_at(system_at(w.system).starts)[system_at(w.system).rows]
    return slot_of(_copy_some_entries(w, count, count, target, source), 0)


@largest_shared
def _copy_some_entries(w: Struct, target: int, source: int, first: int, end: int) -> Pack:
    largest = 0.0
    for k in range(first, end):
        largest = max(largest, abs(floats_at(source)[k]))
        if target:
            floats_at(target)[k] = floats_at(source)[k]
    return spread(largest)


@inline
def _drift(w: Struct, y: Packs, kept: int) -> float:
    """The largest relative change of a row of the matrix: on errors of the state's own size, and on smooth ones."""
    rows = system_at(w.system).rows
    _note_sizes(w, y)
    return slot_of(_drift_of_rows(w, rows, 4 * rows, kept), 0)


@by_rows
def _note_sizes(w: Struct, y: Packs, first: int, end: int) -> None:
    system, state, atol = system_at(w.system), floats_at(address_of(y)), floats_at(w.negligible)
    for i in range(PACK * first, min(PACK * end, w.unknowns)):
        floats_at(system.sizes)[i] = abs(state[i]) + (atol[i] if atol[i] < math.inf else system.floor)


@largest_shared
def _drift_of_rows(w: Struct, address: int, first: int, end: int) -> Pack:
    system, kept, worst = system_at(w.system), set_at(address), 0.0
    starts, columns, sizes = integers_at(system.starts), indices_at(system.columns), floats_at(system.sizes)
    old, new, rho = floats_at(kept.entries), floats_at(system.present), 0.5 * shift(kept.alpha, kept.beta)[1]
    for i in range(first, end):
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
    return spread(worst)


@inline
def _use(system: Struct, kept: Struct) -> Struct:
    panels = panels_at(system.panels)
    panels.factors, panels.entries = kept.factors, system.inverted
    panels.half, panels.sigma, panels.square = shift(kept.alpha, kept.beta)
    return panels


@inline
def _use_segments(system: Struct, address: int) -> Struct:
    f, kept = segments_at(system.segments), set_at(address)
    f.kept, (f.half, f.sigma, f.square) = address, shift(kept.alpha, kept.beta)
    return f


@inline
def _invert(w: Struct, kept: Struct, y: Packs, t: float, alpha: float, beta: float) -> None:
    """By Chebyshev iteration if its degree is low enough to pay, and otherwise by the system's solver."""
    system = system_at(w.system)
    kept.alpha, kept.beta, kept.t, kept.drift, kept.used, kept.degree = alpha, beta, t, 0.0, 1, 0
    kept.screened_for, kept.has_failed = 0.0, 0
    largest = _copy_entries(w, 0 if system.is_linear else kept.entries, system.present)
    kept.stiffness = 0.0 if system.solver == CALLED_BACK else shift(alpha, beta)[1] * largest
    if system.segments and math.sqrt(kept.stiffness) < segments_at(system.segments).most_degree:  # About the least
        _use_segments(system, w.factor_set)
        kept.degree = call_entry(system.segments_entry, system.segments, FACTOR)
    kept.solver = CHEBYSHEV if kept.degree else system.solver if system.solver != CHEBYSHEV else KRYLOV
    if system.is_single and kept.stiffness > MOST_IN_SINGLE and not w.for_output:
        system.wants_double = system.wants_pause = 1
    if kept.solver == FACTORS:
        _use(system, kept)
        call_entry(system.panels_entry, system.panels, FACTOR)
    elif kept.solver == CALLED_BACK:
        scratch = packs_at(system.scratch)
        call_back(w, MAKE_INVERSE, t, y, 0.0, packs_at(w.factor_set), scratch, scratch)
    system.factorizations += 1
    if not w.for_output:
        system.overlaps = kept.solver == FACTORS and system.may_overlap


@inline
def _scale(system: Struct, largest: float) -> float:
    """For a right side to fit the range of float32."""
    return 1 / largest if system.is_single and 1e-290 < largest < 1e290 else 1.0


@inline
def solve_by_chebyshev(w: Struct, source: Packs, target: Packs, largest: float) -> None:
    system = system_at(w.system)
    f = _use_segments(system, w.factor_set)
    f.source, f.target, f.scale = address_of(source), address_of(target), _scale(system, largest)
    call_entry(system.segments_entry, system.segments, SOLVE)


@jit
def queue_solve(w: Struct, source: Packs, target: Packs, largest: float) -> None:
    """Solves with the same factors are done together. Each equal block of the matrix takes a slot of its own."""
    system = system_at(w.system)
    panels = panels_at(system.panels)
    if panels.mass:
        _times_mass(w, source, packs_at(system.scratch))
        copy_rows(w, target, packs_at(system.scratch), 2)
        source = target
    for block in range(system.copies):
        if panels.items == BATCH or system.queued_set != w.factor_set:
            solve_queued(w)
        system.queued_set, item, offset = w.factor_set, panels.items, 8 * block * panels.size
        integers_at(panels.sources)[item] = address_of(source) + offset
        integers_at(panels.targets)[item] = address_of(target) + offset
        floats_at(panels.scales)[item] = _scale(system, largest)
        panels.items += 1


@by_rows
def _times_mass(w: Struct, source: Packs, target: Packs, first: int, end: int) -> None:
    system = system_at(w.system)
    starts, columns, mass = integers_at(system.starts), indices_at(system.columns), panels_at(system.panels).mass
    for row in range(2):
        x, product = floats_at(address_of(source + row * w.n)), floats_at(address_of(target + row * w.n))
        for i in range(PACK * first, PACK * end):
            product[i] = x[i]
            for k in range(starts[i], starts[i + 1]) if i < w.unknowns else range(0):
                product[i] += floats_at(mass)[k] * x[columns[k]] if columns[k] < w.unknowns else 0.0


@jit
def solve_queued(w: Struct) -> None:
    system = system_at(w.system)
    if system.panels and panels_at(system.panels).items:
        panels = _use(system, set_at(system.queued_set))
        call_entry(system.panels_entry, system.panels, SOLVE)
        panels.items = 0
