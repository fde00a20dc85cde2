"""How long the next window should be."""

from __future__ import annotations

from collections.abc import Sequence

from hbpc_dask.stepping.job import Job
from hbpc_dask.stepping.windows import LaneOutcome

MAX_OUTPUT_BYTES = 1 << 23
FEW_STEPS = 50
"""An adaptive run is taken to have so many still ahead."""


class WindowSize:
    """Windows start short, and grow until they last about `seconds`."""

    def __init__(self, job: Job, first_step: int, seconds: float, least: int, most: int) -> None:
        self.seconds = seconds
        rows = (job.request.t_eval is None) * (1 + job.request.keep_levels * (job.k_max + 1))
        rows += job.request.dense * (job.method.order + 1)
        self.most = min(most, MAX_OUTPUT_BYTES // (8 * job.size * rows)) if rows else most
        self._output = 0 if job.request.t_eval is None else 8 * job.size * job.request.t_eval.size
        self._steps = job.n_steps or first_step + FEW_STEPS
        self.least = max(1, min(least, self.most))
        self.tries = min(self.least, self._with_room())
        self.left = None if job.n_steps is None else job.n_steps - first_step

    def _with_room(self) -> int:
        """For the states at `t_eval`, if those fall evenly among the steps."""
        return max(MAX_OUTPUT_BYTES * self._steps // max(self._output, 1), 1)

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
        self._steps += tries * (self.left is None)
        self.tries = min(max(self.least, min(fitting, 8 * tries, self.most)), self._with_room())
