"""What the end of a DAE's block is checked for, and moved onto. reference/constraints.py says the same."""

from __future__ import annotations

from hbpc_dask.engine.attempt import mean_square
from hbpc_dask.engine.layout import functions, layout, linear
from hbpc_dask.engine.start import linearise_instant, undetermined
from hbpc_dask.engine.state import Workspace
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.packs import where
from hbpc_dask.jit.structs import Slots
from hbpc_dask.jit.threads.loops import copy_rows
from hbpc_dask.method.stages import start

drift_residuals = inline(start.drift_residuals)


@jit
def project_end(w: Workspace) -> None:
    """Move the last state onto the hidden constraints, and note in `w.drift` how far it was from them.

    The point's terms stay, since the move is no larger than the step's error.
    """
    last, g, update, moved, h = w.points[w.s - 1], w.residual, w.update, w.estimates[0].Y, w.step.h
    alpha, beta = w.stage.alpha, w.stage.beta = w.theta1 * h, 0.5 * w.theta2 * h * h
    layout.linearise(w, last)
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
def changing_index(w: Workspace) -> Slots:
    """The active slots at whose last states the constraints no longer determine the algebraic unknowns."""
    copy_rows(w, w.sample.Y, w.points[w.s - 1].Y, 1)
    linearise_instant(w, w.sample)
    return undetermined(w, w.sample, w.active & ~w.failed)
