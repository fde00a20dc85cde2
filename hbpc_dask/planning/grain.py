"""The planner: it chooses the grain, the workers and their threads. A process fills its SIMD slots by itself."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from typing import NamedTuple

from hbpc_dask.cluster.current import Cluster
from hbpc_dask.cluster.driver import Plan
from hbpc_dask.core import sizes
from hbpc_dask.core.machine import cores
from hbpc_dask.core.pickling import pickle_job
from hbpc_dask.planning.costs import Costs, guessed_costs, lane_seconds, quick_timing, thread_speed
from hbpc_dask.stepping.job import Job

BLOCK_SECONDS_AN_UNKNOWN = 1.5e-7
"""A block of a usual PDE takes so long."""
WORTH_MOVING = 0.95
"""Lanes are chosen if they are forecast to take no more than this share of the time."""
LONG_SECONDS = 20.0
FAR_LONGER = 1000
"""In a run with so many times the steps, opening the lanes is of no account."""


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
    """A small system's threads are lanes, so only a process that has all its levels can use them."""
    useful = job.useful_threads
    if job.is_unrolled and division.workers == 1:
        useful = division.threads if thread_speed(job, None, division.threads) > 1 else 1
    return division._replace(threads=min(division.threads, useful, job.threads or sys.maxsize))


def _lanes(job: Job, cluster: Cluster) -> int:
    return min(cluster.workers or sys.maxsize, job.coupling.useful_workers(job.k_max))


def automatic_plan(job: Job, cluster: Cluster, time_blocks: Callable[[Job], Costs] = quick_timing) -> Plan:
    """What ``grain="auto"`` does at first. One that `may_move` is followed by a second look."""
    lanes = _lanes(job, cluster)
    if job.n_steps == 0 or (job.is_unrolled and job.coupling.useful_workers(job.k_max) <= job.route.slots):
        return Plan("fused", "all its blocks fit the SIMD slots of one core", False)
    if cluster.embedded and lanes == 1:
        return Plan("fused", "only one worker could be used", False)
    if job.is_unrolled:
        return Plan("fused", "the run is too short for lanes", False, may_move=True)
    if job.size < sizes.LEAST_SURELY_PARALLEL:
        return plan_for(job, cluster, time_blocks(job), "a block takes")
    if cluster.is_here:
        costs = guessed_costs(job, BLOCK_SECONDS_AN_UNKNOWN * job.size)
        plan = plan_for(job, cluster, costs, "such a block takes")
        # Each look hands in a window, which is dear at this size. So it takes none if no number of steps would do.
        endless = costs._replace(serial=FAR_LONGER * costs.serial, steps=FAR_LONGER * costs.steps)
        return plan._replace(may_move=plan.may_move and _times(job, cluster, endless).favour_lanes)
    reason = f"blocks of {job.size} unknowns are long"
    return Plan("lane" if lanes > 1 else "fused", reason, True, serial_iteration=math.nan)


def threads_here(job: Job) -> int:
    return within_limits(job, Division(1, job.threads_here())).threads


class _Times(NamedTuple):
    alone: float
    in_lanes: float
    division: Division
    """That of the quickest lanes."""

    @property
    def favour_lanes(self) -> bool:
        return self.in_lanes <= WORTH_MOVING * self.alone


def _times(job: Job, cluster: Cluster, costs: Costs) -> _Times:
    lanes, embedded = _lanes(job, cluster), cluster.embedded
    ways = divisions(cores(), lanes)[1:] if embedded else [Division(lanes, job.threads or cluster.threads)]
    times = {
        way: lane_seconds(job, costs, way.workers, embedded=embedded, threads=way.threads)
        for way in (within_limits(job, way) for way in ways)
    }
    best = min(times, key=times.__getitem__)
    return _Times(seconds_of(job, costs, Division(1, threads_here(job)), embedded=False), times[best], best)


def plan_for(job: Job, cluster: Cluster, costs: Costs, basis: str) -> Plan:
    """The quicker of this process and the cluster, for steps of these `costs`. `basis` says how they are known."""
    alone, in_lanes, best = times = _times(job, cluster, costs)
    here = threads_here(job)
    figures = (
        f"{basis} about {costs.later.mean() * 1e3:.2g} ms, "
        f"so about {alone:.2g} s {f'on {here} threads' if here > 1 else 'alone'} "
        f"and {in_lanes:.2g} s in {best.workers} lanes"
    )
    iteration = costs.iteration / thread_speed(job, costs.split, here)
    if not times.favour_lanes:
        # The user's own machine may be a login node, so a long run still goes to a cluster elsewhere.
        goes = not cluster.is_here and alone > LONG_SECONDS and cluster.workers > 0
        return Plan("fused", figures, goes, serial_iteration=iteration, may_move=not goes, split=costs.split)
    try:
        pickle_job(job)
    except TypeError as error:
        return Plan("fused", str(error), False)
    return Plan("lane", figures, True, serial_iteration=iteration, workers=best.workers if cluster.embedded else None)
