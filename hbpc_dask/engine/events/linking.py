"""Laying out the memory for a small system's roots and resets, and loading their machine code."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

from hbpc_dask.core.checks import Array
from hbpc_dask.engine.events.state import MOST_ROWS, Events, Root, TriggerState
from hbpc_dask.engine.slots.kernel import SlotKernel, fill_numbers
from hbpc_dask.engine.units import EVENTS
from hbpc_dask.functions.compiled.linking import trigger_code
from hbpc_dask.functions.differences import scattered
from hbpc_dask.jit.entry import entry
from hbpc_dask.jit.memory import Blueprint
from hbpc_dask.method.events.rules import SAMPLES
from hbpc_dask.method.events.tables import STATE
from hbpc_dask.method.point import ROWS
from hbpc_dask.method.tableau import chebyshev_nodes, chebyshev_transform, weights_at
from hbpc_dask.tracing.program import Trace

LOG_ROWS = 32 * MOST_ROWS
"""A loop returns to Python before they run out. An ensemble's tick may take two tasks' worth for each of 8 slots."""


@functools.lru_cache(maxsize=16)
def _blueprint(n: int, width: int, order: int, count: int, n_numbers: int) -> Blueprint:
    packs = {
        "numbers": n_numbers,
        "point": ROWS * n,
        "time": 1,
        "state": n,
        "results": SAMPLES * count,
        "iterations": 1,
    }
    shapes: dict[str, tuple[int, ...]] = {name: (length, width) for name, length in packs.items()}
    shapes |= {"samples": (SAMPLES,), "series": (SAMPLES,), "roots": (MOST_ROWS, len(Root.kinds))}
    shapes |= {"out_log": (LOG_ROWS, STATE + n)}
    nodes = chebyshev_nodes(SAMPLES)
    values = {"n": n, "count": count, "rows": LOG_ROWS, "nodes": nodes, "scattered": scattered(n)}
    values |= {"transform": chebyshev_transform(SAMPLES).copy(), "path": weights_at(nodes, order)[:, 1].copy()}
    return Blueprint((Events,), shapes, values)


class CompiledEvents:
    def __init__(self, kernel: SlotKernel, traced: Trace, triggers: Sequence[Any]) -> None:
        """The `triggers` are those of output/events/triggers.py, and the trace is that of their functions."""
        self._code, self._tables = trigger_code(traced.program), traced.tables
        self._blueprint = _blueprint(kernel.n, kernel.width, 2 * kernel.s, len(triggers), traced.numbers.size)
        self._memory = self._blueprint.take()
        self.struct: Events = self._memory.structs[0]
        self.address = self._memory.address
        states = (TriggerState * len(triggers))()
        for i, (state, trigger) in enumerate(zip(states, triggers, strict=True)):
            state.direction, state.terminal, state.has_roots = trigger.direction, trigger.terminal, bool(trigger.when)
            state.to = self._code.address(f"to{i}")
        self.struct.set(entry=entry(EVENTS).address, workspace=kernel.address, kernel=kernel.entry.address)
        self.struct.set(between=kernel.between(), triggers=states, values=self._code.address("values"))
        self.struct.first_reset = sum(trigger.to is None for trigger in triggers)
        fill_numbers(self._memory.arrays["numbers"], traced)

    def __del__(self) -> None:
        if hasattr(self, "_memory"):
            self._blueprint.give_back(self._memory)

    def take_log(self) -> Array:
        """The rows since the last call. They last until the loop goes on."""
        log, self.struct.logged = self._memory.arrays["out_log"][: self.struct.logged], 0
        return log
