"""One try at a step, as every compiled loop makes it: proposing it, measuring in tolerances, and deciding on it.

The rules themselves are those of method/control.py, method/error_test.py and method/events/rules.py, which Python's
loop calls too.
"""

from __future__ import annotations

import math
import types

from numba.extending import register_jitable

from hbpc_dask.engine.layout import layout
from hbpc_dask.engine.state import DIVERGED, INFINITE, RAISED, Step, Workspace
from hbpc_dask.jit.callbacks import MENDABLE
from hbpc_dask.jit.language.basics import inline
from hbpc_dask.jit.language.packs import larger, slot_of, spread, where
from hbpc_dask.jit.structs import Floats, Pack, Packs
from hbpc_dask.jit.threads.loops import by_rows
from hbpc_dask.method import control, error_test
from hbpc_dask.method.events import rules

for _function in (vars(control) | vars(error_test) | vars(rules)).values():
    if isinstance(_function, types.FunctionType):
        register_jitable(error_model="numpy", _nrt=False, forceinline=True)(_function)


@inline
def propose(c: Floats, breakpoints: Floats, step: Step, slot: int) -> bool:
    """Give the slot the next step of the control `c`, unless the last one reached the end."""
    if not control.next_step(c, breakpoints):
        return False
    slots, start, h, end = layout.blocks_of(1 << slot), c[control.START], c[control.H], c[control.END]
    step.start = where(slots, start, step.start)
    step.h = where(slots, h, step.h)
    step.end = where(slots, end, step.end)
    step.first = where(slots, control.inside(c, breakpoints, start, h), step.first)
    step.last = where(slots, control.inside(c, breakpoints, end, -h), step.last)
    step.number = where(slots, c[control.INDEX] - 1, step.number)
    return True


@inline
def measures_change(w: Workspace, level: int, is_top: bool) -> bool:
    """Level 1's change steers the next step, and the top level's is a part of the error."""
    return w.is_adaptive and (is_top or level == 1)


@inline
def note_indicator(w: Workspace, c: Floats, slot: int) -> None:
    """Tell the control of the change that level 1 has just made."""
    control.note_indicator(c, int(slot_of(w.step.number, slot)), math.sqrt(slot_of(w.change[0], slot)))


@inline
def decide(w: Workspace, c: Floats, slot: int, error: float) -> int:
    """What becomes of the slot's step. The control hears of it if it is accepted."""
    step = w.step
    decision = error_test.decision(error, w.is_adaptive, slot_of(step.start, slot), slot_of(step.h, slot))
    if decision == error_test.ACCEPT and w.is_adaptive:
        control.accept(c, int(slot_of(step.number, slot)), error)
    return decision


@inline
def failure_of(w: Workspace, slot: int) -> int:
    """Why the slot's block has failed."""
    return RAISED if w.calls.raised < MENDABLE else INFINITE if w.infinite >> slot & 1 else DIVERGED


@inline
def linearise_end(w: Workspace) -> None:
    """Have the correctors' Newton matrix at the last stage ready for solves."""
    stage, h = w.stage, w.step.h
    stage.t, stage.alpha, stage.beta = w.step.last, w.theta1 * h, 0.5 * w.theta2 * h * h
    layout.linearise(w, w.points[w.s - 1])


@inline
def mean_square(w: Workspace, error: Packs) -> Pack:
    """In tolerances, for the step of the workspace's points."""
    return layout.across(_squares(w, error)) / w.unknowns


@by_rows
def _squares(w: Workspace, error: Packs, first: int, end: int) -> Pack:
    before, after, rtol, atol, total = w.points.Y, w.points[w.s - 1].Y, w.error_rtol, w.error_atol, spread(0.0)
    for i in range(first, end):
        scaled = error_test.in_tolerances(error[i], larger(abs(before[i]), abs(after[i])), rtol, atol[i])
        total += scaled * scaled
    return total
