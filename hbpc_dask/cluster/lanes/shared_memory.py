"""The rings of lanes on one host. Each lies in a file of shared_files.py, which its reader makes."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import pickle
import time
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.cluster.lanes.shared_files import SharedFile, mapped, shared_file
from hbpc_dask.jit.structs import address
from hbpc_dask.stepping.lane import Links
from hbpc_dask.stepping.layout import BASE, STAGES, Layout, receivers_of
from hbpc_dask.stepping.rings import BELL, COUNT, TAKEN, Ring, RingSize
from hbpc_dask.stepping.watch import SHARED_MEMORY, SOCKETS
from hbpc_dask.stepping.wavefront.lane import LOOK_SECONDS


class Offer(NamedTuple):
    """Where a writer on the reader's host finds the ring."""

    file: SharedFile
    size: RingSize


@functools.cache
def _libc() -> Any:
    return ctypes.CDLL(None)


class _Semaphore:
    """A POSIX semaphore in shared memory. Waiting for it releases the GIL."""

    def __init__(self, memory: Any) -> None:
        self._memory, self._pointer = memory, ctypes.c_void_p(address(memory) + BELL)

    def create(self) -> bool:
        """Returns whether processes can share one."""
        return hasattr(_libc(), "sem_init") and not _libc().sem_init(self._pointer, 1, 0)

    def release(self) -> None:
        _libc().sem_post(self._pointer)

    def acquire(self, *, timeout: float) -> bool:
        due = (ctypes.c_long * 2)(*divmod(time.time_ns() + int(1e9 * timeout), 10**9))
        return not _libc().sem_timedwait(self._pointer, due)


def offered_ring(size: RingSize, until: contextlib.ExitStack) -> tuple[Ring, Offer] | None:
    """None where shared memory cannot be had. The offer holds until the stack is closed."""
    if (file := shared_file(size.bytes, until)) is None:
        return None
    offer = Offer(file, size)
    ring = opened_ring(offer)
    if ring is None or not _Semaphore(ring.memory).create():
        return None
    return ring, offer


def opened_ring(offer: Offer | None) -> Ring | None:
    """None unless this process can reach the reader's memory."""
    if offer is None or (shared := mapped(offer.file)) is None:
        return None
    memory = np.frombuffer(shared, np.uint8)
    return Ring(offer.size, _Semaphore(memory), memory)


class LaneRings:
    """All of one lane's, by topic. One that the other lane cannot reach gets a private ring in its place."""

    def __init__(self, layout: Layout, number: int) -> None:
        senders = (receivers_of(sender, len(layout)) for sender in range(len(layout)))
        self._to_read = [topic for receivers in senders for topic, lane in receivers.items() if lane == number]
        self._offered: dict[str, Ring] = {}
        self._offers = contextlib.ExitStack()
        self.link, self.are_all_private = "", False

    def offer(self, sizes: dict[str, RingSize]) -> dict[str, Offer]:
        """Make those that the lane reads."""
        self._sizes, offers = sizes, {}
        for topic in self._to_read:
            if offered := offered_ring(sizes[topic], self._offers):
                self._offered[topic], offers[topic] = offered
        return offers

    def connect(self, links: Links, offers: dict[str, Offer | None]) -> tuple[dict[str, Ring], dict[str, Ring]]:
        """Those to read and to write. Each writer first says over its link whether it has taken the `offers` up."""
        incoming, outgoing, offered = {}, {}, self._offered
        for topic, offer in offers.items():
            outgoing[topic] = opened_ring(offer) or Ring(self._sizes[topic], None)
            links.send(topic, outgoing[topic].bell is not None)
        for topic in self._to_read:
            incoming[topic] = offered[topic] if links.receive(topic) else Ring(self._sizes[topic], None)
        self.close()
        if STAGES in incoming:
            self.link = SHARED_MEMORY if incoming[STAGES].bell and outgoing[BASE].bell else SOCKETS
        self.are_all_private = not any(ring.bell for ring in (*incoming.values(), *outgoing.values()))
        return incoming, outgoing

    def close(self) -> None:
        """Withdraw the offers. The rings that are in use stay."""
        self._offered = {}
        self._offers.close()


class RingLinks:
    """`Links` for a lane that Python steps: its messages go through the shared rings, pickled.

    One for which the ring has no room takes the other `links`, and leaves an empty message in its place.
    """

    def __init__(self, links: Links, incoming: dict[str, Ring], outgoing: dict[str, Ring]) -> None:
        self._links, self._waited = links, 0.0
        self._incoming = {topic: ring for topic, ring in incoming.items() if ring.bell}
        self._outgoing = {topic: ring for topic, ring in outgoing.items() if ring.bell}

    @property
    def waited(self) -> float:
        return self._waited + self._links.waited

    def between_blocks(self) -> None:
        self._links.between_blocks()

    def send(self, topic: str, message: Any) -> None:
        if (ring := self._outgoing.get(topic)) is None or ring.bell is None:
            return self._links.send(topic, message)
        pickled, count = pickle.dumps(message, pickle.HIGHEST_PROTOCOL), ring.count
        header, last = ring.message(count), ring.message(count - 1)
        header.offset = 0 if ring.integers[TAKEN // 8] == count else last.offset + last.length
        header.length = len(pickled) if header.offset + len(pickled) <= ring.size.payload else 0
        if header.length:
            ring.payload[header.offset : header.offset + header.length] = np.frombuffer(pickled, np.uint8)
        else:
            self._links.send(topic, message)
        ring.integers[COUNT // 8] += 1
        return ring.bell.release()

    def receive(self, topic: str) -> Any:
        if (ring := self._incoming.get(topic)) is None or ring.bell is None:
            return self._links.receive(topic)
        began = time.perf_counter()
        while not ring.bell.acquire(timeout=LOOK_SECONDS):
            self._links.between_blocks()
        self._waited += time.perf_counter() - began
        header = ring.message(int(ring.integers[TAKEN // 8]))
        pickled = ring.payload[header.offset : header.offset + header.length]
        message = pickle.loads(pickled.data) if header.length else self._links.receive(topic)
        ring.integers[TAKEN // 8] += 1
        return message
