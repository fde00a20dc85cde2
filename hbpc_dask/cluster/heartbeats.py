"""Which workers are well, going by the heartbeats that the scheduler reports.

A frozen worker cannot be told from one whose function holds the GIL, but for this: the second comes back. So a
silent worker is given up, and if it is heard again, all workers are allowed longer silences.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any


class Heartbeats:
    def __init__(self, patience: float) -> None:
        self.patience = patience
        """The seconds of silence after which a worker is given up."""
        self.silent: set[str] = set()
        """Given up, though the scheduler still has them."""
        self._workers: dict[str, dict[str, Any]] = {}
        self._heard: dict[str, float] = {}

    def update(self, workers: dict[str, dict[str, Any]], now: float) -> None:
        """Take in the scheduler's description of its workers. Its clock is not ours, so only differences count."""
        newest = max((info["last_seen"] for info in workers.values()), default=0)
        self.silent &= workers.keys()
        self._heard = {address: self._heard.get(address, now) for address in workers}
        for address, info in workers.items():
            if address not in self._workers:
                self._heard[address] = now - (newest - info["last_seen"])
            elif info["last_seen"] != self._workers[address]["last_seen"] and _takes_tasks(info):
                self._hear(address, now)
        self._workers = workers
        self.silent |= {address for address in workers if now - self._heard[address] > self.patience}

    def _hear(self, address: str, now: float) -> None:
        if address in self.silent:
            self.silent.remove(address)
            self.patience = max(self.patience, 2 * (now - self._heard[address]))
        self._heard[address] = now

    def well(self) -> list[str]:
        """Neighbours are next to each other."""
        well = {w: info for w, info in self._workers.items() if w not in self.silent and _takes_tasks(info)}
        return sorted(well, key=lambda address: (well[address]["host"], _natural(well[address]["name"])))

    def threads(self, worker: str) -> int:
        return self._workers[worker]["nthreads"] if worker in self._workers else 1

    def missing(self, workers: Iterable[str]) -> str:
        """What is known to have befallen any of `workers`; empty if nothing has."""
        return ", ".join(
            f"lost {worker}{self._manner(worker)}"
            for worker in workers
            if worker in self.silent or worker not in self._workers
        )

    def _manner(self, address: str) -> str:
        if address not in self._workers:
            return ""
        info = self._workers[address]
        return " (silent)" if _takes_tasks(info) else f" ({info['status']})"


def _takes_tasks(info: dict[str, Any]) -> bool:
    """Dask pauses a worker that is short of memory. Its heart goes on beating, but it starts no task."""
    return info.get("status", "running") == "running"


def _natural(name: object) -> list[str]:
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", str(name))]
