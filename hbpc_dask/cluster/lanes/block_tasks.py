"""The block grain on a cluster: each block is a Dask task, which has its worker's lane compute that one block.

The tasks' edges are the coupling's, so a task starts only once its inputs are there. Their bytes take the lanes' links.
A run is a series of separate graphs, and the pipeline drains between them. Were they chained, the scheduler would keep
every task of the run.
"""

from __future__ import annotations

import collections
import itertools
from collections.abc import Callable
from typing import Any

from dask.task_spec import Task, TaskRef

from hbpc_dask.cluster.lanes.opened import OpenedLanes
from hbpc_dask.cluster.lanes.session import run_block, take_outcomes
from hbpc_dask.cluster.lanes.window_size import most_tries
from hbpc_dask.stepping.job import RestartState
from hbpc_dask.stepping.lane import result_lag
from hbpc_dask.stepping.watch import Effort
from hbpc_dask.stepping.windows import LaneOutcome

BLOCKS_A_GRAPH = 800


class BlockTasks:
    by_blocks = True

    def __init__(self, lanes: OpenedLanes, restart: RestartState) -> None:
        self._lanes, self._lag = lanes, result_lag(lanes.job, len(lanes.layout))
        self._tops: collections.deque[Any] = collections.deque()
        """The futures of the top level's blocks. Each tells whether it has ended a window."""
        self._steps = self._next_try = restart.progress.n_steps
        lanes.submit([], restart)

    def finish_oldest(self, worked: Callable[[Effort], None]) -> list[LaneOutcome]:
        lanes, has_ended = self._lanes, False
        while not has_ended:
            if not self._tops:
                self._submit()
            top = self._tops.popleft()
            has_ended = lanes.result(len(lanes.layout) - 1, lanes.fetch(len(lanes.layout) - 1, top))
            lanes.release(top)
        outcomes = lanes.outcomes(take_outcomes)
        for outcome in outcomes:
            self._steps = outcome.progress.n_steps if outcome.progress else self._steps
            worked(outcome.effort)
        return outcomes

    def _submit(self) -> None:
        """After a run's last step, the lanes need some tries to hear of it."""
        job, count = self._lanes.job, len(self._lanes.layout)
        length = max(BLOCKS_A_GRAPH // (job.k_max + 1), 8 * count)
        if job.n_steps is not None:
            length = min(length, max(job.n_steps - self._next_try, 0) + self._lag + 2)
        tries = range(self._next_try, self._next_try + length)
        tasks = [self._task(tries, n, lane, k) for n, (lane, k) in itertools.product(tries, self._levels())]
        tops = tasks[job.k_max :: job.k_max + 1]
        self._tops += self._lanes.submit(tops, others=tasks)
        self._next_try = tries.stop

    def _levels(self) -> list[tuple[int, int]]:
        return [(lane, level) for lane, levels in enumerate(self._lanes.layout) for level in levels]

    def _task(self, tries: range, n: int, lane: int, level: int) -> Task:
        """Beside the coupling's edges, a lane takes its tries in order, and the lowest hears the step results."""
        lanes, job = self._lanes, self._lanes.job
        inputs = {(n, level - 1), (n - 1, job.source(level))}
        if level == lanes.layout[lane].start:
            inputs.add((n - 1, lanes.layout[lane][-1]))
        if level == 0:
            inputs.add((n - self._lag, job.k_max))
        edges = [TaskRef(lanes.key("block", m, k)) for m, k in sorted(inputs) if m in tries and k >= 0]
        return lanes.task(lanes.key("block", n, level), lane, run_block, most_tries(job, self._steps), *edges)
