"""Drawing fields on a grid: profiles, a space–time map, heat maps or slices."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.fields import Fields
from hbpc_dask.core.sizes import between, evenly
from hbpc_dask.presenting import figures
from hbpc_dask.presenting.figures import COLOURS, MOST_PANELS, literal, time_axis

MOST_MAPS, MOST_IN_A_MAP = 4, 1000


class Scale(NamedTuple):
    """One of the grid's axes on the paper."""

    label: str
    places: Array
    counts_points: bool


def scales_of(fields: Fields) -> list[Scale]:
    """For the axes that have more than one point."""
    grid = fields.parts[1]
    if fields.axes is None:
        lengths = [length for length in grid if length > 1]
        labels = ["grid point"] if len(lengths) == 1 else [""] * (len(lengths) - 3) + ["$i$", "$j$", "$k$"]
        return [Scale(label, np.arange(length), True) for label, length in zip(labels, lengths, strict=False)]
    return [
        Scale(literal(axis.label), np.arange(length) if axis.values is None else axis.values, axis.values is None)
        for axis, length in zip(fields.axes, grid, strict=True)
        if length > 1
    ]


def draw_fields(t: Array, y: Array, names: Sequence[str], scales: list[Scale], path: Any) -> tuple[Any, list[Any]]:
    """The figure, and its panels that have time across. `y` has an axis for the names, the grid's, and time."""
    labels = [literal(f"|{name}|" if np.iscomplexobj(y) else name) for name in names[:MOST_PANELS]]
    if len(scales) > 1:
        return (_heat_maps if len(scales) == 2 else _slices)(t, y, labels, scales, path), []
    if t.size <= MOST_MAPS + 1:
        return _profiles(t, y, labels, scales[0], path), []
    return _space_time(t, y, labels, scales[0], path)


def _shown(values: Array) -> Array:
    return np.abs(values) if np.iscomplexobj(values) else values


def _profiles(t: Array, y: Array, labels: list[str], scale: Scale, path: Any) -> Any:
    figure, column = figures.panels(len(labels), path)
    for axes, field, label in zip(column, y, labels, strict=False):
        for k, time in enumerate(t):
            axes.plot(scale.places, _shown(field[:, k]), color=COLOURS[k], linewidth=1.5, label=f"$t$ = {time:.4g}")
        axes.set_ylabel(label)
        figures.tidy(axes)
    column[0].legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    column[-1].set_xlabel(scale.label)
    return figure


def _colours(values: Array) -> dict[str, Any]:
    """A field of both signs has white at zero."""
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0, 1)
    if high - low <= 1e-12 * abs(high):  # The colour bar would widen the range of its own panel alone.
        low, high = low - (0.1 * abs(low) or 1), high + (0.1 * abs(high) or 1)
    if min(-low, high) > 0.1 * max(-low, high):
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def _name(bar: Any, label: str) -> None:
    """Upright if it is short, since a letter on its side reads as another."""
    bar.set_label(label, **({"rotation": 0, "ha": "left", "va": "center", "size": 12} if len(label) <= 3 else {}))


def _space_time(t: Array, y: Array, labels: list[str], scale: Scale, path: Any) -> tuple[Any, list[Any]]:
    """The values are interpolated, not their colours."""
    figure, column = figures.panels(len(labels), path, height=2.0)
    order = np.argsort(t, kind="stable") if t[0] <= t[-1] else np.arange(t.size)[::-1]
    points = evenly(y.shape[1], MOST_IN_A_MAP)
    spacing, first = (np.geomspace, t[t > 0].min()) if figures.is_crowded(t) else (np.linspace, t.min())
    times, rows = spacing(first, t.max(), MOST_IN_A_MAP), np.linspace(0, points.size - 1, max(points.size, 400))
    for axes, field, label in zip(column, y, labels, strict=False):
        values = between(_shown(field[points]), np.interp(times, t[order], order))
        look = {"shading": "nearest", "rasterized": True} | _colours(values)
        mesh = axes.pcolormesh(times, between(scale.places[points], rows), between(values.T, rows).T, **look)
        _name(figure.colorbar(mesh, pad=0.02, aspect=14), label)
        axes.set_ylabel(scale.label)
        axes.set_ylim(scale.places.min(), scale.places.max())
    time_axis(column[-1], t)
    return figure, list(column)


