"""The block grain on a cluster: each block is a Dask task, which has its worker's lane compute that one block.

The tasks' edges are the coupling's, so a task starts only once its inputs are there. Their bytes take the lanes' links.
A run is a series of separate graphs, which overlap. Were they chained, the scheduler would keep every task of the run.
So a graph's first tasks lack some edges, and wait on their workers instead.
"""

from __future__ import annotations

import collections
import functools
import itertools
import sys
from collections.abc import Callable
from typing import Any

from dask.task_spec import Task, TaskRef

from hbpc_dask.cluster.lanes.opened import OpenedLanes
from hbpc_dask.cluster.lanes.session import Turn, run_block
from hbpc_dask.cluster.lanes.window_size import most_tries
from hbpc_dask.stepping.job import RestartState
from hbpc_dask.stepping.lane import result_lag
from hbpc_dask.stepping.watch import Effort
from hbpc_dask.stepping.windows import LaneOutcome

TRIES_A_GRAPH, TRIES_A_LANE = 16, 4
"""A graph has the first, or the second for each lane if that is more."""


class BlockTasks:
    by_blocks = True

    def __init__(self, lanes: OpenedLanes, restart: RestartState) -> None:
        self._lanes, self._lag = lanes, result_lag(lanes.job, len(lanes.layout))
        self._tops: collections.deque[Any] = collections.deque()
        """The futures of the top level's blocks. Each tells whether it has ended a window."""
        self._first = self._next_try = self._steps = restart.progress.n_steps
        self._last_try = sys.maxsize if lanes.job.may_restart else lanes.job.n_steps or sys.maxsize
        lanes.submit([], restart)

    def finish_oldest(self, worked: Callable[[Effort], None]) -> list[LaneOutcome]:
        lanes, has_ended = self._lanes, False
        while not has_ended:
            if len(self._tops) <= self._lag + 1:
                self._submit()
            top = self._tops.popleft()
            has_ended = lanes.result(len(lanes.layout) - 1, lanes.fetch(len(lanes.layout) - 1, top))
            lanes.release(top)
        outcomes = lanes.outcomes()
        for outcome in outcomes:
            self._steps = outcome.progress.n_steps if outcome.progress else self._steps
            worked(outcome.effort)
        return outcomes

    def _submit(self) -> None:
        job, length = self._lanes.job, max(TRIES_A_GRAPH, TRIES_A_LANE * len(self._lanes.layout))
        tries = range(self._next_try, min(self._next_try + length, self._last_try))
        if not tries:
            return
        tasks = [self._task(tries, n, lane, k) for n, (lane, k) in itertools.product(tries, self._levels())]
        tops = tasks[job.k_max :: job.k_max + 1]
        self._tops += self._lanes.submit(tops, others=tasks)
        self._next_try = tries.stop

    def _levels(self) -> list[tuple[int, int]]:
        return [(lane, level) for lane, levels in enumerate(self._lanes.layout) for level in levels]

    def _task(self, tries: range, n: int, lane: int, level: int) -> Task:
        """Beside the coupling's edges, there is one for the step result that the lowest level hears."""
        lanes, job, levels = self._lanes, self._lanes.job, self._lanes.layout[lane]
        inputs = [(n - 1, job.source(level)), (n, level - 1) if level else (n - self._lag, job.k_max)]
        edges = [TaskRef(lanes.key("block", m, k)) for m, k in inputs if m in tries]
        # Where no base comes down, a compiled lane still waits until the next has read its last block.
        may_wait = len(edges) < len(inputs) or (level == levels[-1] and not job.coupling.corrector_reach)
        turn = Turn((n - self._first) * len(levels) + level - levels.start, may_wait)
        window = min(most_tries(job, self._steps), self._last_try - n)
        compute = functools.partial(run_block, turn, window)
        return lanes.task(lanes.key("block", n, level), lane, compute, *edges)
