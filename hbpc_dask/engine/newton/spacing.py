"""Whether two calls may stand for a function's value and derivative, as functions/compiled/shortcuts.py takes them.

They lie close together, so that their mean is the value. Their slope then magnifies the function's rounding, and only
the run can show whether that matters. So each level now and then takes the terms with two spacings, and finds the
update that their difference would cause. While that is too large, it leaves them to functions/derivatives.py.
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
    calls, history, routines = w.calls, w.history, w.calls.routines
    spacing = tuning.NARROW_SPACING * math.sqrt(w.error_rtol)
    if w.matrix.for_output:
        history = w.histories[w.s * w.k_max]
    elif is_due or not history.spacing:
        is_open = shortcuts.may_differ(routines.implicit_changes) or shortcuts.may_differ(routines.explicit_changes)
        history.spacing = spacing if not is_open or _doubt(w, spacing) <= tuning.MOST_DOUBT else -1.0
    calls.spacing = max(history.spacing, 0.0)


@inline
def _doubt(w: RowWorkspace, spacing: float) -> float:
    """In the tolerances of the steps."""
    g, total, sigma = w.matrix.probe, spread(0.0), spread(stage_shift(w.stage)[1])
    for i in range(w.n):
        g.Y[i] = g.W[i] = 0.0
    _add_residuals(w, spacing, 1.0)
    _add_residuals(w, tuning.OTHER_SPACING * spacing, -1.0)
    solving.solve_soon(w.matrix, g)
    solving.flush(w.matrix)
    for i in range(w.n):
        weight = stage.weight(w.point.Y[i], w.point_base[i], w.error_rtol, w.error_atol[i])
        total += stage.weighted_square(g.Y[i], g.W[i], weight, sigma)
    return math.sqrt(slot_of(sum_of_slots(total), 0) / w.unknowns)


@jit
def _add_residuals(w: RowWorkspace, spacing: float, sign: float) -> None:
    """The share that I, İ and Ė have in them."""
    calls, sample, g = w.calls, w.sample, w.matrix.probe
    calls.spacing = spacing
    copy_rows(w, sample.packs, w.point.packs, 3)
    explicit(calls, sample)
    terms = implicit(calls, sample)
    for i in range(w.n):
        g.Y[i] += sign * w.stage.beta * (terms.I_dot[i] + (sample.F_dot[i] - sample.I_dot[i]))
        g.W[i] -= sign * terms.I[i]
