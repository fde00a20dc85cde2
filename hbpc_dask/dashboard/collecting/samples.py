"""Even samples of the solution and of the step sizes, in bounded memory."""

from __future__ import annotations

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.dashboard.snapshot import Trajectory
from hbpc_dask.stepping.watch import Advance, Outline

MAX_COMPONENTS = MAX_TIMES = 2048
MAX_BYTES = 1 << 21


class Sample:
    """Every so many rows of a stream, and its last. The stride doubles when there would be more than `limit`."""

    def __init__(self, limit: int, like: Array) -> None:
        self._limit, self._stride, self._seen = limit, 1, 0
        self._kept = self._last = np.zeros((0, like.size), like.dtype)

    def add(self, rows: Array) -> None:
        if not len(rows):
            return
        while self._seen + len(rows) > self._limit * self._stride:
            self._stride, self._kept = 2 * self._stride, self._kept[::2]
        if len(chosen := rows[-self._seen % self._stride :: self._stride]):
            self._kept = np.concatenate([self._kept, chosen])
        self._seen += len(rows)
        self._last = rows[-1:].copy() if (self._seen - 1) % self._stride else self._last[:0]

    def rows(self) -> Array:
        return np.concatenate([self._kept, self._last])


class SolutionSample:
    def __init__(self, outline: Outline) -> None:
        self._size = outline.y0.size
        self._stride = -(-self._size // MAX_COMPONENTS)
        kept = outline.y0[:: self._stride]
        limit = min(MAX_TIMES, MAX_BYTES // kept.nbytes)
        self._times, self._states = Sample(limit, np.zeros(1)), Sample(limit, kept)
        self._reached: float | None = None
        if not outline.first_step:
            self._add(np.array(outline.t_span[:1], float), outline.y0[None])

    def add(self, advance: Advance) -> None:
        self._add(advance.times, advance.states)
        if self._reached != advance.t:  # With few output times, the windows' ends are all there is to draw.
            self._add(np.array([advance.t]), advance.levels[-1:])

    def _add(self, times: Array, states: Array) -> None:
        if len(times):
            self._times.add(times[:, None])
            self._states.add(states[:, :: self._stride])
            self._reached = times[-1]

    def trajectory(self) -> Trajectory:
        return Trajectory(self._size, self._stride, self._times.rows()[:, 0], self._states.rows())
