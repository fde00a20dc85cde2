"""A snapshot's frames as the page takes them."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.sizes import between
from hbpc_dask.dashboard.packing import packed
from hbpc_dask.dashboard.snapshot import Frames

MAP_COLUMNS = 192


class Pick(NamedTuple):
    """A frame, as the page knew it. The frames may have been thinned since."""

    number: int
    t: float

    def among(self, times: Array) -> int:
        """The nearest in time. A reset's time may have two frames, which the number tells apart."""
        distances = np.abs(times - self.t)
        if 0 <= self.number < len(times) and not distances[self.number] > 0:
            return self.number
        return int(distances.argmin()) if math.isfinite(self.t) else len(times) - 1


LAST = Pick(-1, math.nan)


def field_view(frames: Frames | None, chosen: Pick | None) -> dict[str, Any] | None:
    """Of a 2-D field, the `chosen` frame or for None all. A 1-D field is one picture, with t across."""
    if frames is None or not len(frames.t):
        return None
    names, grid, strides, t, values = frames
    notes = [f"Sampled from {' × '.join(map(str, grid))} points."] * (max(strides) > 1)
    notes += [f"The slice at i = {', '.join(str(length // 2) for length in grid[:-2])}."] * (len(grid) > 2)
    view = {"names": names, "note": " ".join(notes)}
    if len(grid) == 1:
        t, values = (t, values) if t[0] <= t[-1] else (t[::-1], values[::-1])
        box = [t[0], t[-1] if t[-1] > t[0] else t[0] + 1, -0.5, values.shape[2] * strides[0] - 0.5]
        pictures = {0: _picture(_at_even_times(t, values))}
        return view | {"t": [], "labels": ["t", "grid point"], "box": [*map(float, box)], "pictures": pictures}
    shown = range(len(t)) if chosen is None else [chosen.among(t)]
    box = [
        edge for count, stride in zip(values.shape[2:], strides, strict=True) for edge in (-0.5, count * stride - 0.5)
    ]
    pictures = {k: _picture(values[k]) for k in shown}
    return view | {
        "t": t.tolist(),
        "labels": ["i", "j"] if len(grid) == 2 else ["j", "k"],
        "box": box,
        "pictures": pictures,
    }


def _at_even_times(t: Array, values: Array) -> Array:
    place = np.interp(t[0] + (np.arange(MAP_COLUMNS) + 0.5) / MAP_COLUMNS * (t[-1] - t[0]), t, np.arange(len(t)))
    return between(np.moveaxis(values, 0, -1), place).swapaxes(1, 2)


def _picture(fields: Array) -> dict[str, Any]:
    """Bokeh takes rows from the bottom up."""
    return {"shape": fields.shape[:0:-1], "fields": [packed(field.T) for field in fields]}
