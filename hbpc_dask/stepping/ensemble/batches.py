"""An ensemble's progress: which members are left, the next batch of them, and the results so far."""

from __future__ import annotations

import collections
import dataclasses
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.method.events.tables import KIND, TIME
from hbpc_dask.stepping.ensemble.roots import Roots, most_roots
from hbpc_dask.stepping.run_state import CannotKeep, output_limit

MOST_BATCH_BYTES, MOST_MEMBERS, MOST_GROWTH = 1 << 23, 1 << 14, 8


class Assignment(NamedTuple):
    """Some members to solve."""

    members: Array
    is_deferred: bool = False
    """Whether the slots have given up on it. It then comes alone."""
    losses: int = 0
    """How many workers were lost while they had it."""


@dataclasses.dataclass
class Batch:
    """The members of an assignment that were solved, or have failed."""

    members: Array
    y: Array
    """Real states by member and time."""
    counts: Array
    """By member: its steps, and its rejected ones."""
    messages: dict[int, str]
    is_compiled: bool = True
    deferred: Array = dataclasses.field(default_factory=lambda: np.zeros(0, int))
    seconds: float = 0.0
    threads: int = 1
    roots: Roots = dataclasses.field(default_factory=Roots)
    sensitivities: Array | None = None
    """Those of `y`, with a last axis for the directions."""
    why_differences: str = ""
    """Empty unless some member's sensitivities come from differences."""
    curves: Array | None = None
    """Some members' states over time, for the live page alone."""


def joined(batches: Sequence[Batch]) -> Batch:
    """Its time is the sum of theirs."""
    members, y, counts, deferred = (
        np.concatenate([getattr(batch, name) for batch in batches]) for name in ("members", "y", "counts", "deferred")
    )
    sensitivities = [batch.sensitivities for batch in batches if batch.sensitivities is not None]
    return Batch(
        members,
        y,
        counts,
        {member: message for batch in batches for member, message in batch.messages.items()},
        all(batch.is_compiled for batch in batches),
        deferred,
        sum(batch.seconds for batch in batches),
        max(batch.threads for batch in batches),
        Roots.joined(batch.roots for batch in batches),
        np.concatenate(sensitivities) if sensitivities else None,
        max(batch.why_differences for batch in batches),
    )


def unsolved(member: int, times: int, size: int, directions: int) -> Batch:
    """One member, with NaN for a real state of this `size`."""
    batch = Batch(np.array([member]), np.full((1, times, size), np.nan), np.zeros((1, 2), np.int64), {})
    batch.sensitivities = np.full((*batch.y.shape, directions), np.nan) if directions else None
    return batch


class Results:
    """Threads may share it. Its `listeners` hear of each batch and its worker, one at a time."""

    def __init__(self, count: int, times: int, size: int, first_batch: int, dtype: Any, directions: int = 0) -> None:
        self.y = np.full((count, size, times), np.nan, dtype)
        self._of_member = times, size * self.y.itemsize // 8, directions
        self.sensitivities = np.full((count, *self._of_member), np.nan) if directions else None
        """As a batch has them."""
        self.why_differences = ""
        self.counts, self.is_done = np.zeros((count, 2), np.int64), np.zeros(count, bool)
        self.messages: dict[int, str] = {}
        self.roots: list[Roots] = []
        self._widest: dict[tuple[int, int], int] = {}
        """For each log and trigger, the most numbers that one member has."""
        self.done, self.resumed, self.threads, self.is_compiled = 0, 0, 1, True
        self.workers: dict[str, None] = {}
        self.recoveries: list[str] = []
        self.listeners: list[Callable[[Batch, str], None]] = []
        self.member_seconds = 0.0
        self._next, self._size, self._lock = 0, first_batch, threading.Lock()
        self._most = max(min(MOST_BATCH_BYTES // max(self.y[0].nbytes * (1 + directions), 1), MOST_MEMBERS), 1)
        self._least, self._returned = first_batch, collections.deque[Assignment]()
        self._deferred = collections.deque[Assignment]()

    @property
    def left(self) -> int:
        return len(self.y) - self.done

    def take(self, seconds: float, takers: int, *, is_idle: bool = True, is_alone: bool = True) -> Assignment | None:
        """About so many seconds of work. Deferred members come last, and only to a taker that has nothing else.

        Those of a lost worker may have crashed it, so they wait for a taker that `is_alone` in its process.
        """
        with self._lock:
            if self._returned and (is_alone or not self._returned[0].losses):
                return self._returned.popleft()
            fitting = int(seconds / self.member_seconds) if self.member_seconds else self._size
            share = max((len(self.y) - self._next) // (2 * takers - 1), min(self._least, len(self.y) // takers))
            size = max(min(fitting, self._size, share, self._most), 1)
            while self._next < len(self.y) and (is_idle or size > 1):
                first, self._next = self._next, min(self._next + size, len(self.y))
                if (members := first + np.flatnonzero(~self.is_done[first : self._next])).size:
                    return Assignment(members)
                size = max(int(self.is_done[first:].argmin()) - size, 1)
            return self._deferred.popleft() if self._deferred and is_idle else None

    def give_back(self, assignment: Assignment) -> None:
        with self._lock:
            self._returned.append(assignment)

    def add(self, assignment: Assignment, batch: Batch, worker: str) -> None:
        with self._lock:
            self.keep(batch)
            self.workers[worker], self.threads = None, max(self.threads, batch.threads)
            self._deferred += (Assignment(np.array([member]), True) for member in batch.deferred.tolist())
            if (handled := len(batch.members) + len(batch.deferred)) < len(assignment.members):
                left = np.setdiff1d(assignment.members, np.append(batch.members, batch.deferred))
                self._returned.append(Assignment(left))
            if not assignment.is_deferred:
                self.member_seconds, self._size = batch.seconds / max(handled, 1), MOST_GROWTH * max(handled, 1)
            for listener in self.listeners:
                listener(batch, worker)

    def keep(self, batch: Batch) -> None:
        if any(map(len, batch.roots)):
            self._check_room(batch.roots)
            self.roots.append(batch.roots)
        self.y[batch.members] = batch.y.view(self.y.dtype).transpose(0, 2, 1)
        if self.sensitivities is not None:
            self.sensitivities[batch.members] = batch.sensitivities
            self.why_differences = max(self.why_differences, batch.why_differences)
        self.messages |= batch.messages
        self.counts[batch.members], self.is_done[batch.members] = batch.counts, True
        self.done, self.is_compiled = self.done + len(batch.members), self.is_compiled and batch.is_compiled

    def _check_room(self, roots: Roots) -> None:
        """In the end, every member takes as much as the one with the most roots."""
        for k, log in enumerate(roots):
            for kind in np.unique(log[:, KIND]).astype(int).tolist():
                numbers = most_roots(log, kind) * (log.shape[1] - TIME)
                self._widest[k, kind] = max(self._widest.get((k, kind), 0), numbers)
        if (needed := 8 * len(self.y) * sum(self._widest.values())) > 1 << 24 and needed > output_limit():
            raise CannotKeep("The roots and resets no longer fit in memory. Take fewer members at a time.")

    def failure(self, member: int, message: str) -> Batch:
        """For a member that gave no result at all."""
        return dataclasses.replace(unsolved(member, *self._of_member), messages={member: message})
