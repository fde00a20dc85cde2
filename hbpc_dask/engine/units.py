"""The engine's units of compilation. Each linear solver has one of its own."""

from __future__ import annotations

import functools

from hbpc_dask.core.errors import CannotCompile
from hbpc_dask.functions.compiled.state import PACK
from hbpc_dask.jit.unit import Unit
from hbpc_dask.linalg import direct

BLOCK_IN_SLOTS = Unit(f"{__package__}.block")
WAVEFRONT_IN_SLOTS = Unit(f"{__package__}.wavefront.loop")
MEMBERS = Unit(f"{__package__}.members.loop")
EVENTS = Unit(f"{__package__}.events.search")
BLOCK_ALONG_ROWS = BLOCK_IN_SLOTS._replace(width=PACK, along_rows=True)
WAVEFRONT_ALONG_ROWS = WAVEFRONT_IN_SLOTS._replace(width=PACK, along_rows=True)

DIRECTIONS = Unit(f"{__package__}.directions.loop", of_directions=True)
STATE_IN_SLOTS = Unit(f"{__package__}.directions.in_slots")
STATE_ALONG_ROWS = Unit(f"{__package__}.directions.along_rows", PACK, along_rows=True)
IN_SLOTS, ALONG_ROWS = (BLOCK_IN_SLOTS, WAVEFRONT_IN_SLOTS), (BLOCK_ALONG_ROWS, WAVEFRONT_ALONG_ROWS)


@functools.cache
def why_no_engine() -> str:
    """Why this process cannot compile what callbacks need; empty once that is loaded."""
    from hbpc_dask.jit.entry import load

    try:
        load([*ALONG_ROWS, direct.unit(is_single=False)], "functions that are called back")
    except CannotCompile as failure:
        return str(failure)
    return ""
