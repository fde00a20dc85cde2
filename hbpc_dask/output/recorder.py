"""Keeping what the user asked for out of the accepted steps."""

from __future__ import annotations

import collections
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.functions.comparison import compare, spread_over
from hbpc_dask.method.control import smallest_step
from hbpc_dask.method.point import Y
from hbpc_dask.method.stages.protocol import Interval, Kernel, repeated
from hbpc_dask.output.chatter import check_progress
from hbpc_dask.output.dense import chebyshev_nodes, interpolate, interpolation_weights
from hbpc_dask.output.pieces import Pieces, pieces_of
from hbpc_dask.output.request import JobLike, Progress
from hbpc_dask.output.roots import RootFinder
from hbpc_dask.tracing.transforms.rolling import rolled

Chunk = dict[str, Array]
"""Some steps' output. Chunks join along the first axis of each array:

t, y, y_levels                     the output times, and the states there
piece_ends, pieces                 dense output
event_ids, event_t, event_y        the events' roots
"""

SINK_BYTES = 1 << 20
GROWTH_SAMPLES, GROWTH_EVERY = 3, 32
"""Of fixed steps that come together, about so many are tested for damped growth; of single ones, one in so many."""


class Accepted(NamedTuple):
    """Consecutive accepted steps, one a row."""

    times: Array
    points: Array
    trails: Array | None


def join(chunks: Iterable[Chunk]) -> Chunk:
    parts = collections.defaultdict(list)
    for chunk in chunks:
        for name, array in chunk.items():
            parts[name].append(array)
    return {name: np.concatenate(arrays) for name, arrays in parts.items()}


def first_chunk(job: JobLike) -> Chunk:
    """The output at the start, with every array that was asked for, even if it is empty."""
    request, t0, y0 = job.request, job.problem.t_span[0], job.y0
    count = 1 if request.t_eval is None else int(np.count_nonzero(request.t_eval == t0))
    chunk = {"t": np.array([t0] * count), "y": repeated(y0, count)}
    if request.keep_levels:
        chunk["y_levels"] = np.broadcast_to(y0, (count, job.k_max + 1, y0.size))
    if request.events is not None:
        chunk |= {"event_ids": np.zeros(0, int), "event_t": np.zeros(0), "event_y": np.zeros((0, y0.size))}
    return chunk


