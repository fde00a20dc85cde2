"""The predictor and the corrector on packs, one block in each slot.

A point is n packs each of I, İ, Y, F and Ḟ, in that order.
"""

from __future__ import annotations

from hbpc_dask.kernels.compiled.estimates import estimate
from hbpc_dask.kernels.compiled.newton import solve_stage
from hbpc_dask.kernels.compiled.packs import (
    ALONG_SPACE,
    Packs,
    Slots,
    Struct,
    address_of,
    blocks_of,
    floats_at,
    inline,
    jit,
    packs_at,
    spread,
    where,
)
from hbpc_dask.kernels.compiled.routines import evaluate, factor, implicit, solve
from hbpc_dask.kernels.compiled.structs import workspace_at
from hbpc_dask.kernels.compiled.workspace import BLOCK, POINT, STAGES
from hbpc_dask.kernels.protocol import RUNAWAY

if ALONG_SPACE:
    from hbpc_dask.kernels.looped.newton import begin_block, solve_stages


def entry(address: int, task: int) -> int:
    """Do `task` in the workspace at `address`. Returns the slots that failed, or the number of estimates."""
    w = workspace_at(address)
    points = packs_at(w.points)
    if task == BLOCK:
        _blocks(address)
        return w.failed
    if task == STAGES:
        if ALONG_SPACE:
            solve_stages(address)
            return 0
        return _stages(w, points)
    if task == POINT:
        evaluate(w, points)
        return 0
    return estimate(w, points, w.slot)


@jit
def _blocks(first: int) -> None:
    """For each workspace of the chain, overwrite its points, the level below, with this level."""
    s = workspace_at(first).s
    for l in range(s + 1):
        address = first
        while address:
            w = workspace_at(address)
            if l == 0:
                _begin(w, packs_at(w.points), packs_at(w.base), w.active)
            elif l < s:
                _set_up_stage(w, l)
            else:
                _end(w, packs_at(w.points), w.active)
            address = w.next
        if 0 < l < s:
            if ALONG_SPACE:
                solve_stages(first)
            else:
                w = workspace_at(first)
                w.failed |= solve_stage(
                    w, packs_at(w.point), packs_at(w.point_base), packs_at(w.rest), w.active & ~w.failed
                )


@inline
def _begin(w: Struct, points: Packs, b: Packs, slots: Slots) -> None:
    n, s, times, stage, rests = w.n, w.s, packs_at(w.times), packs_at(w.stage), packs_at(w.rests)
    w.infinite = w.failed = 0
    if ALONG_SPACE:
        begin_block(w)
    afresh = slots & ~(times[3] == times[0])
    if afresh:  # After a breakpoint, the base needs the terms of its far side.
        probe, stage[0] = packs_at(w.probe), times[3]
        for i in range(2 * n, 3 * n):
            probe[i] = b[i]
        evaluate(w, probe)
        for i in range(5 * n):
            b[i] = where(afresh, probe[i], b[i])
    if not w.gauss_seidel and slots & ~w.predictors:
        for l in range(1, s):
            _corrector(w, l, points, rests + l * n)
    for i in range(2 * n if ALONG_SPACE and not w.compares else 0, 5 * n):
        points[i] = b[i]  # Only the predictor and the output need the base's I and İ.


@inline
def _set_up_stage(w: Struct, l: int) -> None:
    n, points, times, stage = w.n, packs_at(w.points), packs_at(w.times), packs_at(w.stage)
    h, rest, base = times[1], packs_at(w.rests) + (0 if w.gauss_seidel else l * n), points + 2 * n
    if w.gauss_seidel and w.active & ~w.predictors:
        _corrector(w, l, points, rest)
    stage[0] = times[4] if l == w.s - 1 else times[0] + floats_at(w.tableau)[l] * h
    stage[1], stage[2] = w.theta1 * h, 0.5 * w.theta2 * h * h
    if w.predictors:
        base = _predictor(w, l, points, rest, w.predictors)
    w.point, w.point_base, w.rest, w.stage_number = (
        address_of(points + 5 * n * l),
        address_of(base),
        address_of(rest),
        l,
    )


@inline
def _end(w: Struct, points: Packs, slots: Slots) -> None:
    n, last, zero = w.n, points + 5 * w.n * (w.s - 1), spread(0.0)
    if w.damps_ends:
        _damp_end(w, points, slots & ~w.failed)
    for i in range(n):
        zero += 0.0 * (last[2 * n + i] + last[4 * n + i])
    infinite = slots & blocks_of(~(zero == 0.0))
    w.infinite |= infinite & ~w.failed
    w.failed = slots & (w.failed | infinite)


