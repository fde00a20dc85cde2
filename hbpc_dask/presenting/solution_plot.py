"""Drawing a solution in the way that suits its state."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.fields import fields_in
from hbpc_dask.core.sizes import between, evenly
from hbpc_dask.core.solution import Solution
from hbpc_dask.presenting import figures
from hbpc_dask.presenting.figures import COLOURS, MOST_PANELS, literal

MOST_MAPS, MOST_IN_A_MAP, MOST_MARKED, SMOOTH_POINTS = 4, 1000, 30, 2000
GREY, MOST_GREY = "#c9ced6", 200
"""For the lines that have no name."""
UNEQUAL = 30
"""Lines whose sizes differ by this factor get a panel each, unless a logarithmic axis can hold them."""


def plot_solution(solution: Solution, path: Any) -> Any:
    if not solution.t.size:
        raise ValueError("the solution has no output time to draw")
    labels, grid = fields_in(solution).parts
    t, y, grid = solution.t, solution.y, tuple(length for length in grid if length > 1)
    if solution.sol is not None and len(grid) < 2 and 1 < t.size < SMOOTH_POINTS / 2 and y[..., 0].size <= 4096:
        t = np.interp(np.linspace(0, t.size - 1, (t.size - 1) * (SMOOTH_POINTS // t.size) + 1), np.arange(t.size), t)
        y = solution.sol(t)
        if solution.t_resets:
            t, y = _with_jumps(solution, t, y)
    y = y.reshape(len(labels), *grid, t.size)
    figure = draw(t, y, labels, path)
    if grid and len(labels) > MOST_PANELS:
        figures.footnote(figure, f"The first {MOST_PANELS} of {len(labels):,} fields.")
    return figures.finished(figure, solution.stats.problem, path)


def _with_jumps(solution: Solution, t: Array, y: Array) -> tuple[Array, Array]:
    """The dense output `y` at the times `t`, with both sides of each reset."""
    assert solution.sol is not None and solution.t_resets is not None
    start, jumps = solution.t[0], np.unique(np.concatenate(solution.t_resets))
    jumps = jumps[(t.min() <= jumps) & (jumps <= t.max()) & (jumps != start)]
    more = np.concatenate([np.nextafter(jumps, start), jumps])
    if solution.t[1] == start:  # The dense output has only the state after a reset at the start.
        y[..., 0] = solution.y[..., 0]
    order = np.argsort(np.append(t, more) * np.sign(t[-1] - start), kind="stable")
    return np.append(t, more)[order], np.concatenate([y, solution.sol(more)], axis=-1)[..., order]


def draw(t: Array, y: Array, labels: Sequence[str], path: Any) -> Any:
    """`y` has an axis for the labels, those of the grid, and one for the times."""
    if y.ndim == 2:
        return _lines(t, y, [literal(label) for label in labels], path)
    labels = [literal(f"|{label}|" if np.iscomplexobj(y) else label) for label in labels[:MOST_PANELS]]
    if y.ndim == 3:
        return (_space_time if t.size > MOST_MAPS + 1 else _profiles)(t, y, labels, path)
    return (_heat_maps if y.ndim == 4 else _slices)(t, y, labels, path)


def _shown(values: Array) -> Array:
    return np.abs(values) if np.iscomplexobj(values) else values


def _lines(t: Array, y: Array, labels: list[str], path: Any) -> Any:
    sizes = np.nan_to_num(np.abs(y)).max(axis=1)
    named = np.sort(np.argsort(-sizes, kind="stable")[: len(COLOURS)])
    is_logarithmic = figures.spans_decades(y[named])
    apart = (
        not is_logarithmic and len(y) <= MOST_PANELS and sizes.max() > UNEQUAL * sizes[sizes > 0].min(initial=np.inf)
    )
    figure, column = figures.panels(len(y) if apart else 1, path)
    others = np.delete(y, named, axis=0)[:MOST_GREY].real
    if len(others):
        column[0].plot(t, others.T, color=GREY, linewidth=0.6)
    handles, look = [], {"linewidth": 1.5, "marker": "o" if t.size <= MOST_MARKED else None, "markersize": 3}
    for k, colour in zip(named, COLOURS, strict=False):
        axes = column[k if apart else 0]
        handles += axes.plot(t, y[k].real, color=colour, label=labels[k], **look)
        if np.iscomplexobj(y):
            axes.plot(t, y[k].imag, color=colour, linestyle="--", **look)
        if apart or len(y) == 1:
            axes.set_ylabel(labels[k])
    note = "imaginary\nparts dashed" if np.iscomplexobj(y) else f"largest {len(named)}\nof {len(y)}" * bool(len(others))
    if (len(y) > 1 and not apart) or note:
        legend = column[0].legend(
            handles, [""] * len(handles), title=note, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5)
        )
        for text, k in zip(legend.get_texts(), named, strict=True):  # It would drop a label that starts with _.
            text.set_text(labels[k])
    if is_logarithmic:
        figures.use_log_scale(column[0], y[named])
    for axes in column:
        figures.tidy(axes)
        axes.margins(x=0.01)
    time_axis(column[-1], t)
    if figures.is_crowded(t) and not is_logarithmic and t[0] < t[-1]:  # The first decades may show nothing.
        moved = (np.abs(y - y[:, :1]) > 2e-3 * sizes[:, None]).any(axis=0)
        column[-1].set_xlim(left=max(t[moved.argmax()] / 3, t[t > 0][0]))
    figure.align_ylabels()
    return figure


def time_axis(axes: Any, t: Array) -> None:
    axes.set_xlabel("$t$")
    if figures.is_crowded(t):
        axes.set_xscale("log", nonpositive="mask")


def _profiles(t: Array, y: Array, labels: list[str], path: Any) -> Any:
    figure, column = figures.panels(len(labels), path)
    for axes, field, label in zip(column, y, labels, strict=False):
        for k, time in enumerate(t):
            axes.plot(_shown(field[:, k]), color=COLOURS[k], linewidth=1.5, label=f"$t$ = {time:.4g}")
        axes.set_ylabel(label)
        figures.tidy(axes)
    column[0].legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    column[-1].set_xlabel("grid point")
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


def _space_time(t: Array, y: Array, labels: list[str], path: Any) -> Any:
    """The values are interpolated, not their colours."""
    figure, column = figures.panels(len(labels), path, height=2.0)
    order = np.argsort(t, kind="stable") if t[0] <= t[-1] else np.arange(t.size)[::-1]
    points = evenly(y.shape[1], MOST_IN_A_MAP)
    spacing, first = (np.geomspace, t[t > 0].min()) if figures.is_crowded(t) else (np.linspace, t.min())
    times, rows = spacing(first, t.max(), MOST_IN_A_MAP), np.linspace(0, points.size - 1, max(points.size, 400))
    for axes, field, label in zip(column, y, labels, strict=False):
        values = between(_shown(field[points]), np.interp(times, t[order], order))
        look = {"shading": "nearest", "rasterized": True} | _colours(values)
        mesh = axes.pcolormesh(times, between(points, rows), between(values.T, rows).T, **look)
        _name(figure.colorbar(mesh, pad=0.02, aspect=14), label)
        axes.set_ylabel("grid point")
    time_axis(column[-1], t)
    return figure


def _ratio(values: Array) -> float:
    """Of height to width. Cells are square, unless that makes a thin strip."""
    return min(max(values.shape[1] / values.shape[0], 0.3), 1.6)


def _grid_of_maps(maps: list[list[Array]], labels: list[str], titles: list[str], path: Any) -> tuple[Any, Array]:
    """A row for each field. Its first index runs to the right, and its second upwards."""
    ratios, width = np.array([_ratio(values) for values in maps[0]]), 1.8 if len(titles) > 2 else 3.0
    ratio = 1 / np.mean(1 / ratios)
    figure = figures.new_figure(1.5 + width * len(titles), 1.05 + (width * ratio + 0.1) * len(maps), path)
    figure.set_layout_engine("compressed")
    table = figure.subplots(len(maps), len(titles), squeeze=False, width_ratios=1 / ratios)
    for row, fields, label in zip(table, maps, labels, strict=True):
        colours = _colours(np.concatenate(fields, axis=None))
        for axes, values in zip(row, fields, strict=True):
            image = axes.imshow(values.T, origin="lower", aspect="auto", **colours)
            axes.set_box_aspect(_ratio(values))
            axes.tick_params(labelsize=8, length=2)
            axes.locator_params(nbins=4, integer=True)
        _name(bar := figure.colorbar(image, cax=row[-1].inset_axes((1.06, 0, 0.06, 1))), label)
        bar.ax.tick_params(labelsize=8)
    for axes, title in zip(table[0], titles, strict=True):
        axes.set_title(title, fontsize=10)
    return figure, table


def _heat_maps(t: Array, y: Array, labels: list[str], path: Any) -> Any:
    if t.size <= MOST_MAPS or figures.is_crowded(t):
        times = evenly(t.size, MOST_MAPS)
    else:
        times = np.unique(np.abs(t[:, None] - np.linspace(t[0], t[-1], MOST_MAPS)).argmin(axis=0))
    maps = [[_shown(field[..., k]) for k in times] for field in y[: len(labels)]]
    figure, table = _grid_of_maps(maps, labels, [f"$t$ = {time:.4g}" for time in t[times]], path)
    for axes in table.flat:
        axes.set(xlabel="$i$", ylabel="$j$")
        axes.label_outer()
    return figure


def _slices(t: Array, y: Array, labels: list[str], path: Any) -> Any:
    """Through the middle, at the last time. Of more than three axes, the first are cut too."""
    last = y[(slice(len(labels)), *(length // 2 for length in y.shape[1:-4]), ..., -1)]
    middles = [length // 2 for length in last.shape[1:]]
    maps = [[_shown(field.take(middles[axis], axis)) for axis in range(3)] for field in last]
    titles = [f"${name}$ = {middle},  $t$ = {t[-1]:.4g}" for name, middle in zip("ijk", middles, strict=True)]
    figure, table = _grid_of_maps(maps, labels, titles, path)
    figure.set_size_inches(figure.get_size_inches() + np.array([1.0, 0.3 * (len(labels) - 1)]))
    for row in table:
        for axes, (across, up) in zip(row, (("j", "k"), ("i", "k"), ("i", "j")), strict=True):
            axes.set(xlabel=f"${across}$", ylabel=f"${up}$")
    return figure
