"""The threads of a kernel as Python sees them: it wakes them, and lets them rest while the machine is busy."""

from __future__ import annotations

import concurrent.futures
import contextlib
import ctypes
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.machine import Split, seconds_queued
from hbpc_dask.jit.entry import entry
from hbpc_dask.jit.memory import aligned_zeros
from hbpc_dask.jit.structs import address
from hbpc_dask.jit.threads.state import LINE, MOST_CHUNKS, MOST_SPLITS, Crew
from hbpc_dask.jit.unit import Unit

CHUNKS = Unit(f"{__package__}.chunks", 4, along_rows=True)
PATIENCE = 1 << 23
"""The spins after which an idle thread goes to sleep: a few milliseconds."""
LOOK_SECONDS, MOST_QUEUED = 0.05, 0.3
"""So often it is seen for how long the threads had no core. If that makes more cores than this, some of them rest."""
LEAST_REST, MOST_REST = 0.5, 8.0


class Team:
    def __init__(self) -> None:
        self._memory = aligned_zeros(2 * MOST_CHUNKS + 4, LINE // 8)
        self.address, self._struct = address(self._memory), Crew.from_buffer(self._memory.data)
        claims = self.address + 4 * LINE
        self._struct.set(claims=claims, results=claims + MOST_CHUNKS * LINE, patience=PATIENCE, threads=1)
        self.most = self._awake = 1
        self._helpers: dict[int, concurrent.futures.Future[int]] = {}
        self._ids: set[int] = set()
        self._looked, self._queued = -math.inf, dict[int, float]()
        self._rest, self._resting_until = LEAST_REST, 0.0

    def enlarge(self, threads: int) -> None:
        if threads > 1:
            self._entry, self.most = entry(CHUNKS), min(threads, MOST_CHUNKS)
            self._pool = concurrent.futures.ThreadPoolExecutor(self.most - 1, "hbpc-team")
            self._use(self.most)

    def _use(self, threads: int) -> None:
        self._awake = self._struct.threads = threads
        self._struct.entry = self._entry.address * (threads > 1)

    def wake(self) -> None:
        """Before each call of the engine."""
        if self.most > 1 and not self._struct.clock:
            if (now := time.perf_counter()) > self._looked + LOOK_SECONDS:
                self._look(now)
            for number in range(1, self._awake):
                if number not in self._helpers or self._helpers[number].done():
                    self._helpers[number] = self._pool.submit(_help, self._entry.call, self._memory, number, self._ids)

    def _look(self, now: float) -> None:
        queued = {thread: seconds_queued(thread) for thread in (threading.get_native_id(), *self._ids.copy())}
        lacking = sum(queued[k] - self._queued.get(k, queued[k]) for k in queued) / (now - self._looked)
        self._looked, self._queued = now, queued
        if self._awake > 1 and lacking > MOST_QUEUED:
            self._use(max(1, self._awake - math.ceil(lacking - MOST_QUEUED)))
            self._resting_until, self._rest = now + self._rest, min(2 * self._rest, MOST_REST)
        elif self._awake == self.most:
            self._rest = max(LEAST_REST / 4, 0.8 * self._rest)
        elif now > self._resting_until:
            self._use(self.most)

    @contextlib.contextmanager
    def measuring(self, counts: Sequence[int]) -> Iterator[list[Split]]:
        """Yields a list that gets the `Split` of the engine's work in this block, for so many threads."""
        struct, found, before = self._struct, list[Split](), self._struct.entry
        splits, loads = np.zeros((MOST_SPLITS, 2), np.int64), np.zeros(2 * MOST_CHUNKS, np.int64)
        splits[: len(counts), 0] = counts
        struct.set(splits=splits, loads=loads, entry=entry(CHUNKS).address, clock=ctypes.CDLL(None).clock_gettime)
        struct.loops = struct.work = struct.in_loops = 0
        started = time.perf_counter()
        try:
            yield found
        finally:
            struct.clock, struct.entry = 0, before
        alone = time.perf_counter() - started - struct.in_loops / 1e9
        paths = {count: float(alone + span / 1e9) for count, span in splits[: len(counts)].tolist()}
        found.append(Split(float(alone + struct.work / 1e9), int(struct.loops), paths))


def _help(call: Callable[[int, int], int], memory: Array, number: int, ids: set[int]) -> int:
    """It holds on to the memory, as it may outlast the kernel."""
    ids.add(threading.get_native_id())
    return call(address(memory), number)
