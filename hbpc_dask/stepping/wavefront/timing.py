"""Where a compiled lane's time goes, and whether it may spin. engine/wavefront/timing.py reads the clock."""

from __future__ import annotations

import contextlib
import ctypes
import math
import sys
import time
from collections.abc import Iterator

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.machine import seconds_queued, thread_times
from hbpc_dask.engine.wavefront.messages import SAMPLE_SIZE, Neighbours
from hbpc_dask.stepping.watch import Effort
from hbpc_dask.stepping.windows import MAX_SAMPLED_BLOCKS

SPIN_SECONDS = 2e-3
"""Waking a thread takes up to a tenth of a millisecond, which matters little beside a longer wait."""
LOOK_SECONDS, MOST_QUEUED = 0.05, 0.3
"""So often a lane looks for how long it has waited for a core. If for more than this share, it does not spin."""


class LaneTiming:
    def __init__(self, lane: Neighbours, k_max: int, *, times_blocks: bool, may_spin: bool) -> None:
        """It does not keep the `lane` alive, whose callbacks keep it."""
        self._lane, has_clock = Neighbours.from_address(ctypes.addressof(lane)), sys.platform != "win32"
        self._seconds, self._counted = np.zeros((2, k_max + 1))
        self._samples = np.empty((MAX_SAMPLED_BLOCKS, SAMPLE_SIZE))
        self._may_spin, self._looked, self._queued = may_spin and has_clock, -math.inf, 0.0
        if has_clock:
            lane.set(clock=ctypes.CDLL(None).clock_gettime, time=np.zeros(2, np.int64))
        if has_clock and times_blocks:
            lane.set(seconds=self._seconds, counted=self._counted, samples=self._samples)
            lane.most_samples = MAX_SAMPLED_BLOCKS
        self.begin()

    def begin(self) -> None:
        """A window."""
        self._seconds[:] = self._counted[:] = self._lane.n_samples = 0
        self.slept = self._lane.spun = self._in_calls = self._on_core = self._in_system = 0.0

    @contextlib.contextmanager
    def call(self) -> Iterator[None]:
        """One of the loop."""
        began, before = time.perf_counter(), thread_times()
        if self._may_spin and began > self._looked + LOOK_SECONDS:
            queued = seconds_queued()
            is_crowded = queued - self._queued > MOST_QUEUED * (began - self._looked)
            self._looked, self._queued, self._lane.spin_seconds = began, queued, 0.0 if is_crowded else SPIN_SECONDS
        yield
        after = thread_times()
        self._in_calls += time.perf_counter() - began
        self._on_core += after.total - before.total
        self._in_system += after.system - before.system

    def effort(self, levels: range, steps: range, started: float, iterations: Array, threads: int) -> Effort:
        lane, awake = self._lane, max(self._in_calls - self.slept, 1e-9)
        seconds = self._seconds[levels.start : levels.stop].copy()
        if not lane.seconds:
            seconds = max(awake - lane.spun, 0.0) / max(iterations.sum(), 1) * iterations
        blocks, ended = self._samples[: lane.n_samples].copy(), time.time()
        blocks[:, 2] += ended - time.monotonic()
        share = seconds.sum() / awake
        lost = share * self._in_system, share * max(awake - self._on_core, 0.0)
        return Effort(
            levels, steps, started, ended, self.slept + lane.spun, seconds, iterations, blocks, *lost, threads
        )
