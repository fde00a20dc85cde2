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
from hbpc_dask.cluster.lanes.session import Wiring, close_lanes, open_lane, run_window
from hbpc_dask.cluster.lanes.window_size import most_tries
from hbpc_dask.cluster.supervisor import Pending, Supervisor, WorkersLost
from hbpc_dask.core.pickling import pickle_job
from hbpc_dask.stepping.job import Job, RestartState
from hbpc_dask.stepping.layout import Layout, receivers_of
from hbpc_dask.stepping.route import KernelKind
from hbpc_dask.stepping.watch import Effort
from hbpc_dask.stepping.windows import LaneOutcome, Window, close_window

CLOSE_SECONDS = 1.0
RESTART_BYTES_A_SECOND, LONGEST_WINDOW = 5e6, 8.0
RESTART_BYTES_A_TRY, MOST_LEAST_TRIES = 1 << 21, 16
"""Every window sends its restart state through the scheduler, so large ones get longer windows."""
WINDOWS_AHEAD = 2
"""The lowest lane has so many to do. The lanes above need some of its next window's ticks to finish theirs."""
FIRST_WINDOW_SECONDS = 0.2
"""Windows double from this, so that the first costs and the first progress are soon known."""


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
) -> Generator[Window]:
    """Fixed steps at which the compiled loop gives up are done again block by block, where the kernel can get help."""
    may_be_rescued = job.route.kernel is KernelKind.ROWS and not job.adaptive and len(layout) > 1
    failed_step = -1
    while True:
        is_rescue = restart.progress.n_steps <= failed_step
        with contextlib.closing(_Lanes(job, supervisor, layout, workers)) as lanes:
            lanes.open(restart, may_compile=not is_rescue)
            while not is_rescue or restart.progress.n_steps <= failed_step:
                window = close_window(lanes.finish_oldest(worked))
                failure = window.restart.progress.failure
                if failure and failure.error is None and may_be_rescued and lanes.is_compiled:
                    failed_step = failure.step
                    break
                restart = window.restart
                yield window


class _Lanes:
    def __init__(self, job: Job, supervisor: Supervisor, layout: Layout, workers: Sequence[str]) -> None:
        self.job, self.supervisor, self.layout, self.workers = job, supervisor, layout, workers
        self.token = uuid.uuid4().hex
        self.in_flight: collections.deque[_InFlight] = collections.deque()
        self._held: list[Any] = []
        self.is_compiled = self._has_ended = False
        self._steps, self._seconds = 0, 0.0
        self._fetches: dict[int, tuple[_InFlight, Pending]] = {}
        self._submitted = 0

    def _on_each(self, name: str, function: Callable[..., Any], calls: Iterable[Sequence[Any]]) -> list[list[Any]]:
        """Each row of the result has one task for each lane. All go in one graph, as each costs milliseconds."""
        name, specs, count = f"hbpc-{name}-{self.token}", {}, len(self.layout)
        for place, args in enumerate(calls):
            key = name, self._submitted + place // count, place % count
            specs[key] = Task(key, function, self.token, place % count, *args)
        keys: Any = list(specs)
        futures = self.supervisor.client.get(one_layer(name, specs, self.workers), keys, sync=False)
        return [futures[first : first + count] for first in range(0, len(futures), count)]

    def open(self, restart: RestartState, *, may_compile: bool) -> None:
        supervisor, pickled, count = self.supervisor, pickle_job(self.job), len(self.layout)
        with contextlib.ExitStack() as stack:
            scatters = [
                stack.enter_context(supervisor.scattering([pickled, restart.of(levels)], [worker]))
                for levels, worker in zip(self.layout, self.workers, strict=False)
            ]
            hosts = [get_address_host(worker) for worker in self.workers]
            places = [(hosts[:lane].count(host), hosts.count(host)) for lane, host in enumerate(hosts)]
            lanes = zip(places, scatters, strict=True)
            inputs = [(self.layout, place, *supervisor.result(scatter)) for place, scatter in lanes]
            (self._held,) = self._on_each("open", open_lane, inputs)
            contacts = supervisor.result(supervisor.fetch(self._held))
        self.is_compiled = may_compile and all(contact.has_engine for contact in contacts)
        self._steps, size = restart.progress.n_steps, restart.ends.nbytes
        self._seconds = max(0.4, 0.06 * count, min(size / RESTART_BYTES_A_SECOND, LONGEST_WINDOW))
        least = max(1, min(size // RESTART_BYTES_A_TRY, MOST_LEAST_TRIES, most_tries(self.job, self._steps)))
        receivers = [
            {topic: contacts[other] for topic, other in receivers_of(lane, count).items()} for lane in range(count)
        ]
        self._submit(WINDOWS_AHEAD, [Wiring(each, self.is_compiled, least) for each in receivers])

    def _submit(self, windows: int, wirings: Sequence[Wiring] = ()) -> None:
        """The first window of all has the `wirings`."""
        calls, tries = [], most_tries(self.job, self._steps)
        for window in range(self._submitted, self._submitted + windows):
            seconds = min(FIRST_WINDOW_SECONDS * 2.0 ** min(window, 16), self._seconds)
            calls += [(window, tries, seconds, None if window else wirings[lane]) for lane in range(len(self.layout))]
        self.in_flight += map(_InFlight, self._on_each("lane", run_window, calls))
        self._submitted += windows

    def finish_oldest(self, worked: Callable[[Effort], None]) -> list[LaneOutcome]:
        """Collect outcomes, of later windows too, until the oldest window has all of them."""
        lanes, oldest = range(len(self.layout)), self.in_flight[0]
        while len(oldest.outcomes) < len(lanes):
            ahead = sum(0 not in window.outcomes for window in self.in_flight)
            if ahead < WINDOWS_AHEAD and not self._has_ended:
                self._submit(WINDOWS_AHEAD - ahead)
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
                    self._steps = outcome.progress.n_steps if outcome.progress else self._steps
                    self._has_ended |= outcome.has_ended
                    worked(outcome.effort)
        self.in_flight.popleft()
        return [oldest.outcomes[lane] for lane in lanes]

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
