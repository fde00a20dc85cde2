"""How many calls a level's differences take: the two or three of functions/compiled/shortcuts.py, or five.

Two must lie close together, so that their mean is the value. Their slope then magnifies the function's rounding, and
only the run can show whether that matters. So each level now and then takes the terms with two spacings, and finds the
update that their difference would cause. If that is too large, it tries a wider spacing, with a third call for the
value. If that fails too, it leaves its differences to functions/derivatives.py.
"""

from __future__ import annotations

import math

from hbpc_dask.engine.newton import stage
from hbpc_dask.engine.rows.state import RowWorkspace
from hbpc_dask.functions.compiled import shortcuts
from hbpc_dask.functions.compiled.loops import explicit, implicit
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.packs import slot_of, spread, sum_of_slots
from hbpc_dask.jit.threads.loops import copy_rows
from hbpc_dask.linalg import solving
from hbpc_dask.linalg.shifts import stage_shift
from hbpc_dask.method import newton_tuning as tuning


@jit
def choose(w: RowWorkspace, is_due: bool) -> None:
    """Set the spacing for the stage, whose inverse is at hand. Output takes that of the top level."""
    history, routines = w.history, w.calls.routines
    if w.matrix.for_output:
        history = w.histories[w.s * w.k_max]
    elif is_due or not history.calls:
        history.calls = 2
        if shortcuts.may_differ(routines.implicit_changes) or shortcuts.may_differ(routines.explicit_changes):
            while history.calls <= 3 and not _doubt(w, history.calls) <= tuning.MOST_DOUBT:
                history.calls += 1
    _use(w, history.calls)


@inline
def _use(w: RowWorkspace, count: int) -> None:
    share = tuning.NARROW_SPACING if count == 2 else tuning.WIDE_SPACING if count == 3 else 0.0
    w.calls.spacing, w.calls.takes_value = share * math.sqrt(w.error_rtol), count == 3


@inline
def _doubt(w: RowWorkspace, count: int) -> float:
    """In the tolerances of the steps."""
    g, total, sigma = w.matrix.probe, spread(0.0), spread(stage_shift(w.stage)[1])
    for i in range(w.n):
        g.Y[i] = g.W[i] = 0.0
    _use(w, count)
    _add_residuals(w, 1.0)
    w.calls.spacing *= tuning.OTHER_SPACING
    _add_residuals(w, -1.0)
    solving.solve_soon(w.matrix, g)
    solving.flush(w.matrix)
    for i in range(w.n):
        weight = stage.weight(w.point.Y[i], w.point_base[i], w.error_rtol, w.error_atol[i])
        total += stage.weighted_square(g.Y[i], g.W[i], weight, sigma)
    return math.sqrt(slot_of(sum_of_slots(total), 0) / w.unknowns)


@jit
def _add_residuals(w: RowWorkspace, sign: float) -> None:
    """The share that I, İ and Ė have in them."""
    calls, sample, g = w.calls, w.sample, w.matrix.probe
    copy_rows(w, sample.packs, w.point.packs, 3)
    explicit(calls, sample)
    terms = implicit(calls, sample)
    for i in range(w.n):
        g.Y[i] += sign * w.stage.beta * (terms.I_dot[i] + (sample.F_dot[i] - sample.I_dot[i]))
        g.W[i] -= sign * terms.I[i]
