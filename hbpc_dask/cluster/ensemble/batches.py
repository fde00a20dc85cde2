"""Handing batches to workers: a few at a time to each, and again to others if it is lost."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np

from hbpc_dask.cluster.dask_internals import adaptive_maximum
from hbpc_dask.cluster.driver import supervising
from hbpc_dask.cluster.in_task import workers_threads, workers_turn
from hbpc_dask.cluster.supervisor import Pending, Supervisor, WorkersLost
from hbpc_dask.core.pickling import pickle_job, unpickle_job
from hbpc_dask.stepping.ensemble.batches import Assignment, Batch, Results

BATCH_SECONDS = 0.4
MOST_LOSSES = 3
"""A member that was on so many lost workers counts as failed."""
WORKER_SECONDS = 5.0
"""An adaptive cluster is asked for a worker for so much work."""


class _Pickled:
    """A worker's solver, which is loaded by its first batch."""

    def __init__(self, pickled: bytes) -> None:
        self._pickled = pickled

    def __reduce__(self) -> tuple[Any, ...]:
        return _Pickled, (self._pickled,)

    @functools.cached_property
    def value(self) -> Any:
        return unpickle_job(self._pickled)


def _solve(solver: _Pickled, work: bytes, threads: int | None, is_concurrent: bool) -> Batch:
    if is_concurrent:
        return solver.value(*unpickle_job(work), threads=1)
    with workers_turn():
        return solver.value(*unpickle_job(work), threads=threads or workers_threads())


@dataclasses.dataclass
class _Sent:
    assignment: Assignment
    worker: str
    future: Any


def on_workers(
    client: Any, solver: Any, some: Callable[[Any], Any], results: Results, threads: int | None, *, is_concurrent: bool
) -> None:
    """`some` gives the members of a batch. If they are `is_concurrent`, each of a worker's threads takes batches."""
    with supervising(client, 1) as supervisor, contextlib.ExitStack() as stack:
        _Dispatch(supervisor, stack, solver, some, results, threads, is_concurrent).run()


class _Dispatch:
    def __init__(
        self,
        supervisor: Supervisor,
        stack: contextlib.ExitStack,
        solver: Any,
        some: Callable[[Any], Any],
        results: Results,
        threads: int | None,
        is_concurrent: bool,
    ) -> None:
        self._supervisor, self._stack, self._some, self._results = supervisor, stack, some, results
        self._pickled, self._threads, self._is_concurrent = pickle_job(solver), threads, is_concurrent
        self._solvers: dict[str, Any] = {}
        self._sent: dict[Pending, _Sent] = {}
        self._seen, self._asked = set[str](), 1
        stack.callback(self._call_back)

    def run(self) -> None:
        supervisor, results = self._supervisor, self._results
        while results.left:
            try:
                with supervisor.blaming_losses():
                    if not self._solvers or self._has_newcomers():
                        self._greet()
                    self._send()
                    supervisor.wait(self._sent, until=self._has_newcomers)
                    self._collect()
            except WorkersLost as loss:
                self._recover(str(loss))

    def _has_newcomers(self) -> bool:
        return not self._seen.issuperset(self._supervisor.available())

    def _greet(self) -> None:
        supervisor = self._supervisor
        workers = supervisor.find_workers()
        self._seen |= {*workers, *supervisor.available()}
        supervisor.assigned = {*workers, *self._solvers}
        for worker in (worker for worker in workers if worker not in self._solvers):
            scatter = self._stack.enter_context(supervisor.scattering([_Pickled(self._pickled)], [worker]))
            (self._solvers[worker],) = supervisor.result(scatter)

    def _send(self) -> None:
        """Each thread gets a batch, and then one more to go on with."""
        supervisor = self._supervisor
        room = {
            worker: min(supervisor.heartbeats.threads(worker), self._threads or 1 << 30) if self._is_concurrent else 1
            for worker in self._solvers
        }
        for turn in (1, 2):
            for worker, threads in room.items():
                for _ in range(turn * threads - sum(sent.worker == worker for sent in self._sent.values())):
                    has = [sent.assignment for sent in self._sent.values() if sent.worker == worker]
                    if any(assignment.losses for assignment in has):
                        break
                    takers = sum(room.values())
                    assignment = self._results.take(BATCH_SECONDS, takers, is_idle=turn == 1, is_alone=not has)
                    if not assignment:
                        break
                    work = pickle_job((assignment, self._some(assignment.members)))
                    key = f"hbpc-batch-{uuid.uuid4().hex}"
                    arguments = self._solvers[worker], work, self._threads, self._is_concurrent
                    future = supervisor.client.submit(_solve, *arguments, key=key, workers=[worker])
                    self._sent[supervisor.fetch(future)] = _Sent(assignment, worker, future)

    def _collect(self) -> None:
        results, supervisor = self._results, self._supervisor
        for pending in [pending for pending in self._sent if pending.done()]:
            batch, sent = supervisor.result(pending), self._sent.pop(pending)
            sent.future.release()
            results.add(sent.assignment, batch, sent.worker)
        work = math.ceil(results.left * results.member_seconds / WORKER_SECONDS)
        if (wanted := min(work, results.left, adaptive_maximum(supervisor.client))) > self._asked:
            self._stack.enter_context(supervisor.asking_for(wanted - self._asked))
            self._asked = wanted

    def _recover(self, cause: str) -> None:
        """Put back what the lost workers had. A batch that keeps losing its worker is split."""
        supervisor, results = self._supervisor, self._results
        supervisor.assigned = ()
        well = set(supervisor.find_workers())
        for pending, sent in list(self._sent.items()):
            has_failed = pending.done() and (pending.cancelled() or pending.exception() is not None)
            if has_failed or (sent.worker not in well and not pending.done()):
                del self._sent[pending]
                sent.future.release()
                self._solvers.pop(sent.worker, None)
                self._put_back(sent.assignment)
        self._solvers = {worker: solver for worker, solver in self._solvers.items() if worker in well}
        self._seen = set(self._solvers)
        supervisor.assigned = set(self._solvers)
        results.recoveries.append(f"after {results.done:,} members: {cause}")

    def _put_back(self, assignment: Assignment) -> None:
        results, losses = self._results, assignment.losses + 1
        if losses >= MOST_LOSSES and len(assignment.members) == 1:
            message = f"{losses} workers were lost while they solved it. Its functions may crash them."
            results.add(assignment, results.failure(int(assignment.members[0]), message), "")
            return
        for members in np.array_split(assignment.members, min(len(assignment.members), 8 if losses > 1 else 1)):
            results.give_back(assignment._replace(members=members, losses=losses))

    def _call_back(self) -> None:
        for sent in self._sent.values():
            sent.future.release()
