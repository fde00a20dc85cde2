"""How long the next window should be."""

from __future__ import annotations

from collections.abc import Sequence

from hbpc_dask.stepping.job import Job
from hbpc_dask.stepping.windows import LaneOutcome

MAX_OUTPUT_BYTES = 1 << 23


class WindowSize:
    """Windows start short, and grow until they last about `seconds`."""

    def __init__(self, job: Job, first_step: int, seconds: float, least: int, most: int) -> None:
        self.seconds = seconds
        rows = (job.request.t_eval is None) * (1 + job.request.keep_levels * (job.k_max + 1))
        rows += job.request.dense * (job.method.order + 1)
        self.most = min(most, MAX_OUTPUT_BYTES // (8 * job.size * rows)) if rows else most
        self.tries = self.least = max(1, min(least, self.most))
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
        output = sum(array.nbytes for array in outcomes[-1].chunk.values())
        self.tries = max(self.least, min(fitting, 8 * tries, self.most, MAX_OUTPUT_BYTES * tries // max(output, 1)))
