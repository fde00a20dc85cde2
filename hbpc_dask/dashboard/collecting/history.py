"""Adding up a run's events, so that a snapshot can be taken at any moment."""

from __future__ import annotations

import collections
import math
import time
from collections.abc import Callable

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.dashboard.collecting.samples import Sample, SolutionSample
from hbpc_dask.dashboard.collecting.timeline import Timeline
from hbpc_dask.dashboard.collecting.wavefront import START, Wavefront, block_counts
from hbpc_dask.dashboard.snapshot import FAILED, FINISHED, RUNNING, Levels, Snapshot
from hbpc_dask.stepping.local import HERE
from hbpc_dask.stepping.watch import Advance, Effort, Outline, Watcher

MAX_NAME, MAX_MESSAGE = 200, 4000
MAX_RECOVERIES, MAX_TRIES, RECENT_WINDOWS = 20, 1024, 25
LEAST_SECONDS = 1.0
"""Of blocks. In less, a few ticks of the system's clock would pass for a large loss."""
MAX_DELAY_SECONDS = 1.0
"""If even a host's quickest report seems to have taken longer than this, its clock is off."""


class History(Watcher):
    def __init__(self, outline: Outline, clock: Callable[[], float] = time.time) -> None:
        self._outline, self._clock, self._began = outline, clock, clock() - outline.elapsed
        self._origin = self._began
        """Moments count from here. It moves to the end of the set-up when the first work is reported."""
        self._state, self._wall_time = RUNNING, 0.0
        self._failure: str | None = None
        self._n_steps, self._n_rejected, self._t = outline.first_step, 0, outline.t_span[0]
        self._placement: tuple[str, ...] = ()
        self._grain = outline.grain
        self._delays: dict[str, float] = {}
        self._wavefront, self._solution = Wavefront(outline), SolutionSample(outline)
        self._timeline = Timeline(gaps_are_waits=outline.grain == "block")
        self._accepted, self._rejected = Sample(MAX_TRIES, np.zeros(2)), Sample(MAX_TRIES, np.zeros(2))
        count = outline.k_max + 1
        self._levels = Levels(*np.zeros((3, count)), *np.full((2, count), np.nan))
        self._recoveries: collections.deque[tuple[float, str]] = collections.deque(maxlen=MAX_RECOVERIES)
        self._n_recoveries, self._lost = 0, np.zeros(2)
        self._first_work, self._last_work, self._heard, self._longest_silence = math.inf, 0.0, self._now(), 0.0
        self._marks: collections.deque[tuple[float, int, float]] = collections.deque(maxlen=RECENT_WINDOWS)
        """When the last few windows ended, and at which step and t."""

    def _now(self) -> float:
        return self._clock() - self._origin

    def placed(self, placement: tuple[str, ...]) -> None:
        if self._placement and (placement[0] == HERE) != (self._placement[0] == HERE):
            self._grain = "fused" if placement[0] == HERE else "lane"
        self._placement = placement
        self._wavefront.place(self._timeline.place(placement))

    def worked(self, effort: Effort) -> None:
        if not (effort.steps or effort.seconds.any()):  # A window that was in flight when the run ended.
            return
        worker = self._placement[effort.levels.start]
        if self._first_work == math.inf:
            self._end_set_up(self._on_own_clock(worker, effort, self._now()).started)
        effort = self._on_own_clock(worker, effort, now := self._now())
        counts, levels = block_counts(effort), slice(effort.levels.start, effort.levels.stop)
        self._levels.blocks[levels] += counts
        self._levels.seconds[levels] += effort.seconds
        self._levels.iterations[levels] += effort.iterations
        self._lost += effort.in_system, effort.without_core
        self._timeline.add(worker, effort)
        self._wavefront.add(effort, counts)
        self._first_work = min(self._first_work, effort.started)
        if levels.stop == len(self._placement):
            self._last_work = effort.ended
        self._heard, self._longest_silence = now, max(0.9 * self._longest_silence, now - self._heard)

    def _end_set_up(self, moment: float) -> None:
        self._origin, self._heard = self._origin + moment, self._heard - moment

    def _on_own_clock(self, worker: str, effort: Effort, now: float) -> Effort:
        """The effort with its moments in seconds from the origin."""
        host, shift = worker.rpartition(":")[0], -self._origin
        delay = self._delays[host] = min(self._delays.get(host, math.inf), now - (effort.ended + shift))
        if worker != HERE and not 0 <= delay <= MAX_DELAY_SECONDS:
            shift += delay
        blocks = effort.blocks.copy()
        blocks[:, START] += shift
        return effort._replace(started=effort.started + shift, ended=effort.ended + shift, blocks=blocks)

    def advanced(self, advance: Advance) -> None:
        if not self._marks and not self._outline.first_step:
            self._marks.append((min(self._first_work, self._last_work), 0, self._t))
        self._n_steps, self._n_rejected, self._t = advance.n_steps, advance.n_rejected, advance.t
        self._marks.append((self._last_work, advance.n_steps, advance.t))
        self._wavefront.advance(advance.n_steps)
        self._solution.add(advance)
        if advance.tries is not None:
            self._accepted.add(advance.tries[advance.tries[:, 2] == 1, :2])
            self._rejected.add(advance.tries[advance.tries[:, 2] != 1, :2])
        sizes = corrections(advance.levels, settling="k_max='auto'" in self._outline.method)
        if (sizes > 0).any():  # After a rejection all levels are equal, and after a failure they have no state.
            self._levels.correction[:] = sizes
            np.fmax(self._levels.largest_correction, sizes, out=self._levels.largest_correction)

    def recovering(self, message: str) -> None:
        self._n_recoveries += 1
        self._heard = self._now()
        self._recoveries.append((self._heard if self._first_work < math.inf else 0.0, _cut(message, MAX_MESSAGE)))

    def ended(self, wall_time: float, failure: str | None) -> None:
        self._state, self._wall_time = FINISHED if failure is None else FAILED, wall_time
        self._failure = failure and _cut(failure, MAX_MESSAGE)

    def snapshot(self) -> Snapshot:
        outline, over, silence = self._outline, self._state != RUNNING, self._now() - self._heard
        front, whole = self._wavefront.grids(over=over)
        steps_a_second, t_a_second = self._rates(over)
        in_system, without_core = (self._lost / max(self._levels.seconds.sum(), LEAST_SECONDS)).tolist()
        return Snapshot(
            problem=_cut(outline.problem, MAX_NAME),
            method=outline.method,
            unknowns=outline.y0.size,
            k_max=outline.k_max,
            coupling=outline.coupling,
            t_span=outline.t_span,
            grain=self._grain,
            backend=outline.backend,
            first_step=outline.first_step,
            total_steps=outline.n_steps,
            began=self._began,
            state=self._state,
            failure=self._failure,
            seconds=self._wall_time if over else self._clock() - self._began,
            set_up=self._origin - self._began if self._first_work < math.inf else math.nan,
            stepping=self._last_work,
            n_steps=self._n_steps,
            n_rejected=self._n_rejected,
            t=self._t,
            steps_a_second=steps_a_second,
            t_a_second=t_a_second,
            blocks_at_once=self._blocks_at_once(),
            in_system=in_system,
            without_core=without_core,
            overdue=silence if not over and silence > 5 + 3 * self._longest_silence else 0.0,
            n_recoveries=self._n_recoveries,
            recoveries=tuple(self._recoveries),
            front=front,
            whole=whole,
            bin_seconds=self._timeline.bin_seconds,
            rows=self._timeline.rows(over=over),
            levels=Levels(*(column.copy() for column in self._levels)),
            trajectory=self._solution.trajectory(),
            resets=self._solution.resets(),
            frames=self._solution.frames(),
            accepted=self._accepted.rows(),
            rejected=self._rejected.rows(),
        )

    def _rates(self, over: bool) -> tuple[float, float]:
        """Steps and t a second: lately, or of the whole run once it is over."""
        if over and self._last_work > 0:
            return (self._n_steps - self._outline.first_step) / self._last_work, math.nan
        if len(self._marks) < 2:
            return math.nan, math.nan
        seconds, steps, t = np.subtract(self._marks[-1], self._marks[0]).tolist()
        return (steps / seconds, t / seconds) if seconds > 0 else (math.nan, math.nan)

    def _blocks_at_once(self) -> float:
        """What the tested steps' blocks would take one after another, over what they took.

        Blocks that were dropped after a rejection or a loss are the pipeline's own cost, and do not count.
        """
        if not self._marks or (seconds := self._marks[-1][0] - self._first_work) <= 0:
            return math.nan
        tries, levels = self._n_steps - self._outline.first_step + self._n_rejected, self._levels
        return float(levels.seconds @ np.minimum(tries / np.maximum(levels.blocks, 1), 1)) / seconds


def corrections(levels: Array, *, settling: bool) -> Array:
    """Each level's distance from the one below, relative to the top level's state, in the maximum norm."""
    sizes = np.full(len(levels), np.nan)
    sizes[1:] = np.abs(np.diff(levels, axis=0)).max(axis=1) / (np.abs(levels[-1]).max() or 1.0)
    if settling:  # The step's last level became the top one. Those between hold earlier steps.
        sizes[(levels == levels[-1]).all(axis=1).argmax() + 1 :] = np.nan
    return sizes


def _cut(text: str, length: int) -> str:
    return text if len(text) <= length else f"{text[:length]}…"
