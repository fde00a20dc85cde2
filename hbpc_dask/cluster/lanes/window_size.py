"""How long the next window should be."""

from __future__ import annotations

from collections.abc import Sequence

from hbpc_dask.stepping.job import Job
from hbpc_dask.stepping.windows import LaneOutcome

MAX_OUTPUT_BYTES, MOST_TRIES = 1 << 23, 1 << 24
FEW_STEPS = 50
"""An adaptive run is taken to have so many still ahead."""


def most_tries(job: Job, steps_done: int) -> int:
    """So many keep a window's output small. The states at `t_eval` are taken to fall evenly among the steps."""
    request = job.request
    rows = (request.t_eval is None) * (1 + request.keep_levels * (job.k_max + 1))
    rows += request.dense * (job.method.order + 1)
    steps, listed = job.n_steps or steps_done + FEW_STEPS, 0 if request.t_eval is None else request.t_eval.size
    room = MAX_OUTPUT_BYTES / (8 * job.size)
    return max(int(min(room / max(rows, listed / steps, 1 / MOST_TRIES), MOST_TRIES)), 1)


class WindowSize:
    """For windows whose tries must be known beforehand. They start short, and grow until they last about `seconds`."""

    def __init__(self, job: Job, first_step: int, seconds: float, least: int, most: int) -> None:
        self.seconds, self._job, self._steps, self.most = seconds, job, first_step, most
        self.least = max(1, min(least, most))
        self.tries = min(self.least, most_tries(job, first_step))
        self.left = None if job.n_steps is None else job.n_steps - first_step

    def take(self) -> int:
        """The tries of the next window; 0 once all fixed steps are handed out."""
        if self.left is None:
            return self.tries
        tries = min(self.tries, self.left)
        self.left -= tries
        return tries

    def learn(self, tries: int, outcomes: Sequence[LaneOutcome]) -> None:
        busiest = max(outcome.effort.seconds.sum() for outcome in outcomes)
        fitting = int(self.seconds * tries / busiest) if busiest else self.tries
        self._steps += tries
        self.tries = min(max(self.least, min(fitting, 8 * tries, self.most)), most_tries(self._job, self._steps))
