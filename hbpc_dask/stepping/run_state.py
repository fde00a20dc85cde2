"""All that a run has achieved so far. It tells the watchers of each change."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.machine import memory
from hbpc_dask.output.recorder import Chunk, first_chunk
from hbpc_dask.output.request import Progress
from hbpc_dask.stepping.job import Job, RestartState
from hbpc_dask.stepping.watch import Advance, Effort, Watcher
from hbpc_dask.stepping.windows import Window


class CannotKeep(Exception):
    """Memory or the disk has no room for more of the run."""


class CalledOff(Exception):
    """The thread that started this one has stopped, as by Ctrl-C."""


_THIS_THREAD = threading.local()


@contextlib.contextmanager
def called_off_by(event: threading.Event) -> Iterator[None]:
    """Once it is set, this thread's runs raise `CalledOff`."""
    before, _THIS_THREAD.event = getattr(_THIS_THREAD, "event", None), event
    try:
        yield
    finally:
        _THIS_THREAD.event = before


def check_called_off() -> None:
    if (event := getattr(_THIS_THREAD, "event", None)) and event.is_set():
        raise CalledOff


class Reached(NamedTuple):
    """One value, so that Ctrl-C cannot come between its parts."""

    restart: RestartState
    n_chunks: int
    iterations: Array


@functools.cache
def output_limit() -> int:
    """The most bytes of output. It is joined at the end, when it stands in memory twice."""
    return int(0.4 * memory())


class RunState:
    """The restart state, the output so far, and the checkpoint and the watchers to tell."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.reached = Reached(job.start(), 1, np.zeros(job.k_max + 1, dtype=np.int64))
        self.chunks: list[Chunk] = [first_chunk(job)]
        self.placement: tuple[str, ...] = ()
        self.recoveries: list[str] = []
        self.left_cluster = ""
        """Why, if the run has moved into this process."""
        self.resumed_from, self.threads = 0, 1
        self.watchers: Sequence[Watcher] = ()
        self.save: Callable[[], None] | None = None
        self._bytes = 0

    @property
    def restart(self) -> RestartState:
        return self.reached.restart

    @property
    def progress(self) -> Progress:
        return self.restart.progress

    def resume(self, restart: RestartState, chunks: Sequence[Chunk], iterations: Array) -> None:
        self.chunks += chunks
        self._bytes += sum(array.nbytes for chunk in chunks for array in chunk.values())
        self.reached, self.resumed_from = Reached(restart, len(self.chunks), iterations), restart.progress.n_steps

    def place(self, placement: tuple[str, ...]) -> None:
        self.placement = placement
        for watcher in self.watchers:
            watcher.placed(placement)

    def worked(self, effort: Effort) -> None:
        self.threads = max(self.threads, effort.threads)
        for watcher in self.watchers:
            watcher.worked(effort)

    def recover(self, message: str) -> None:
        self.recoveries.append(message)
        for watcher in self.watchers:
            watcher.recovering(message)

    def add(self, window: Window) -> None:
        if window.chunk:
            self.chunks.append(window.chunk)
        self.reached = Reached(window.restart, len(self.chunks), self.reached.iterations + window.iterations)
        check_called_off()
        if self.save:
            self.save()
        for watcher in self.watchers:
            watcher.advanced(self._advance(window))
        self._bytes += sum(array.nbytes for array in window.chunk.values())
        if self._bytes > 1 << 24 and self._bytes > output_limit() and not self.progress.over:
            raise CannotKeep("The output no longer fits in memory. Keep less of it with t_eval.")

    def _advance(self, window: Window) -> Advance:
        progress, dtype = window.restart.progress, self.job.problem.y0.dtype
        times, states = (
            window.chunk.get("t", np.zeros(0)),
            window.chunk.get("y", np.zeros((0, self.job.size))),
        )
        levels = window.restart.levels.view(dtype)
        return Advance(
            progress.n_steps, progress.n_rejected, progress.t, levels, times, states.view(dtype), window.tries
        )
