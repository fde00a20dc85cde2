"""Sharing levels out among lanes."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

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


def layout_of(placement: Sequence[object]) -> Layout:
    """The runs of equal workers in a list of each level's worker."""
    return _from_bounds([0, *itertools.accumulate(len(list(run)) for _, run in itertools.groupby(placement))])


def placement_of(layout: Layout, workers: Sequence[str]) -> tuple[str, ...]:
    return tuple(worker for levels, worker in zip(layout, workers, strict=False) for _ in levels)


def _from_bounds(bounds: Sequence[int]) -> Layout:
    return tuple(itertools.starmap(range, itertools.pairwise(bounds)))
