"""The error of the top level's block. Every term of the engine's error test is named here, for all loops and grains.

The error is the largest of its terms, in tolerances. Most are *estimates*: vectors that first pass through the inverse
of the correctors' Newton matrix, so that stiff modes do not inflate them. The workspace has a pair of rows for each.
reference/estimates.py says the same.
"""

from __future__ import annotations

import math

from hbpc_dask.engine.attempt import error_test, linearise_end, mean_square
from hbpc_dask.engine.constraints import flipping, passing_poles
from hbpc_dask.engine.error.branch import changing_branch, hopping
from hbpc_dask.engine.error.forcing import unseen_forcing
from hbpc_dask.engine.error.switches import crossing_members, unseen_switches
from hbpc_dask.engine.layout import HAS_MEMBERS, IS_LINEARISED, SLOTS, functions, layout, linear
from hbpc_dask.engine.state import ALL_MEMBERS, Workspace
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.packs import slot_of, spread, sqrt, where
from hbpc_dask.jit.structs import Slots
from hbpc_dask.jit.threads.loops import by_rows, copy_rows
from hbpc_dask.method.stages.growth import DAMPING_ERROR
from hbpc_dask.method.stages.start import DRIFT_SHARE

TOP, SECOND, FOURTH, UNSEEN = range(4)
"""The estimates: three coefficients of F's polynomial, counted from the top, and what the stages do not see."""


@jit
def find_errors(w: Workspace) -> None:
    """Leave in `w.errors` the error of the block in `w.slot`, or of all active members that are not `w.crossing`."""
    _coefficients(w)
    for row in range(UNSEEN if w.has_mass else 0):  # They are made of rates. What is unseen is made of the functions.
        functions.times_mass(w.calls, w.estimates[row].Y, w.update.Y)
        copy_rows(w, w.estimates[row].Y, w.update.Y, 1)
    has_unseen = False
    if not IS_LINEARISED:
        has_unseen = _unseen(w)
    _filter(w, UNSEEN + has_unseen)
    estimates, change = w.estimates, sqrt(w.change[0]) + DRIFT_SHARE * sqrt(w.drift[0])
    top = sqrt(mean_square(w, estimates[TOP].Y))
    second = sqrt(mean_square(w, estimates[SECOND].Y))
    fourth = sqrt(mean_square(w, estimates[FOURTH].Y))
    unseen = sqrt(mean_square(w, estimates[UNSEEN].Y)) if has_unseen else spread(0.0)
    tested, errors = w.active & ~w.crossing if w.slot == ALL_MEMBERS else 1 << w.slot, spread(math.inf)
    for k in range(SLOTS):
        if tested >> k & 1:
            sizes = slot_of(change, k), slot_of(top, k), slot_of(second, k), slot_of(fourth, k), slot_of(unseen, k)
            errors = where(1 << k, error_test.step_error(sizes[0], sizes[1], sizes[2], sizes[3], sizes[4]), errors)
    if not IS_LINEARISED:
        passing = errors <= 1.0
        errors = where(_leaving_branch(w, passing) if passing else 0, DAMPING_ERROR, errors)
    w.errors[0] = errors


@inline
def _leaving_branch(w: Workspace, slots: Slots) -> Slots:
    """Those of the `slots` whose blocks damp a growing mode, or may have changed their root."""
    found = slots & (hopping(w) | flipping(w) | passing_poles(w)) if w.has_constraints else 0
    found |= layout.damping(w, slots & ~found)
    return found | changing_branch(w, slots & ~found) if slots & ~found else found


@by_rows
def _coefficients(w: Workspace, first: int, end: int) -> None:
    s, points, h = w.s, w.points, w.step.h
    for row in range(UNSEEN):
        weights, g = w.error_weights[s * row], w.estimates[row]
        for i in range(first, end):
            slope = curvature = spread(0.0)
            for j in range(s):
                slope += weights[j].of_value * points[j].F[i]
                curvature += weights[j].of_slope * points[j].F_dot[i]
            g.Y[i], g.W[i] = h * (slope + h * curvature), 0.0


@inline
def _unseen(w: Workspace) -> bool:
    """Look between the stages, and return whether that gave an estimate. Each finding can only enlarge it."""
    if HAS_MEMBERS and w.slot == ALL_MEMBERS:
        w.crossing = crossing_members(w) if w.switches else 0
        return False
    out = w.estimates[UNSEEN]
    is_found = unseen_forcing(w, w.slot, out)
    if w.switches:
        is_found |= unseen_switches(w, w.slot, out, not is_found)
    return is_found


@inline
def _filter(w: Workspace, count: int) -> None:
    linearise_end(w)
    for row in range(count):
        linear.solve_soon(w.matrix, w.estimates[row])
    linear.flush(w.matrix)
