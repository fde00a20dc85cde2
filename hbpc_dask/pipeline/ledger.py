"""All that a run has achieved so far. It tells the watchers of each entry."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hbpc_dask._checks import Array
from hbpc_dask._machine import memory
from hbpc_dask.pipeline.job import Edge, Job
from hbpc_dask.pipeline.output import Chunk, first_chunk
from hbpc_dask.pipeline.reports import Window
from hbpc_dask.pipeline.watch import Advance, Effort, Watcher


class CannotKeep(Exception):
    """Memory or the disk has no room for more of the run."""


class State(NamedTuple):
    """One value, so that Ctrl-C cannot come between its parts."""

    edge: Edge
    n_chunks: int
    iterations: Array


@functools.cache
def output_limit() -> int:
    """The most bytes of output. It is joined at the end, when it stands in memory twice."""
    return int(0.4 * memory())


class Ledger:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.state = State(job.start(), 1, np.zeros(job.k_max + 1, dtype=np.int64))
        self.chunks: list[Chunk] = [first_chunk(job)]
        self.placement: tuple[str, ...] = ()
        self.recoveries: list[str] = []
        self.left_cluster = ""
        """Why, if the run has moved into this process."""
        self.resumed_from = 0
        self.watchers: Sequence[Watcher] = ()
        self.save: Callable[[], None] | None = None
        self._bytes = 0

    @property
    def edge(self) -> Edge:
        return self.state.edge

    def resume(self, edge: Edge, chunks: Sequence[Chunk], iterations: Array) -> None:
        self.chunks += chunks
        self._bytes += sum(array.nbytes for chunk in chunks for array in chunk.values())
        self.state, self.resumed_from = State(edge, len(self.chunks), iterations), edge.progress.n_steps

    def place(self, placement: tuple[str, ...]) -> None:
        self.placement = placement
        for watcher in self.watchers:
            watcher.placed(placement)

    def worked(self, effort: Effort) -> None:
        for watcher in self.watchers:
            watcher.worked(effort)

    def recover(self, message: str) -> None:
        self.recoveries.append(message)
        for watcher in self.watchers:
            watcher.recovering(message)

    def add(self, window: Window) -> None:
        if window.chunk:
            self.chunks.append(window.chunk)
        self.state = State(window.edge, len(self.chunks), self.state.iterations + window.iterations)
        if self.save:
            self.save()
        for watcher in self.watchers:
            watcher.advanced(self._advance(window))
        self._bytes += sum(array.nbytes for array in window.chunk.values())
        if self._bytes > 1 << 24 and self._bytes > output_limit() and not self.edge.progress.over:
            raise CannotKeep("The output no longer fits in memory. Keep less of it with t_eval.")

    def _advance(self, window: Window) -> Advance:
        progress, dtype = window.edge.progress, self.job.problem.y0.dtype
        times, states = (
            window.chunk.get("t", np.zeros(0)),
            window.chunk.get("y", np.zeros((0, self.job.size))),
        )
        levels = window.edge.levels.view(dtype)
        return Advance(
            progress.n_steps, progress.n_rejected, progress.t, levels, times, states.view(dtype), window.tries
        )
