"""Choosing the runner for all levels in one process."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from hbpc_dask.method.stages.failure import Failure
from hbpc_dask.method.stages.protocol import Kernel
from hbpc_dask.output.recorder import Recorder
from hbpc_dask.stepping.job import Job, RestartState
from hbpc_dask.stepping.lane import Lane, NoNeighbours, Runner
from hbpc_dask.stepping.route import KernelKind
from hbpc_dask.stepping.windows import LaneOutcome, close_window

if TYPE_CHECKING:
    from hbpc_dask.stepping.wavefront.whole import WholeWavefront


def whole_lane(job: Job, restart: RestartState) -> Runner:
    """The quickest way to compute all levels in this process."""
    kernel = job.route.here().kernel
    if kernel is KernelKind.SLOTS or kernel is KernelKind.ROWS:
        if job.adaptive:
            return _compiled(job, restart)
        if kernel is KernelKind.ROWS:
            return _FixedSteps(job, restart)
        runner = _compiled(job, restart)
        if runner.groups == 1 or (threads := min(runner.groups, job.threads_here())) == 1:
            return runner
        from hbpc_dask.stepping.wavefront.threads import LanesOnThreads

        return LanesOnThreads(runner, restart, threads)
    return Lane(job, restart, range(job.k_max + 1), NoNeighbours())


def _compiled(job: Job, restart: RestartState) -> WholeWavefront:
    from hbpc_dask.stepping.wavefront.whole import WholeWavefront

    return WholeWavefront(job, restart)


def may_be_rescued(job: Job, failure: Failure) -> bool:
    """Whether the compiled loop has given up at a fixed step that the kernel could make with help."""
    return job.route.kernel is KernelKind.ROWS and not job.adaptive and failure.error is None and not failure.cause


class _FixedSteps:
    """A window in which the compiled loop gives up is done again block by block, where the kernel can get help."""

    def __init__(self, job: Job, restart: RestartState) -> None:
        self._job, self._restart = job, restart
        self._runner = _compiled(job, restart)

    @property
    def kernel(self) -> Kernel:
        return self._runner.kernel

    @property
    def recorder(self) -> Recorder:
        return self._runner.recorder

    def run(self, tries: int, seconds: float = math.inf) -> LaneOutcome:
        job, outcome = self._job, self._runner.run(tries, seconds)
        assert outcome.progress is not None
        if (failure := outcome.progress.failure) and may_be_rescued(job, failure):
            job.spare.append(self._runner.kernel)
            lane = Lane(job, self._restart, range(job.k_max + 1), NoNeighbours())
            outcome = lane.run(tries if seconds == math.inf else failure.step + 1 - self._restart.progress.n_steps)
            if outcome.progress and not outcome.progress.over:
                job.spare.append(lane.kernel)
                self._runner = _compiled(job, close_window([outcome]).restart)
        self._restart = close_window([outcome]).restart
        return outcome
