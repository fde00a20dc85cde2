"""Checking the arguments of `solve` that say where it runs, and choosing the grain."""

from __future__ import annotations

import contextlib
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask import _checks
from hbpc_dask._costs import Costs, glance, lane_seconds, serial_seconds
from hbpc_dask.method.coupling import COUPLINGS
from hbpc_dask.method.options import HBPC, top_level
from hbpc_dask.pipeline.driver import HERE, Plan, wanted_workers
from hbpc_dask.pipeline.in_task import current_worker
from hbpc_dask.pipeline.job import Job
from hbpc_dask.pipeline.layout import layout_of
from hbpc_dask.pipeline.parcel import wrap

GRAINS = ("auto", "block", "lane", "fused")
MAX_EMBEDDED_WORKERS = 512

HUGE = 20_000
"""With this many unknowns a block is long beyond doubt, and timing it would cost factorisations."""


class Where(NamedTuple):
    client: Any
    """A Client, an address, or None."""
    workers: int | None
    grain: str
    placement: tuple[Any, ...] | None


def checked_where(method: HBPC, client: Any, workers: Any, grain: Any, placement: Any) -> Where:
    grain = _checks.choice("grain", grain, GRAINS)
    if workers is not None:
        if client is not None:
            raise ValueError("workers starts a cluster of its own, so client contradicts it: give one of them")
        if (workers := _checks.integer("workers", workers, 1)) > MAX_EMBEDDED_WORKERS:
            raise ValueError(f"workers must be at most {MAX_EMBEDDED_WORKERS}; give a cluster's client for more")
    else:
        client = checked_client(client)
    if grain == "block" and method.k_max == "auto":
        raise ValueError("grain='block' needs to know its blocks beforehand, which k_max='auto' does not")
    if placement is not None:
        placement = _checked_placement(placement, method, grain)
        if placement is not None and client is None and workers is None:
            raise ValueError("placement names workers, so it needs client or workers")
    return Where(client, workers, grain, placement)


def checked_client(client: Any) -> Any:
    """`client`, or the current one if it is None."""
    if isinstance(client, str) or (client is None and "distributed" not in sys.modules):
        return client
    from distributed import Client, default_client

    from hbpc_dask.pipeline.dask_internals import belongs_to_a_worker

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


def _checked_placement(placement: Any, method: HBPC, grain: str) -> tuple[Any, ...] | None:
    k_max = top_level(method)
    if not isinstance(placement, list | tuple | np.ndarray):
        raise TypeError(f"placement must list a worker for each level, not {placement!r:.80}")
    named = tuple(w if isinstance(w, str) else _checks.integer("each number in placement", w, 0) for w in placement)
    if set(named) == {HERE}:
        return None
    if len(named) != k_max + 1:
        raise ValueError(f"placement must name a worker for each of the {k_max + 1} levels, not for {len(named)}")
    layout, least = layout_of(named), COUPLINGS[method.coupling].levels_per_worker(k_max)
    if len(layout) != len(set(named)) or len(layout[0]) < least:
        raise ValueError(f"placement must give each worker neighbouring levels, and the first at least {least}")
    if grain == "fused" and len(layout) > 1:
        raise ValueError("grain='fused' runs on one worker, so placement contradicts it")
    return named


@contextlib.contextmanager
def cluster_and_plan(job: Job, where: Where) -> Iterator[tuple[Any, Plan]]:
    """The client, if one is needed, and the plan. What this starts or connects to, it also closes."""
    from hbpc_dask.pipeline import cluster

    with contextlib.ExitStack() as stack:
        client = stack.enter_context(cluster.connected(where.client)) if isinstance(where.client, str) else where.client
        plan = _plan(job, where, where.workers or _count_workers(client))
        if where.workers and plan.on_cluster:
            wrap(job)  # If that fails, let it do so at once.
            count = where.workers if where.placement else min(where.workers, wanted_workers(job, plan))
            client = stack.enter_context(cluster.embedded(count))
        yield client, plan


def _count_workers(client: Any) -> int:
    """Those that the cluster has, or would start."""
    from hbpc_dask.pipeline.dask_internals import adaptive_maximum, describe_workers

    try:
        return max(len(client.sync(describe_workers, client, callback_timeout=10)), adaptive_maximum(client))
    except OSError as error:
        raise ConnectionError("The scheduler of client does not answer.") from error


def _plan(job: Job, where: Where, workers: int) -> Plan:
    if where.grain != "auto" or where.placement is not None:
        return Plan("lane" if where.grain == "auto" else where.grain, "asked for", True, where.placement)
    plan = automatic_plan(job, workers, embedded=where.workers is not None)
    if plan.on_cluster and workers == 1 < job.coupling.useful_workers(job.k_max):
        return plan._replace(grain="lane")  # On one worker it is the same, but it can use those that join.
    return plan


def automatic_plan(job: Job, workers: int, *, embedded: bool, time_blocks: Callable[[Job], Costs] = glance) -> Plan:
    """What ``grain="auto"`` does with so many workers: those of a running cluster, or ones that it would start."""
    if job.trace is not None or job.n_steps == 0:
        return Plan("fused", "a compiled block takes far less time than a message", False)
    # A cluster with no workers yet is taken at its word.
    lanes = min(workers or sys.maxsize, job.coupling.useful_workers(job.k_max))
    if embedded and lanes == 1:
        return Plan("fused", "only one worker could be used", False)
    if job.size >= HUGE:
        return Plan(
            "lane" if lanes > 1 else "fused", f"blocks of {job.size} unknowns are long", True, serial_iteration=math.nan
        )
    costs = time_blocks(job)
    block, serial = costs.later.levels.mean(), serial_seconds(costs)
    parallel = lane_seconds(job, costs, lanes, embedded=embedded)
    figures = f"a block takes {block * 1e3:.2g} ms, so about {serial:.2g} s alone and {parallel:.2g} s in {lanes} lanes"
    if parallel > 0.9 * serial:
        # The user's own machine may be a login node, so a long run still goes to the cluster.
        return Plan("fused", figures, not embedded and serial > 20 and workers > 0, serial_iteration=costs.iteration)
    try:
        wrap(job)
    except TypeError as error:
        return Plan("fused", str(error), False)
    return Plan("lane", figures, True, serial_iteration=costs.iteration)
