"""Timing a lane's blocks, for sharing the levels out and for the live page."""

from __future__ import annotations

from hbpc_dask.engine.state import Workspace
from hbpc_dask.engine.wavefront.messages import SAMPLE_SIZE, Neighbours
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.machine import nanoseconds
from hbpc_dask.jit.language.packs import slot_of


@inline
def now(lane: Neighbours) -> float:
    return 1e-9 * nanoseconds(lane.clock, lane.time)


@inline
def _new_iterations(lane: Neighbours, w: Workspace) -> float:
    return slot_of(w.iterations[0], 0) - lane.counted[w.level]


@jit
def note_blocks(lane: Neighbours, first: Workspace, began: float) -> None:
    """The blocks of a chain ran together. Each gets a share of their time, by its iterations and one more."""
    seconds, shares, w = now(lane) - began, 0.0, first
    while w:
        shares += _new_iterations(lane, w) + 1.0
        w = w.next
    w = first
    while w:
        iterations = _new_iterations(lane, w)
        own = seconds * (iterations + 1.0) / shares
        lane.counted[w.level] += iterations
        lane.seconds[w.level] += own
        if lane.n_samples < lane.most_samples:
            samples, row = lane.samples, SAMPLE_SIZE * lane.n_samples
            samples[row], samples[row + 1] = slot_of(w.step.number, 0), w.level
            samples[row + 2], samples[row + 3], samples[row + 4] = began, own, iterations
            lane.n_samples += 1
        began += own
        w = w.next
