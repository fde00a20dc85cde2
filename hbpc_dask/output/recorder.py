"""Keeping what the user asked for out of the accepted steps."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.functions.comparison import compare, spread_over
from hbpc_dask.method.control import smallest_step
from hbpc_dask.method.events.rules import coincidence, first_due
from hbpc_dask.method.point import Y
from hbpc_dask.method.stages.protocol import Interval, Kernel
from hbpc_dask.output.chatter import check_progress
from hbpc_dask.output.chunks import Chunk, join, roots_chunk
from hbpc_dask.output.dense import interpolate
from hbpc_dask.output.events.jump import Restart
from hbpc_dask.output.events.search import Found, is_terminal, search
from hbpc_dask.output.events.triggers import compare_log
from hbpc_dask.output.pieces import Pieces, pieces_of
from hbpc_dask.output.request import JobLike, Progress
from hbpc_dask.output.sensitivities.directions import Followed
from hbpc_dask.output.steps import Accepted, Ends, ends_of
from hbpc_dask.tracing.transforms.rolling import rolled

SINK_BYTES = 1 << 20
GROWTH_SAMPLES, GROWTH_EVERY = 3, 32
"""Of fixed steps that come together, about so many are tested for damped growth; of single ones, one in so many."""


class Recorder:
    """Turns accepted steps into chunks, and moves `progress` along."""

    def __init__(self, job: JobLike, progress: Progress) -> None:
        self.job, self.request, self.progress = job, job.request, progress
        self.chunks: list[Chunk] = []
        self.listener: Callable[[Accepted], None] | None = None
        """Hears of the steps once they are recorded."""
        self._follower: Any = None
        self._sign = 1.0 if job.problem.t_span[1] >= job.problem.t_span[0] else -1.0
        self._ascending = None if self.request.t_eval is None else self._sign * self.request.t_eval

    def take(self) -> Chunk:
        chunks, self.chunks = self.chunks, []
        return chunks[0] if len(chunks) == 1 else join(chunks)

    def next_output(self) -> float:
        """The next time that may need the state inside a step, or has a reset; NaN if there is none."""
        job, t, due = self.job, self.progress.t, []
        if self.request.dense or any(trigger.when for trigger in job.triggers):
            return t
        if (times := self.request.t_eval) is not None:
            due += times[self.request.outputs_up_to(t, job.problem.t_span) :][:1].tolist()
        if job.schedule[0]:
            place = first_due(job.schedule, math.nextafter(t, self._sign * math.inf), self._sign)
            due += job.schedule[place : place + 1].tolist()
        return min(due, key=lambda time: self._sign * time, default=math.nan)

    def record(self, steps: Accepted, kernel: Kernel, found: Found | None = None) -> Restart | None:
        """Record all of `steps` up to a reset or a terminal event, or none of them if this raises.

        If a compiled loop has `found` the roots, it has also made the restarts. Otherwise the caller is to.
        """
        job, progress = self.job, self.progress
        self._check(steps, kernel, found)
        if found is None and progress.tallies is not None and job.triggers:
            found = search(job, kernel, steps.times, steps.points, progress.tallies)
            steps = steps.first(found.n_steps)
        if not job.adaptive and progress.damped_by is None:
            progress.damped_by = self._damped_by(steps, kernel)
        ends = ends_of(steps, found and found.log, len(self.request.events or ()))
        at_event = found is not None and is_terminal(job, found.tallies)
        followed = self._follow(steps, ends, found) if job.directions else None
        if chunk := self._chunk(steps, ends, found, followed, at_event, kernel):
            self.chunks.append(chunk)
        progress.sensitivities = followed and followed.carried
        progress.t, progress.y, progress.tallies = float(ends.t[-1]), ends.after[-1].copy(), found and found.tallies
        progress.n_steps += len(ends.t)
        progress.at_event, progress.finished = at_event, at_event or progress.t == job.problem.t_span[1]
        if self.listener:
            self.listener(steps)
        return found.restart if found and not at_event else None

    @property
    def threads(self) -> int:
        """So many share the sensitivities."""
        return self._follower.threads if self._follower else 1

    def _follow(self, steps: Accepted, ends: Ends, found: Found | None) -> Followed:
        self._follower = self._follower or self.job.follower()
        times = ends.t if self.request.t_eval is None else self.request.t_eval[slice(*self._due(ends))]
        return self._follower.follow(self.progress.sensitivities, steps, ends, found and found.log, times)

    def _due(self, ends: Ends) -> Array:
        """The first and the end of the places in `t_eval` that these steps pass."""
        assert self._ascending is not None
        return self._ascending.searchsorted((self._sign * self.progress.t, self._sign * ends.t[-1]), side="right")

    def _chunk(
        self,
        steps: Accepted,
        ends: Ends,
        found: Found | None,
        followed: Followed | None,
        at_event: bool,
        kernel: Kernel,
    ) -> Chunk:
        chunk, pieces = roots_chunk(self.job, found.log) if found and len(found.log) else {}, found and found.pieces
        if followed and len(followed.events):
            chunk["event_sensitivities"] = followed.events
        if self.request.dense:
            pieces = pieces or self._pieces(steps, ends, kernel, slice(None))
            chunk |= _dense(pieces, ends, at_event or ends.t[-1] == self.job.problem.t_span[1])
        if self._ascending is None:
            return chunk | self._at_steps(ends, followed, at_event)
        return chunk | self._at_t_eval(steps, ends, pieces, followed, kernel)

    def _check(self, steps: Accepted, kernel: Kernel, found: Found | None) -> None:
        """Compare the traces with their functions at some of the steps, and look for chattering."""
        job, count = self.job, len(steps.times)
        if job.trace is None or not self._is_check_due(count):
            return
        some = spread_over(count, job.comparisons)
        t, y = steps.times[some, 2], steps.points[some, -1, Y]
        compare(job.problem, kernel, t, y)
        if found and job.trigger_trace:
            starts = steps.times[some, 0], steps.points[some, 0, Y]
            compare_log(job.problem, job.triggers, job.trigger_trace, found.log, starts, job.comparisons)
        if rolled(job.trace.program).switches[1]:
            check_progress(job, kernel, self.progress, steps.times[:, 1])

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

    def _pieces(self, steps: Accepted, ends: Ends, kernel: Kernel, some: Array | slice) -> Pieces:
        if not ends.is_cut:
            return pieces_of(self.job, kernel, steps.times[some], steps.points[some])
        times = np.column_stack([steps.times[some, :2], ends.t[some]])
        return pieces_of(self.job, kernel, times, steps.points[some], ends.before[some])

    def _at_steps(self, ends: Ends, followed: Followed | None, at_event: bool) -> Chunk:
        """The time of a reset is listed twice, with the states before and after it."""
        listed = {"t": ends.t, "y": ends.before} | ({} if ends.trails is None else {"y_levels": ends.trails.copy()})
        if followed:
            listed["sensitivities"] = followed.values
        if self.job.unlisted is None and not ends.jumped.size:
            return listed
        copies = np.ones(len(ends.t), int)
        if self.job.unlisted is not None:
            copies[self.job.unlisted.take(self.job.unlisted.searchsorted(ends.t), mode="clip") == ends.t] = 0
            copies[-1] |= at_event
        copies[ends.jumped] = 2
        listed = {name: array.repeat(copies, axis=0) for name, array in listed.items()}
        second = copies.cumsum()[ends.jumped] - 1
        listed["y"][second] = ends.after[ends.jumped]
        if followed:
            listed["sensitivities"][second] = followed.after
        if ends.trails is not None:
            listed["y_levels"][second] = ends.after[ends.jumped, None]
        return listed

    def _at_t_eval(
        self, steps: Accepted, ends: Ends, pieces: Pieces | None, followed: Followed | None, kernel: Kernel
    ) -> Chunk:
        assert self._ascending is not None
        sign, trails = self._sign, ends.trails
        first, last = self._due(ends)
        if first == last:
            return {}
        count = last - first if self.job.sink is None else max(1, SINK_BYTES // ends.after[0].nbytes)
        if pieces is None:
            passed = self._ascending.searchsorted(sign * steps.times[:, 0], side="right")
            if (needed := self._ascending.searchsorted(sign * ends.t) > passed).any():
                pieces = self._pieces(steps, ends, kernel, needed)
        for start in range(first, last, count):
            t = sign * self._ascending[start : min(start + count, last)]
            step = (sign * ends.t).searchsorted(sign * t)
            y, between = ends.after[step], t != ends.t[step]
            if ends.jumped.size:  # A time that is a reset's but for rounding has the state after it.
                is_near = np.abs(t - ends.t[step]) <= coincidence(ends.t[step], steps.times[step, 1])
                between &= ~(is_after := is_near & np.isin(step, ends.jumped))
                if followed:
                    followed.values[is_after] = followed.after[ends.jumped.searchsorted(step[is_after])]
            if pieces and between.any():
                piece = (sign * pieces.ends).searchsorted(sign * t[between])
                y[between] = interpolate(pieces.starts[piece], pieces.ends[piece], pieces.values, piece, t[between])
            if self.job.sink:
                self.job.sink(start, y)
        if trails is not None and ends.jumped.size:
            trails = trails.copy()
            trails[ends.jumped] = ends.after[ends.jumped, None]
        chunk = {"t": t, "y": y} | ({} if trails is None else {"y_levels": trails[step]})
        return {} if self.job.sink else chunk | ({"sensitivities": followed.values} if followed else {})


def _dense(pieces: Pieces, ends: Ends, is_over: bool) -> Chunk:
    """If the run ends with a reset, a piece without length holds the state after it."""
    if not (is_over and len(ends.t) - 1 in ends.jumped[-1:]):
        return {"piece_ends": pieces.ends.copy(), "pieces": pieces.values}
    last = np.broadcast_to(ends.after[-1], pieces.values[:1].shape)
    return {"piece_ends": np.append(pieces.ends, ends.t[-1]), "pieces": np.concatenate([pieces.values, last])}
