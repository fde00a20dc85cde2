"""The driver's dealings with a cluster. Every wait here ends, even if a worker or the scheduler dies or freezes."""

from __future__ import annotations

import asyncio
import concurrent.futures
import contextlib
import functools
import time
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client, KilledWorker

from hbpc_dask._version import __version__
from hbpc_dask.cluster.dask_internals import SCATTERED, describe_workers, event_loop, set_demand
from hbpc_dask.cluster.heartbeats import Heartbeats
from hbpc_dask.cluster.versions import check_version, version_probe
from hbpc_dask.core.signals import check_called_off

Pending = concurrent.futures.Future[Any]

POLL_SECONDS = 0.25
MORE_PATIENCE = 4
"""The factor on a time-out once silence seems to come from the problem's functions, or nobody else is left."""
_TRANSPORT_ERRORS = (OSError, KilledWorker, concurrent.futures.CancelledError, asyncio.CancelledError)
_SCHEDULER_GONE = "The connection to the Dask scheduler is gone."


class WorkersLost(Exception):
    """The run can go on from its last restart state."""


class ClusterLost(Exception):
    """The run cannot go on."""


def setting(name: str, default: str) -> float:
    """A duration from Dask's configuration."""
    value = dask.config.get(f"hbpc.{name}", default)
    with contextlib.suppress(ValueError, TypeError, KeyError, AttributeError, IndexError):
        if (seconds := parse_timedelta(value)) > 0:
            return seconds
    raise ValueError(f"Dask's setting hbpc.{name} must be a positive duration such as {default!r}, not {value!r:.80}")


