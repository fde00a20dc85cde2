"""The step-by-level grid: single blocks near the front, and means over the whole run.

Lanes report a window at a time, so what has been reported ends in a straight edge. The front is therefore shown
as it stood at the last moment that all lanes' reports cover, which the blocks' own times tell exactly.
"""

from __future__ import annotations

import collections
import math

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.dashboard.collecting.timeline import halve
from hbpc_dask.dashboard.snapshot import NOBODY, Grid
from hbpc_dask.method.coupling import COUPLINGS
from hbpc_dask.stepping.watch import Effort, Outline

MAX_ROWS = 96
MIN_COLUMNS, MAX_COLUMNS, WHOLE_COLUMNS = 24, 96, 64
MAX_PLACEMENTS = 32
STEP, LEVEL, START, SECONDS, ITERATIONS = range(5)


def block_counts(effort: Effort) -> Array:
    """The blocks of each level. Tries that were rejected count only where blocks were timed."""
    timed = np.bincount(effort.blocks[:, LEVEL].astype(int) - effort.levels.start, minlength=len(effort.levels))
    return timed if _all_timed(effort) else np.maximum(timed, len(effort.steps) * (effort.seconds > 0))


def _all_timed(effort: Effort) -> bool:
    return len(effort.blocks) > 0 and math.isclose(effort.blocks[:, SECONDS].sum(), effort.seconds.sum())


