"""The look that all figures share."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from PIL import Image

LOWEST_ERROR = 1e-16
LIMIT = {"color": "black", "linestyle": "--", "linewidth": 1, "marker": "x", "markersize": 5}


def panels(rows: int, columns: int, title: str, xlabel: str, ylabel: str, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(max(2.6 + 2.6 * columns, 9), 1.2 + 2.8 * rows), dpi=100, layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **{"sharex": True, "sharey": True} | options)
    figure.suptitle(title)
    for axes in grid.flat:
        axes.grid(color="#e6e6e6")
    for axes in grid[-1]:
        axes.set_xlabel(xlabel)
    for axes in grid[:, 0]:
        axes.set_ylabel(ylabel)
    return figure, grid


def error_panels(rows: int, columns: int, title: str) -> tuple[Figure, Any]:
    return panels(rows, columns, title, "steps N", "error at the end")


def against_steps(axes: Axes, counts: Any, values: Any, label: str, **style: Any) -> None:
    axes.loglog(counts, np.maximum(values, LOWEST_ERROR), label=label, **{"marker": "o", "markersize": 3} | style)
    axes.set_xscale("log", base=4)
    axes.xaxis.set_major_formatter("{x:.0f}")
    axes.xaxis.set_minor_locator(NullLocator())


def slopes(axes: Axes, orders: Iterable[int], corner: tuple[float, float]) -> None:
    """A fan of lines that fall with each of `orders`, from `corner` to four times its steps."""
    count, error = corner
    for order in orders:
        axes.plot([count, 4 * count], [error, error / 4**order], ":", color="#555555", label="order slopes")
        axes.text(4.3 * count, error / 4**order, str(order), fontsize=8, va="center", color="#555555")


def level_colour(level: int, k_max: int) -> Any:
    return colormaps["turbo"](0.05 + 0.9 * level / k_max)


def earth_and_moon(axes: Axes) -> None:
    axes.plot(-0.012277471, 0, "o", color="C2", markersize=9, label="earth")
    axes.plot(0.987722529, 0, "+", color="black", markersize=9, label="moon")
    axes.set_aspect("equal")


def legend(figure: Figure) -> None:
    entries = {}
    for axes in figure.axes:
        entries |= {label: handle for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    labels = sorted(entries, key="order slopes".__eq__)
    figure.legend([entries[label] for label in labels], labels, loc="outside right center", frameon=False)


def save(figure: Figure, path: Path) -> None:
    """As a PNG with a palette, which takes a quarter of the space."""
    pixels, size = FigureCanvasAgg(figure).print_to_buffer()
    image = Image.frombuffer("RGBA", size, pixels).convert("RGB")
    image.quantize(255, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(path, optimize=True)
