"""Finding whether a small system's Jacobian has a mode that outgrows the step, as method/stages/growth.py defines it.

Eigenvalues cost more than a whole step. So the Jacobian is screened first, and only a suspect one goes to LAPACK. A
component that is exactly at rest, such as an absent species, is left out of both.
"""

from __future__ import annotations

import math

from hbpc_dask.functions.compiled.state import Point
from hbpc_dask.functions.compiled.unrolled import run, times_mass
from hbpc_dask.jit.language.basics import WIDTH, inline, jit
from hbpc_dask.jit.language.machine import caller, floats_at, indices_at
from hbpc_dask.jit.language.packs import EVERY_SLOT, slot_of, spread, where
from hbpc_dask.jit.structs import Pack, Packs, Slots
from hbpc_dask.linalg.small import lu
from hbpc_dask.linalg.small.state import SmallMatrix
from hbpc_dask.method.stages import growth
from hbpc_dask.method.stages.start import INSTANT

outgrows, motion_noise = inline(growth.outgrows), inline(growth.motion_noise)
call_loader, call_dgeev = caller(1), caller(14)

NO_VECTORS, VECTORS = ord("N"), ord("V")
ARGUMENT_BYTES = 32
"""LAPACK takes its flags and sizes by address. They lie at the start of `eigenproblem`."""


@jit
def damping_points(m: SmallMatrix, point: Point, base: Packs, tau: Pack, rtol: float, slots: Slots) -> Slots:
    """Those of the `slots` in which the point's Jacobian has a mode that outgrows the step, and has moved."""
    run(m.calls, m.calls.jacobians, point.packs, m.jacobians_at_point)
    if m.calls.mass:
        _eliminate_mass(m, point, base)
        point, base = m.seen, m.seen.I
    suspects, found = slots & _screen(m, point, base, tau), 0
    for slot in range(WIDTH if suspects else 0):
        if suspects >> slot & 1 and _has_growing_mode(m, point, base, slot_of(tau, slot), rtol, slot):
            found |= 1 << slot
    return found


@inline
def _jacobian(m: SmallMatrix) -> Packs:
    return m.rates if m.calls.mass else m.jacobians_at_point


@jit
def _eliminate_mass(m: SmallMatrix, point: Point, base: Packs) -> None:
    """The modes are those of M Y, whose Jacobian is J times the inverse of an instant's matrix."""
    n, stage, jacobian, column, alpha, beta = m.n, m.stage, m.jacobians_at_point, m.column, m.stage.alpha, m.stage.beta
    times_mass(m.calls, point.Y, m.seen.Y)
    times_mass(m.calls, point.F, m.seen.F)
    times_mass(m.calls, base, m.seen.I)
    run(m.calls, m.calls.mass, point.packs, m.masses)
    stage.alpha, stage.beta = spread(0.0), spread(INSTANT)
    lu.factor(m, point, False)
    for j in range(n):
        if lu.is_constraint(m, j):
            continue
        for i in range(2 * n):
            column.packs[i] = 1.0 if i == j else 0.0
        lu.solve(m, column, False)
        for i in range(n):
            total = spread(0.0)
            for k in range(0 if lu.is_constraint(m, i) else n):
                total += jacobian[i * n + k] * column.Y[k]
            m.rates[i * n + j] = total
    stage.alpha, stage.beta = alpha, beta


@inline
def _at_rest(point: Point, base: Packs, i: int) -> Slots:
    return (point.Y[i] == base[i]) & (point.F[i] == 0.0)


@inline
def _screen(m: SmallMatrix, point: Point, base: Packs, tau: Pack) -> Slots:
    """The slots in which a mode may outgrow the step.

    Such a mode needs a component that feeds itself, or a loop of feedback whose gain is 1 or more. Gaussian elimination
    of 1 − τJ closes every loop in turn: eliminating k closes one through each i, with the gain a_ik a_ki / (a_kk a_ii).
    """
    n, jacobian, a, is_safe = m.n, _jacobian(m), m.lu, EVERY_SLOT
    for i in range(n):
        scale = where(_at_rest(point, base, i), 0.0, -tau)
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
def _has_growing_mode(m: SmallMatrix, point: Point, base: Packs, tau: float, rtol: float, slot: int) -> bool:
    """A mode's share of the motion is the product with its left eigenvector."""
    n = m.n
    real, imaginary = floats_at(m.eigenproblem + ARGUMENT_BYTES), floats_at(m.eigenproblem + ARGUMENT_BYTES + 8 * n)
    vectors = floats_at(m.eigenproblem + ARGUMENT_BYTES + 16 * n)
    for job in range(2):  # The vectors cost as much again, and are seldom needed.
        if not _decompose(m, point, base, tau, slot, VECTORS if job else NO_VECTORS):
            return True
        largest, is_needed = 0.0, False
        for k in range(n):
            largest = max(largest, abs(real[k]) + abs(imaginary[k]))
        for k in range(n):
            modulus = math.sqrt(real[k] * real[k] + imaginary[k] * imaginary[k])
            if outgrows(real[k], modulus, growth.RATE_ROUNDING * largest):
                is_needed = True
                share = noise = 0.0
                for i in range(n if job else 0):  # A complex pair's two vectors are the real and the imaginary part.
                    y, before = slot_of(point.Y[i], slot), slot_of(base[i], slot)
                    share += vectors[k * n + i] * (y - before)
                    noise += abs(vectors[k * n + i]) * motion_noise(abs(y), abs(y - before), rtol)
                if abs(share) > noise:
                    return True
        if not is_needed:
            break
    return False


@inline
def _decompose(m: SmallMatrix, point: Point, base: Packs, tau: float, slot: int, job: int) -> bool:
    """Have LAPACK leave τJ's eigenvalues in `m.eigenproblem`, and then its left eigenvectors. Returns whether it did.

    LAPACK reads the rows as columns, so its right eigenvectors are the left ones.
    """
    n, arguments, lapack = m.n, m.eigenproblem, m.lapack
    real = arguments + ARGUMENT_BYTES
    imaginary, vectors = real + 8 * n, real + 16 * n
    matrix, work = vectors + 8 * n * n, vectors + 16 * n * n
    for i in range(n):
        scale = 0.0 if _at_rest(point, base, i) >> slot & 1 else tau
        for j in range(i * n, i * n + n):
            entry = scale * slot_of(_jacobian(m)[j], slot)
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
