"""A lane's connections to its neighbours, over Dask's own transport.

They use the worker's protocol, interface and certificates, and an event loop of their own. A thread runs it, so that
large blocks travel while the lane computes. A message that fits the socket's buffer travels by itself, and waking that
thread would cost more than sending it. The lane then borrows the loop, and runs it between blocks and while it waits.

A worker with a contact address may be reachable on that one port only. Its lane then receives there, on the
worker's own loop. So does a lane of block tasks, which are to need no more ports than any other Dask graph.
"""

from __future__ import annotations

import asyncio
import concurrent.futures
import contextlib
import queue
import threading
import time
from collections.abc import Callable, Coroutine, Iterator
from typing import Any

from distributed import Worker
from distributed.comm import Comm, connect, get_address_host, listen, parse_address

from hbpc_dask.cluster import dask_internals
from hbpc_dask.cluster.lanes.wire import SMALL_BYTES, decode, encode
from hbpc_dask.stepping.layout import BASE, RESULT, STAGES

_CLOSED = object()
CALLED_OFF = "the lane was closed"
LOCAL_BYTES = 1 << 22
"""What Linux lets a socket's buffer grow to. Between hosts it may stay much smaller."""


class LinkLost(ConnectionError):
    """A neighbour is gone, or the run was called off."""


