"""The planner: it chooses the grain, the workers and their threads. A process fills its SIMD slots by itself."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from typing import NamedTuple

from hbpc_dask.cluster.driver import Plan
from hbpc_dask.core import sizes
from hbpc_dask.core.machine import cores
from hbpc_dask.core.pickling import pickle_job
from hbpc_dask.planning.costs import DRAG, Costs, even_costs, lane_seconds, quick_timing, thread_speed
from hbpc_dask.stepping.job import Job

BLOCK_SECONDS_AN_UNKNOWN = 1.5e-7
"""A block of a usual PDE takes so long."""


class Division(NamedTuple):
    """A way to divide some cores."""

    workers: int
    threads: int


def divisions(count: int, most_workers: int) -> list[Division]:
    """The ways of using so many cores, from one process to the most workers. Each has shorter lanes than the last."""
    workers = sorted({math.ceil(most_workers / each) for each in range(1, most_workers + 1)})
    return [Division(k, max(count // k, 1)) for k in workers]


def seconds_of(job: Job, costs: Costs, division: Division, *, embedded: bool) -> float:
    if division.workers == 1:
        return costs.serial / thread_speed(job, costs.split, division.threads)
    return lane_seconds(job, costs, division.workers, embedded=embedded, threads=division.threads)


def within_limits(job: Job, division: Division) -> Division:
    return division._replace(threads=min(division.threads, job.useful_threads, job.threads or sys.maxsize))


def automatic_plan(
    job: Job, workers: int, *, embedded: bool, threads: int = 1, time_blocks: Callable[[Job], Costs] = quick_timing
) -> Plan:
    """What ``grain="auto"`` does with so many workers: ones that it would start, or a cluster's of so many threads."""
    if job.is_unrolled or job.n_steps == 0:
        return Plan("fused", "a compiled block takes far less time than a message", False)
    # A cluster with no workers yet is taken at its word.
    lanes = min(workers or sys.maxsize, job.coupling.useful_workers(job.k_max))
    if embedded and lanes == 1:
        return Plan("fused", "only one worker could be used", False)
    is_large = job.size >= sizes.LEAST_SURELY_PARALLEL
    if is_large and not embedded:
        if 1 < lanes < (1 + DRAG) / job.share_in_one_process:
            return Plan("fused", f"one process shares its solves, which gains more than {lanes} lanes", True)
        reason = f"blocks of {job.size} unknowns are long"
        return Plan("lane" if lanes > 1 else "fused", reason, True, serial_iteration=math.nan)
    costs = even_costs(job, BLOCK_SECONDS_AN_UNKNOWN * job.size) if is_large else time_blocks(job)
    here = min(job.threads_here(), job.useful_threads)
    ways = divisions(cores(), lanes)[1:] if embedded else [Division(lanes, job.threads or threads)]
    times = {
        way: lane_seconds(job, costs, way.workers, embedded=embedded, threads=way.threads)
        for way in (within_limits(job, way) for way in ways)
    }
    best, alone = min(times, key=times.__getitem__), seconds_of(job, costs, Division(1, here), embedded=False)
    figures = (
        f"a block {'of this size takes about' if is_large else 'takes'} {costs.later.mean() * 1e3:.2g} ms, "
        f"so about {alone:.2g} s {f'on {here} threads' if here > 1 else 'alone'} "
        f"and {times[best]:.2g} s in {best.workers} lanes"
    )
    iteration = costs.iteration / thread_speed(job, costs.split, here)
    if times[best] > 0.9 * alone:
        # The user's own machine may be a login node, so a long run still goes to the cluster.
        return Plan("fused", figures, not embedded and alone > 20 and workers > 0, serial_iteration=iteration)
    try:
        pickle_job(job)
    except TypeError as error:
        return Plan("fused", str(error), False)
    return Plan("lane", figures, True, serial_iteration=iteration, workers=best.workers if embedded else None)
