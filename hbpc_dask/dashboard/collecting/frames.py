"""Coarse pictures of a state's fields at even samples of its times, in bounded memory."""

from __future__ import annotations

import math

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.fields import Fields
from hbpc_dask.dashboard.snapshot import Frames

MAX_FIELDS, MAX_FRAMES, MAX_BYTES = 8, 256, 1 << 20
MAX_POINTS = (256, 64)
"""Along each axis, for a field of one dimension and of more."""


class FramePoints:
    """Which numbers of a flat state make a frame. Of more than two dimensions, the first are cut in the middle."""

    def __init__(self, fields: Fields) -> None:
        names, grid = fields.parts
        self.names, self.grid = names[:MAX_FIELDS], tuple(length for length in grid if length > 1)
        most = MAX_POINTS[len(self.grid) > 1]
        self.strides = tuple(-(-length // most) for length in self.grid[-2:])
        axes = [np.arange(len(self.names)), *(np.array([length // 2]) for length in self.grid[:-2])]
        axes += [np.arange(0, length, stride) for length, stride in zip(self.grid[-2:], self.strides, strict=True)]
        self.shape = (len(self.names), *map(len, axes[len(axes) - len(self.strides) :]))
        self.index = np.ravel_multi_index(np.ix_(*axes), (len(names), *self.grid)).reshape(-1)
        self.limit = max(min(MAX_FRAMES, MAX_BYTES // (4 * math.prod(self.shape))), 16)

    def of(self, states: Array) -> Array:
        values = states[:, self.index]
        return (np.abs(values) if np.iscomplexobj(values) else values).astype(np.float32)

    def frames(self, t: Array, rows: Array, is_complex: bool) -> Frames:
        names = tuple(f"|{name:.60}|" if is_complex else name[:60] for name in self.names)
        return Frames(names, self.grid, self.strides, t, rows.reshape(-1, *self.shape))