class DaskLinks:
    """`Links` with one connection, and one direction, for each topic."""

    def __init__(
        self, worker: Worker, token: str, block_bytes: int, *, has_neighbours: bool, on_workers_port: bool
    ) -> None:
        self.waited = 0.0
        self._block_bytes, self._worth_borrowing = block_bytes, False
        self.why_closed = ""
        self._name, self._security = f"hbpc-lane-{token}", worker.security
        self._stop_listening: Callable[[], None] = lambda: None
        self._inboxes: dict[str, queue.SimpleQueue[Any]] = {
            topic: queue.SimpleQueue() for topic in (STAGES, BASE, RESULT)
        }
        self._outboxes: dict[str, asyncio.Queue[Any]] = {}
        self._comms: list[tuple[asyncio.AbstractEventLoop, Comm]] = []
        self._tasks: list[asyncio.Task[None]] = []
        self._serving, self._ending, self._borrowed = True, False, False
        self._loan: tuple[threading.Event, threading.Event] | None = None
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._serve, name="hbpc-links", daemon=True).start()
        try:
            self.address = worker.address
            if not has_neighbours:
                return
            if on_workers_port or dask_internals.is_forwarded(worker):
                self._stop_listening = dask_internals.serve_on_workers_port(worker, self._name, self._read)
            else:
                self.address = self._wait_for(self._listen(worker.address))
        except BaseException:
            self.close()
            raise

    def connect(self, receivers: dict[str, str]) -> None:
        """Say which address each topic is sent to."""
        self._wait_for(self._connect(receivers))
        hosts = {get_address_host(address) for address in (self.address, *receivers.values())}
        most_bytes = LOCAL_BYTES if len(hosts) == 1 else SMALL_BYTES
        self._worth_borrowing = bool(receivers) and self._block_bytes <= most_bytes

    def send(self, topic: str, message: Any) -> None:
        self.check()
        if self._borrowed:
            self._outboxes[topic].put_nowait(message)
            self._go_round()
        else:
            self._loop.call_soon_threadsafe(self._outboxes[topic].put_nowait, message)

    def receive(self, topic: str) -> Any:
        clock, inbox = time.perf_counter(), self._inboxes[topic]
        while self._borrowed and inbox.empty():
            self._loop.run_forever()
        message = inbox.get()
        self.waited += time.perf_counter() - clock
        self.check()
        return message

    def between_blocks(self) -> None:
        if self._borrowed and self._block_bytes > SMALL_BYTES:
            self._go_round()  # For what did not fit the buffer after all.
        self.check()

    def check(self) -> None:
        if self.why_closed:
            raise LinkLost(self.why_closed)

    def _go_round(self) -> None:
        self._loop.stop()
        self._loop.run_forever()  # Stopped beforehand, it goes round once.

    @contextlib.contextmanager
    def borrowed(self) -> Iterator[None]:
        """Have the calling thread run the loop, where that pays."""
        if not self._worth_borrowing:
            yield
            return
        lent, returned = self._loan = threading.Event(), threading.Event()
        try:
            self._interrupt()
            while not lent.wait(1):
                self.check()
            self._borrowed = True
            yield
        finally:
            self._borrowed = False
            returned.set()

    def close_when(self, condition: Callable[[], bool], close: Callable[[], None]) -> None:
        def look() -> None:
            if condition():
                close()
            else:
                self._loop.call_later(1, look)

        self._loop.call_soon_threadsafe(self._loop.call_later, 1, look)

    def close(self) -> None:
        self._ending = True
        self._break(CALLED_OFF)

    def _break(self, why: str) -> None:
        self.why_closed = self.why_closed or why
        for inbox in self._inboxes.values():
            inbox.put(_CLOSED)
        self._interrupt()

    def _interrupt(self) -> None:
        """Have whoever runs the loop look up."""
        with contextlib.suppress(RuntimeError):  # The loop has ended already.
            self._loop.call_soon_threadsafe(self._stop_serving)

    def _stop_serving(self) -> None:
        if self._serving:
            self._loop.stop()

    def _wait_for(self, coroutine: Coroutine[Any, Any, Any]) -> Any:
        pending = asyncio.run_coroutine_threadsafe(coroutine, self._loop)
        while concurrent.futures.wait([pending], 1).not_done:
            self.check()  # A loop that is just ending never gets to it.
        return pending.result()

    def _serve(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            while not self._ending:
                runner.get_loop().run_forever()
                if self._loan:
                    (lent, returned), self._loan = self._loan, None
                    lent.set()
                    returned.wait()
            self._serving = False
            runner.run(self._hang_up())

    async def _hang_up(self) -> None:
        self._stop_listening()
        for loop, comm in self._comms:
            with contextlib.suppress(RuntimeError):  # The worker's loop may have ended.
                comm.abort() if loop is self._loop else loop.call_soon_threadsafe(comm.abort)

    async def _listen(self, worker_address: str) -> str:
        scheme, _ = parse_address(worker_address)
        host = "" if scheme == "inproc" else get_address_host(worker_address)
        place = f"{scheme}://{f'[{host}]' if ':' in host else host}{':0' if host else ''}"
        listener = await listen(place, self._accept, **self._security.get_listen_args("worker"))
        self._stop_listening = listener.stop
        return listener.contact_address

    async def _connect(self, receivers: dict[str, str]) -> None:
        for topic, address in receivers.items():
            comm = self._kept(await connect(address, **self._security.get_connection_args("worker")))
            await comm.write(dask_internals.opening(self._name))
            await comm.write([topic])
            self._outboxes[topic] = asyncio.Queue()
            self._tasks.append(asyncio.create_task(self._write(comm, self._outboxes[topic])))

    def _kept(self, comm: Comm) -> Comm:
        dask_internals.serialize_in_place(comm)
        self._comms.append((asyncio.get_running_loop(), comm))
        return comm

    async def _accept(self, comm: Comm) -> None:
        with contextlib.suppress(OSError, asyncio.CancelledError):
            if await self._kept(comm).read() != dask_internals.opening(self._name):
                return comm.abort()  # A lane of an earlier run, which had this port for its neighbour.
            await self._read(comm)

    async def _read(self, comm: Comm) -> None:
        on_own_loop = asyncio.get_running_loop() is self._loop
        with self._breaking_on_error():
            (topic,) = await (comm if on_own_loop else self._kept(comm)).read()
            while True:
                self._inboxes[topic].put(decode(*await comm.read()))
                if not on_own_loop:
                    self._interrupt()
                elif self._borrowed:
                    self._loop.stop()

    async def _write(self, comm: Comm, outbox: asyncio.Queue[Any]) -> None:
        with self._breaking_on_error():
            while True:
                await comm.write(encode(await outbox.get()))

    @contextlib.contextmanager
    def _breaking_on_error(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._break(f"{type(error).__name__}: {error}")
