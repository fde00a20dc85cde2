"""A snapshot's frames as the page takes them."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.sizes import between
from hbpc_dask.dashboard.packing import packed
from hbpc_dask.dashboard.snapshot import Frames

MAP_COLUMNS, RASTER_PIXELS = 192, 512
EVEN = 1e-3
"""An axis counts as even if its steps differ by less than this share."""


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
    names, grid, axes, t, values = frames
    cuts = ", ".join(f"{label} = {at[0]:.6g}" for label, at in axes[:-2])
    notes = [f"Sampled from {' × '.join(map(str, grid))} points."] * (values.shape[2:] != grid[-2:])
    notes += [f"The slice at {cuts}."] * bool(cuts)
    view, rasters = {"names": names, "note": " ".join(notes)}, [_raster(*axis) for axis in axes[-2:]]
    if len(grid) == 1:
        t, values = (t, values) if t[0] <= t[-1] else (t[::-1], values[::-1])
        across = _axis("t", t[0], t[-1] if t[-1] > t[0] else t[0] + 1, np.arange(MAP_COLUMNS))
        return view | {"t": [], "axes": [across, *rasters], "pictures": {0: _picture(_at_even_times(t, values))}}
    shown = range(len(t)) if chosen is None else [chosen.among(t)]
    return view | {"t": t.tolist(), "axes": rasters, "pictures": {k: _picture(values[k]) for k in shown}}


def _raster(label: str, coordinates: Array) -> dict[str, Any]:
    """Bokeh's pixels are even and rise, so each shows the point that is nearest to it."""
    order = np.argsort(coordinates)
    rising, steps = coordinates[order], np.diff(coordinates[order])
    if np.ptp(steps) <= EVEN * steps[0]:
        return _axis(label, rising[0] - steps[0] / 2, rising[-1] + steps[0] / 2, order)
    middles = _middles(rising[0], rising[-1], RASTER_PIXELS)
    return _axis(label, rising[0], rising[-1], order[np.searchsorted(rising[:-1] + steps / 2, middles)])


def _axis(label: str, low: float, high: float, points: Array) -> dict[str, Any]:
    """Each of the even pixels from `low` to `high` shows one of the picture's `points`."""
    return {"label": label, "ends": [float(low), float(high)], "points": packed(points, "i4")}


def _middles(low: float, high: float, count: int) -> Array:
    return low + (np.arange(count) + 0.5) / count * (high - low)


def _at_even_times(t: Array, values: Array) -> Array:
    place = np.interp(_middles(t[0], t[-1], MAP_COLUMNS), t, np.arange(len(t)))
    return between(np.moveaxis(values, 0, -1), place).swapaxes(1, 2)


def _picture(fields: Array) -> dict[str, Any]:
    """Bokeh takes rows from the bottom up."""
    return {"width": fields.shape[1], "fields": [packed(field.T) for field in fields]}
