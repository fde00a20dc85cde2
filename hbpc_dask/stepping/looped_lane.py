"""The compiled loop for a large system or for callbacks. Steps may be long and large, so it pauses between them."""

from __future__ import annotations

import dataclasses
import time
from typing import cast

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.engine.rows.kernel import RowKernel
from hbpc_dask.method.stages.failure import Failure
from hbpc_dask.stepping.blocks import computing
from hbpc_dask.stepping.job import Job, RestartState
from hbpc_dask.stepping.wavefront import CompiledLane

PAUSE_SECONDS = 0.05
"""Python sees Ctrl-C only between calls."""
STEPS_TIMES_SIZE, LEAST_STEPS, MOST_STEPS = 1 << 21, 16, 64
"""A window can end only where no steps overlap. That costs about two steps, and is made to happen every so many."""


class LoopedLane(CompiledLane):
    def __init__(self, job: Job, restart: RestartState) -> None:
        with computing(job):
            super().__init__(job, restart)
        self._kernel = cast(RowKernel, self.kernel)
        self._kernel.expect_blocks(1 if job.route.calls_python else self._arranged.groups)
        self._struct["drains_every"] = min(max(STEPS_TIMES_SIZE // job.size, LEAST_STEPS), MOST_STEPS)

    def _by_slot(self, packs: Array) -> Array:
        return packs.reshape(*packs.shape[:-2], -1)[..., : self.job.size, None]

    def _window(self, tries: int, deadline: float) -> list[Array]:
        struct, logs, is_paused, ticks = self._struct, [], True, 1
        self._begin(tries)
        struct["is_due"] = 0
        with computing(self.job), np.errstate(all="ignore"):
            while is_paused and not self.progress.over:
                before, struct["pause_at"] = time.time(), struct["tick"] + ticks
                struct["next_output"] = self.recorder.next_output()
                self._kernel.team.wake()
                is_paused = bool(self._loop.call(self._memory.address, 0))
                now = time.time()
                is_short = now - before < PAUSE_SECONDS and struct["tick"] == struct["pause_at"]
                ticks, struct["is_due"] = 2 * ticks if is_short else max(ticks // 2, 1), now > deadline
                self._kernel.attend()
                logs.append(self._collect(is_empty=not is_paused))
        if logs:
            self._check_for_crawling(np.concatenate(logs))
        return logs

    def _failure(self, t: float, step: int, level: int) -> Failure:
        error = self._kernel.raised(int(self._struct["raised"]))
        if not isinstance(error, Exception):
            return super()._failure(t, step, level)
        is_hopeless = self.job.adaptive and isinstance(error, StageFailure)
        return dataclasses.replace(Failure.caught(error, t, step, level), hopeless=is_hopeless)
