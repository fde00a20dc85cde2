"""Telling the engine of the switches on the state, for a large system or for callbacks."""

from __future__ import annotations

from typing import Any

import numpy as np

from hbpc_dask.engine.slots.kernel import switch_values
from hbpc_dask.engine.state import NO_SWITCHES, UNKNOWN_SWITCHES, Memory, address
from hbpc_dask.linalg.interface import SYSTEM
from hbpc_dask.linalg.select import point_to
from hbpc_dask.tracing.code.rolling import rolled
from hbpc_dask.tracing.looped import looped_sides
from hbpc_dask.tracing.program import Trace


def link_switches(workspaces: list[Memory], trace: Trace | None, kept: list[Any]) -> None:
    """The sides are the implicit part of a system of their own, which lives as long as `kept`."""
    fields = {"switches": UNKNOWN_SWITCHES} if trace is None else switch_values(rolled(trace.program))
    if trace is not None and fields["switches"] != NO_SWITCHES:
        sides, system = looped_sides(trace), (systems := np.zeros(1, SYSTEM))[0]
        code, layout, (values, changes) = sides.code, sides.code.layout, sides.memories
        routine = code.step_addresses["implicit"], address(code.indices["implicit"]), layout.results["implicit"]
        point_to(system, kept, routines=np.array(routine), values=values, changes=changes, tables=trace.tables)
        system["time"], system["state"], system["copies_state"] = layout.time, layout.state, layout.mixes_state
        kept += sides, systems
        fields = fields | {"sides": address(systems)}
    for memory in workspaces:
        for name, value in fields.items():
            memory.struct[name] = value
