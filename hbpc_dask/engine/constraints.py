"""What the end of a DAE's block is checked for, and moved onto. reference/constraints.py says the same."""

from __future__ import annotations

import math

from hbpc_dask.engine.attempt import linearise_end, mean_square
from hbpc_dask.engine.layout import functions, layout, linear
from hbpc_dask.engine.start import linearise_instant, undetermined
from hbpc_dask.engine.state import Workspace
from hbpc_dask.functions.compiled.state import Point
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.packs import where
from hbpc_dask.jit.structs import Pack, Packs, Slots
from hbpc_dask.jit.threads.loops import copy_rows
from hbpc_dask.method.stages import roots, start

drift_residuals, shows_flip = inline(start.drift_residuals), inline(roots.shows_flip)


@jit
def keep_constraints(w: Workspace) -> None:
    """Finish the blocks of a DAE. The error test looks at the root of adaptive steps."""
    last, is_top = w.points[w.s - 1], layout.may_be_top(w)
    checks_root = is_top and not w.is_adaptive
    if w.projects or checks_root:
        linearise_end(w)
    if w.projects:
        project_end(w)
    if checks_root:
        w.failed |= flipping(w) | passing_poles(w)
    if w.watches_index and is_top:
        copy_rows(w, w.sample.Y, last.Y, 1)
        linearise_instant(w, w.sample)
        w.failed |= undetermined(w, w.sample, w.active)


@inline
def project_end(w: Workspace) -> None:
    """Move the last state onto the hidden constraints, and note in `w.drift` how far it was from them.

    The point's terms stay, since the move is no larger than the step's error.
    """
    last, g, update, moved = w.points[w.s - 1], w.residual, w.update, w.estimates[0].Y
    alpha, beta = w.stage.alpha, w.stage.beta
    for turn in range(start.PROJECTIONS):
        functions.hidden(w.calls, last, g)
        for i in range(w.n):
            g.Y[i], g.W[i] = drift_residuals(g.Y[i], g.W[i], alpha, beta)
        linear.solve_soon(w.matrix, g)
        linear.flush(w.matrix)
        functions.times_mass(w.calls, g.Y, update.Y)
        for i in range(w.n):
            update.W[i] = 0.0
        linear.solve_soon(w.matrix, update)
        linear.flush(w.matrix)
        for i in range(w.n):
            last.Y[i] = where(w.active, last.Y[i] - update.Y[i], last.Y[i])
        if turn == 0:
            functions.times_mass(w.calls, update.Y, moved)
    w.drift[0] = mean_square(w, moved)


@jit
def flipping(w: Workspace) -> Slots:
    """The slots whose blocks flip the constraints' Jacobian, as method/stages/roots.py explains.

    The correctors' matrix at the last stage must be ready. It stands for B₁.
    """
    error, ratios, update, product, found = w.estimates[0].Y, w.estimates[0].W, w.update, w.residual.Y, 0
    raised = w.calls.raised
    for i in range(w.n):
        error[i], ratios[i] = w.free[i], 0.0
    for _ in range(roots.FLIP_POWERS):
        _times_jacobian(w, w.step.first, w.points, error, update.W)
        _times_jacobian(w, w.step.last, w.points[w.s - 1], error, product)
        for i in range(w.n):
            update.Y[i], update.W[i] = 0.0, where(w.differential[i] == 0.0, update.W[i] - product[i], 0.0)
        linear.solve_soon(w.matrix, update)
        linear.flush(w.matrix)
        large = 0
        for i in range(w.n):
            ratio = where(w.free[i] == 0.0, 0.0, update.Y[i] / error[i])
            found |= shows_flip(ratio, ratios[i])
            large |= abs(ratio) > 1.0
            error[i], ratios[i] = update.Y[i], ratio
        if not large:
            break
    w.calls.raised = raised
    return layout.blocks_of(found)


@jit
def passing_poles(w: Workspace) -> Slots:
    """The slots in which algebraic unknowns have passed a pole at zero, as method/stages/roots.py explains."""
    first, last, sample, crossing, found = w.points, w.points[w.s - 1], w.sample, 0, 0
    for i in range(w.n):
        crosses = ~(w.free[i] == 0.0) & (first.Y[i] * last.Y[i] < 0.0)
        sample.Y[i] = where(crosses, 0.0, last.Y[i])
        crossing |= crosses
    if crossing:
        raised, w.stage.t = w.calls.raised, w.step.last
        functions.right_side(w.calls, sample)
        for i in range(0 if w.calls.raised != raised else w.n):
            found |= (w.differential[i] == 0.0) & (abs(sample.I[i]) == math.inf)
        w.calls.raised = raised
    return layout.blocks_of(found)


@inline
def _times_jacobian(w: Workspace, t: Pack, point: Point, v: Packs, out: Packs) -> None:
    w.stage.t = t
    for i in range(w.n):
        w.sample.Y[i], w.sample.I[i] = point.Y[i], 0.0
    functions.times_jacobian(w.calls, w.sample, v, out)
