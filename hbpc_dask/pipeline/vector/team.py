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

from hbpc_dask._checks import Array
from hbpc_dask.kernels.compiled.entry import Entry
from hbpc_dask.kernels.compiled.kernel import CompiledKernel
from hbpc_dask.kernels.compiled.workspace import address, aligned_zeros
from hbpc_dask.kernels.protocol import ROWS
from hbpc_dask.pipeline.vector.state import MAIL_HEADER, TIMES

LEAST_SECONDS = 1e-3
"""A shorter call does not pay for waking a thread."""
SPINS_A_SECOND = 1e9
LONGEST_REST = 64


class Team:
    def __init__(self, loop: Entry, leader: Array, kernels: list[CompiledKernel], state: list[Array]) -> None:
        """`leader` is the record with which one thread does it all, and `state` the arrays that a call changes."""
        self._loop, self._leader, self._kernels, self._state = loop, leader, kernels, state
        self._pool = concurrent.futures.ThreadPoolExecutor(len(kernels) - 1, "hbpc-vector")
        kernel, groups = kernels[0], int(leader["groups"][0])
        length = MAIL_HEADER // 8 // kernel.width + TIMES + ROWS * kernel.s * kernel.n
        self._mailboxes = [aligned_zeros(length, kernel.width) for _ in kernels[1:]]
        self._called_off = aligned_zeros(16, 1)
        self._bounds = [groups * i // len(kernels) for i in range(len(kernels) + 1)]
        self._tick_seconds = math.inf
        self._rest, self._resting = 1, 1

    def call(self, ticks: int, alone: Callable[[], object]) -> None:
        """Have the threads do the leader's call of so many ticks, or else do it `alone`."""
        if self._resting <= 0 and ticks * self._tick_seconds > LEAST_SECONDS:
            before, started = [array.copy() for array in self._state], time.perf_counter()
            finished = self._together(ticks)
            if finished and time.perf_counter() - started < ticks * self._tick_seconds:
                self._rest = 1
            else:
                self._resting, self._rest = self._rest, min(4 * self._rest, LONGEST_REST)
            if finished:
                return
            for array, saved in zip(self._state, before, strict=True):
                array[:] = saved
        started = time.perf_counter()
        alone()
        self._tick_seconds = (time.perf_counter() - started) / ticks
        self._resting -= 1

    def _together(self, ticks: int) -> bool:
        self._called_off[:] = 0
        for mailbox in self._mailboxes:
            mailbox[:] = 0
        boxes = [0, *map(address, self._mailboxes), 0]
        records, scratch = [self._leader.copy() for _ in self._kernels], []
        for i, (first, last) in enumerate(itertools.pairwise(self._bounds)):
            kernel, record = self._kernels[i], records[i][0]
            scratch.append(np.zeros(self._bounds[-1] + 16, np.int64))
            record["workspace"], record["active"] = kernel.address, address(scratch[-1])
            record["first_group"], record["last_group"], record["ticks"], record["tick"] = first, last, ticks, 0
            record["mail_below"], record["mail_above"] = boxes[i : i + 2]
            record["called_off"] = address(self._called_off)
            record["patience"] = SPINS_A_SECOND * (LEAST_SECONDS + ticks * self._tick_seconds)
            if i:
                record["tries_left"] = 0
        others = [self._pool.submit(self._loop.call, address(record), 0) for record in records[1:]]
        try:
            self._loop.call(address(records[0]), 0)
        finally:
            for other in others:  # They use memory that is freed on leaving.
                other.result()
        if self._called_off.view(np.int64).any():
            return False
        for name in ("accepted", "last_level"):
            self._leader[name] = records[-1][name]
        return True
