"""The lane grain: one Dask task for each worker and window. Windows overlap, so the pipeline never drains."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
from collections.abc import Callable, Generator, Sequence
from typing import Any

from hbpc_dask.cluster.lanes.block_tasks import BlockTasks
from hbpc_dask.cluster.lanes.opened import OpenedLanes
from hbpc_dask.cluster.lanes.session import run_window
from hbpc_dask.cluster.lanes.window_size import least_tries, most_tries
from hbpc_dask.cluster.lanes.wire import from_arrays
from hbpc_dask.cluster.supervisor import Pending, Supervisor
from hbpc_dask.stepping.job import Job, RestartState
from hbpc_dask.stepping.layout import Layout
from hbpc_dask.stepping.runners import may_be_rescued
from hbpc_dask.stepping.watch import Effort
from hbpc_dask.stepping.windows import LaneOutcome, Window, close_window

WINDOWS_AHEAD = 2
"""The lowest lane has so many to do. The lanes above need some of its next window's ticks to finish theirs."""


@dataclasses.dataclass
class _InFlight:
    futures: list[Any]
    outcomes: dict[int, LaneOutcome] = dataclasses.field(default_factory=dict)


def lane_windows(
    job: Job,
    restart: RestartState,
    supervisor: Supervisor,
    layout: Layout,
    workers: Sequence[str],
    worked: Callable[[Effort], None],
    kind: type[WindowTasks | BlockTasks],
) -> Generator[Window]:
    """If the compiled loop gives up at a fixed step, Python steps the lanes from that window on, with the rescue.

    They do not change back, since the clock would decide where, and with that the bits.
    """
    for may_compile in (True, False):
        with contextlib.closing(OpenedLanes(job, supervisor, layout, workers, kind.by_blocks)) as lanes:
            tasks = kind(lanes, restart)
            is_compiled = lanes.connect(least_tries(job), may_compile=may_compile)
            while True:
                window = close_window(tasks.finish_oldest(worked))
                failure = window.restart.progress.failure
                if failure and is_compiled and len(layout) > 1 and may_be_rescued(job, failure):
                    break
                restart = window.restart
                yield window


class WindowTasks:
    by_blocks = False

    def __init__(self, lanes: OpenedLanes, restart: RestartState) -> None:
        """The lanes are opened in the graph of their first windows."""
        self._lanes, self._count = lanes, len(lanes.layout)
        self._in_flight: collections.deque[_InFlight] = collections.deque()
        self._fetches: dict[int, tuple[_InFlight, Pending]] = {}
        self._ended: set[int] = set()
        self._submitted, self._steps = 0, restart.progress.n_steps
        self._submit(WINDOWS_AHEAD, restart)

    def _submit(self, count: int, opening_at: RestartState | None = None) -> None:
        lanes, windows = self._lanes, range(self._submitted, self._submitted + count)
        tries = most_tries(lanes.job, self._steps)
        tasks = [
            lanes.task(lanes.key("lane", window, levels.start), lane, run_window, window, tries)
            for window in windows
            for lane, levels in enumerate(lanes.layout)
        ]
        futures = lanes.submit(tasks, opening_at)
        self._in_flight += (_InFlight(futures[i : i + self._count]) for i in range(0, len(futures), self._count))
        self._submitted += count

    def finish_oldest(self, worked: Callable[[Effort], None]) -> list[LaneOutcome]:
        """Collect outcomes, of later windows too, until the oldest window has all of them."""
        lanes, oldest = self._lanes, self._in_flight[0]
        while len(oldest.outcomes) < self._count:
            ahead = sum(0 not in window.outcomes for window in self._in_flight)
            if ahead < WINDOWS_AHEAD and not self._ended:
                self._submit(WINDOWS_AHEAD - ahead)
            self._start_fetches()
            lanes.supervisor.wait([pending for _, pending in self._fetches.values()])
            for lane, (window, pending) in list(self._fetches.items()):
                if pending.done():
                    del self._fetches[lane]
                    outcome = window.outcomes[lane] = from_arrays(lanes.result(lane, pending))
                    lanes.release(window.futures[lane])
                    self._steps = outcome.progress.n_steps if outcome.progress else self._steps
                    self._ended |= {lane} if outcome.has_ended else set()
                    worked(outcome.effort)
        self._in_flight.popleft()
        return [oldest.outcomes[lane] for lane in range(self._count)]

    def _start_fetches(self) -> None:
        for lane in set(range(self._count)).difference(self._fetches, self._ended):
            if window := next((each for each in self._in_flight if lane not in each.outcomes), None):
                self._fetches[lane] = window, self._lanes.fetch(lane, window.futures[lane])
