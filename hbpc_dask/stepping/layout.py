"""Sharing levels out among lanes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.method.coupling import Coupling
from hbpc_dask.stepping.job import Job

Layout = tuple[range, ...]
"""Each lane's levels, from the lowest lane up."""

STAGES, BASE, RESULT = "stages", "base", "result"
"""For every try at a step, stages go up one lane, a base comes down one, and a step result goes from top to bottom."""

LOWEST_COSTS, TOP_LEVELS_COST = (1.4, 1.1), 1.8
"""The lowest two levels iterate more, and with adaptive steps the top one has the error test. Measured on PDEs."""


def receivers_of(lane: int, lanes: int) -> dict[str, int]:
    """The lane to which this one sends each topic."""
    onwards = {STAGES: lane + 1} if lane + 1 < lanes else {RESULT: 0} if lane else {}
    return onwards | ({BASE: lane - 1} if lane else {})


def depth_of(job: Job, levels: range) -> int:
    """How many of a compiled lane's levels work on one step, each after the other.

    Levels of different steps can share SIMD slots or solves. Otherwise they only leave the lane less slack. All lanes
    together have no more steps under way than one process has. A predictor shares no factors, and is the least regular
    of the levels, so its lane has a step less, and that much slack.
    """
    pairs = (levels.stop + 1) // 2 - (levels.start + 1) // 2
    most = pairs if job.is_unrolled else pairs - (levels.start == 0) if job.route.shares_solves else 1
    least = max(math.ceil(len(levels) / max(most, 1)), min(len(levels), 2))
    if not job.is_unrolled:
        return least
    return min(range(least, len(levels) + 1), key=lambda depth: passes_of(job, levels, depth))


def passes_of(job: Job, levels: range, depth: int) -> int:
    """A small system's tick computes so many packs of blocks."""
    return depth * math.ceil(len(levels) / depth / job.route.slots)


def slots_of(job: Job, levels: range) -> int:
    """A compiled lane has so many steps under way."""
    return math.ceil(len(levels) / depth_of(job, levels))


def usual_costs(job: Job) -> Array:
    """Each level's, beside that of a corrector in the middle."""
    costs = np.ones(job.k_max + 1)
    costs[:2] = LOWEST_COSTS[: len(costs)]
    costs[-1] *= TOP_LEVELS_COST if job.adaptive else 1.0
    return costs


def first_layout(job: Job, workers: int) -> Layout:
    """By the usual costs, for a run that has not measured its own. A small system's levels share theirs."""
    even = even_layout(job.coupling, job.k_max, workers)
    if job.is_unrolled or not 1 < len(even) < job.coupling.useful_workers(job.k_max):
        return even
    balanced = balanced_layout(job.coupling, costs := usual_costs(job), len(even))
    return balanced if heaviest_load(balanced, costs) < heaviest_load(even, costs) else even


def even_layout(coupling: Coupling, k_max: int, workers: int) -> Layout:
    """Levels that cannot run at once stay together. The low levels iterate most, so the high lanes take the extra."""
    together, bundles = coupling.levels_per_worker(k_max), coupling.useful_workers(k_max)
    lanes = min(workers, bundles)
    each, extra = divmod(bundles, lanes)
    sizes = [together * (each + (lane >= lanes - extra)) for lane in range(lanes)]
    return _from_bounds([0, *itertools.accumulate(sizes[:-1]), k_max + 1])


def balanced_layout(coupling: Coupling, costs: Array, lanes: int) -> Layout:
    """So many lanes, with the least heaviest load. The first keeps together the levels that step control needs."""
    ends, first = np.concatenate([[0.0], np.cumsum(costs)]), coupling.levels_per_worker(len(costs) - 1)

    def bounds(limit: float) -> list[int]:
        """Each lane but the last takes levels up to the limit, and leaves one for each lane above it."""
        found = [0]
        for above in range(lanes - 1, 0, -1):
            reach = int(np.searchsorted(ends, ends[found[-1]] + limit, "right")) - 1
            found.append(min(max(reach, found[-1] + 1, first), len(costs) - above))
        return [*found, len(costs)]

    low, high = 0.0, float(ends[-1])
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (low, middle) if np.diff(ends[bounds(middle)]).max() <= middle else (middle, high)
    return _from_bounds(bounds(high))


def heaviest_load(layout: Layout, costs: Array) -> float:
    return float(np.add.reduceat(costs, [levels.start for levels in layout]).max())


def layout_of(placement: Sequence[object]) -> Layout:
    """The runs of equal workers in a list of each level's worker."""
    return _from_bounds([0, *itertools.accumulate(len(list(run)) for _, run in itertools.groupby(placement))])


def placement_of(layout: Layout, workers: Sequence[str]) -> tuple[str, ...]:
    return tuple(worker for levels, worker in zip(layout, workers, strict=False) for _ in levels)


def _from_bounds(bounds: Sequence[int]) -> Layout:
    return tuple(itertools.starmap(range, itertools.pairwise(bounds)))
