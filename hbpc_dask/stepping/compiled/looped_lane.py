"""The compiled wavefront of a large system. Its steps are long and large, so the loop pauses between them."""

from __future__ import annotations

import time
from typing import cast

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.kernels.looped.kernel import LoopedKernel
from hbpc_dask.stepping.compiled.lane import CompiledLane

PAUSE_SECONDS = 0.05
"""Python sees Ctrl-C only between calls."""
LEAST_STEPS, MOST_STRETCH = 32, 50
"""Emptying the pipeline costs about two steps. So a window has this many, if it need not last so many times longer."""


class LoopedLane(CompiledLane):
    def _by_slot(self, packs: Array) -> Array:
        return packs.reshape(*packs.shape[:-2], -1)[..., : self.job.size, None]

    def _window(self, tries: int, deadline: float) -> list[Array]:
        struct, kernel, progress = self._struct, cast(LoopedKernel, self.kernel), self.progress
        for name, value in kernel.for_the_loop().items():
            struct[name] = value
        started, first, logs, is_paused, ticks = time.time(), progress.n_steps, [], True, 1
        latest = started + MOST_STRETCH * (deadline - started)
        self._begin(tries)
        while is_paused and not progress.over:
            before, struct["pause_at"] = time.time(), struct["tick"] + ticks
            is_paused = bool(self._loop.call(self._memory.address, 0))
            kernel.mind_precision()
            now = time.time()
            ticks = (
                2 * ticks
                if now - before < PAUSE_SECONDS and struct["tick"] == struct["pause_at"]
                else max(ticks // 2, 1)
            )
            logs.append(self._collect(is_empty=not is_paused))
            if now > (deadline if progress.n_steps - first >= LEAST_STEPS else latest):
                struct["tries_left"] = 0
        if logs:
            self._check_for_crawling(np.concatenate(logs))
        return logs
