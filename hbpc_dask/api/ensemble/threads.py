"""Solving an ensemble's batches on threads of this process."""

from __future__ import annotations

import concurrent.futures
import threading
from collections.abc import Callable, Sequence
from typing import Any

from hbpc_dask.api.ensemble.members import Members
from hbpc_dask.core.signals import called_off_by
from hbpc_dask.stepping.ensemble.batches import Batch, Results
from hbpc_dask.stepping.local import HERE

BATCH_SECONDS = 0.25
"""Slots stand idle at the end of each batch, for about the time that eight members take."""


def on_threads(
    solver: Callable[..., Batch], members: Members, results: Results, places: Sequence[dict[str, Any]]
) -> None:
    """One thread for each of `places`, which are the arguments of `solve` that say where its members run."""
    stop = threading.Event()

    def work(where: dict[str, Any]) -> None:
        worker = where["placement"][0] if "placement" in where else HERE
        with called_off_by(stop):
            while not stop.is_set() and (assignment := results.take(BATCH_SECONDS, len(places))):
                batch = solver(assignment, members.some(assignment.members), **where)
                batch.threads *= len(places) if worker == HERE else 1
                results.add(assignment, batch, worker)

    if len(places) == 1:
        work(places[0])
        return
    with concurrent.futures.ThreadPoolExecutor(len(places), "hbpc-members") as pool:
        try:
            for thread in concurrent.futures.as_completed([pool.submit(work, where) for where in places]):
                thread.result()
        finally:
            stop.set()
