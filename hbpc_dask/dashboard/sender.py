"""Carrying a run's snapshots to the scheduler, on the client's event loop, so that the run never waits for it."""

from __future__ import annotations

import asyncio
import collections
import concurrent.futures
import contextlib
import pickle
import sys
import time
import urllib.parse
import uuid
import weakref
from collections.abc import Callable
from typing import Any

from hbpc_dask._version import __version__
from hbpc_dask.cluster import dask_internals
from hbpc_dask.cluster.versions import version_probe
from hbpc_dask.dashboard.snapshot import AnySnapshot

FIRST_SECONDS, PERIOD_SECONDS, LONGEST_PERIOD_SECONDS = 0.1, 0.5, 3.0
COST_SHARE = 0.005
"""Snapshots come less often if taking them would cost more of the driver's time than this."""
INSTALL_SECONDS, CALL_SECONDS, FINISH_SECONDS = 5.0, 10.0, 1.5

_ADDRESSES: weakref.WeakKeyDictionary[Any, str | None] = weakref.WeakKeyDictionary()
"""For each client that has tried to install the page, its address."""
_TOLD: collections.deque[str] = collections.deque(maxlen=64)


class Sender:
    def __init__(self, client: Any, snapshot: Callable[[], AnySnapshot], *, quiet: bool) -> None:
        self._client, self._quiet, self._run = client, quiet, uuid.uuid4().hex
        self._asked, self._over = concurrent.futures.Future[None](), asyncio.Event()
        self._patience = time.monotonic() + INSTALL_SECONDS
        self._loop = dask_internals.event_loop(client)
        self._work = asyncio.run_coroutine_threadsafe(self._deliver_until_over(snapshot), self._loop)

    def address(self) -> str | None:
        """The page's address. A client's first run may have to wait a moment for it."""
        if self._client not in _ADDRESSES:
            concurrent.futures.wait([self._asked], max(self._patience - time.monotonic(), 0))
        return _ADDRESSES.get(self._client)

    def finish(self) -> None:
        """Deliver the last snapshot now, since the client may be closed next."""
        try:
            with contextlib.suppress(RuntimeError):  # The client's loop is closed.
                self._loop.call_soon_threadsafe(self._over.set)
                concurrent.futures.wait([self._work], FINISH_SECONDS)
        finally:
            with contextlib.suppress(RuntimeError):
                self._work.cancel()

    async def _deliver_until_over(self, snapshot: Callable[[], AnySnapshot]) -> None:
        pause, is_last = FIRST_SECONDS, False
        await self._find_page()
        while not is_last and _ADDRESSES.get(self._client, "not known yet") is not None:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    await self._over.wait()
            is_last, started = self._over.is_set(), time.thread_time()
            taken = snapshot()
            pickled = pickle.dumps(taken, pickle.HIGHEST_PROTOCOL)
            cost = time.thread_time() - started
            pause = min(max(PERIOD_SECONDS, cost / COST_SHARE), LONGEST_PERIOD_SECONDS)
            if await self._find_page():
                await self._deliver(taken, pickled)

    async def _deliver(self, snapshot: AnySnapshot, pickled: bytes) -> None:
        # The scheduler opens the pickled job only if someone looks at this run.
        label = {"problem": _encodable(snapshot.problem), "began": snapshot.began, "state": snapshot.state}
        try:
            async with asyncio.timeout(CALL_SECONDS):
                await dask_internals.call_scheduler(
                    self._client, "hbpc_snapshot", run=self._run, driver=self._client.id, pickled=pickled, **label
                )
        except Exception:
            _ADDRESSES.pop(self._client, None)  # The scheduler may come back as a new one, without the page.

    async def _find_page(self) -> bool:
        client = self._client
        if client not in _ADDRESSES:
            with contextlib.suppress(Exception):  # Whether the scheduler is lost is for the run to find out.
                async with asyncio.timeout(CALL_SECONDS):
                    listener, path = await _install(client)
                _ADDRESSES[client] = _address(client, listener[0], listener[1], path) if listener else None
                if not listener:
                    self._tell(f"No live page: the scheduler at {client.scheduler.address} {path}.")
        if address := _ADDRESSES.get(client):
            self._tell(f"Live page: {address}")
        if not self._asked.done():
            self._asked.set_result(None)
        return bool(address)

    def _tell(self, line: str) -> None:
        if not self._quiet and line not in _TOLD and sys.stderr is not None:
            _TOLD.append(line)
            with contextlib.suppress(OSError, ValueError):
                print(line, file=sys.stderr, flush=True)


def _encodable(text: str) -> str:
    """Dask's messages cannot hold the lone surrogates that stand for a file name's undecodable bytes."""
    return text.encode(errors="replace").decode()


async def _install(client: Any) -> tuple[Any, str]:
    """The host and port that the page listens on, and its path; or None, and what is amiss."""
    if (version := await client.run_on_scheduler(version_probe())) != __version__:
        return None, "does not have hbpc-dask installed" if version is None else "has another version of hbpc-dask"
    return await client.run_on_scheduler(_install_on_scheduler)


def _install_on_scheduler(dask_scheduler: Any) -> tuple[Any, str]:
    from hbpc_dask.dashboard.routes import install

    path = install(dask_scheduler)
    return (dask_internals.dashboard_listener(dask_scheduler), path) if path else (None, "runs without its dashboard")


def _address(client: Any, host: str, port: int, path: str) -> str:
    """Made as Dask makes the link to its status page, which its settings may lead through a proxy."""
    link = None
    if host in ("0.0.0.0", "::"):  # Otherwise it listens on that host alone, which need not be the scheduler's.
        host = urllib.parse.urlsplit(client.scheduler.address).hostname or "localhost"
        link = getattr(client.cluster, "dashboard_link", None)
    host = f"[{host}]" if ":" in host else host
    try:
        link = link or dask_internals.status_link(host, port)
    except KeyError:  # The settings' template names a variable that is not set.
        link = f"http://{host}:{port}"
    root = link.removesuffix("/status").rstrip("/")
    return root.removesuffix(path.rpartition("/")[0]) + path
