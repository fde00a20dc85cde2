"""Checking the arguments of `solve` that say where it runs."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.cluster.current import checked_client
from hbpc_dask.core import checks
from hbpc_dask.method.coupling import COUPLINGS
from hbpc_dask.method.options import HBPC, top_level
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
