"""Feeding the live page and the report with an ensemble's results."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.fields import Fields
from hbpc_dask.core.sizes import evenly
from hbpc_dask.dashboard.ensemble.snapshot import (
    MOST_COMPONENTS,
    MOST_MEMBERS,
    MOST_TIMES,
    EnsembleSnapshot,
    shown_part,
)
from hbpc_dask.dashboard.snapshot import FAILED, FINISHED, RUNNING
from hbpc_dask.stepping.ensemble.batches import Batch, Results
from hbpc_dask.stepping.watch import failure_in_words

MOST_RECOVERIES = 5


class EnsembleWatcher:
    address: str | None = None
    """Where the ensemble can be seen, once it is over."""

    def __init__(
        self, problem: str, method: str, fields: Fields, count: int, t: Array, curve_times: Array | None, started: float
    ) -> None:
        """The band is over the output times `t`, unless batches bring curves. `started` is by `time.perf_counter`."""
        components = evenly(math.prod(fields.shape), MOST_COMPONENTS)
        band = t[evenly(len(t), MOST_TIMES)] if curve_times is None else curve_times
        self._started, self._ended, self._has_curves = started, math.inf, curve_times is not None
        self._results: Results | None = None
        self._known = EnsembleSnapshot(
            problem=problem,
            method=method,
            began=time.time() - self._seconds(),
            state=RUNNING,
            members=count,
            components=components,
            labels=_labels(fields),
            t_last=float(t[-1]) if len(t) else math.nan,
            last=np.zeros((0, len(components))),
            t=band,
            curves=np.zeros((0, len(components), len(band))),
        )
        """What the results do not hold. It is replaced and never changed, since another thread takes snapshots."""

    @contextlib.contextmanager
    def watching(self, results: Results, client: Any, *, quiet: bool) -> Iterator[None]:
        self._results, sender = results, None
        self._note(set_up=self._seconds())
        results.listeners.append(self._count)
        if client is not None:
            from hbpc_dask.dashboard.sender import Sender

            sender = Sender(client, self.snapshot, quiet=quiet)
        failure = None
        try:
            yield
            failure = "Every member failed." if len(results.messages) == len(results.y) else None
        except BaseException as error:
            failure = failure_in_words(error)
            raise
        finally:
            self._ended = time.perf_counter()
            self._note(state=FAILED if failure else FINISHED, failure=failure)
            if sender is not None:
                self.address = sender.address()
                sender.finish()

    def _seconds(self) -> float:
        return min(time.perf_counter(), self._ended) - self._started

    def _note(self, **changes: Any) -> None:
        self._known = dataclasses.replace(self._known, **changes)

    def _count(self, batch: Batch, worker: str) -> None:
        if worker:
            members, seconds = self._known.workers.get(worker, (0, 0.0))
            self._note(workers=self._known.workers | {worker: (members + len(batch.members), seconds + batch.seconds)})
        if batch.curves is not None:
            self._note(curves=np.concatenate([self._known.curves, batch.curves]))

    def snapshot(self) -> EnsembleSnapshot:
        known, results = dataclasses.replace(self._known, seconds=self._seconds()), self._results
        if results is None:
            return known
        has_succeeded = results.is_done.copy()
        done, messages = int(has_succeeded.sum()), results.messages.copy()
        failed = [member for member in messages if has_succeeded[member]]
        has_succeeded[failed] = False
        members = np.flatnonzero(has_succeeded)
        if len(members) > MOST_MEMBERS:  # Even steps would meet the period of a grid.
            members = np.random.default_rng(0).choice(members, MOST_MEMBERS, replace=False)
        sample = shown_part(results.y, members)
        return dataclasses.replace(
            known,
            done=done,
            resumed=results.resumed,
            failed=len(failed),
            first_failure=f"Member {min(failed)}: {messages[min(failed)]:.500}" if failed else "",
            recoveries=tuple(results.recoveries[-MOST_RECOVERIES:]),
            last=sample[..., -1] if sample.size else known.last,
            curves=known.curves if self._has_curves else sample,
        )


def _labels(fields: Fields) -> tuple[str, ...]:
    names, grid = fields.variables
    places = zip(*np.unravel_index(evenly(math.prod(fields.shape), MOST_COMPONENTS), (len(names), *grid)), strict=True)
    return tuple(names[first][:60] + "".join(f"[{k}]" for k in at) for first, *at in places)
