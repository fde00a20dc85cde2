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

from hbpc_dask.pipeline.crew import Crew, Pending, WorkersLost
from hbpc_dask.pipeline.graph import one_layer
from hbpc_dask.pipeline.job import Edge, Job
from hbpc_dask.pipeline.lane import BASE, STAGES, VERDICT, verdict_lag
from hbpc_dask.pipeline.layout import Layout
from hbpc_dask.pipeline.pace import Pace
from hbpc_dask.pipeline.parcel import wrap
from hbpc_dask.pipeline.reports import Report, Window, close_window
from hbpc_dask.pipeline.session import close_lanes, open_lane, run_window
from hbpc_dask.pipeline.watch import Effort

CLOSE_SECONDS = 1.0
EDGE_BYTES_A_SECOND = 5e6
"""Every window sends its edge through the scheduler, so large ones get longer windows."""


@dataclasses.dataclass
class _InFlight:
    tries: int
    futures: list[Any]
    reports: dict[int, Report] = dataclasses.field(default_factory=dict)


def lane_windows(
    job: Job, edge: Edge, crew: Crew, layout: Layout, workers: Sequence[str], worked: Callable[[Effort], None]
) -> Generator[Window]:
    lanes = _Lanes(job, crew, layout, workers)
    count = len(layout)
    seconds = max(0.4, 0.06 * count, min(edge.ends.nbytes / EDGE_BYTES_A_SECOND, 1.0))
    pace = Pace(job, edge.progress.n_steps, seconds=seconds, least=max(1, count // 4), most=1 << 24)
    try:
        lanes.open(edge)
        while True:
            ahead = verdict_lag(job, count) + count + 2 * pace.tries
            while sum(window.tries for window in lanes.in_flight) < ahead and (tries := pace.take()):
                lanes.submit(tries)
            tries, reports = lanes.finish_oldest(worked)
            pace.learn(tries, reports)
            yield close_window(reports)
    finally:
        lanes.close()


class _Lanes:
    def __init__(self, job: Job, crew: Crew, layout: Layout, workers: Sequence[str]) -> None:
        self.job, self.crew, self.layout, self.workers = job, crew, layout, workers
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
        return self.crew.client.get(one_layer(name, specs, self.workers), keys, sync=False)

    def open(self, edge: Edge) -> None:
        crew, parcel, count = self.crew, wrap(self.job), len(self.layout)
        with contextlib.ExitStack() as stack:
            scatters = [
                stack.enter_context(crew.scattering([parcel, _share(edge, levels)], [worker]))
                for levels, worker in zip(self.layout, self.workers, strict=False)
            ]
            hosts = [get_address_host(worker) for worker in self.workers]
            inputs = [
                (count, (hosts[:lane].count(host), hosts.count(host)), self.layout[lane], *crew.result(scatters[lane]))
                for lane, host in enumerate(hosts)
            ]
            self._held = self._on_each("open", open_lane, inputs)
            addresses = crew.result(crew.fetch(self._held))
        for lane in range(count):
            receivers = {STAGES: addresses[lane + 1]} if lane + 1 < count else {VERDICT: addresses[0]}
            self._receivers.append({} if count == 1 else receivers | ({BASE: addresses[lane - 1]} if lane else {}))

    def submit(self, tries: int) -> None:
        arguments = [(self._submitted, tries, {} if self._submitted else receivers) for receivers in self._receivers]
        self.in_flight.append(_InFlight(tries, self._on_each("lane", run_window, arguments)))
        self._submitted += 1

    def finish_oldest(self, worked: Callable[[Effort], None]) -> tuple[int, list[Report]]:
        """Collect reports, of later windows too, until the oldest window has all of them."""
        lanes, oldest = range(len(self.layout)), self.in_flight[0]
        while len(oldest.reports) < len(lanes):
            for lane in lanes:
                if lane not in self._fetches and (
                    window := next((w for w in self.in_flight if lane not in w.reports), None)
                ):
                    self._fetches[lane] = window, self.crew.fetch(window.futures[lane])
            self.crew.wait([pending for _, pending in self._fetches.values()])
            for lane, (window, pending) in list(self._fetches.items()):
                if pending.done():
                    del self._fetches[lane]
                    if isinstance(report := self.crew.result(pending), str):
                        raise WorkersLost(f"the lane on {self.workers[lane]} was cut off ({report})")
                    window.reports[lane], window.futures[lane] = report, None
                    worked(report.effort)
        self.in_flight.popleft()
        return oldest.tries, [oldest.reports[lane] for lane in lanes]

    def close(self) -> None:
        crew = self.crew
        try:
            with contextlib.suppress(Exception):  # A lane that does not hear this closes itself when it is released.
                well = set(crew.available()).intersection(self.workers)
                asked = [
                    crew.start(crew.client.run, close_lanes, self.token, workers=[w], asynchronous=True) for w in well
                ]
                # Dask would log an error for a report that is released on its way here.
                fetches = [pending for lane, (_, pending) in self._fetches.items() if self.workers[lane] in well]
                concurrent.futures.wait(asked + fetches, CLOSE_SECONDS)
                for pending in asked:
                    pending.cancel()
        finally:
            for future in (*self._held, *(future for window in self.in_flight for future in window.futures)):
                if future is not None:
                    future.release()


def _share(edge: Edge, levels: range) -> Edge:
    """What a lane needs of the edge: its own levels, and the one above."""
    return dataclasses.replace(edge, ends=edge.ends[levels.start : levels.stop + 1].copy())
