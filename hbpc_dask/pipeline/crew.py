"""The driver's dealings with a cluster. Every wait here ends, even if a worker or the scheduler dies or freezes."""

from __future__ import annotations

import asyncio
import concurrent.futures
import re
import time
from collections.abc import Callable, Collection, Iterable
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client, KilledWorker

from hbpc_dask._version import __version__

Pending = concurrent.futures.Future[Any]

POLL_SECONDS = 0.25
_TRANSPORT_ERRORS = (OSError, KilledWorker, concurrent.futures.CancelledError, asyncio.CancelledError)


class WorkersLost(Exception):
    """The run can go on from its last edge."""


class ClusterLost(Exception):
    """The run cannot go on."""


def setting(name: str, default: str) -> float:
    """A duration from Dask's configuration."""
    return parse_timedelta(dask.config.get(f"hbpc.{name}", default))


class Crew:
    def __init__(self, client: Client) -> None:
        self.client = client
        self.patience = setting("worker-timeout", "20s")
        self.employed: Collection[str] = ()
        """The workers whose loss ends a wait."""
        self._workers: dict[str, dict[str, Any]] = {}
        self._heard: dict[str, float] = {}
        self._scheduler_checked = False
        self._poll: Pending | None = None
        self._clock = self._polled = 0.0
        self._looked = time.monotonic()

    def start(self, method: Callable[..., Any], *args: Any, **keywords: Any) -> Pending:
        """Begin a call of the client's on its event loop, where it can be abandoned."""

        async def call() -> Any:
            return await method(*args, **keywords)

        return asyncio.run_coroutine_threadsafe(call(), self.client.loop.asyncio_loop)  # type: ignore[union-attr]

    def fetch(self, futures: Any) -> Pending:
        return self.start(self.client.gather, futures, asynchronous=True)

    def wait(self, pending: Collection[Pending]) -> None:
        """Until one of `pending` is done."""
        while True:
            done, _ = concurrent.futures.wait(pending, POLL_SECONDS, concurrent.futures.FIRST_COMPLETED)
            self._look()
            if done:
                return

    def result(self, pending: Pending) -> Any:
        try:
            self.wait([pending])
            return pending.result()
        except _TRANSPORT_ERRORS as error:
            raise WorkersLost(f"a connection to a worker broke ({type(error).__name__})") from error
        finally:
            pending.cancel()

    def available(self) -> list[str]:
        """The workers that seemed well when last polled, neighbours next to each other."""
        well = [address for address in self._workers if not self._is_silent(address)]
        return sorted(
            well,
            key=lambda address: (self._workers[address]["host"], _natural(self._workers[address]["name"])),
        )

    def muster(self) -> list[str]:
        """The workers that answer and have this version of the package. Waits a while if there are none."""
        self.employed, limit = (), setting("wait-for-workers", "30s")
        deadline = time.monotonic() + limit
        while True:
            self._poll_now()
            if workers := self._answering(self.available()):
                return workers
            if time.monotonic() > deadline:
                raise ClusterLost(
                    f"The cluster has had no worker for {limit:g} s. Start workers with `dask worker`; "
                    "Dask's setting hbpc.wait-for-workers allows more time."
                )
            time.sleep(POLL_SECONDS)

    def _answering(self, workers: Iterable[str]) -> list[str]:
        def version() -> str | None:  # Nested, so that it is sent by value and runs without the package.
            try:
                import hbpc_dask
            except ImportError:
                return None
            return getattr(hbpc_dask, "__version__", None)

        asked = {w: self.start(self.client.run, version, workers=[w], asynchronous=True) for w in workers}
        answering = []
        try:
            for worker, pending in asked.items():
                while not pending.done() and worker in self.available():
                    concurrent.futures.wait([pending], POLL_SECONDS)
                    self._look()
                if pending.done() and not pending.exception():
                    _check_version(f"The worker {worker}", pending.result()[worker])
                    answering.append(worker)
        finally:
            for pending in asked.values():
                pending.cancel()
        if answering and not self._scheduler_checked:
            # The scheduler unpickles every graph, so it needs the package as well.
            _check_version("The scheduler", self.result(self.start(self.client.run_on_scheduler, version)))
            self._scheduler_checked = True
        return answering

    def _poll_now(self) -> None:
        if self._poll is None:
            self._ask_scheduler()
        while self._poll is not None:
            concurrent.futures.wait([self._poll], POLL_SECONDS)
            self._look(again=False)

    def _ask_scheduler(self) -> None:
        if self.client.scheduler is None or self.client.status != "running":
            raise ClusterLost("The connection to the Dask scheduler is gone.")
        self._poll, self._polled = self.start(self.client.scheduler.identity, n_workers=-1), self._clock

    def _look(self, *, again: bool = True) -> None:
        now = time.monotonic()
        self._clock += min(now - self._looked, 1.0)  # Time in which this process stood still does not count.
        self._looked = now
        if self._poll is None:
            if again and self._clock - self._polled > 2 * POLL_SECONDS:
                self._ask_scheduler()
        elif self._poll.done():
            poll, self._poll = self._poll, None
            if poll.cancelled() or poll.exception():
                raise ClusterLost("The connection to the Dask scheduler is gone.")
            self._update(poll.result()["workers"])
        elif self._clock - self._polled > self.patience or self.client.status != "running":
            self._poll.cancel()
            raise ClusterLost("The Dask scheduler is gone, or has stopped answering.")

    def _update(self, workers: dict[str, dict[str, Any]]) -> None:
        newest = max((info["last_seen"] for info in workers.values()), default=0)
        self._heard = {
            address: self._heard[address]
            if self._workers.get(address, {}).get("last_seen") == info["last_seen"]
            else self._clock - (newest - info["last_seen"])
            for address, info in workers.items()
        }
        self._workers = workers
        if gone := [worker for worker in self.employed if worker not in workers]:
            raise WorkersLost(f"lost {', '.join(gone)}")
        if silent := [worker for worker in self.employed if self._is_silent(worker)]:
            raise WorkersLost(f"{', '.join(silent)} gave no sign of life for {self.patience:g} s")

    def _is_silent(self, address: str) -> bool:
        return self._clock - self._heard[address] > self.patience


def _natural(name: object) -> list[str]:
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", str(name))]


def _check_version(who: str, version: str | None) -> None:
    if version != __version__:
        has = "does not have hbpc-dask installed" if version is None else f"has hbpc-dask {version}"
        raise RuntimeError(f"{who} {has}, but this program has version {__version__}. Install that version there.")
