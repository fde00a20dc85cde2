"""The client that a run is given or finds, and how many workers stand behind it."""

from __future__ import annotations

import contextlib
import sys
from typing import Any, NamedTuple

import psutil

from hbpc_dask.cluster.in_task import current_worker

NO_CLIENT = object()
"""Not even the current one."""


def checked_client(client: Any) -> Any:
    """`client`, or the current one if it is None."""
    if client is NO_CLIENT:
        return None
    if isinstance(client, str) or (client is None and "distributed" not in sys.modules):
        return client
    from distributed import Client, default_client

    from hbpc_dask.cluster.dask_internals import belongs_to_a_worker

    if client is None:
        with contextlib.suppress(ValueError):
            client = default_client()
        # Within a task, whether there is a current client depends on the worker's earlier tasks.
        if client is None or current_worker() is not None or belongs_to_a_worker(client):
            return None
        return None if client.asynchronous or client.status != "running" else client
    if not isinstance(client, Client):
        raise TypeError(f"client must be a Dask Client or a scheduler's address, not {client!r:.80}")
    if client.asynchronous or client.status != "running":
        raise ValueError(f"client must be running and not asynchronous, but it is {client.status}")
    return client


class Cluster(NamedTuple):
    """The workers that a run could have."""

    workers: int
    """Those that it has or would start. One that has none yet is taken at its word."""
    embedded: bool
    """Whether the run would start them."""
    threads: int = 1
    """The fewest of any."""
    is_here: bool = True
    """Whether they share this process's host."""


def cluster_of(client: Any) -> Cluster:
    from hbpc_dask.cluster.dask_internals import adaptive_maximum, describe_workers

    try:
        workers = client.sync(describe_workers, client, callback_timeout=10).values()
    except OSError as error:
        raise ConnectionError("The scheduler of client does not answer.") from error
    own = {each.address for addresses in psutil.net_if_addrs().values() for each in addresses}
    is_here = bool(workers) and all(each["host"] in own for each in workers)
    threads = min((each["nthreads"] for each in workers), default=1)
    return Cluster(max(len(workers), adaptive_maximum(client)), False, threads, is_here)
