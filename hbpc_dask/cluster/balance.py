"""Sharing levels out anew, by what they have cost so far."""

from __future__ import annotations

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.method.coupling import Coupling
from hbpc_dask.stepping.job import Job
from hbpc_dask.stepping.layout import Layout, balanced_layout, first_layout, heaviest_load
from hbpc_dask.stepping.watch import Effort

FIRST_LOOK_SECONDS = 1.5
"""Of the busiest lane's work. Each later look waits twice as long, so that moving stays a small share of the run."""
LEAST_GAIN = 1.1
"""Less is often an initial layer's passing effect, and does not repay the new lanes' factorisations."""


def better_layout(coupling: Coupling, layout: Layout, costs: Array) -> Layout | None:
    """As many lanes as in `layout`, if levels of these `costs` can be shared among them well enough to move."""
    if not 1 < len(layout) < coupling.useful_workers(len(costs) - 1):
        return None
    better = balanced_layout(coupling, costs, len(layout))
    return better if heaviest_load(layout, costs) >= LEAST_GAIN * heaviest_load(better, costs) else None


class Balance:
    """Keeps each level's time. Lanes are at different steps, so it compares times per step."""

    def __init__(self, job: Job) -> None:
        self._job, self._patience = job, FIRST_LOOK_SECONDS
        self._layout: Layout = ()
        self._warm: set[range] = set()
        self._seconds, self._steps = np.zeros((2, job.k_max + 1))

    def layout(self, workers: int) -> Layout:
        """For lanes that are about to start."""
        if len(first := first_layout(self._job, workers)) != len(self._layout):
            self._layout = first
        self._warm.clear()
        self._seconds[:] = self._steps[:] = 0
        return self._layout

    def note(self, effort: Effort) -> None:
        if effort.levels in self._warm and not effort.has_compiled:  # A lane's first window pays for its factors.
            self._seconds[effort.levels] += effort.seconds
            self._steps[effort.levels] += len(effort.steps)
        self._warm.add(effort.levels)

    def should_move(self, steps_done: int) -> bool:
        """Whether the lanes should start again, with the layout that `layout` then gives."""
        job = self._job
        if job.is_unrolled or not self._steps.all() or heaviest_load(self._layout, self._seconds) < self._patience:
            return False
        costs, measured = self._seconds / self._steps, self._steps.min()
        self._seconds[:] = self._steps[:] = 0
        self._patience *= 2
        better = better_layout(job.coupling, self._layout, costs)
        nearly_over = job.n_steps is not None and job.n_steps - steps_done < measured
        if nearly_over or better is None:
            return False
        self._layout = better
        return True
