"""Coarse pictures of a state's fields at even samples of its times, in bounded memory."""

from __future__ import annotations

import itertools
import math

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.fields import Fields
from hbpc_dask.core.sizes import evenly
from hbpc_dask.dashboard.snapshot import Frames

MAX_FIELDS, MAX_FRAMES, MAX_BYTES = 8, 256, 1 << 20
MAX_POINTS = (256, 64)
"""Along each axis, for a field of one dimension and of more."""
MAX_NAME = 60


class FramePoints:
    """Which numbers of a flat state make a frame. Of more than two dimensions, the first are cut in the middle."""

    def __init__(self, fields: Fields) -> None:
        names, grid = fields.parts
        self.names, self.grid = names[:MAX_FIELDS], tuple(length for length in grid if length > 1)
        most = MAX_POINTS[len(self.grid) > 1]
        kept = [np.array([length // 2]) for length in self.grid[:-2]]
        kept += [evenly(length, most) for length in self.grid[-2:]]
        self.axes = tuple(
            (label, places if values is None else values[places])
            for (label, values), places in zip(_long_axes(fields), kept, strict=True)
        )
        self.shape = (len(self.names), *map(len, kept[-2:]))
        points = np.ix_(np.arange(len(self.names)), *kept)
        self.index = np.ravel_multi_index(points, (len(names), *self.grid)).reshape(-1)
        self.limit = max(min(MAX_FRAMES, MAX_BYTES // (4 * math.prod(self.shape))), 16)

    def of(self, states: Array) -> Array:
        values = states[:, self.index]
        return (np.abs(values) if np.iscomplexobj(values) else values).astype(np.float32)

    def frames(self, t: Array, rows: Array, is_complex: bool) -> Frames:
        names = tuple(f"|{name[:MAX_NAME]}|" if is_complex else name[:MAX_NAME] for name in self.names)
        return Frames(names, self.grid, self.axes, t, rows.reshape(-1, *self.shape))


def _long_axes(fields: Fields) -> list[tuple[str, Array | None]]:
    """The label and the values of each axis that has several points."""
    is_long = [length > 1 for length in fields.parts[1]]
    if fields.axes is not None:
        return [(axis.label[:MAX_NAME], axis.values) for axis in itertools.compress(fields.axes, is_long)]
    return [("grid point" if sum(is_long) == 1 else chr(ord("i") + k), None) for k in range(sum(is_long))]
