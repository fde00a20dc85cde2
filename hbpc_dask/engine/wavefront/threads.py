"""Sharing a wavefront's groups among threads, for as long as that pays.

Any number of threads gives the same bits. So a call that fails or stalls is simply done again by one thread.
"""

from __future__ import annotations

import concurrent.futures
import itertools
import math
import time
from collections.abc import Callable

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.engine.slots.kernel import SlotKernel
from hbpc_dask.engine.state import Step
from hbpc_dask.engine.wavefront.state import MESSAGE_HEADER, Wavefront
from hbpc_dask.jit.entry import Entry
from hbpc_dask.jit.memory import Memory, aligned_zeros
from hbpc_dask.jit.structs import address
from hbpc_dask.method.point import ROWS

LEAST_SECONDS = 1e-3
"""A shorter call does not pay for waking a thread."""
SPINS_A_SECOND = 1e9
LONGEST_REST = 64
PAGE = 512
"""A page holds so many numbers. A core prefetches within a page, and would take lines from under another thread."""
OWN = ("points", "steps", "ends", "iterations", "active")
CARRIED = ("ends", "iterations")
"""What lasts from call to call, between which the pipeline is empty."""


def _apart(shape: tuple[int, ...]) -> Array:
    size = math.prod(shape)
    return aligned_zeros(size + 2 * PAGE, 1).ravel()[PAGE : PAGE + size].reshape(shape)


class _Member:
    """One thread's groups, in its own copy of the wavefront."""

    def __init__(self, leader: Memory, kernel: SlotKernel, groups: range) -> None:
        self.kernel, self.groups = kernel, groups
        self.arrays = {name: _apart(leader.arrays[name].shape) for name in OWN}
        every, depth = leader.structs[0].groups, leader.structs[0].depth
        self.places = [phase * every + group for phase in range(depth) for group in groups]
        self._header = _apart(leader.header.shape).view(np.int64)
        self.struct = Wavefront.from_buffer(self._header.data)
        self.up, self.down = (
            _apart((MESSAGE_HEADER // 8 + len(Step.kinds) + ROWS * kernel.s * kernel.n,)) for _ in range(2)
        )

    def begin(self, leader: Memory, below: _Member | None, above: _Member | None) -> Wavefront:
        self._header[:], struct = leader.header, self.struct
        for name, array in self.arrays.items():
            setattr(struct, name, address(array))
        for name in CARRIED:
            self.arrays[name][self.places] = leader.arrays[name][self.places]
        struct.workspace, struct.tick = self.kernel.address, 0
        struct.first_group, struct.last_group = self.groups.start, self.groups.stop
        self.up[:] = self.down[:] = self.arrays["active"][:] = 0
        if below:
            struct.from_below, struct.to_below, struct.tries_left = address(below.up), address(self.down), 0
        if above:
            struct.from_above, struct.to_above = address(above.down), address(self.up)
        return struct

    def hand_in(self, leader: Memory) -> None:
        for name in CARRIED:
            leader.arrays[name][self.places] = self.arrays[name][self.places]


class ThreadGroup:
    def __init__(self, loop: Entry, leader: Memory, kernels: list[SlotKernel], control: Array) -> None:
        """`leader` is the memory with which one thread does it all."""
        self._loop, self._leader, self._control = loop, leader, control
        self._pool = concurrent.futures.ThreadPoolExecutor(len(kernels) - 1, "hbpc-vector")
        bounds = [leader.structs[0].groups * i // len(kernels) for i in range(len(kernels) + 1)]
        shares = itertools.starmap(range, itertools.pairwise(bounds))
        self._members = [_Member(leader, kernel, groups) for kernel, groups in zip(kernels, shares, strict=True)]
        self._called_off = _apart((1,))
        self._tick_seconds = math.inf
        self._rest, self._resting = 1, 1

    def __len__(self) -> int:
        return len(self._members)

    def call(self, ticks: int, alone: Callable[[], object]) -> None:
        """Have the threads do the leader's call of so many ticks, or else do it `alone`."""
        if self._resting <= 0 and ticks * self._tick_seconds > LEAST_SECONDS:
            before, started = self._control.copy(), time.perf_counter()
            finished = self._together(ticks)
            if finished and time.perf_counter() - started < ticks * self._tick_seconds:
                self._rest = 1
            else:
                self._resting, self._rest = self._rest, min(4 * self._rest, LONGEST_REST)
            if finished:
                return
            self._control[:] = before
        started = time.perf_counter()
        alone()
        self._tick_seconds = (time.perf_counter() - started) / ticks
        self._resting -= 1

    def _together(self, ticks: int) -> bool:
        self._called_off[:] = 0
        members = self._members
        for member, below, above in zip(members, [None, *members], [*members[1:], None], strict=False):
            struct = member.begin(self._leader, below, above)
            struct.ticks, struct.called_off = ticks, address(self._called_off)
            struct.patience = int(SPINS_A_SECOND * (LEAST_SECONDS + ticks * self._tick_seconds))
        structs = [member.struct for member in members]
        others = [self._pool.submit(self._loop.call, address(struct), 0) for struct in structs[1:]]
        try:
            self._loop.call(address(structs[0]), 0)
        finally:
            for other in others:  # They use memory that is freed on leaving.
                other.result()
        if self._called_off.view(np.int64).any():
            return False
        self._leader.structs[0].set(accepted=structs[-1].accepted, last_level=structs[-1].last_level)
        for member in members:
            member.hand_in(self._leader)
        return True
