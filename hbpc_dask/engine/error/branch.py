"""Finding whether an adaptive step has gone over to another stable branch, as method/stages/roots.py explains."""

from __future__ import annotations

import math

from hbpc_dask.engine.layout import functions, layout
from hbpc_dask.engine.state import Workspace
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.packs import EVERY_SLOT, larger, spread, where
from hbpc_dask.jit.structs import Pack, Packs, Slots
from hbpc_dask.jit.threads.loops import by_rows, copy_rows
from hbpc_dask.method.stages import roots

roughness_limit, may_have_changed_branch = inline(roots.roughness_limit), inline(roots.may_have_changed_branch)
may_have_hopped = inline(roots.may_have_hopped)


@jit
def changing_branch(w: Workspace, slots: Slots) -> Slots:
    """Those of the `slots` whose steps may have."""
    defects, weights, product = w.update.Y, w.update.W, w.residual.Y
    length = layout.across(_rough_defects(w, defects, weights))
    if not slots & (length > 0.0):
        return 0
    step, raised, least, most = w.step, w.calls.raised, spread(math.inf), spread(0.0)
    for l in range(w.s):
        w.stage.t = step.first + w.c[l] * (step.last - step.first)
        copy_rows(w, w.sample.packs, w.points[l].packs, 3)
        functions.times_jacobian(w.calls, w.sample, defects, product)
        for i in range(w.n if w.has_constraints else 0):  # A constraint's scale says nothing of any rate.
            product[i] *= w.differential[i]
        rate = layout.across(_weighted_squares(w, weights, product)) / length
        least, most = where(rate < least, rate, least), where(rate > most, rate, most)
    w.calls.raised = raised
    return slots & may_have_changed_branch(length / w.unknowns, least, most)


@inline
def _defect(w: Workspace, i: int) -> tuple[Pack, Pack]:
    """That of the i-th pack, and its largest change within the step."""
    points, basis, h, defect, motion = w.points, w.hermite, w.step.h, spread(0.0), spread(0.0)
    scale = -1.0 / (basis.scale * basis.slope)  # A jump after the base has its own size as its defect.
    for j in range(w.s):
        change = points[j].Y[i] - points.Y[i]
        defect += (scale * basis[j].scale) * (h / (w.s - 1) * points[j].F[i] - basis[j].slope * change)
        motion = larger(motion, abs(change))
    return defect, motion


@jit
def hopping(w: Workspace) -> Slots:
    """The slots in which an algebraic unknown may have gone over to another root of the constraints."""
    return layout.blocks_of(_hops(w) > 0.0)


@by_rows
def _hops(w: Workspace, first: int, end: int) -> Pack:
    points, count = w.points, spread(0.0)
    for i in range(first, end):
        if (w.free[i] == 0.0) != EVERY_SLOT:
            (defect, motion), speed, size = _defect(w, i), spread(0.0), spread(0.0)
            for j in range(w.s):
                speed, size = larger(speed, abs(points[j].F[i])), larger(size, abs(points[j].Y[i]))
            tolerance = w.error_atol[i] + w.error_rtol * size
            has_hopped = may_have_hopped(defect, motion, abs(w.step.h) * speed, size, tolerance)
            count += where(has_hopped & ~(w.free[i] == 0.0), 1.0, 0.0)
    return count


@by_rows
def _rough_defects(w: Workspace, defects: Packs, weights: Packs, first: int, end: int) -> Pack:
    """Find the rough defects over h, and their weights. Returns their weighted squares."""
    h, total = w.step.h, spread(0.0)
    for i in range(first, end):
        defect, motion = _defect(w, i)
        limit = roughness_limit(motion, abs(w.points.Y[i]), w.rtol, w.atol[i])
        rough = where(abs(defect) > limit, defect, 0.0)
        defects[i], weights[i] = rough / h, h * h / limit
        total += (rough / limit) * (rough / limit)
    return total


@by_rows
def _weighted_squares(w: Workspace, weights: Packs, product: Packs, first: int, end: int) -> Pack:
    total = spread(0.0)
    for i in range(first, end):
        total += (weights[i] * product[i]) * (weights[i] * product[i])
    return total
