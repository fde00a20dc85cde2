"""The layout for sensitivities. Each of a pack's slots holds one unknown of a direction of its own.

slots/layout.py describes the names. This layout has those that a block needs. Its equations are linear, and their
Newton matrix is the state's, which is ready for every stage before the first level begins.
"""

from __future__ import annotations

from hbpc_dask.engine.directions import solving
from hbpc_dask.engine.directions.state import DirectionWorkspace
from hbpc_dask.engine.newton import stage
from hbpc_dask.engine.slots import layout as in_slots
from hbpc_dask.functions.compiled import linearised
from hbpc_dask.functions.compiled.state import Point
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.packs import EVERY_SLOT
from hbpc_dask.jit.language.records import struct_reader
from hbpc_dask.jit.threads.loops import copy_rows

SLOTS, TOGETHER = in_slots.SLOTS, 1
HAS_MEMBERS, HAS_EVENTS, CONDENSES, PAUSES = False, False, False, False
functions, linear, workspace_at = linearised, solving, struct_reader(DirectionWorkspace)
across, largest_across, blocks_of = in_slots.across, in_slots.largest_across, in_slots.blocks_of
begin_block, end_stage, keep_totals = in_slots.begin_block, in_slots.end_stage, in_slots.keep_totals


@inline
def guess(w: DirectionWorkspace, first: int, end: int) -> None:
    """It is the stage before. Taylor's step from there would carry stiff noise along."""
    point, before = w.point, w.point[-1]
    for i in range(first, end):
        point.Y[i], point.I[i] = before.Y[i], before.I[i]


@inline
def select(w: DirectionWorkspace, number: int) -> None:
    """Have the terms and the matrix be those of that stage."""
    calls, at = w.calls, w.stages[number]
    w.matrix.at, calls.entries, calls.forcing = at, at.entries, w.forcings + number * calls.rows


@inline
def solve_stages(w: DirectionWorkspace) -> None:
    """The matrix lacks the Jacobian's rate of change, and the next level mends what one update leaves for that reason.

    A predictor's guess is too far off. The levels would hardly damp what it left in stiff modes, so it takes two.
    """
    select(w, w.stage_number)
    take_update(w)
    if w.predictors:
        take_update(w)
    w.solved = w.active


@jit
def take_update(w: DirectionWorkspace) -> None:
    """One of Newton's, for the workspace's `point`."""
    point, base, rest, g, update = w.point, w.point_base, w.rest, w.residual, w.update
    evaluated, alpha, beta = linearised.implicit(w.calls, point), w.stage.alpha, w.stage.beta
    terms = w.zeros if w.has_mass else evaluated
    for i in range(w.n):
        of_state, of_term = stage.residual(point, terms, base, rest, alpha, beta, i)
        update.Y[i] = g.Y[i] = of_state
        update.W[i] = of_term
    if w.has_mass:
        copy_rows(w, g.W, update.W, 1)
        linearised.times_mass(w.calls, g.Y, update.Y)
        linearised.times_mass(w.calls, g.W, update.W)
        for i in range(w.n):
            stage.add_terms(update, evaluated, beta, i)
    solving.solve_soon(w.matrix, update)
    inverse_beta = 1.0 / beta
    for i in range(w.n):
        stage.apply_update(point, terms, g, update, alpha, inverse_beta, EVERY_SLOT, i)


@inline
def linearise(w: DirectionWorkspace, point: Point) -> None:
    """Only a block's last point is asked for."""
    select(w, w.s - 1)


@inline
def renew(w: DirectionWorkspace, point: Point) -> None:
    """Only a block's first point is asked for."""
    select(w, 0)
