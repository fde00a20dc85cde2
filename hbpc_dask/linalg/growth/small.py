"""Finding whether a step has left the solution's branch: by a change of root, or by damping a mode that grows.

The first serves all sizes, and the rest small systems. Eigenvalues cost more than a whole step. So a stage's Jacobian
is screened first, and only a suspect one goes to LAPACK. A component that is exactly at rest, such as an absent
species, is left out of both.
"""

from __future__ import annotations

import math

from hbpc_dask.engine.layout import times_jacobian
from hbpc_dask.jit.language.packs import (
    EVERY_SLOT,
    WIDTH,
    Pack,
    Packs,
    Slots,
    Struct,
    across,
    address_of,
    call_routine,
    caller,
    floats_at,
    indices_at,
    inline,
    integers_at,
    jit,
    larger,
    packs_at,
    slot_of,
    spread,
    where,
)
from hbpc_dask.jit.threads.loops import by_rows, copy_rows
from hbpc_dask.method.stages import growth, roots

outgrows, motion_noise = inline(growth.outgrows), inline(growth.motion_noise)
roughness_limit, may_have_changed_branch = inline(roots.roughness_limit), inline(roots.may_have_changed_branch)
call_loader, call_dgeev = caller(1), caller(14)

NO_VECTORS, VECTORS = ord("N"), ord("V")
ARGUMENT_BYTES = 32
"""LAPACK takes its flags and sizes by address. They lie at the start of `w.eigenproblem`."""


@jit
def changing_branch(w: Struct, points: Packs, slots: Slots) -> Slots:
    """Those of the `slots` whose adaptive steps may have gone over to another stable branch."""
    if w.is_fixed:
        return 0
    length = across(_rough_defects(w, points))
    if not slots & (length > 0.0):
        return 0
    n, times, probe, raised = w.n, packs_at(w.times), packs_at(w.probe), w.raised
    least, most = spread(math.inf), spread(0.0)
    for l in range(w.s):
        packs_at(w.stage)[0] = times[3] + floats_at(w.tableau)[l] * (times[4] - times[3])
        copy_rows(w, probe, points + 5 * n * l, 3)
        times_jacobian(w, probe, packs_at(w.update), packs_at(w.residual))
        rate = across(_weighted_squares(w, packs_at(w.residual))) / length
        least, most = where(rate < least, rate, least), where(rate > most, rate, most)
    w.raised = raised
    return slots & may_have_changed_branch(length / w.unknowns, least, most)


@by_rows
def _rough_defects(w: Struct, points: Packs, first: int, end: int) -> Pack:
    """Put the rough defects over h into `w.update`, and their weights after them. Returns their weighted squares."""
    n, basis, h, total = w.n, floats_at(w.hermite_basis), packs_at(w.times)[1], spread(0.0)
    v, scale = packs_at(w.update), -1.0 / (basis[0] * basis[1])  # A jump after the base has its own size as its defect.
    for i in range(first, end):
        start, defect, motion = points[2 * n + i], spread(0.0), spread(0.0)
        for j in range(w.s):
            change, slope = points[(5 * j + 2) * n + i] - start, points[(5 * j + 3) * n + i]
            defect += (scale * basis[2 * j]) * (h / (w.s - 1) * slope - basis[2 * j + 1] * change)
            motion = larger(motion, abs(change))
        limit = roughness_limit(motion, abs(start), w.rtol, packs_at(w.atol)[i])
        rough = where(abs(defect) > limit, defect, 0.0)
        v[i], v[n + i] = rough / h, h * h / limit
        total += (rough / limit) * (rough / limit)
    return total


@by_rows
def _weighted_squares(w: Struct, product: Packs, first: int, end: int) -> Pack:
    weights, total = packs_at(w.update) + w.n, spread(0.0)
    for i in range(first, end):
        total += (weights[i] * product[i]) * (weights[i] * product[i])
    return total


@jit
def damping_blocks(w: Struct, points: Packs, slots: Slots) -> Slots:
    """Those of the `slots` whose blocks damp a growing mode at some stage."""
    n, times, found = w.n, packs_at(w.times), 0
    for l in range(1, w.s):
        packs_at(w.stage)[0] = times[4] if l == w.s - 1 else times[0] + floats_at(w.tableau)[l] * times[1]
        found |= damping_points(w, points + 5 * n * l, points + 2 * n, times[1] / w.followed, slots & ~found)
    return found


@jit
def damps_in_slot(w: Struct, points: Packs, slot: int) -> bool:
    """The same for one block, whose stages fill the slots. All slots must have that block's numbers."""
    n, times, probe, base = w.n, packs_at(w.times), packs_at(w.probe), packs_at(w.guess)
    start, h, stage = slot_of(times[0], slot), slot_of(times[1], slot), floats_at(w.stage)
    for i in range(n):
        base[i] = slot_of(points[2 * n + i], slot)
    for first in range(1, w.s, WIDTH):
        for j in range(WIDTH):
            l = min(first + j, w.s - 1)
            stage[j] = slot_of(times[4], slot) if l == w.s - 1 else start + floats_at(w.tableau)[l] * h
            source, target = floats_at(address_of(points + 5 * n * l)), floats_at(address_of(probe))
            for i in range(2 * n, 4 * n):
                target[WIDTH * i + j] = source[WIDTH * i + slot]
        stages = (1 << min(w.s - first, WIDTH)) - 1
        if damping_points(w, probe, base, spread(h / w.followed), stages):
            return True
    return False


