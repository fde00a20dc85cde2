"""Finding whether the constraints are why a DAE's run could not go on."""

from __future__ import annotations

import math

import numpy as np

from hbpc_dask.api.dae import mistakes
from hbpc_dask.api.dae.slopes import Slopes
from hbpc_dask.core.checks import Array
from hbpc_dask.functions.mass.hidden import hidden_is_broken, off_hidden
from hbpc_dask.method import control
from hbpc_dask.method.error_test import Tolerance
from hbpc_dask.method.point import F, Y
from hbpc_dask.method.stages.protocol import is_bare
from hbpc_dask.stepping.job import Job

ADAPTIVE_LOOKS, FIXED_LOOKS = 4.0 * 100.0 ** np.arange(4), np.array([1e-6, 0.25, 0.5, 0.75, 1.0])
"""The constraints are solved so many smallest steps ahead, or so many fixed ones."""
JUMP = 100
"""A hidden constraint has jumped if it is off by so many tolerances."""
FADED = 1e-3
"""A constraint has lost its hold if its slopes by the algebraic unknowns are this share of those at the start."""
ADVICE = (
    "Stop before that with an event, and go on with a problem of its own. "
    "If the constraints hold an unknown only weakly, rounding may be the cause: give it a larger atol."
)


def _are_linear(job: Job, slopes: Slopes, t: float, y: Array) -> bool:
    """Whether the constraints have values, and still their first slopes by the algebraic unknowns. They have a root."""
    now, first = slopes.block(t, y), slopes.block(job.problem.t_span[0], job.y0)
    return now is not None and not (now != first).nnz and bool(np.isfinite(slopes.values(t, y)).all())


def cause_in_constraints(job: Job, t: float, y: Array) -> str:
    """Why no step leads on from the real state y, in words; empty if the constraints seem sound."""
    problem, kernel, slopes = job.problem, job.kernel_without_threads(), Slopes(job.problem, job.trace)
    way = problem.t_span[1] - problem.t_span[0]
    shortest = math.copysign(control.smallest_step(t), way)
    distances = ADAPTIVE_LOOKS * shortest if job.adaptive else FIXED_LOOKS * job.control[control.FIXED_H]
    velocity = np.nan_to_num(kernel.point(t - shortest, y, distances[0])[F])
    for distance in distances.tolist():
        point = kernel.point(t + distance, y + distance * velocity, distance)
        if is_bare(point):
            if _are_linear(job, slopes, t + distance, y + distance * velocity):
                return ""
            return f"{mistakes.why_inconsistent(slopes, t + distance, point[Y])} {ADVICE}"
        if job.trace and job.trace.reduction and job.adaptive:
            rough = Tolerance(JUMP * job.tolerance.rtol, JUMP * job.tolerance.atol)
            if (is_off := off_hidden(job.trace, t + distance, point[None, Y], rough)).any():
                return f"{hidden_is_broken(problem, is_off[0], 'a jump')} {ADVICE}"
    if (now := slopes.block(t, y)) is not None:
        is_faded = abs(now).sum(axis=1) < FADED * abs(slopes.block(problem.t_span[0], job.y0)).sum(axis=1)
        is_turned = now.multiply(slopes.block(t + distance, y + distance * velocity)).sum(axis=1) < 0
        if (lost := np.flatnonzero(is_faded | is_turned)).size:
            named = mistakes.equations(problem, lost)
            return f"the index changes, as {named} can no longer be solved for an algebraic unknown. {ADVICE}"
    return ""
