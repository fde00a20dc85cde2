"""Ending a run that is caught on a switch, where the steps would stay tiny for ever."""

from __future__ import annotations

import math

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.method.point import F
from hbpc_dask.method.stages.protocol import Kernel
from hbpc_dask.output.request import JobLike, Progress
from hbpc_dask.tracing.switches import chattering

EVERY, MOST_STEPS_LEFT = 64, 1e5
"""A run is looked at every so many steps, if it would take more than these to reach its end."""


class Chattering(Exception):
    pass


def check_progress(job: JobLike, kernel: Kernel, progress: Progress, sizes: Array) -> None:
    """Raise `Chattering` if that is why the steps that follow `progress` have these `sizes`."""
    is_due = (progress.n_steps + len(sizes)) // EVERY > progress.n_steps // EVERY
    left = abs(job.problem.t_span[1] - progress.t)
    if job.adaptive and is_due and left > MOST_STEPS_LEFT * abs(sizes[:EVERY].mean()):
        check_switches(job, kernel, progress, 0.0)


@np.errstate(all="ignore")
def check_switches(job: JobLike, kernel: Kernel, progress: Progress, h: float) -> None:
    """Raise `Chattering` if the solution is within its tolerance, or a step of size h, of a switch that holds it."""
    assert job.trace is not None
    t, y, (start, end) = progress.t, progress.y, job.problem.t_span

    def right_side(t: float, y: Array) -> Array:
        return kernel.point(t, y, 0.0)[F]

    allowed = job.tolerance.atol + job.tolerance.rtol * np.abs(y)
    reach = 10 * math.sqrt(y.size) * allowed + np.abs(h * right_side(t, y))
    if place := chattering(job.trace.written, right_side, t, y, reach, math.copysign(1, end - start)):
        raise Chattering(
            f"The solution chatters at t={t:.15g} about the switch in {place}: the right side points towards it from "
            "both sides. Smooth the switch, as with np.tanh(x / width), or stop there with a terminal event."
        )
