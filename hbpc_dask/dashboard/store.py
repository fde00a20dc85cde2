"""The scheduler's memory of recent runs: one snapshot of each."""

from __future__ import annotations

import dataclasses
import math
import pickle
import time
from collections.abc import Callable, Container

from hbpc_dask.dashboard.snapshot import LOST, RUNNING, AnySnapshot

MAX_RUNS = 12
SILENT_SECONDS = 20.0
OPEN_SECONDS = 4.0
"""An open page asks again within this time: page.js has a longest pause of 3 s."""


@dataclasses.dataclass
class Entry:
    run: str
    number: int
    driver: str
    problem: str
    began: float
    state: str
    pickled: bytes
    heard: float


class SnapshotStore:
    def __init__(self, clients: Container[str], clock: Callable[[], float] = time.monotonic) -> None:
        """`clients` holds the names of the Dask clients that are connected at any time."""
        self._clients, self._clock = clients, clock
        self._entries: dict[str, Entry] = {}
        self._count, self._last_request = 0, -math.inf

    def receive(self, run: str, driver: str, problem: str, began: float, state: str, pickled: bytes) -> None:
        if (known := self._entries.get(run)) is None:
            self._count += 1
        elif known.state != RUNNING:  # A delivery that was given up may still arrive, after the last.
            return
        number = self._count if known is None else known.number
        self._entries[run] = Entry(run, number, driver, problem, began, state, pickled, self._clock())
        if len(self._entries) > MAX_RUNS:
            # A flood of short runs must not push out a long one that is still going.
            others = (entry for entry in self._entries.values() if entry.run != run)
            del self._entries[min(others, key=self._rank).run]

    def _rank(self, entry: Entry) -> tuple[bool, float]:
        running = self.state(entry) == RUNNING
        return running, entry.number if running else entry.heard

    def state(self, entry: Entry) -> str:
        gone = entry.driver not in self._clients or self._clock() - entry.heard > SILENT_SECONDS
        return LOST if entry.state == RUNNING and gone else entry.state

    def note_request(self) -> None:
        self._last_request = self._clock()

    def has_unseen_end(self) -> bool:
        """Whether a page is open, and a run has ended since it last asked."""
        is_open = self._clock() - self._last_request < OPEN_SECONDS
        return is_open and any(e.state != RUNNING and e.heard > self._last_request for e in self._entries.values())

    def entries(self) -> list[Entry]:
        """The newest first."""
        return list(reversed(self._entries.values()))

    def choose(self, run: str) -> Entry | None:
        """That run; failing that the newest that is going, or the last that was heard of."""
        return self._entries.get(run) or max(self._entries.values(), key=self._rank, default=None)

    def snapshot(self, entry: Entry) -> AnySnapshot:
        # It came from a Dask client, which may run any code here anyway.
        return dataclasses.replace(pickle.loads(entry.pickled), state=self.state(entry))