class Supervisor:
    def __init__(self, client: Client, while_waiting: Callable[[], None] = lambda: None) -> None:
        self.client = client
        self.heartbeats = Heartbeats(setting("worker-timeout", "20s"))
        self.assigned: Collection[str] = ()
        """The workers whose loss ends a wait."""
        self.while_waiting = while_waiting
        self._wait_for_workers = setting("wait-for-workers", "30s")
        self._unfit: set[str] = set()
        self._has_found_workers = False
        self._poll: Pending | None = None
        self._clock = self._polled = 0.0
        self._looked = time.monotonic()

    def start(self, method: Callable[..., Any], *args: Any, **keywords: Any) -> Pending:
        """Begin a call of the client's on its event loop, where it can be abandoned."""

        async def call() -> Any:
            return await method(*args, **keywords)

        if self.client.status != "running":
            raise ClusterLost(_SCHEDULER_GONE)
        return asyncio.run_coroutine_threadsafe(call(), event_loop(self.client))

    def fetch(self, futures: Any) -> Pending:
        """To abandon it, release `futures`. All of a client's gathers share one request, which cancelling breaks."""
        return self.start(self.client.gather, futures, asynchronous=True)

    @contextlib.contextmanager
    def scattering(self, values: list[Any], workers: Sequence[str]) -> Iterator[Pending]:
        """The futures of `values`, which are released when the block ends, or else when they arrive."""

        async def scatter() -> list[Any]:
            named = {f"{SCATTERED}-{uuid.uuid4().hex}": value for value in values}
            futures = await self.client.scatter(named, workers=list(workers), asynchronous=True)
            return [futures[key] for key in named]

        pending = self.start(scatter)
        try:
            yield pending
        finally:
            pending.add_done_callback(_release)

    def wait(self, pending: Collection[Pending], until: Callable[[], bool] = lambda: False) -> None:
        """Until one of `pending` is done, or `until` holds."""
        while True:
            done, _ = concurrent.futures.wait(pending, POLL_SECONDS, concurrent.futures.FIRST_COMPLETED)
            self._look()
            if done or until():
                return

    def result(self, pending: Pending) -> Any:
        self.wait([pending])
        try:
            return pending.result()
        except _TRANSPORT_ERRORS as error:
            raise WorkersLost(f"a connection to a worker broke ({type(error).__name__})") from error

    @contextlib.contextmanager
    def blaming_losses(self) -> Iterator[None]:
        """Dask raises all kinds of errors for a worker or scheduler that has just gone. Raise the loss instead."""
        try:
            yield
        except (WorkersLost, ClusterLost):
            raise
        except Exception:
            self._poll_now()
            raise

    def check_scheduler(self) -> None:
        """It unpickles every graph, so it needs the package as well."""
        check_version("The scheduler", self.result(self.start(self.client.run_on_scheduler, version_probe())))

    @contextlib.contextmanager
    def asking_for(self, workers: int) -> Iterator[None]:
        """Have an adaptive cluster start so many workers, and keep them until the block ends."""
        ask = functools.partial(self.start, self.client.run_on_scheduler, set_demand, self.client.id, uuid.uuid4().hex)
        try:
            self.result(ask(workers))
            yield
        finally:
            with contextlib.suppress(ClusterLost):
                concurrent.futures.wait([ask(0)], POLL_SECONDS)

    def available(self) -> list[str]:
        """The workers that seemed well when last polled, neighbours next to each other."""
        return [worker for worker in self.heartbeats.well() if worker not in self._unfit]

    def find_workers(self) -> list[str]:
        """The workers that answer and have this version of the package. Waits a while if there are none."""
        self.assigned, began = (), self._clock
        while True:
            self._poll_now()
            if workers := self._answering(self.available()):
                return workers
            self._check_wait(self._clock - began)
            time.sleep(POLL_SECONDS)

    def _check_wait(self, waited: float) -> None:
        if not self.heartbeats.silent and waited > self._wait_for_workers:
            raise ClusterLost(
                f"The cluster has had no worker for {self._wait_for_workers:g} s. Start workers with `dask worker`. "
                "If they are in a batch queue, Dask's setting hbpc.wait-for-workers allows more time."
            )
        if waited > (limit := max(self._wait_for_workers, MORE_PATIENCE * self.heartbeats.patience)):
            raise ClusterLost(
                f"The cluster has had no worker for {limit:.3g} s but ones that are silent or paused. If one call of "
                "the problem's functions holds the GIL for that long, raise Dask's setting hbpc.worker-timeout."
            )

    def _answering(self, workers: Iterable[str]) -> list[str]:
        version = version_probe()
        asked = {w: self.start(self.client.run, version, workers=[w], asynchronous=True) for w in workers}
        answering = []
        try:
            for worker, pending in asked.items():
                while not pending.done() and worker in self.available():
                    concurrent.futures.wait([pending], POLL_SECONDS)
                    self._look()
                if _succeeded(pending) and self._is_fit(worker, pending.result()[worker]):
                    answering.append(worker)
        finally:
            for pending in asked.values():
                pending.cancel()
        self._has_found_workers |= bool(answering)
        return [worker for worker in answering if worker in self.available()]

    def _is_fit(self, worker: str, version: str | None) -> bool:
        if not self._has_found_workers:
            check_version(f"The worker {worker}", version)
        elif version != __version__:  # One that joins later must not cost the run.
            self._unfit.add(worker)
        return worker not in self._unfit

    def _poll_now(self) -> None:
        if self._poll is not None:  # Its answer may be older than what we want to know of.
            self._await_poll()
        self._ask_scheduler()
        self._await_poll()

    def _await_poll(self) -> None:
        while self._poll is not None:
            concurrent.futures.wait([self._poll], POLL_SECONDS)
            self._look(again=False)

    def _ask_scheduler(self) -> None:
        self._poll, self._polled = self.start(describe_workers, self.client), self._clock

    def _look(self, *, again: bool = True) -> None:
        self.while_waiting()
        check_called_off()
        now = time.monotonic()
        self._clock += min(now - self._looked, 1.0)  # Time in which this process stood still does not count.
        self._looked = now
        if self._poll is None:
            if again and self._clock - self._polled > 2 * POLL_SECONDS:
                self._ask_scheduler()
        elif self._poll.done():
            poll, self._poll = self._poll, None
            if not _succeeded(poll):
                raise ClusterLost(_SCHEDULER_GONE)
            # As of the question, so that a slow scheduler does not make its workers seem silent.
            self.heartbeats.update(poll.result(), self._polled)
            if missing := self.heartbeats.missing(self.assigned):
                raise WorkersLost(missing)
        elif self.client.status != "running":
            self._poll.cancel()
            raise ClusterLost(_SCHEDULER_GONE)
        elif self._clock - self._polled > (limit := max(self.heartbeats.patience, self._wait_for_workers)):
            self._poll.cancel()
            raise ClusterLost(f"The Dask scheduler has not answered for {limit:.3g} s.")


def _succeeded(pending: Pending) -> bool:
    return pending.done() and not pending.cancelled() and pending.exception() is None


def _release(scatter: Pending) -> None:
    for future in scatter.result() if _succeeded(scatter) else ():
        future.release()