class Recorder:
    """Turns accepted steps into chunks, and moves `progress` along."""

    def __init__(self, job: JobLike, progress: Progress) -> None:
        self.job, self.request, self.progress = job, job.request, progress
        self.chunks: list[Chunk] = []
        self.listener: Callable[[Accepted], None] | None = None
        """Hears of the steps once they are recorded."""
        self._sign = 1.0 if job.problem.t_span[1] >= job.problem.t_span[0] else -1.0
        self._ascending = None if self.request.t_eval is None else self._sign * self.request.t_eval
        self._find_roots = RootFinder(job) if self.request.events else None

    def take(self) -> Chunk:
        chunks, self.chunks = self.chunks, []
        return chunks[0] if len(chunks) == 1 else join(chunks)

    def next_output(self) -> float:
        """The next time that may need the state inside a step; NaN if there is none."""
        if self.request.dense or self._find_roots:
            return self.progress.t
        if (times := self.request.t_eval) is None:
            return np.nan
        passed = self.request.outputs_up_to(self.progress.t, self.job.problem.t_span)
        return float(times[passed]) if passed < times.size else np.nan

    def record(self, steps: Accepted, kernel: Kernel) -> None:
        """Record all of `steps` up to a terminal event, or none of them if this raises."""
        progress, chunk = self.progress, Chunk()
        ends, states, trails = steps.times[:, 2].copy(), steps.points[:, -1, Y].copy(), steps.trails
        if self.job.trace is not None and self._is_check_due(len(ends)):
            some = spread_over(len(ends), self.job.comparisons)
            compare(self.job.problem, kernel, ends[some], states[some])
            if rolled(self.job.trace.program).switches[1]:
                check_progress(self.job, kernel, progress, steps.times[:, 1])
        if not self.job.adaptive and progress.damped_by is None:
            progress.damped_by = self._damped_by(steps, kernel)
        pieces = None
        if self.request.dense or self._find_roots:
            pieces = pieces_of(self.job, kernel, steps.times, steps.points)
        counts, stop = progress.event_counts, None
        if pieces and self._find_roots:
            chunk, counts, stop = self._events(pieces)
        if pieces and stop:
            pieces = _cut(pieces, *stop, self._sign)
            last = int(np.searchsorted(self._sign * ends, self._sign * stop[0]))
            ends, states = ends[: last + 1], states[: last + 1]
            ends[-1], states[-1] = stop
            if trails is not None:
                trails = trails[: last + 1]
                trails[-1, :-1], trails[-1, -1] = np.nan, stop[1]
        if pieces and self.request.dense:
            chunk |= {"piece_ends": pieces.ends.copy(), "pieces": pieces.values}
        if self._ascending is None:
            listed = {"t": ends, "y": states} | ({} if trails is None else {"y_levels": trails.copy()})
            if self.job.unlisted is not None:
                kept = self.job.unlisted.take(self.job.unlisted.searchsorted(ends), mode="clip") != ends
                kept[-1] |= stop is not None
                listed = {name: array[kept] for name, array in listed.items()}
            chunk |= listed
        else:
            chunk |= self._at_t_eval(steps, ends, states, trails, pieces, kernel)
        if chunk:
            self.chunks.append(chunk)
        progress.t, progress.y, progress.event_counts = float(ends[-1]), states[-1].copy(), counts
        progress.n_steps += len(ends)
        progress.at_event = stop is not None
        progress.finished = progress.at_event or progress.t == self.job.problem.t_span[1]
        if self.listener:
            self.listener(steps)

    def _damped_by(self, steps: Accepted, kernel: Kernel) -> float | None:
        """The end of a fixed step that damps a growing mode, among a sample of these and of the whole run's."""
        count, before, span = len(steps.times), self.progress.n_steps, self.job.problem.t_span
        is_due = (before + count).bit_length() > before.bit_length() or steps.times[-1, 2] == span[1]
        if is_due or (before + count) // GROWTH_EVERY > before // GROWTH_EVERY:
            for row in range(count - 1, -1, -max(count // GROWTH_SAMPLES, 1)):
                start, h, end = steps.times[row].tolist()
                inside = end - math.copysign(min(smallest_step(end), 0.25 * abs(h)), h)  # It may be a breakpoint.
                if kernel.damps_growth(Interval(start, h, end, start, inside), steps.points[row]):
                    return end
        return None

    def _is_check_due(self, count: int) -> bool:
        """A large system's steps come one or two at a time, and a comparison costs a tenth of one."""
        assert self.job.trace is not None
        before, every = self.progress.n_steps, 4 if self.job.comparisons > 2 else 32
        return self.job.trace.program.is_unrolled or not before or (before + count) // every > before // every

    def _events(self, pieces: Pieces) -> tuple[Chunk, tuple[int, ...], tuple[float, Array] | None]:
        assert self._find_roots and self.request.events
        counts, roots, stop = list(self.progress.event_counts), [], None
        for t, i, y in self._find_roots(pieces):
            roots.append((i, t, y))
            counts[i] += 1
            if counts[i] == self.request.events[i].terminal:
                stop = t, y
                break
        columns = zip(("event_ids", "event_t", "event_y"), zip(*roots, strict=True), strict=False)
        return {name: np.array(column) for name, column in columns}, tuple(counts), stop

    def _at_t_eval(
        self,
        steps: Accepted,
        ends: Array,
        states: Array,
        trails: Array | None,
        pieces: Pieces | None,
        kernel: Kernel,
    ) -> Chunk:
        assert self._ascending is not None
        sign = self._sign
        first, last = self._ascending.searchsorted((sign * self.progress.t, sign * ends[-1]), side="right")
        if first == last:
            return {}
        count = last - first if self.job.sink is None else max(1, SINK_BYTES // states[0].nbytes)
        if pieces is None:
            passed = self._ascending.searchsorted(sign * steps.times[:, 0], side="right")
            if (needed := self._ascending.searchsorted(sign * ends) > passed).any():
                pieces = pieces_of(self.job, kernel, steps.times[needed], steps.points[needed])
        for start in range(first, last, count):
            t = sign * self._ascending[start : min(start + count, last)]
            step = (sign * ends).searchsorted(sign * t)
            y, between = states[step], t != ends[step]
            if pieces and between.any():
                piece = (sign * pieces.ends).searchsorted(sign * t[between])
                y[between] = interpolate(pieces.starts[piece], pieces.ends[piece], pieces.values, piece, t[between])
            if self.job.sink:
                self.job.sink(start, y)
        return {} if self.job.sink else {"t": t, "y": y} | ({} if trails is None else {"y_levels": trails[step]})


def _cut(pieces: Pieces, t: float, y: Array, sign: float) -> Pieces:
    """The pieces up to time t, where the state is y."""
    kept = int(np.searchsorted(sign * pieces.ends, sign * t)) + 1
    starts, ends, values = (part[:kept].copy() for part in pieces)
    count, fraction = values.shape[1], (t - starts[-1]) / (ends[-1] - starts[-1])
    values[-1] = interpolation_weights(fraction * chebyshev_nodes(count), count) @ values[-1]
    ends[-1], values[-1, -1] = t, y
    return Pieces(starts, ends, values)
