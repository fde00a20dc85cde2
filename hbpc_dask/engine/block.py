"""The predictor and the corrector: one block in each slot, stage after stage. reference/scheme.py says the same."""

from __future__ import annotations

import math

from hbpc_dask.engine.attempt import linearise_end, mean_square
from hbpc_dask.engine.constraints import keep_constraints, project_end
from hbpc_dask.engine.error.test import find_errors
from hbpc_dask.engine.layout import CONDENSES, IS_LINEARISED, functions, layout, linear
from hbpc_dask.engine.start import begin_at
from hbpc_dask.engine.state import BLOCK, CONDENSE, EQUATIONS, ERROR, GROWTH, START, Workspace
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.packs import spread, where
from hbpc_dask.jit.structs import Pack, Packs, Slots
from hbpc_dask.jit.threads.loops import by_rows, copy_rows
from hbpc_dask.method.point import ROWS
from hbpc_dask.method.stages.protocol import RUNAWAY


def entry(address: int, task: int) -> int:
    """Do `task` in the workspace at `address`. Returns the slots that failed, or that damp a growing mode."""
    w = layout.workspace_at(address)
    if task == BLOCK:
        compute_blocks(w)
        return w.failed
    if task == EQUATIONS:
        return layout.solve_equations(w)
    if task == GROWTH:
        return layout.damping(w, w.active)
    if task == START:
        return begin_at(w, w.point, w.active)
    if task == ERROR:
        find_errors(w)
    elif CONDENSES and task == CONDENSE:
        for l in range(1, w.s):
            _weigh_stages(w, l, l, w.s, w.points[l].I_dot, False)
    else:
        functions.evaluate(w.calls, w.point)
    return 0


@jit
def compute_blocks(first: Workspace) -> None:
    """For each workspace of the chain, overwrite its points, the level below, with this level."""
    for l in range(first.s + 1):
        w = first
        while w:
            if l > 1:
                _complete_stage(w)
            if l == 0:
                _begin(w)
            elif l < w.s:
                _set_up_stage(w, l)
            else:
                _end(w)
            w = w.next
        if 0 < l < first.s:
            layout.solve_stages(first)


@inline
def _begin(w: Workspace) -> None:
    w.infinite = w.failed = 0
    layout.begin_block(w)
    if w.measures_change:
        _note_rise(w, False)
    afresh = w.active & ~(w.step.first == w.step.start)
    if afresh:  # After a breakpoint, the base needs the terms of its far side.
        sample, base = w.sample, w.base
        w.stage.t = w.step.first
        copy_rows(w, sample.Y, base.Y, 1)
        w.failed = begin_at(w, sample, afresh)
        for i in range(ROWS * w.n):
            base.packs[i] = where(afresh, sample.packs[i], base.packs[i])
    if not w.gauss_seidel and w.active & ~w.predictors:
        for l in range(1, w.s):
            _corrector(w, l, w.rests + l * w.n)
    if not IS_LINEARISED:  # There the base is the first point.
        skipped = 0 if w.needs_base_terms else 2
        copy_rows(w, w.points.packs + skipped * w.n, w.base.packs + skipped * w.n, ROWS - skipped)


@inline
def _set_up_stage(w: Workspace, l: int) -> None:
    step, stage, h = w.step, w.stage, w.step.h
    w.stage_number, w.point, w.point_base = l, w.points[l], w.points.Y
    w.rest = w.rests + (0 if w.gauss_seidel else l * w.n)
    if w.gauss_seidel and w.active & ~w.predictors:
        _corrector(w, l, w.rest)
    stage.t = step.last if l == w.s - 1 else step.start + w.c[l] * h
    stage.alpha, stage.beta = w.theta1 * h, 0.5 * w.theta2 * h * h
    if w.predictors:
        p = w.predictions[l - 1]
        stage.alpha = where(w.predictors, p.alpha * h, stage.alpha)
        stage.beta = where(w.predictors, p.beta * h * h, stage.beta)
        _predictor(w, l)
        w.point_base = w.predicted_base


@by_rows
def _predictor(w: Workspace, l: int, first: int, end: int) -> None:
    """The known terms of Y = P + τ F(P) + τ²/2 Ḟ(P) + α (I(Y) − I(P) − τ İ(P)) − β (İ(Y) − İ(P)), and a guess."""
    p, slots, rest, base, own = w.predictions[l - 1], w.predictors, w.rest, w.predicted_base, w.points.Y
    known, tau, of_slope, of_curvature = w.points[int(p.origin)], p.tau * w.step.h, p.first, p.second
    for i in range(first, end):
        slope, curvature = known.F[i] - of_slope * known.I[i], known.F_dot[i] - of_curvature * known.I_dot[i]
        rest[i] = where(slots, tau * (slope + 0.5 * tau * curvature), rest[i])
        base[i] = where(slots, known.Y[i], own[i])
    layout.guess(w, first, end)


@inline
def _corrector(w: Workspace, l: int, rest: Packs) -> None:
    """The known terms of Y = b + θ₁ h (I(Y) − I(Z)) − θ₂ h²/2 (İ(Y) − İ(Z)) + Q."""
    is_condensed = CONDENSES and w.is_condensed
    _weigh_stages(w, l, 0, l if is_condensed else w.s, rest, is_condensed)


