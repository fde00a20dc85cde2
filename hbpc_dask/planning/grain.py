"""Choosing the grain, for ``grain="auto"``."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable

from hbpc_dask.cluster.driver import Plan
from hbpc_dask.core import sizes
from hbpc_dask.core.pickling import pickle_job
from hbpc_dask.planning.costs import DRAG, Costs, lane_seconds, quick_timing, serial_seconds
from hbpc_dask.stepping.job import Job


def automatic_plan(
    job: Job, workers: int, *, embedded: bool, time_blocks: Callable[[Job], Costs] = quick_timing
) -> Plan:
    """What ``grain="auto"`` does with so many workers: those of a running cluster, or ones that it would start."""
    if job.is_unrolled or job.n_steps == 0:
        return Plan("fused", "a compiled block takes far less time than a message", False)
    # A cluster with no workers yet is taken at its word.
    lanes = min(workers or sys.maxsize, job.coupling.useful_workers(job.k_max))
    if embedded and lanes == 1:
        return Plan("fused", "only one worker could be used", False)
    if job.size >= sizes.LEAST_SURELY_PARALLEL:
        if 1 < lanes < (1 + DRAG) / job.share_in_one_process:
            return Plan("fused", f"one process shares its solves, which gains more than {lanes} lanes", not embedded)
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
        pickle_job(job)
    except TypeError as error:
        return Plan("fused", str(error), False)
    return Plan("lane", figures, True, serial_iteration=costs.iteration)
