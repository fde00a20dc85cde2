"""Feeding the live page with an ensemble's results."""

from __future__ import annotations

import math
import time
from typing import Any, Self

import numpy as np

from hbpc_dask.core.fields import Fields
from hbpc_dask.core.sizes import evenly
from hbpc_dask.dashboard.ensemble.snapshot import EnsembleSnapshot
from hbpc_dask.dashboard.sender import Sender
from hbpc_dask.dashboard.snapshot import FAILED, FINISHED, RUNNING
from hbpc_dask.stepping.ensemble.batches import Batch, Results

MOST_MEMBERS, MOST_COMPONENTS, MOST_TIMES, MOST_RECOVERIES = 400, 8, 64, 5


class EnsembleWatcher:
    def __init__(
        self, client: Any, problem: str, method: str, t: Any, fields: Fields, results: Results, *, quiet: bool
    ) -> None:
        self._names, self._t, self._results = (problem, method), t, results
        self._labels = _labels(fields)
        self._began, self._workers = time.time(), dict[str, tuple[int, float]]()
        self._outcome: tuple[str, str | None] = RUNNING, None
        results.listeners.append(self._count)
        self._sender = Sender(client, self._snapshot, quiet=quiet)

    @property
    def address(self) -> str | None:
        return self._sender.address()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        self._outcome = (FINISHED, None) if error is None else (FAILED, f"{kind.__name__}: {error}".strip(": "))
        self._sender.finish()

    def _count(self, batch: Batch, worker: str) -> None:
        if worker:
            members, seconds = self._workers.get(worker, (0, 0.0))
            self._workers[worker] = members + len(batch.members), seconds + batch.seconds

    def _snapshot(self) -> EnsembleSnapshot:
        results = self._results
        (count, size, times), done, messages = results.y.shape, np.flatnonzero(results.is_done), results.messages.copy()
        # Even steps would meet the period of a grid.
        members = done if len(done) <= MOST_MEMBERS else np.random.default_rng(0).choice(done, MOST_MEMBERS, False)
        components, times = evenly(size, MOST_COMPONENTS), evenly(times, MOST_TIMES)
        sample = results.y[np.ix_(members, components, times)]
        return EnsembleSnapshot(
            *self._names,
            self._began,
            *self._outcome,
            seconds=time.time() - self._began,
            members=count,
            done=results.done,
            resumed=results.resumed,
            failed=len(messages),
            first_failure=f"Member {min(messages)}: {messages[min(messages)]:.500}" if messages else "",
            recoveries=tuple(results.recoveries[-MOST_RECOVERIES:]),
            workers=self._workers.copy(),
            t=self._t[times],
            components=components,
            labels=self._labels,
            sample=np.abs(sample) if np.iscomplexobj(sample) else sample,
        )


def _labels(fields: Fields) -> tuple[str, ...]:
    names, grid = fields.variables
    places = zip(*np.unravel_index(evenly(math.prod(fields.shape), MOST_COMPONENTS), (len(names), *grid)), strict=True)
    return tuple(names[first][:60] + "".join(f"[{k}]" for k in at) for first, *at in places)
