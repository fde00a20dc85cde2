"""Even samples of the solution and of the step sizes, in bounded memory."""

from __future__ import annotations

import math

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.fields import Fields
from hbpc_dask.dashboard.collecting.frames import FramePoints
from hbpc_dask.dashboard.snapshot import Frames, Resets, Trajectory
from hbpc_dask.stepping.watch import Advance, Outline

MAX_COMPONENTS = MAX_TIMES = 2048
MAX_BYTES, MAX_RESETS = 1 << 21, 128


class Sample:
    """Every so many rows of a stream, and its last. The stride doubles when there would be more than `limit`."""

    def __init__(self, limit: int, like: Array) -> None:
        self._limit, self.stride, self.seen = limit, 1, 0
        self._kept = self._last = np.zeros((0, like.size), like.dtype)

    def add(self, rows: Array) -> None:
        if not len(rows):
            return
        while self.seen + len(rows) > self._limit * self.stride:
            self.stride, self._kept = 2 * self.stride, self._kept[::2]
        if len(chosen := rows[-self.seen % self.stride :: self.stride]):
            self._kept = np.concatenate([self._kept, chosen])
        self.seen += len(rows)
        self._last = rows[-1:].copy() if (self.seen - 1) % self.stride else self._last[:0]

    def rows(self) -> Array:
        return np.concatenate([self._kept, self._last])


class SolutionSample:
    def __init__(self, outline: Outline) -> None:
        fields = outline.fields or Fields(outline.y0.shape)
        (names, grid), self._is_complex = fields.parts, outline.y0.dtype.kind == "c"
        self._are_means = len(fields.shape) > 1 and math.prod(grid) > 1
        self._size = len(names) if self._are_means else outline.y0.size
        self._stride = -(-self._size // MAX_COMPONENTS)
        is_labelled = fields.names or len(fields.shape) > 1
        self._labels = tuple(name[:60] for name in names[:: self._stride]) if is_labelled else None
        kept = self._lines(outline.y0[None])[0]
        limit = min(MAX_TIMES, MAX_BYTES // kept.nbytes // (2 if grid else 1))  # Frames get the other half.
        self._times, self._states = Sample(limit, np.zeros(1)), Sample(limit, kept)
        self._points = FramePoints(fields) if math.prod(grid) > 1 else None
        if points := self._points:
            self._frame_times = Sample(points.limit, np.zeros(1))
            self._frames = Sample(points.limit, points.of(outline.y0[None])[0])
        self._reached: float | None = None
        self._resets = Sample(MAX_RESETS, np.zeros(1))
        if not outline.first_step:
            self._resets.add(outline.resets[:, None])
            self._add(np.array(outline.t_span[:1], float), outline.y0[None])

    def add(self, advance: Advance) -> None:
        self._resets.add(advance.resets[:, None])
        self._add(advance.times, advance.states)
        if self._reached != advance.t:  # With few output times, the windows' ends are all there is to draw.
            self._add(np.array([advance.t]), advance.levels[-1:])

    def _add(self, times: Array, states: Array) -> None:
        if len(times):
            self._times.add(times[:, None])
            self._states.add(self._lines(states))
            if self._points:
                self._frame_times.add(times[:, None])
                self._frames.add(self._points.of(states))
            self._reached = times[-1]

    def _lines(self, states: Array) -> Array:
        states = states.reshape(len(states), self._size, -1).mean(axis=2) if self._are_means else states
        return states[:, :: self._stride]

    def trajectory(self) -> Trajectory:
        t, y = self._times.rows()[:, 0], self._states.rows()
        return Trajectory(self._size, self._stride, t, y, self._labels, self._are_means)

    def resets(self) -> Resets:
        return Resets(self._resets.seen, self._resets.stride, self._resets.rows()[:, 0])

    def frames(self) -> Frames | None:
        if self._points is None:
            return None
        return self._points.frames(self._frame_times.rows()[:, 0], self._frames.rows(), self._is_complex)
