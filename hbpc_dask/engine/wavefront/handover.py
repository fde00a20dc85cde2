"""How threads that share a wavefront pass blocks to each other, without locks and without the GIL.

Between two threads lies a buffer with a message for each direction: a tick counter, then the numbers of one slot.
Every cache line that crosses between cores costs as much as a block, so threads share no other memory.
"""

from __future__ import annotations

from hbpc_dask.engine.wavefront.state import MESSAGE_HEADER, Wavefront
from hbpc_dask.jit.language.basics import WIDTH, inline, jit
from hbpc_dask.jit.language.machine import acquire, elements_of, floats_at, release
from hbpc_dask.jit.structs import Packs

ACTIVE = 8
"""Where a message says whether its slot has a step."""


@inline
def write_slot(message: int, place: int, packs: Packs, count: int, slot: int) -> None:
    source, target = elements_of(packs), floats_at(message + MESSAGE_HEADER)
    for i in range(count):
        target[place + i] = source[i * WIDTH + slot]


@inline
def read_slot(message: int, place: int, packs: Packs, count: int) -> None:
    """Into every slot of `packs`."""
    source = floats_at(message + MESSAGE_HEADER)
    for i in range(count):
        packs[i] = source[place + i]


@jit
def await_ticks(v: Wavefront, counter: int, ticks: int) -> None:
    """Spin until the counter has reached `ticks`. If the other thread seems to have no core, call all of them off."""
    spins = 0
    while acquire(counter) < ticks and not acquire(v.called_off):
        spins += 1
        if spins > v.patience:
            release(v.called_off, 1)
    v.patience -= spins
