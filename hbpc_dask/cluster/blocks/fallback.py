"""Blocks that use machine code as far as it serves, for a graph that has no driver to start it again.

Each block compares the machine code with the functions at its last stage. One that finds a difference, or fails in any
way, is computed again on the numpy backend, and so are all that depend on it.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from hbpc_dask.cluster.blocks import tasks
from hbpc_dask.cluster.blocks.tasks import Proposal, WorkerJob
from hbpc_dask.cluster.in_task import workers_turn
from hbpc_dask.core.errors import CannotCompile
from hbpc_dask.functions.comparison import Mismatch, compare
from hbpc_dask.method.point import Y
from hbpc_dask.stepping.blocks import Block
from hbpc_dask.stepping.job import Job, RestartState


class JobWithFallback(WorkerJob):
    """A compiled job. The same job on the numpy backend is made by `on_numpy`, where it is first needed."""

    def __init__(self, job: Job | bytes, on_numpy: Callable[[Job], Job]) -> None:
        super().__init__(job, lenient=True)
        self._on_numpy = on_numpy
        self._fallback: WorkerJob | None = None
        self.why_no_code = ""
        """Why this process cannot compile, once it has tried."""

    def __reduce__(self) -> tuple[Any, ...]:
        return JobWithFallback, (self.pickled, self._on_numpy)

    @property
    def fallback(self) -> WorkerJob:
        job = self.job
        with workers_turn(), self._lock:
            if self._fallback is None:
                plain = self._on_numpy(job)
                plain.cores = job.cores
                self._fallback = WorkerJob(plain, lenient=False)
            return self._fallback


def block(worker_job: JobWithFallback, level: int, source: Block | RestartState, below: Block | Proposal) -> Block:
    """As `tasks.block`."""
    reasons = (given.why_numpy for given in (source, below) if isinstance(given, Block))
    if not (reason := next(filter(None, reasons), worker_job.why_no_code)):
        result = _compiled(worker_job, level, source, below)
        if isinstance(result, Block):
            return result
        reason = result
    return dataclasses.replace(tasks.block(worker_job.fallback, level, source, below), why_numpy=reason)


def _compiled(
    worker_job: JobWithFallback, level: int, source: Block | RestartState, below: Block | Proposal
) -> Block | str:
    """The block from machine code, or why there is none."""
    step = below.step
    assert step.interval is not None
    try:
        with worker_job.kernel(level, step.number) as kernel:
            result = tasks.block_from(kernel, worker_job, level, source, below)
            if result.points is not None:
                with workers_turn():
                    compare(worker_job.job.problem, kernel, np.array([step.interval.last]), result.points[-1:, Y])
    except CannotCompile as refusal:
        worker_job.why_no_code = f"cannot be compiled: {refusal}"
        return worker_job.why_no_code
    except Mismatch as mismatch:
        return f"compiled only up to step {step.number}: {mismatch}"
    if failure := result.failure or (result.tested and result.tested.progress.failure):
        return f"compiled only up to step {step.number}: {failure.reason}"
    return result
