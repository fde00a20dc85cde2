"""When each worker computed and when it waited, in a fixed number of bins that widen as the run goes on."""

from __future__ import annotations

import itertools
import math

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.dashboard.snapshot import Row
from hbpc_dask.stepping.watch import Effort

BINS = 160
MAX_FORMER_WORKERS = 12
LATELY_SECONDS = 15.0


def halve(bins: Array) -> None:
    """Merge neighbours along the first axis, which empties its second half."""
    middle = len(bins) // 2
    bins[:middle], bins[middle:] = bins[::2] + bins[1::2], 0


class _Worker:
    def __init__(self, number: int) -> None:
        self.number, self.until, self.threads = number, 0.0, 1
        self.bins = np.zeros((BINS, 2))
        self.assign(range(0))

    def assign(self, levels: range) -> None:
        self.levels, self.has_reported, self.link = levels, False, ""
        self.overall, self.lately = np.zeros(2), np.zeros(2)
        """Seconds of computing, and seconds in all."""


class Timeline:
    """Times are in seconds from the end of the run's set-up."""

    def __init__(self, *, gaps_are_waits: bool) -> None:
        self.bin_seconds = 1e-5
        self._gaps_are_waits = gaps_are_waits
        self._workers: dict[str, _Worker] = {}
        self._assigned: set[str] = set()
        self._numbers = itertools.count()

    def place(self, placement: tuple[str, ...]) -> Array:
        """Returns the number of each level's worker."""
        self._assigned = set(placement)
        for address, run in itertools.groupby(range(len(placement)), placement.__getitem__):
            if address not in self._workers:
                self._workers[address] = _Worker(next(self._numbers))
            levels = list(run)
            self._workers[address].assign(range(levels[0], levels[-1] + 1))
        for address in [a for a in self._workers if a not in self._assigned][:-MAX_FORMER_WORKERS]:
            del self._workers[address]
        return np.array([self._workers[address].number for address in placement])

    def add(self, address: str, effort: Effort) -> None:
        worker, computing = self._workers[address], float(effort.seconds.sum())
        gap = max(effort.started - worker.until, 0.0) if worker.has_reported else 0.0
        waited_gap = gap * self._gaps_are_waits
        self._widen(effort.ended)
        edges = self.bin_seconds * np.arange(BINS + 1)
        busy = np.diff(_computed_by(edges, effort, computing))
        if len(self._assigned) > 1:  # A lone worker has no neighbour to wait for.
            spare = np.maximum(np.diff(edges.clip(effort.started - waited_gap, effort.ended)) - busy, 0)
            worker.bins[:, 1] += spare * min((effort.waited + waited_gap) / (spare.sum() or 1), 1)
        worker.bins[:, 0] += busy
        span = effort.ended - effort.started + gap
        worker.overall += computing, span
        worker.lately = worker.lately * math.exp(-max(span, 0) / LATELY_SECONDS) + (computing, span)
        worker.until, worker.has_reported, worker.threads = effort.ended, True, effort.threads
        worker.link = effort.link

    def _widen(self, until: float) -> None:
        while until > BINS * self.bin_seconds:
            self.bin_seconds *= 2
            for worker in self._workers.values():
                if worker.until:
                    halve(worker.bins)

    def rows(self, *, over: bool) -> tuple[Row, ...]:
        rows = []
        for address, w in self._workers.items():
            computing, span = w.overall if over else w.lately
            load = min(computing / span, 1.0) if span > 0 else math.nan
            assigned = address in self._assigned
            busy, waiting = w.bins.T.astype("f4")
            rows.append(Row(w.number, address, w.levels, assigned, w.until, busy, waiting, load, w.threads, w.link))
        return tuple(rows)


def _computed_by(moments: Array, effort: Effort, total: float) -> Array:
    """The seconds of computing up to each moment: exact where blocks were timed, and spread evenly after them."""
    starts, seconds = effort.blocks[:, 2], effort.blocks[:, 3]
    done = seconds.cumsum()
    knots, values = np.empty((2, 2 * len(starts) + 2))
    knots[0], knots[1:-1:2], knots[2:-1:2], knots[-1] = effort.started, starts, starts + seconds, effort.ended
    values[0], values[1:-1:2], values[2:-1:2], values[-1] = 0, done - seconds, done, total
    return np.interp(moments, np.maximum.accumulate(knots), values)
