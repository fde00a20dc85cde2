"""Solving one stage equation in each slot of a pack. No slot's result depends on the others."""

from __future__ import annotations

import math

from hbpc_dask.engine.newton.continuation import by_continuation
from hbpc_dask.engine.newton.masked import iterate
from hbpc_dask.engine.newton.published import as_published
from hbpc_dask.engine.slots.state import SlotWorkspace
from hbpc_dask.functions.compiled.unrolled import implicit
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.packs import where
from hbpc_dask.jit.structs import Slots


@inline
def solve_stage(w: SlotWorkspace) -> None:
    """Overwrite `w.point`, the first guess, with the solution."""
    slots = w.active & ~w.failed
    w.solved = 0 if w.is_published else slots
    w.failed |= as_published(w, slots) if w.is_published else _solve(w, slots, True)


@inline
def _solve(w: SlotWorkspace, slots: Slots, has_terms: bool) -> Slots:
    """Returns the slots that failed. An adaptive step is then shortened, and a fixed one goes on by continuation."""
    failed = iterate(w, w.rest, slots, False, True, has_terms)
    return by_continuation(w, failed) if failed and not w.is_adaptive else failed


@jit
def solve_equations(w: SlotWorkspace) -> Slots:
    """Solve the workspace's `equations`. The solution replaces the guess. Its Y is NaN in the slots returned."""
    point, failed = w.sample, 0
    w.predictors = -1  # Like a predictor's, these guesses are no solution of a neighbouring equation.
    for k in range(w.n_equations):
        equation, stage = w.equations[k], w.their_stages[k]
        w.stage.t, w.stage.alpha, w.stage.beta = stage.t, stage.alpha, stage.beta
        w.point, w.point_base, w.rest = point, equation.base, equation.rest
        for i in range(w.n):
            point.I[i], point.Y[i] = equation.I[i], equation.Y[i]
        terms = implicit(w.calls, point)
        for i in range(w.n):
            point.I_dot[i] = terms.I_dot[i]
        lost = _solve(w, w.active, False)
        for i in range(w.n):
            equation.Y[i], equation.I[i] = where(lost, math.nan, point.Y[i]), point.I[i]
        failed |= lost
    return failed