class Wavefront:
    def __init__(self, outline: Outline) -> None:
        self._stride = outline.k_max // MAX_ROWS + 1
        self._levels = np.arange(0, outline.k_max + 1, self._stride)
        source = COUPLINGS[outline.coupling].source
        self._sources = np.array([source(k, outline.k_max) for k in self._levels.tolist()]) // self._stride
        self._total, self._done = outline.n_steps, outline.first_step
        self._columns, rows = MIN_COLUMNS, len(self._levels)
        self._placements: collections.deque[tuple[int, Array]] = collections.deque(maxlen=MAX_PLACEMENTS)
        self._blocks = [np.zeros((0, 5))]
        self._reached = np.full(rows, self._done)
        self._covered = np.full(rows, np.inf)
        """For each row, the moment up to which its blocks' times are known; infinite if none are."""
        self._means = np.full((2, rows), np.nan)
        self._width = -(-(self._total or 1) // WHOLE_COLUMNS)
        self._sums = np.zeros((WHOLE_COLUMNS, 3, rows))
        """Blocks, seconds and iterations, in columns of `_width` steps."""

    def place(self, workers: Array) -> None:
        self._placements.append((self._done, workers[:: self._stride]))
        self._columns = min(MIN_COLUMNS + len(set(workers.tolist())), MAX_COLUMNS)
        self._reached[:], self._covered[:] = self._done, np.inf
        self._keep_blocks(before=self._done)

    def add(self, effort: Effort, counts: Array) -> None:
        rows = slice(-(-effort.levels.start // self._stride), -(-effort.levels.stop // self._stride))
        shown = slice(-effort.levels.start % self._stride, None, self._stride)
        sums = np.array([counts, effort.seconds, effort.iterations])[:, shown]
        self._means[:, rows] = sums[1:] / np.where(sums[0], sums[0], np.nan)
        self._reached[rows] = effort.steps.stop
        is_last = effort.steps.stop == self._total
        self._covered[rows] = effort.ended if _all_timed(effort) and not is_last else np.inf
        self._blocks.append(effort.blocks)
        while effort.steps.stop > WHOLE_COLUMNS * self._width:
            self._width *= 2
            halve(self._sums)
        edges = (self._width * np.arange(WHOLE_COLUMNS + 1)).clip(effort.steps.start, effort.steps.stop)
        self._sums[:, :, rows] += np.diff(edges)[:, None, None] / max(len(effort.steps), 1) * sums

    def advance(self, n_steps: int) -> None:
        self._done = n_steps
        self._keep_blocks()

    def _keep_blocks(self, before: float = math.inf) -> Array:
        blocks = np.concatenate(self._blocks)
        steps = blocks[:, STEP]
        near = (steps >= self._done - 2 * self._columns) & (steps < before)
        self._blocks = [blocks[near & (blocks[:, LEVEL] % self._stride == 0)]]
        return self._blocks[0]

    def grids(self, *, over: bool) -> tuple[Grid, Grid]:
        """Near the front, and of the whole run."""
        blocks = self._keep_blocks()
        if over:
            front, running = np.full(len(self._levels), self._done), np.zeros(len(self._levels), bool)
        else:
            front, running = self._front(blocks, self._covered.min())
        last = int(front.max()) + self._columns // 5
        if self._total is not None:
            last = min(max(last, self._columns), self._total)
        else:
            last = self._done if over else max(last, self._columns)
        near = self._near(blocks, max(last - self._columns, 0), last, front, running)
        return near, self._whole(last if self._total is None else self._total, front, running)

    def _front(self, blocks: Array, moment: float) -> tuple[Array, Array]:
        front, running = self._reached.copy(), np.zeros(len(self._levels), bool)
        rows, steps = blocks[:, LEVEL].astype(int) // self._stride, blocks[:, STEP].astype(int)
        # Each row stood at the first of its blocks that had not ended by then.
        open_ = np.flatnonzero(blocks[:, START] + blocks[:, SECONDS] > moment + 1e-5)
        behind, firsts = np.unique(rows[open_], return_index=True)
        front[behind], running[behind] = steps[open_[firsts]], blocks[open_[firsts], START] <= moment
        # What a level has done beyond the one below it was dropped after a rejection.
        kept = np.minimum.accumulate(front)
        front, running = kept, running & (kept == front)
        self._start_the_ready(front, running, unreported=front == self._reached)
        return front, running

    def _start_the_ready(self, front: Array, running: Array, unreported: Array) -> None:
        """A worker whose next block has both inputs is computing it, though it has not said so yet."""
        if not self._placements:
            return
        workers = self._placements[-1][1]
        below = np.append(np.inf if self._total is None else self._total, front[:-1])
        ready = np.flatnonzero(unreported & (below > front) & (front[self._sources] >= front))
        busy = set(workers[running].tolist())
        for row in ready[np.argsort(front[ready], kind="stable")]:
            if workers[row] not in busy:
                running[row] = True
                busy.add(workers[row])

    def _near(self, blocks: Array, first: int, last: int, front: Array, running: Array) -> Grid:
        figures = np.repeat(self._means[:, None], last - first, axis=1).astype("f4")
        timed = np.zeros(figures.shape[1:], bool)
        blocks = blocks[(blocks[:, STEP] >= first) & (blocks[:, STEP] < last)]
        cells = blocks[:, STEP].astype(int) - first, blocks[:, LEVEL].astype(int) // self._stride
        figures[0][cells], figures[1][cells], timed[cells] = blocks[:, SECONDS], blocks[:, ITERATIONS], True
        workers = self._workers(np.arange(first, last))
        return Grid(first, 1, last, self._levels, front, running, workers, figures[0], figures[1], timed)

    def _whole(self, last: int, front: Array, running: Array) -> Grid:
        starts = np.arange(0, last, self._width)[:WHOLE_COLUMNS]
        last = min(last, WHOLE_COLUMNS * self._width)
        blocks, seconds, iterations = self._sums[: len(starts)].astype("f4").transpose(1, 0, 2)
        workers = self._workers(np.minimum(starts + self._width // 2, last - 1))
        blocks[blocks == 0] = np.nan
        figures = seconds / blocks, iterations / blocks, np.zeros(blocks.shape, bool)
        return Grid(0, self._width, last, self._levels, front, running, workers, *figures)

    def _workers(self, steps: Array) -> Array:
        firsts = [first for first, _ in self._placements]
        table = np.array([np.full(len(self._levels), NOBODY), *(row for _, row in self._placements)], "i4")
        return table[np.searchsorted(firsts, steps, side="right")]
