"""The lane grain: one Dask task for each worker and window. Windows overlap, so the pipeline never drains."""

from __future__ import annotations

import collections
import concurrent.futures
import contextlib
import dataclasses
import uuid
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any

from dask.task_spec import Task
from distributed.comm import get_address_host

from hbpc_dask.cluster.blocks.graph import one_layer
from hbpc_dask.cluster.lanes.session import close_lanes, open_lane, run_window
from hbpc_dask.cluster.lanes.window_size import WindowSize
from hbpc_dask.cluster.supervisor import Pending, Supervisor, WorkersLost
from hbpc_dask.core.pickling import pickle_job
from hbpc_dask.stepping.job import Job, RestartState
from hbpc_dask.stepping.lane import BASE, RESULT, STAGES, result_lag
from hbpc_dask.stepping.layout import Layout
from hbpc_dask.stepping.watch import Effort
from hbpc_dask.stepping.windows import LaneOutcome, Window, close_window

CLOSE_SECONDS = 1.0
RESTART_BYTES_A_SECOND, LONGEST_WINDOW = 5e6, 8.0
RESTART_BYTES_A_TRY, MOST_LEAST_TRIES = 1 << 21, 16
"""Every window sends its restart state through the scheduler, so large ones get longer windows."""


@dataclasses.dataclass
class _InFlight:
    tries: int
    futures: list[Any]
    outcomes: dict[int, LaneOutcome] = dataclasses.field(default_factory=dict)


def lane_windows(
    job: Job,
    restart: RestartState,
    supervisor: Supervisor,
    layout: Layout,
    workers: Sequence[str],
    worked: Callable[[Effort], None],
) -> Generator[Window]:
    lanes = _Lanes(job, supervisor, layout, workers)
    count = len(layout)
    seconds = max(0.4, 0.06 * count, min(restart.ends.nbytes / RESTART_BYTES_A_SECOND, LONGEST_WINDOW))
    least = max(1, count // 4, min(restart.ends.nbytes // RESTART_BYTES_A_TRY, MOST_LEAST_TRIES))
    window_size = WindowSize(job, restart.progress.n_steps, seconds=seconds, least=least, most=1 << 24)
    try:
        lanes.open(restart)
        while True:
            ahead = result_lag(job, count) + count + 2 * window_size.tries
            while sum(window.tries for window in lanes.in_flight) < ahead and (tries := window_size.take()):
                lanes.submit(tries)
            tries, outcomes = lanes.finish_oldest(worked)
            window_size.learn(tries, outcomes)
            yield close_window(outcomes)
    finally:
        lanes.close()


class _Lanes:
    def __init__(self, job: Job, supervisor: Supervisor, layout: Layout, workers: Sequence[str]) -> None:
        self.job, self.supervisor, self.layout, self.workers = job, supervisor, layout, workers
        self.token = uuid.uuid4().hex
        self.in_flight: collections.deque[_InFlight] = collections.deque()
        self._held: list[Any] = []
        self._receivers: list[dict[str, str]] = []
        self._fetches: dict[int, tuple[_InFlight, Pending]] = {}
        self._submitted = 0

    def _on_each(self, name: str, function: Callable[..., Any], arguments: Iterable[Sequence[Any]]) -> list[Any]:
        """One task for each lane, in one graph: every graph costs the scheduler milliseconds."""
        name, specs = f"hbpc-{name}-{self.token}", {}
        for lane, args in enumerate(arguments):
            key = name, self._submitted, lane
            specs[key] = Task(key, function, self.token, lane, *args)
        keys: Any = list(specs)
        return self.supervisor.client.get(one_layer(name, specs, self.workers), keys, sync=False)

    def open(self, restart: RestartState) -> None:
        supervisor, pickled, count = self.supervisor, pickle_job(self.job), len(self.layout)
        with contextlib.ExitStack() as stack:
            scatters = [
                stack.enter_context(supervisor.scattering([pickled, _share(restart, levels)], [worker]))
                for levels, worker in zip(self.layout, self.workers, strict=False)
            ]
            hosts = [get_address_host(worker) for worker in self.workers]
            places = [(hosts[:lane].count(host), hosts.count(host)) for lane, host in enumerate(hosts)]
            lanes = zip(places, self.layout, scatters, strict=True)
            inputs = [(count, place, levels, *supervisor.result(scatter)) for place, levels, scatter in lanes]
            self._held = self._on_each("open", open_lane, inputs)
            addresses = supervisor.result(supervisor.fetch(self._held))
        for lane in range(count):
            receivers = {STAGES: addresses[lane + 1]} if lane + 1 < count else {RESULT: addresses[0]}
            self._receivers.append({} if count == 1 else receivers | ({BASE: addresses[lane - 1]} if lane else {}))

    def submit(self, tries: int) -> None:
        arguments = [(self._submitted, tries, {} if self._submitted else receivers) for receivers in self._receivers]
        self.in_flight.append(_InFlight(tries, self._on_each("lane", run_window, arguments)))
        self._submitted += 1

    def finish_oldest(self, worked: Callable[[Effort], None]) -> tuple[int, list[LaneOutcome]]:
        """Collect outcomes, of later windows too, until the oldest window has all of them."""
        lanes, oldest = range(len(self.layout)), self.in_flight[0]
        while len(oldest.outcomes) < len(lanes):
            for lane in lanes:
                window = next((w for w in self.in_flight if lane not in w.outcomes), None)
                if window and lane not in self._fetches:
                    self._fetches[lane] = window, self.supervisor.fetch(window.futures[lane])
            self.supervisor.wait([pending for _, pending in self._fetches.values()])
            for lane, (window, pending) in list(self._fetches.items()):
                if pending.done():
                    del self._fetches[lane]
                    if isinstance(outcome := self.supervisor.result(pending), str):
                        raise WorkersLost(f"the lane on {self.workers[lane]} was cut off ({outcome})")
                    window.outcomes[lane], window.futures[lane] = outcome, None
                    worked(outcome.effort)
        self.in_flight.popleft()
        return oldest.tries, [oldest.outcomes[lane] for lane in lanes]

    def close(self) -> None:
        supervisor = self.supervisor
        try:
            with contextlib.suppress(Exception):  # A lane that does not hear this closes itself when it is released.
                well = set(supervisor.available()).intersection(self.workers)
                asked = [
                    supervisor.start(supervisor.client.run, close_lanes, self.token, workers=[w], asynchronous=True)
                    for w in well
                ]
                # Dask would log an error for an outcome that is released on its way here.
                fetches = [pending for lane, (_, pending) in self._fetches.items() if self.workers[lane] in well]
                concurrent.futures.wait(asked + fetches, CLOSE_SECONDS)
                for pending in asked:
                    pending.cancel()
        finally:
            for future in (*self._held, *(future for window in self.in_flight for future in window.futures)):
                if future is not None:
                    future.release()


def _share(restart: RestartState, levels: range) -> RestartState:
    """What a lane needs of the restart state: its own levels, and the one above."""
    return dataclasses.replace(restart, ends=restart.ends[levels.start : levels.stop + 1].copy())
