"""Compiling ahead of time all the machine code that problems share."""

from __future__ import annotations

from pathlib import Path

from hbpc_dask.engine import units
from hbpc_dask.jit import cache
from hbpc_dask.jit.entry import compile_into_cache
from hbpc_dask.jit.threads.team import CHUNKS
from hbpc_dask.linalg import bicgstab, chebyshev, direct

UNITS = (
    *units.ALONG_ROWS,
    units.MEMBERS,
    units.EVENTS,
    units.DIRECTIONS,
    units.STATE_IN_SLOTS,
    units.STATE_ALONG_ROWS,
    *units.IN_SLOTS,
    *(solver.unit(is_single) for solver in (direct, chebyshev) for is_single in (True, False)),
    bicgstab.UNIT,
    CHUNKS,
)
"""The slow ones come first. A test sees to it that none is missing."""


def fill_cache() -> tuple[Path, int]:
    """Returns the cache's folder, and how many units it lacked. Raises `CannotCompile` or `OSError`."""
    return cache.folder(), compile_into_cache(UNITS)