@jit
def damping_points(w: Struct, point: Packs, base: Packs, tau: Pack, slots: Slots) -> Slots:
    """Those of the `slots` in which the point's Jacobian has a mode that outgrows the step, and has moved."""
    call_routine(w.jacobians, point, packs_at(w.stage), packs_at(w.numbers), packs_at(w.derivatives))
    suspects, found = slots & _screen(w, point, base, tau), 0
    for slot in range(WIDTH if suspects else 0):
        if suspects >> slot & 1 and _has_growing_mode(w, point, base, slot_of(tau, slot), slot):
            found |= 1 << slot
    return found


@inline
def _at_rest(w: Struct, point: Packs, base: Packs, i: int) -> Slots:
    return (point[2 * w.n + i] == base[i]) & (point[3 * w.n + i] == 0.0)


@inline
def _screen(w: Struct, point: Packs, base: Packs, tau: Pack) -> Slots:
    """The slots in which a mode may outgrow the step.

    Such a mode needs a component that feeds itself, or a loop of feedback whose gain is 1 or more. Gaussian elimination
    of 1 − τJ closes every loop in turn: eliminating k closes one through each i, with the gain a_ik a_ki / (a_kk a_ii).
    """
    n, jacobian, a, is_safe = w.n, packs_at(w.derivatives), packs_at(w.matrix), EVERY_SLOT
    for i in range(n):
        scale = where(_at_rest(w, point, base, i), 0.0, -tau)
        for j in range(i * n, i * n + n):
            a[j] = scale * jacobian[j]
        a[i * n + i] += 1.0
    for k in range(n - 1, -1, -1):
        top = a + k * n
        is_safe &= top[k] > 0.0
        inverse = 1.0 / top[k]
        for i in range(k):
            row = a + i * n
            if (row[k] == 0.0) != EVERY_SLOT:
                multiplier = row[k] * inverse
                is_safe &= abs(multiplier * top[i]) < row[i]
                for j in range(k):
                    row[j] -= multiplier * top[j]
    return ~is_safe


@jit
def _has_growing_mode(w: Struct, point: Packs, base: Packs, tau: float, slot: int) -> bool:
    """A mode's share of the motion is the product with its left eigenvector."""
    n = w.n
    real, imaginary = floats_at(w.eigenproblem + ARGUMENT_BYTES), floats_at(w.eigenproblem + ARGUMENT_BYTES + 8 * n)
    vectors = floats_at(w.eigenproblem + ARGUMENT_BYTES + 16 * n)
    for job in range(2):  # The vectors cost as much again, and are seldom needed.
        if not _decompose(w, point, base, tau, slot, VECTORS if job else NO_VECTORS):
            return True
        largest, is_needed = 0.0, False
        for k in range(n):
            largest = max(largest, abs(real[k]) + abs(imaginary[k]))
        for k in range(n):
            modulus = math.sqrt(real[k] * real[k] + imaginary[k] * imaginary[k])
            if outgrows(real[k], modulus, growth.ROUNDING * largest):
                is_needed = True
                share = noise = 0.0
                for i in range(n if job else 0):  # A complex pair's two vectors are the real and the imaginary part.
                    y, before = slot_of(point[2 * n + i], slot), slot_of(base[i], slot)
                    share += vectors[k * n + i] * (y - before)
                    noise += abs(vectors[k * n + i]) * motion_noise(abs(y), abs(y - before), w.rtol)
                if abs(share) > noise:
                    return True
        if not is_needed:
            break
    return False


@inline
def _decompose(w: Struct, point: Packs, base: Packs, tau: float, slot: int, job: int) -> bool:
    """Have LAPACK leave τJ's eigenvalues in `w.eigenproblem`, and then its left eigenvectors. Returns whether it did.

    LAPACK reads the rows as columns, so its right eigenvectors are the left ones.
    """
    n, arguments, lapack = w.n, w.eigenproblem, integers_at(w.lapack)
    real = arguments + ARGUMENT_BYTES
    imaginary, vectors = real + 8 * n, real + 16 * n
    matrix, work = vectors + 8 * n * n, vectors + 16 * n * n
    for i in range(n):
        scale = 0.0 if _at_rest(w, point, base, i) >> slot & 1 else tau
        for j in range(i * n, i * n + n):
            entry = scale * slot_of(packs_at(w.derivatives)[j], slot)
            floats_at(matrix)[j] = entry if abs(entry) < math.inf else 0.0  # Such as the slope of a root at zero
    if not lapack[0]:
        call_loader(lapack[1], 0)
    if not lapack[0]:
        return False
    left, right, size, length, status = arguments, arguments + 4, arguments + 8, arguments + 12, arguments + 16
    indices_at(left)[0] = NO_VECTORS
    indices_at(right)[0] = job
    indices_at(size)[0] = n
    indices_at(length)[0] = 4 * n
    call_dgeev(
        lapack[0], left, right, size, matrix, size, real, imaginary, vectors, size, vectors, size, work, length, status
    )
    return indices_at(status)[0] == 0
