"""Checking the arguments of `solve` that say where it runs, and choosing the grain."""

from __future__ import annotations

import contextlib
import os
import sys
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask import _checks
from hbpc_dask.method.coupling import COUPLINGS
from hbpc_dask.method.options import HBPC, top_level
from hbpc_dask.pipeline.blocks import compute_block
from hbpc_dask.pipeline.driver import HERE, Plan, wanted_workers
from hbpc_dask.pipeline.job import Job
from hbpc_dask.pipeline.layout import layout_of
from hbpc_dask.pipeline.parcel import wrap
from hbpc_dask.pipeline.stepper import Stepper

GRAINS = ("auto", "block", "lane", "fused")
MAX_EMBEDDED_WORKERS = 512

EMBEDDED_START_SECONDS, LANE_START_SECONDS = 2.5, 0.15
MESSAGE_SECONDS, BYTES_A_SECOND = 5e-4, 1e9
ADAPTIVE_STEPS = 150
"""A guess, for a run that does not know its steps."""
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

    if client is None:
        with contextlib.suppress(ValueError):
            client = default_client()
        return None if client is None or client.asynchronous or client.status != "running" else client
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
    """The client, if there is one, and the plan. What this starts or connects to, it also closes."""
    if where.client is None and where.workers is None:
        asked = where.grain != "auto"
        yield (
            None,
            Plan(where.grain if asked else "fused", "asked for" if asked else "there is no cluster", False),
        )
        return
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
    try:
        return len(client.sync(client.scheduler.ncores, callback_timeout=10))
    except OSError as error:
        raise ConnectionError("The scheduler of client does not answer.") from error


def _plan(job: Job, where: Where, workers: int) -> Plan:
    if where.grain != "auto" or where.placement is not None:
        return Plan("lane" if where.grain == "auto" else where.grain, "asked for", True, where.placement)
    steps = ADAPTIVE_STEPS if job.n_steps is None else job.n_steps
    if job.trace is not None or not steps:
        return Plan("fused", "a compiled block takes far less time than a message", False)
    # A cluster with no workers yet is taken at its word.
    lanes = min(workers or sys.maxsize, job.coupling.useful_workers(job.k_max))
    if where.workers is not None and lanes == 1:
        return Plan("fused", "only one worker could be used", False)
    if job.size >= HUGE:
        return Plan("lane" if lanes > 1 else "fused", f"blocks of {job.size} unknowns are long", True)
    block, busy = time_block(job)
    serial = steps * (job.k_max + 1) * block
    # Blocks that mostly wait, for a device or a service, need no core of their own.
    speedup = lanes if where.workers is None else min(lanes, max(cores() / busy, 1))
    parallel = lane_seconds(job, steps, lanes, serial / speedup, embedded=where.workers is not None)
    figures = f"a block takes {block * 1e3:.2g} ms, so about {serial:.2g} s alone and {parallel:.2g} s in {lanes} lanes"
    if parallel > 0.9 * serial:
        # The user's own machine may be a login node, so a long run still goes to the cluster.
        return Plan("fused", figures, where.client is not None and serial > 20 and workers > 0)
    try:
        wrap(job)
    except TypeError as error:
        return Plan("fused", str(error), False)
    return Plan("lane", figures, True)


def lane_seconds(job: Job, steps: int, lanes: int, computing: float, *, embedded: bool) -> float:
    """About how long a run takes in lanes, if the busiest computes for `computing` seconds."""
    traffic = MESSAGE_SECONDS + 20 * job.method.order * job.size / BYTES_A_SECOND
    start = EMBEDDED_START_SECONDS * max(1, lanes / cores()) if embedded else LANE_START_SECONDS
    return start + (steps + lanes - 1) * (computing / steps + traffic)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def time_block(job: Job) -> tuple[float, float]:
    """The seconds of a block, from the first step's lowest levels, and the share of them that a core was busy."""
    kernel, step, base, block = job.kernel(), Stepper(job.control).propose(), job.start().progress.y, None
    started, cpu, quickest = time.perf_counter(), time.process_time(), np.inf
    for level in range(min(job.k_max, 3) + 1):
        block = compute_block(job, kernel, step, level, base, block)
        if block.points is None:
            break
        base, quickest = block.points[0], min(quickest, block.seconds)
        if level and time.perf_counter() - started > 0.5:
            break
    elapsed = time.perf_counter() - started
    return min(quickest, elapsed), min(max((time.process_time() - cpu) / elapsed, 1e-3), 1.0)
