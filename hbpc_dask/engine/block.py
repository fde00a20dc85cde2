"""The predictor and the corrector on packs, one block in each slot.

A point is n packs each of I, İ, Y, F and Ḟ, in that order.
"""

from __future__ import annotations

from hbpc_dask.engine.error.estimates import estimate
from hbpc_dask.engine.layout import evaluate, factor, implicit, solve
from hbpc_dask.engine.newton.slots import solve_stage
from hbpc_dask.engine.state import BLOCK, CONDENSE, GROWTH_IN_BLOCKS, GROWTH_IN_SLOT, POINT, STAGES
from hbpc_dask.jit.language.packs import (
    ALONG_SPACE,
    Pack,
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
from hbpc_dask.jit.language.records import system_at, workspace_at
from hbpc_dask.jit.threads.loops import by_rows, copy_rows
from hbpc_dask.linalg.growth.small import changing_branch
from hbpc_dask.method.stages.protocol import RUNAWAY

if ALONG_SPACE:
    from hbpc_dask.engine.newton.rows import begin_block, guess_from_before, solve_stages
    from hbpc_dask.linalg.totals import keep_totals
else:
    from hbpc_dask.linalg.growth.small import damping_blocks, damps_in_slot


def entry(address: int, task: int) -> int:
    """Do `task` in the workspace at `address`.

    Returns the slots that failed or that damp a growing mode, or the number of estimates.
    """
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
    if ALONG_SPACE and task == CONDENSE:
        for l in range(1, w.s):
            _weigh_stages(w, l, l, w.s, points, points + (5 * l + 1) * w.n, False)
        return 0
    if task == GROWTH_IN_SLOT or task == GROWTH_IN_BLOCKS:  # noqa: SIM109  Numba's `in` needs Python.
        if ALONG_SPACE:  # It has watched the stages for growth while it solved them.
            return system_at(w.system).damps_growth or changing_branch(w, points, 1)
        if task == GROWTH_IN_BLOCKS:
            return damping_blocks(w, points, w.active) | changing_branch(w, points, w.active)
        return int(damps_in_slot(w, points, w.slot)) or changing_branch(w, points, 1 << w.slot)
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
        copy_rows(w, probe + 2 * n, b + 2 * n, 1)
        evaluate(w, probe)
        for i in range(5 * n):
            b[i] = where(afresh, probe[i], b[i])
    if not w.gauss_seidel and slots & ~w.predictors:
        for l in range(1, s):
            _corrector(w, l, points, rests + l * n)
    skipped = 2 if ALONG_SPACE and not w.compares else 0  # Only the predictor and the output need the base's I and İ.
    copy_rows(w, points + skipped * n, b + skipped * n, 5 - skipped)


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
    trouble = _trouble(w, points + 5 * w.n * (w.s - 1))
    away = slots & ~w.failed & blocks_of(trouble > 0.0)
    if w.damps_ends and away:
        _damp_end(w, points, away)
        trouble = _trouble(w, points + 5 * w.n * (w.s - 1))
    infinite = slots & blocks_of(~(0.0 * trouble == 0.0))
    w.infinite |= infinite & ~w.failed
    w.failed = slots & (w.failed | infinite)


@by_rows
def _trouble(w: Struct, last: Packs, first: int, end: int) -> Pack:
    """NaN if the point is not finite, and otherwise the number of its components whose İ has run away."""
    n, h, negligible, total = w.n, packs_at(w.times)[1], packs_at(w.negligible), spread(0.0)
    for i in range(first, end):
        is_away = h * h * abs(last[n + i]) > RUNAWAY * (abs(last[2 * n + i]) + negligible[i])
        total += where(is_away, 1.0, 0.0) + 0.0 * (last[2 * n + i] + last[4 * n + i])
    return total


@jit
def _damp_end(w: Struct, points: Packs, slots: Slots) -> None:
    """In stiff modes, replace a last Ḟ that has run away by the curvature of the stages."""
    h, stage, last = packs_at(w.times)[1], packs_at(w.stage), points + 5 * w.n * (w.s - 1)
    _excess_curvature(w, points, last)
    stage[1], stage[2] = w.theta1 * h, 0.5 * w.theta2 * h * h
    factor(w, last, 0)
    solve(w, packs_at(w.update), 0)
    if ALONG_SPACE:
        keep_totals(w, packs_at(w.residual), packs_at(w.update))
    _take_off_excess(w, last, slots)


@by_rows
def _excess_curvature(w: Struct, points: Packs, last: Packs, first: int, end: int) -> None:
    n, s, h = w.n, w.s, packs_at(w.times)[1]
    weights, excess, update = floats_at(w.curvature_weights), packs_at(w.residual), packs_at(w.update)
    for i in range(first, end):
        states = slopes = spread(0.0)
        for j in range(s):
            states += weights[2 * j] * points[(5 * j + 2) * n + i]
            slopes += weights[2 * j + 1] * points[(5 * j + 3) * n + i]
        update[i] = excess[i] = last[4 * n + i] - (states / h + slopes) / h
        update[n + i] = excess[n + i] = 0.0


@by_rows
def _take_off_excess(w: Struct, last: Packs, slots: Slots, first: int, end: int) -> None:
    n, alpha, excess, update = w.n, packs_at(w.stage)[1], packs_at(w.residual), packs_at(w.update)
    for i in range(first, end):
        change = where(slots, excess[i] - update[i] + alpha * update[n + i], 0.0)
        last[n + i] -= change
        last[4 * n + i] -= change


@inline
def _predictor(w: Struct, l: int, points: Packs, rest: Packs, slots: Slots) -> Packs:
    """Set these slots up for the equation of method/predictor.py. Returns the bases of all slots."""
    h, stage = packs_at(w.times)[1], packs_at(w.stage)
    p = floats_at(w.predictions + 48 * (l - 1))  # A Prediction, as six floats.
    stage[1], stage[2] = where(slots, p[2] * h, stage[1]), where(slots, p[3] * h * h, stage[2])
    _predict(w, l, points, rest, slots)
    return packs_at(w.stage_base)


@by_rows
def _predict(w: Struct, l: int, points: Packs, rest: Packs, slots: Slots, first: int, end: int) -> None:
    n, base, p = w.n, packs_at(w.stage_base), floats_at(w.predictions + 48 * (l - 1))
    known, point, tau = points + 5 * n * int(p[0]), points + 5 * n * l, p[1] * packs_at(w.times)[1]
    for i in range(first, end):
        slope, curvature = known[3 * n + i] - p[4] * known[i], known[4 * n + i] - p[5] * known[n + i]
        rest[i] = where(slots, tau * (slope + 0.5 * tau * curvature), rest[i])
        base[i] = where(slots, known[2 * n + i], points[2 * n + i])
    if ALONG_SPACE:
        guess_from_before(w, point, first, end)
        return
    for row in range(5):
        for i in range(row * n + first, row * n + end):
            point[i] = where(slots, point[i - 5 * n], point[i])


@inline
def _corrector(w: Struct, l: int, points: Packs, rest: Packs) -> None:
    """The known terms of Y = b + θ₁ h (I(Y) − I(Z)) − θ₂ h²/2 (İ(Y) − İ(Z)) + Q."""
    is_condensed = ALONG_SPACE and w.is_condensed != 0
    _weigh_stages(w, l, 0, l if is_condensed else w.s, points, rest, is_condensed)


@by_rows
def _weigh_stages(
    w: Struct, l: int, low: int, high: int, points: Packs, out: Packs, is_condensed: bool, first: int, end: int
) -> None:
    """Stage l's terms in Z, and those of Q for the stages from `low` to `high`.

    A Gauss–Seidel sweep takes only those from l on from the level below. So a block that travels is *condensed*: their
    sum stands in place of each İ, and F and Ḟ are left out.
    """
    n, s, tableau, h = w.n, w.s, floats_at(w.tableau), packs_at(w.times)[1]
    z, row, theta1, theta2 = points + 5 * n * l, s + l * s, w.theta1, 0.5 * w.theta2
    for i in range(first, end):
        slope, curvature = -theta1 * z[i], theta2 * z[n + i]
        if ALONG_SPACE and is_condensed:
            slope, curvature = z[n + i] / h, spread(0.0)
        for j in range(low, high):
            slope += tableau[row + j] * points[(5 * j + 3) * n + i]
            curvature += tableau[row + s * s + j] * points[(5 * j + 4) * n + i]
        out[i] = h * (slope + h * curvature)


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
