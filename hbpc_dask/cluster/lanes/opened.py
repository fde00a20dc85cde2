"""The driver's hold on the lanes of one layout: opening and connecting them, giving them tasks, and closing them."""

from __future__ import annotations

import concurrent.futures
import contextlib
import functools
import uuid
from collections.abc import Callable, Sequence
from typing import Any

from dask.task_spec import Task, TaskRef
from distributed.comm import get_address_host

from hbpc_dask.cluster.blocks.graph import Key, one_layer
from hbpc_dask.cluster.lanes.session import Place, Wiring, can_reach, close_lanes, open_lane, take_outcome, wire_lanes
from hbpc_dask.cluster.lanes.shared_files import shared_file
from hbpc_dask.cluster.lanes.wire import from_arrays
from hbpc_dask.cluster.supervisor import Pending, Supervisor, WorkersLost
from hbpc_dask.core.pickling import pickle_job
from hbpc_dask.stepping.job import Job, RestartState
from hbpc_dask.stepping.layout import Layout, placement_of
from hbpc_dask.stepping.windows import LaneOutcome

CLOSE_SECONDS = 1.0
MOST_BYTES_IN_A_GRAPH = 1 << 21
"""Larger inputs are scattered, which takes another exchange with the scheduler but keeps them out of its memory."""


class OpenedLanes:
    """The last part of a task's key is a level, and the task runs on that level's worker."""

    def __init__(
        self, job: Job, supervisor: Supervisor, layout: Layout, workers: Sequence[str], by_blocks: bool
    ) -> None:
        self.job, self.supervisor, self.layout, self.workers = job, supervisor, layout, workers
        self.token, self._by_blocks = uuid.uuid4().hex, by_blocks
        self._opened: list[Any] = []
        self._held: dict[Any, Any] = {}
        """The futures that are to be released on closing, by key."""
        self._fetches: dict[int, Pending] = {}
        self._shared = contextlib.ExitStack()

    def key(self, kind: str, number: int, level: int) -> Key:
        return f"hbpc-{kind}-{self.token}", number, level

    def task(self, key: Key, lane: int, function: Callable[..., Any], *args: Any) -> Task:
        """The `function` first gets what opening its lane has returned."""
        opened = self._opened[lane] if self._opened else TaskRef(self.key("open", 0, self.layout[lane].start))
        return Task(key, function, opened, *args)

    def submit(
        self, wanted: list[Task], opening_at: RestartState | None = None, others: Sequence[Task] = ()
    ) -> list[Any]:
        """The futures of the `wanted` tasks. Every graph costs milliseconds, so the first also opens the lanes."""
        with contextlib.ExitStack() as scatters:
            opening = self._opening(opening_at, scatters) if opening_at else []
            specs: Any = {task.key: task for task in (*opening, *wanted, *others)}
            keys: Any = [task.key for task in (*opening, *wanted)]
            graph = one_layer(f"hbpc-{uuid.uuid4().hex}", specs, placement_of(self.layout, self.workers))
            futures = self.supervisor.client.get(graph, keys, sync=False)
        self._held |= {future.key: future for future in futures}
        self._opened = self._opened or futures[: len(opening)]
        return futures[len(opening) :]

    def _opening(self, restart: RestartState, scatters: contextlib.ExitStack) -> list[Task]:
        supervisor, pickled = self.supervisor, pickle_job(self.job)
        inputs: list[list[Any]] = [[pickled, restart.of(levels)] for levels in self.layout]
        if len(inputs) * len(pickled) + restart.ends.nbytes > MOST_BYTES_IN_A_GRAPH:
            self._share(pickled, inputs)
            pairs = zip(inputs, self.workers, strict=False)
            pending = [scatters.enter_context(supervisor.scattering(values, [worker])) for values, worker in pairs]
            inputs = [supervisor.result(scatter) for scatter in pending]
        hosts, tasks = [get_address_host(worker) for worker in self.workers], []
        for lane, levels in enumerate(self.layout):
            on_host = hosts[:lane].count(hosts[lane]), hosts.count(hosts[lane])
            place = Place(self.token, self.layout, lane, on_host, self._by_blocks)
            tasks.append(Task(self.key("open", 0, levels.start), functools.partial(open_lane, place), *inputs[lane]))
        return tasks

    def _share(self, pickled: bytes, inputs: list[list[Any]]) -> None:
        """Workers on this host read a large job from this process's memory."""
        if len(pickled) > MOST_BYTES_IN_A_GRAPH and (shared := shared_file(len(pickled), self._shared, pickled)):
            reaches = self._answers(can_reach, shared)
            for values, worker in zip(inputs, self.workers, strict=False):
                values[0] = shared if reaches[worker] else pickled

    def connect(self, least_tries: int, *, may_compile: bool) -> bool:
        """Tell the lanes of each other. Returns whether they run the compiled loop, as they do if all can."""
        contacts = self.supervisor.result(self.supervisor.fetch(self._opened))
        self._shared.close()
        is_compiled = may_compile and all(contact.has_engine for contact in contacts)
        self._answers(wire_lanes, Wiring(contacts, is_compiled, least_tries))
        return is_compiled

    def _answers(self, function: Callable[..., Any], *args: Any) -> dict[str, Any]:
        asked = self._ask(function, *args, workers=self.workers)
        try:
            return self.supervisor.result(asked)
        finally:
            asked.cancel()

    def _ask(self, function: Callable[..., Any], *args: Any, workers: Sequence[str]) -> Pending:
        """It is a call and no task, as Dask holds those back for some milliseconds to send them in batches."""
        client = self.supervisor.client
        return self.supervisor.start(client.run, function, self.token, *args, workers=list(workers), asynchronous=True)

    def fetch(self, lane: int, future: Any) -> Pending:
        """A lane has one at a time."""
        pending = self._fetches[lane] = self.supervisor.fetch(future)
        return pending

    def result(self, lane: int, fetch: Pending) -> Any:
        result = self.supervisor.result(fetch)
        del self._fetches[lane]
        return self._unless_cut_off(lane, result)

    def outcomes(self) -> list[LaneOutcome]:
        """Each lane's oldest, at the block grain."""
        packed = self._answers(take_outcome, list(self.workers))
        return [from_arrays(self._unless_cut_off(lane, packed[self.workers[lane]])) for lane in range(len(self.layout))]

    def _unless_cut_off(self, lane: int, result: Any) -> Any:
        if isinstance(result, str):
            raise WorkersLost(f"the lane on {self.workers[lane]} was cut off ({result})")
        return result

    def release(self, future: Any) -> None:
        self._held.pop(future.key).release()

    def close(self) -> None:
        try:
            with contextlib.suppress(Exception):  # A lane that does not hear this closes itself when it is released.
                well = set(self.supervisor.available()).intersection(self.workers)
                asked = [self._ask(close_lanes, workers=sorted(well))] if well else []
                # Dask would log an error for an outcome that is released on its way here.
                fetches = [pending for lane, pending in self._fetches.items() if self.workers[lane] in well]
                concurrent.futures.wait(asked + fetches, CLOSE_SECONDS)
                for pending in asked:
                    pending.cancel()
        finally:
            self._shared.close()
            while self._held:
                self._held.popitem()[1].release()
