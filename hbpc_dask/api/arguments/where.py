"""Checking the arguments of `solve` that say where it runs, and getting that cluster."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.cluster.current import checked_client, count_workers
from hbpc_dask.cluster.driver import Plan, wanted_workers
from hbpc_dask.core import checks
from hbpc_dask.core.machine import cores
from hbpc_dask.core.pickling import pickle_job
from hbpc_dask.method.coupling import COUPLINGS
from hbpc_dask.method.options import HBPC, top_level
from hbpc_dask.planning.grain import Division, automatic_plan, within_limits
from hbpc_dask.stepping.job import Job
from hbpc_dask.stepping.layout import layout_of
from hbpc_dask.stepping.local import HERE

GRAINS = ("auto", "block", "lane", "fused")
MAX_EMBEDDED_WORKERS = 512


class Where(NamedTuple):
    client: Any
    """A Client, an address, or None."""
    workers: int | None
    grain: str
    placement: tuple[Any, ...] | None


def checked_where(method: HBPC, client: Any, workers: Any, grain: Any, placement: Any) -> Where:
    grain = checks.choice("grain", grain, GRAINS)
    if workers is not None:
        if client is not None:
            raise ValueError("workers starts a cluster of its own, so client contradicts it: give one of them")
        if (workers := checks.integer("workers", workers, 1)) > MAX_EMBEDDED_WORKERS:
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


def _checked_placement(placement: Any, method: HBPC, grain: str) -> tuple[Any, ...] | None:
    k_max = top_level(method)
    if not isinstance(placement, list | tuple | np.ndarray):
        raise TypeError(f"placement must list a worker for each level, not {placement!r:.80}")
    named = tuple(w if isinstance(w, str) else checks.integer("each number in placement", w, 0) for w in placement)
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
    from hbpc_dask.cluster import clients

    with contextlib.ExitStack() as stack:
        client = stack.enter_context(clients.connected(where.client)) if isinstance(where.client, str) else where.client
        plan = _plan(job, where, client)
        if where.workers and plan.on_cluster:
            pickle_job(job)  # If that fails, let it do so at once.
            count = where.workers if where.placement else min(where.workers, wanted_workers(job, plan))
            threads = within_limits(job, Division(count, max(cores() // count, 1))).threads
            client = stack.enter_context(clients.embedded(count, threads))
        yield client, plan


def _plan(job: Job, where: Where, client: Any) -> Plan:
    if where.grain != "auto" or where.placement is not None:
        return Plan("lane" if where.grain == "auto" else where.grain, "asked for", True, where.placement)
    workers, threads = (where.workers, 1) if where.workers else count_workers(client)
    plan = automatic_plan(job, workers, embedded=where.workers is not None, threads=threads)
    if plan.on_cluster and workers == 1 < job.coupling.useful_workers(job.k_max):
        return plan._replace(grain="lane")  # On one worker it is the same, but it can use those that join.
    return plan
