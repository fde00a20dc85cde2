"""Sharing levels out among lanes."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.method.coupling import Coupling

Layout = tuple[range, ...]
"""Each lane's levels, from the lowest lane up."""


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