class _Map(NamedTuple):
    """A column of heat maps, with the values of each field. Their first index runs across."""

    title: str
    across: Scale
    up: Scale
    fields: Array

    @property
    def ratio(self) -> float:
        """Of height to width. It is true to the grid, unless that makes a thin strip."""
        if self.across.counts_points or self.up.counts_points:
            height, width = len(self.up.places), len(self.across.places)
        else:
            height, width = np.ptp(self.up.places), np.ptp(self.across.places)
        return min(max(height / width, 0.3), 1.6)


def _edges(places: Array) -> Array:
    """Of cells that meet halfway between their points, in rising order."""
    places = np.sort(places)
    outer = np.concatenate([[2 * places[0] - places[1]], places, [2 * places[-1] - places[-2]]])
    return (outer[1:] + outer[:-1]) / 2


def _heat_map(axes: Any, each: _Map, values: Array, colours: dict[str, Any]) -> Any:
    rising = values[np.ix_(np.argsort(each.across.places), np.argsort(each.up.places))]
    image = axes.pcolorfast(_edges(each.across.places), _edges(each.up.places), rising.T, **colours)
    axes.set(box_aspect=each.ratio, xlabel=each.across.label, ylabel=each.up.label)
    axes.tick_params(labelsize=8, length=2)
    axes.locator_params("x", nbins=4, integer=each.across.counts_points)
    axes.locator_params("y", nbins=4, integer=each.up.counts_points)
    return image


def _grid_of_maps(maps: list[_Map], labels: list[str], path: Any) -> tuple[Any, Array]:
    """A row for each field."""
    ratios, width = np.array([each.ratio for each in maps]), 1.8 if len(maps) > 2 else 3.0
    ratio = 1 / np.mean(1 / ratios)
    figure = figures.new_figure(1.5 + width * len(maps), 1.05 + (width * ratio + 0.1) * len(labels), path)
    figure.set_layout_engine("compressed")
    table = figure.subplots(len(labels), len(maps), squeeze=False, width_ratios=1 / ratios)
    for k, (row, label) in enumerate(zip(table, labels, strict=True)):
        fields = [_shown(each.fields[k]) for each in maps]
        colours = _colours(np.concatenate(fields, axis=None))
        for axes, each, values in zip(row, maps, fields, strict=True):
            image = _heat_map(axes, each, values, colours)
        _name(bar := figure.colorbar(image, cax=row[-1].inset_axes((1.06, 0, 0.06, 1))), label)
        bar.ax.tick_params(labelsize=8)
    for axes, each in zip(table[0], maps, strict=True):
        axes.set_title(each.title, fontsize=10)
    return figure, table


def _heat_maps(t: Array, y: Array, labels: list[str], scales: list[Scale], path: Any) -> Any:
    if t.size <= MOST_MAPS or figures.is_crowded(t):
        times = evenly(t.size, MOST_MAPS)
    else:
        times = np.unique(np.abs(t[:, None] - np.linspace(t[0], t[-1], MOST_MAPS)).argmin(axis=0))
    maps = [_Map(f"$t$ = {t[k]:.4g}", scales[0], scales[1], y[..., k]) for k in times]
    figure, table = _grid_of_maps(maps, labels, path)
    for axes in table.flat:
        axes.label_outer()
    return figure


def _slices(t: Array, y: Array, labels: list[str], scales: list[Scale], path: Any) -> Any:
    """Through the middle, at the last time. Of more than three axes, the first are cut too."""
    last, maps = y[(slice(len(labels)), *(length // 2 for length in y.shape[1:-4]), ..., -1)], []
    for axis, cut in enumerate(scales := scales[-3:]):
        across, up = (scale for scale in scales if scale is not cut)
        middle = len(cut.places) // 2
        title = f"{cut.label} = {cut.places[middle]:.4g},  $t$ = {t[-1]:.4g}"
        maps.append(_Map(title, across, up, last.take(middle, axis + 1)))
    figure, _ = _grid_of_maps(maps, labels, path)
    figure.set_size_inches(figure.get_size_inches() + np.array([1.0, 0.3 * (len(labels) - 1)]))
    return figure
