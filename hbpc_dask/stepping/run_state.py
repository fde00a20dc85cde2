"""All that a run has achieved so far. It tells the watchers of each change."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.fields import Shapes
from hbpc_dask.core.machine import memory
from hbpc_dask.core.signals import check_called_off
from hbpc_dask.output.chunks import Chunk, first_chunk, join
from hbpc_dask.output.request import Progress
from hbpc_dask.stepping.job import Job, RestartState
from hbpc_dask.stepping.watch import NO_RESETS, Advance, Effort, Watcher
from hbpc_dask.stepping.windows import Window


class CannotKeep(Exception):
    """Memory or the disk has no room for more of the run."""


class Reached(NamedTuple):
    """One value, so that Ctrl-C cannot come between its parts."""

    restart: RestartState
    n_chunks: int
    iterations: Array
    streamed: int = 0
    """The states that the stream has."""


class Stream(Protocol):
    """Where states go instead of memory. Writing raises `CannotKeep` if there is no room."""

    path: str
    run: str
    """Tells this run's states from another's."""

    def take_up(self, run: str, length: int) -> bool: ...

    def open(self) -> None: ...

    def write(self, first: int, t: Array, y: Array, sensitivities: Array | None = None) -> None: ...

    def add_sensitivities(self, shapes: Shapes, values: Array) -> None:
        """For all states, which have come without."""

    def commit(self, length: int, *, if_due: bool = False, durably: bool = False) -> None:
        """Let readers see so many states."""

    def times(self, first: int, last: int) -> Array: ...

    def states(self, first: int, last: int) -> Array: ...

    def sensitivities(self, first: int, last: int) -> Array: ...


@functools.cache
def output_limit() -> int:
    """The most bytes of output. It is joined at the end, when it stands in memory twice."""
    return int(0.4 * memory())


class RunState:
    """The restart state, the output so far, and the checkpoint and the watchers to tell."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.reached = Reached(job.start(), 1, np.zeros(job.k_max + 1, dtype=np.int64))
        self.chunks: list[Chunk] = [first_chunk(job, job.opening)]
        self.placement: tuple[str, ...] = ()
        self.links: dict[int, str] = {}
        """How the lane that begins at each level is linked to the one below."""
        self.recoveries: list[str] = []
        self.left_cluster = ""
        """Why, if the run has moved into this process."""
        self.resumed_from, self.threads = 0, 1
        self.watchers: Sequence[Watcher] = ()
        self.save: Callable[[], None] | None = None
        self.stream: Stream | None = None
        self._bytes = 0

    @property
    def restart(self) -> RestartState:
        return self.reached.restart

    @property
    def progress(self) -> Progress:
        return self.restart.progress

    def resume(self, restart: RestartState, chunks: Sequence[Chunk], iterations: Array, streamed: int) -> None:
        self.chunks += chunks
        self._bytes += sum(array.nbytes for chunk in chunks for array in chunk.values())
        self.reached = Reached(restart, len(self.chunks), iterations, streamed)
        self.resumed_from = restart.progress.n_steps

    def begin_streaming(self) -> None:
        """Move the states that are in memory to the stream, unless it has them."""
        stream = self.stream
        assert stream is not None
        stream.open()
        had = count = self.reached.streamed
        for chunk in self.chunks:
            t, y, sensitivities = chunk.pop("t", ()), chunk.pop("y", None), chunk.pop("sensitivities", None)
            if len(t) and not had:
                stream.write(count, t, y, sensitivities)  # type: ignore[arg-type]
                count += len(t)
        self.reached = self.reached._replace(streamed=count)
        stream.commit(count)
        if (t_eval := self.job.request.t_eval) is not None and not self.job.directions:
            self.job.sink = lambda first, y: stream.write(first, t_eval[first : first + len(y)], y)

    def _streamed(self, stream: Stream, window: Window) -> tuple[Chunk, int]:
        """What is left of the window's output, and the length of the stream with it."""
        chunk, request = dict(window.chunk), self.job.request
        length = self.reached.streamed + len(chunk.get("t", ()))
        if request.t_eval is not None:
            length = request.outputs_up_to(window.restart.progress.t, self.job.problem.t_span)
        if len(t := chunk.pop("t", np.zeros(0))):
            stream.write(length - len(t), t, chunk["y"], chunk.get("sensitivities"))
        chunk.pop("y", None)
        chunk.pop("sensitivities", None)
        return chunk, length

    def place(self, placement: tuple[str, ...]) -> None:
        self.placement, self.links = placement, {}
        for watcher in self.watchers:
            watcher.placed(placement)

    def worked(self, effort: Effort) -> None:
        self.threads = max(self.threads, effort.threads)
        if effort.link:
            self.links[effort.levels.start] = effort.link
        for watcher in self.watchers:
            watcher.worked(effort)

    def recover(self, message: str) -> None:
        self.recoveries.append(message)
        for watcher in self.watchers:
            watcher.recovering(message)

    def add(self, window: Window) -> None:
        chunk, streamed = self._streamed(self.stream, window) if self.stream else (window.chunk, 0)
        if chunk:
            self.chunks.append(chunk)
        self.reached = Reached(window.restart, len(self.chunks), self.reached.iterations + window.iterations, streamed)
        if self.stream:
            self.stream.commit(streamed, if_due=not self.progress.over)
        check_called_off()
        if self.save:
            self.save()
        for watcher in self.watchers:
            watcher.advanced(self._advance(window.chunk, window.tries))
        self._bytes += sum(array.nbytes for array in chunk.values())
        if self._bytes > 1 << 24 and self._bytes > output_limit() and not self.progress.over:
            raise CannotKeep(
                "The output no longer fits in memory. Keep less of it with t_eval, or stream it to a Zarr store."
            )

    def show_finished_run(self) -> None:
        """If the checkpoint held all of it, the watchers hear of it as one window."""
        for watcher in self.watchers if self.resumed_from and self.progress.over else ():
            watcher.advanced(self._advance(join(self.chunks), None))

    def _advance(self, chunk: Chunk, tries: Array | None) -> Advance:
        progress, dtype = self.progress, self.job.problem.y0.dtype
        times, states = chunk.get("t", np.zeros(0)), chunk.get("y", np.zeros((0, self.job.size)))
        levels, output = self.restart.levels.view(dtype), (times, states.view(dtype))
        resets = chunk.get("reset_t", NO_RESETS)
        return Advance(progress.n_steps, progress.n_rejected, progress.t, levels, *output, tries, resets)