@jit
def _damp_end(w: Struct, points: Packs, slots: Slots) -> None:
    """In stiff modes, replace a last Ḟ that has run away by the curvature of the stages."""
    n, s, h, stage = w.n, w.s, packs_at(w.times)[1], packs_at(w.stage)
    last, negligible, away = points + 5 * n * (s - 1), packs_at(w.negligible), 0
    for i in range(n):
        away |= h * h * abs(last[n + i]) > RUNAWAY * (abs(last[2 * n + i]) + negligible[i])
    slots &= blocks_of(away)
    if not slots:
        return
    weights, excess, update = floats_at(w.curvature_weights), packs_at(w.residual), packs_at(w.update)
    for i in range(n):
        first = second = spread(0.0)
        for j in range(s):
            first += weights[2 * j] * points[(5 * j + 2) * n + i]
            second += weights[2 * j + 1] * points[(5 * j + 3) * n + i]
        update[i] = excess[i] = last[4 * n + i] - (first / h + second) / h
        update[n + i] = 0.0
    stage[1], stage[2] = w.theta1 * h, 0.5 * w.theta2 * h * h
    factor(w, last, 0)
    solve(w, update, 0)
    for i in range(n):
        change = where(slots, excess[i] - update[i] + stage[1] * update[n + i], 0.0)
        last[n + i] -= change
        last[4 * n + i] -= change


@inline
def _predictor(w: Struct, l: int, points: Packs, rest: Packs, slots: Slots) -> Packs:
    """Set these slots up for the equation of method/predictor.py. Returns the bases of all slots."""
    n, h, stage, base = w.n, packs_at(w.times)[1], packs_at(w.stage), packs_at(w.stage_base)
    p = floats_at(w.predictions + 48 * (l - 1))  # A Prediction, as six floats.
    known, point, tau = points + 5 * n * int(p[0]), points + 5 * n * l, p[1] * h
    stage[1], stage[2] = where(slots, p[2] * h, stage[1]), where(slots, p[3] * h * h, stage[2])
    for i in range(n):
        first, second = known[3 * n + i] - p[4] * known[i], known[4 * n + i] - p[5] * known[n + i]
        rest[i] = where(slots, tau * (first + 0.5 * tau * second), rest[i])
        base[i] = where(slots, known[2 * n + i], points[2 * n + i])
    for i in range((3 if ALONG_SPACE else 5) * n):
        point[i] = where(slots, point[i - 5 * n], point[i])
    return base


@inline
def _corrector(w: Struct, l: int, points: Packs, rest: Packs) -> None:
    """The known terms of Y = b + θ₁ h (I(Y) − I(Z)) − θ₂ h²/2 (İ(Y) − İ(Z)) + Q."""
    n, s, tableau, h = w.n, w.s, floats_at(w.tableau), packs_at(w.times)[1]
    z, row = points + 5 * n * l, s + l * s
    for i in range(n):
        first, second = -w.theta1 * z[i], 0.5 * w.theta2 * z[n + i]
        for j in range(s):
            first += tableau[row + j] * points[(5 * j + 3) * n + i]
            second += tableau[row + s * s + j] * points[(5 * j + 4) * n + i]
        rest[i] = h * (first + h * second)


@jit
def _stages(w: Struct, point: Packs) -> Slots:
    """Solve a batch of stage equations, each given as t, α, β, base, rest and a guess of Y and I.

    The solution replaces the guess of Y.
    """
    n, stage, failed = w.n, packs_at(w.stage), 0
    w.predictors = -1  # Like theirs, these guesses are no solution of a neighbouring equation.
    for index in range(w.batch_size):
        equation = packs_at(w.batch) + index * (3 + 4 * n)
        guess = equation + (3 + 2 * n)
        for i in range(3):
            stage[i] = equation[i]
        for i in range(n):
            point[i], point[2 * n + i] = guess[n + i], guess[i]
        implicit(w, point, packs_at(w.evaluated))
        for i in range(n, 2 * n):
            point[i] = packs_at(w.evaluated)[i]
        lost = solve_stage(w, point, equation + 3, equation + (3 + n), w.active)
        for i in range(n):
            guess[i] = where(lost, 0.0 / spread(0.0), point[2 * n + i])
        failed |= lost
    return failed
