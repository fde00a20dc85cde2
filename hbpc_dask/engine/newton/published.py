"""The paper's solver of a small system's stage equation: damped Newton from the base, with the exact Jacobian."""

from __future__ import annotations

from hbpc_dask.engine.newton import stage
from hbpc_dask.engine.newton.masked import count, find_residual
from hbpc_dask.engine.slots.state import SlotWorkspace
from hbpc_dask.functions.compiled.unrolled import evaluate
from hbpc_dask.jit.language.basics import jit
from hbpc_dask.jit.language.packs import larger, spread, where
from hbpc_dask.jit.structs import Slots
from hbpc_dask.linalg.small import lu
from hbpc_dask.method.newton_tuning import PUBLISHED_STALL, ROUNDING


@jit
def as_published(w: SlotWorkspace, slots: Slots) -> Slots:
    """Leave the solution with all its terms in `w.point`, and return the slots that failed. Sizes are squares."""
    point, g, update, damping, rounding, failed = w.point, w.residual, w.update, spread(1.0), 0, 0
    goal = before = spread(0.0)
    for i in range(w.n):
        point.Y[i] = w.point_base[i]
    for iteration in range(w.most_published_iterations + 1):
        evaluate(w.calls, point)
        find_residual(w, point, w.rest)
        size = spread(0.0)
        for i in range(w.n):
            size += g.Y[i] * g.Y[i]
        if iteration:
            stalled = size > PUBLISHED_STALL * PUBLISHED_STALL * before
            slots &= ~(stalled & rounding)
            damping = where(stalled, 0.5 * damping, damping)
        else:
            goal = larger(w.rtol * w.rtol * size, w.atol[0] * w.atol[0])
        lost = slots & ~(0.0 * size == 0.0)
        w.infinite |= lost
        failed |= lost
        slots &= ~lost & ~(size <= goal)
        if not slots or iteration == w.most_published_iterations:
            break
        count(w, slots)
        lu.factor(w.matrix, point, True)
        lu.solve(w.matrix, update, True)
        for i in range(w.n):
            update.W[i] = 0.0  # Its only unknown is Y.
        before, rounding = size, stage.is_rounding(w, stage.largest_state(w), ROUNDING)
        for i in range(w.n):
            point.Y[i] = where(slots, point.Y[i] - damping * update.Y[i], point.Y[i])
    return failed | slots