@by_rows
def _weigh_stages(
    w: Workspace, l: int, low: int, high: int, out: Packs, is_condensed: bool, first: int, end: int
) -> None:
    """Stage l's terms in Z, and those of Q for the stages from `low` to `high`.

    A Gauss–Seidel sweep takes only those from l on from the level below. So a block that travels is *condensed*: their
    sum stands in place of each İ, and F and Ḟ are left out.
    """
    points, z, h, theta1, theta2 = w.points, w.points[l], w.step.h, w.theta1, 0.5 * w.theta2
    B1, B2, row = w.B1, w.B2, l * w.s
    for i in range(first, end):
        slope, curvature = -theta1 * z.I[i], theta2 * z.I_dot[i]
        if CONDENSES and is_condensed:
            slope, curvature = z.I_dot[i] / h, spread(0.0)
        for j in range(low, high):
            slope += B1[row + j] * points[j].F[i]
            curvature += B2[row + j] * points[j].F_dot[i]
        out[i] = h * (slope + h * curvature)


@inline
def _complete_stage(w: Workspace) -> None:
    """Newton's iteration leaves Y, I and İ. Where β is zero, İ is not in the equation, and is evaluated."""
    if w.solved:
        point, free = w.point, w.solved & (w.stage.beta == 0.0)
        if free:
            terms = functions.implicit(w.calls, point)
            for i in range(w.n):
                point.I_dot[i] = where(free, terms.I_dot[i], point.I_dot[i])
        functions.explicit(w.calls, point)
        layout.end_stage(w)


@inline
def damp_if_run_away(w: Workspace) -> Pack:
    """Returns the last point's `_trouble` after that."""
    trouble = _trouble(w)
    away = w.active & ~w.failed & layout.blocks_of(trouble > 0.0)
    if w.damps_ends and away:
        _damp_end(w, away)
        trouble = _trouble(w)
    return trouble


@inline
def _end(w: Workspace) -> None:
    if IS_LINEARISED:  # Only the last level's end becomes a base, so directions/groups.py damps and tests that one.
        if w.projects:
            linearise_end(w)
            project_end(w)
    else:
        trouble = damp_if_run_away(w)
        if w.has_constraints and w.active & ~w.failed:
            keep_constraints(w)
        infinite = w.active & layout.blocks_of(~(trouble < math.inf))
        w.infinite |= infinite & ~w.failed
        w.failed = w.active & (w.failed | infinite)
    if w.measures_change:
        _note_rise(w, True)
        w.change[0] = mean_square(w, w.rise)


@by_rows
def _note_rise(w: Workspace, is_after: bool, first: int, end: int) -> None:
    """Leave in `rise` the state's rise over the step, and then by how much the block has lessened it."""
    start, last, rise = w.points.Y, w.points[w.s - 1].Y, w.rise
    for i in range(first, end):
        rise[i] = rise[i] - (last[i] - start[i]) if is_after else last[i] - start[i]


@by_rows
def _trouble(w: Workspace, first: int, end: int) -> Pack:
    """NaN if the last point is not finite, and otherwise the number of its components whose İ has run away."""
    last, h, negligible, total = w.points[w.s - 1], w.step.h, w.negligible, spread(0.0)
    for i in range(first, end):
        is_away = h * h * abs(last.I_dot[i]) > RUNAWAY * (abs(last.Y[i]) + negligible[i])
        total += where(is_away, 1.0, 0.0) + 0.0 * (last.Y[i] + last.F_dot[i])
    return total


@jit
def _damp_end(w: Workspace, slots: Slots) -> None:
    """In stiff modes, replace a last Ḟ that has run away by the curvature of the stages."""
    _excess_curvature(w)
    linearise_end(w)
    if w.has_mass:
        functions.times_mass(w.calls, w.residual.Y, w.update.Y)
    linear.solve_soon(w.matrix, w.update)
    linear.flush(w.matrix)
    layout.keep_totals(w.matrix, w.residual, w.update)
    _take_off_excess(w, slots)


@by_rows
def _excess_curvature(w: Workspace, first: int, end: int) -> None:
    points, last, h, weights = w.points, w.points[w.s - 1], w.step.h, w.curvature_weights
    excess, update = w.residual, w.update
    for i in range(first, end):
        states = slopes = spread(0.0)
        for j in range(w.s):
            states += weights[j].of_value * points[j].Y[i]
            slopes += weights[j].of_slope * points[j].F[i]
        update.Y[i] = excess.Y[i] = last.F_dot[i] - (states / h + slopes) / h
        update.W[i] = excess.W[i] = 0.0


@by_rows
def _take_off_excess(w: Workspace, slots: Slots, first: int, end: int) -> None:
    last, alpha, excess, update = w.points[w.s - 1], w.stage.alpha, w.residual, w.update
    for i in range(first, end):
        change = where(slots, excess.Y[i] - update.Y[i] + alpha * update.W[i], 0.0)
        last.I_dot[i] -= change
        last.F_dot[i] -= change
