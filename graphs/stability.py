"""Plot the stability regions of some methods, each with its A(α) angle and R(∞).

python graphs/stability.py --order 4 --order 8 --coupling star --coupling ho --k-max 7
"""

from __future__ import annotations

import itertools
from pathlib import Path

import click
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from studies import drawing

import hbpc_dask as hb

STABLE, UNSTABLE = "#cfe5f5", "#f7d9c9"


@click.command(help=__doc__.splitlines()[0], context_settings={"show_default": True})
@click.option("--order", "orders", type=int, multiple=True, default=(4, 6, 8), help="One column each.")
@click.option("--coupling", "couplings", multiple=True, default=("star", "ho", "original"), help="One row each.")
@click.option("--k-max", type=int, default=7, help="The corrections of each step.")
@click.option("--theta", default="1,1", help="Two weights, or 'tuned'.")
@click.option("--reach", type=click.FloatRange(0, 1e12, min_open=True), default=6, help="The largest |hλ| shown.")
@click.option("--points", type=click.IntRange(2, 2000), default=160, help="The grid's points each way.")
@click.option("--output", type=click.Path(file_okay=False, path_type=Path), default="output")
def main(
    orders: tuple[int, ...], couplings: tuple[str, ...], k_max: int, theta: str, reach: float, points: int, output: Path
) -> None:
    try:
        weights = theta if theta == "tuned" else [float(weight) for weight in theta.split(",")]
        regions = [hb.stability(hb.HBPC(q, k_max, name, weights)) for name, q in itertools.product(couplings, orders)]
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    figure, grid = drawing.panels(len(couplings), len(orders), f"k_max = {k_max}, θ = {theta}", "Re hλ", "Im hλ")
    for axes, region in zip(grid.flat, regions, strict=True):
        name = f"{region.method.coupling}, q = {region.method.order}"
        figures = f"α = {region.angle:.1f}°, R(∞) = {region.at_infinity:.2f}"
        print(f"{name}: {figures}")
        draw(axes, region, reach, points)
        axes.set_title(f"{name}\n{figures}", fontsize=10)
    add_legend(figure)
    output.mkdir(parents=True, exist_ok=True)
    drawing.save(figure, output / "stability.png")


def draw(axes: Axes, region: hb.Stability, reach: float, points: int) -> None:
    """The upper half only, as the lower mirrors it."""
    x, y = reach * np.linspace(-2 / 3, 1 / 3, points), reach * np.linspace(0, 1, points)
    radius = np.minimum(region.radius(x + 1j * y[:, None]), 10)
    axes.contourf(x, y, radius, [-1, 1 + 1e-9, 11], colors=[STABLE, UNSTABLE])
    axes.axvline(0, color="#888888", linewidth=0.8)
    edge = -2 * reach * np.exp(-1j * np.radians(region.angle))
    axes.plot([0, edge.real], [0, edge.imag], "--", color="black", linewidth=1, label="the angle α")
    axes.set(xlim=x[[0, -1]], ylim=y[[0, -1]], aspect="equal")
    axes.grid(False)


def add_legend(figure: Figure) -> None:
    areas = [Patch(color=STABLE, label="stable, R ≤ 1"), Patch(color=UNSTABLE, label="unstable")]
    figure.legend(handles=[*areas, figure.axes[0].lines[-1]], loc="outside right center", frameon=False)


if __name__ == "__main__":
    main()
