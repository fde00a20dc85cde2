"""The one place where the engine is bound to a layout of its memory.

slots/layout.py says what a layout provides. Numba drops a branch only on a plain global, so the traits are named here.
"""

from __future__ import annotations

from typing import Any

from hbpc_dask.engine.directions import layout as of_directions
from hbpc_dask.engine.rows import layout as along_rows
from hbpc_dask.engine.slots import layout as in_slots
from hbpc_dask.jit.unit import compiling

layout: Any = of_directions if compiling.of_directions else along_rows if compiling.along_rows else in_slots
functions, linear = layout.functions, layout.linear
SLOTS, TOGETHER = layout.SLOTS, layout.TOGETHER
HAS_MEMBERS, HAS_EVENTS = layout.HAS_MEMBERS, layout.HAS_EVENTS
CONDENSES, PAUSES = layout.CONDENSES, layout.PAUSES
IS_LINEARISED = compiling.of_directions
"""Whether the equations are linear, along a state whose own root and index have been checked."""
