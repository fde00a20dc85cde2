"""Telling whether a checkpoint belongs to a job.

Functions are compared by their values, at states that the saved run passed through. So editing a comment does no
harm, and a changed global or closure is noticed.
"""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from hbpc_dask._checks import Array
from hbpc_dask.kernels.derivatives import scattered
from hbpc_dask.kernels.functions import UserFunction
from hbpc_dask.kernels.protocol import as_real
from hbpc_dask.method import control
from hbpc_dask.pipeline.job import Job


def settings(job: Job) -> dict[str, Any]:
    """What must be the same to the letter, under the name that a message gives it."""
    method, request, c = job.method, job.request, job.control
    steps = [job.tolerance.rtol, _digest(job.tolerance.atol), str(c[control.MAX_STEP])] if job.adaptive else None
    return {
        "problem (y0)": [job.problem.y0.dtype.kind, _digest(job.problem.y0)],
        "problem (t_span)": list(job.problem.t_span),
        "method": [type(method).__name__, method.order, method.k_max, method.coupling, *method.theta],
        "method (newton)": [method.newton.rtol, method.newton.atol, job.accuracy.paper],
        "step size": steps or [job.n_steps, float(c[control.FIXED_H])],
        "t_eval": None if request.t_eval is None else _digest(request.t_eval),
        "dense_output": request.dense,
        "keep_levels": request.keep_levels,
        "events": request.events and [[event.direction, event.terminal] for event in request.events],
    }


def _digest(array: Array) -> str:
    return hashlib.sha256((array + 0.0).tobytes()).hexdigest()


@np.errstate(all="ignore")
def fingerprint(job: Job, t: float, y: Array) -> Array:
    """For each function, a mix of its values at and near (t, y), and the size that the mix's rounding scales with."""
    problem, mix = job.problem, scattered(y.size)
    nearby = y + 1e-3 * mix * (np.abs(y) + (1e-3 * np.abs(y).max() or 1.0))
    values = []
    for state in (y, nearby):
        for name in ("implicit", "explicit"):
            values.append(UserFunction(problem, name).tentatively(t, state) if getattr(problem, name) else 0 * y)
    values.append(nearby if problem.mass is None else as_real(problem.mass @ nearby.view(problem.y0.dtype)))
    prints = [_groups(value, mix) for value in values]
    for event in job.request.events or ():
        value = np.real(np.ravel(event.function(t, y.copy().view(problem.y0.dtype), *problem.args)))
        prints.append(_groups(value.astype(float), mix[: value.size]))
    return np.nan_to_num(np.concatenate(prints, axis=1))


def _groups(values: Array, mix: Array) -> Array:
    starts = np.unique(np.linspace(0, values.size, 64, endpoint=False).astype(int))
    return np.add.reduceat([values * mix, np.abs(values)], starts, axis=1)


def same_functions(saved: Array, now: Array) -> bool:
    return saved.shape == now.shape and bool((np.abs(saved[0] - now[0]) <= 1e-11 * (saved[1] + now[1])).all())
