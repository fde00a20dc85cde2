"""Where an ensemble's members run: on threads, in batches on workers, or each on a share of the workers."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

from hbpc_dask.api.arguments.where import Where
from hbpc_dask.api.ensemble.curves import WithCurves
from hbpc_dask.api.ensemble.members import Members
from hbpc_dask.api.ensemble.solver import Solver
from hbpc_dask.api.ensemble.threads import on_threads
from hbpc_dask.cluster.current import NO_CLIENT
from hbpc_dask.cluster.in_task import current_worker
from hbpc_dask.core import sizes
from hbpc_dask.core.checks import Array
from hbpc_dask.core.machine import cores
from hbpc_dask.core.pickling import pickle_job
from hbpc_dask.method.coupling import COUPLINGS
from hbpc_dask.method.options import top_level
from hbpc_dask.stepping.ensemble.batches import Results
from hbpc_dask.stepping.layout import even_layout, placement_of

LEAST_FOR_A_THREAD = 64
"""Small members in slots."""


def _lanes(solver: Solver) -> int:
    """The workers that one member can use."""
    is_large = solver.common.y0.nbytes // 8 >= sizes.LEAST_SURELY_PARALLEL
    return COUPLINGS[solver.method.coupling].useful_workers(top_level(solver.method)) if is_large else 1


@contextlib.contextmanager
def cluster_for(where: Where, solver: Solver, results: Results) -> Iterator[Any]:
    """The client, or None. What this starts or connects to, it also closes."""
    if not results.left or not (where.workers or isinstance(where.client, str)):
        yield where.client if results.left else None
        return
    from hbpc_dask.cluster import clients

    pickle_job(solver)  # If that fails, let it do so at once.
    count = min(where.workers or 1, results.left * _lanes(solver))
    with clients.embedded(count) if where.workers else clients.connected(where.client) as client:
        yield client


def solve_all(
    solver: Solver, members: Members, results: Results, client: Any, threads: int | None, curve_times: Array | None
) -> None:
    if not results.left:
        return
    task = solver if curve_times is None else WithCurves(solver, len(members), curve_times)
    if client is None:
        most = min(threads or (1 if current_worker() else cores()), cores())
        least = 1 if solver.has_long_solves else LEAST_FOR_A_THREAD
        count = max(min(most, results.left // least), 1) if solver.is_concurrent else 1
        on_threads(task, members, results, [{"threads": threads if count == 1 else 1, "client": NO_CLIENT}] * count)
    elif (shares := _shares(solver, results.left, client)) is not None:
        on_threads(task, members, results, [{"client": client, "placement": p, "threads": threads} for p in shares])
    else:
        from hbpc_dask.cluster.ensemble.batches import on_workers

        on_workers(client, task, members.some, results, threads, is_concurrent=solver.is_concurrent)


def _shares(solver: Solver, count: int, client: Any) -> list[tuple[str, ...]] | None:
    """A placement for each member, if they are large and there are workers to spare."""
    if _lanes(solver) == 1:
        return None
    from hbpc_dask.cluster.supervisor import Supervisor

    workers = Supervisor(client).find_workers()
    if (each := len(workers) // count) < 2:
        return None
    layout = even_layout(COUPLINGS[solver.method.coupling], top_level(solver.method), each)
    return [placement_of(layout, workers[k * each :]) for k in range(count)]
