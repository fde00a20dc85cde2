"""Drawing a block graph."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from hbpc_dask.presenting import figures

MAX_DRAWN_BLOCKS = 5000
EDGES = {"stages": "#8a8a8a", "base": "#1a1a1a"}


def draw(
    inputs: Callable[[int, int], list[tuple[int, int]]],
    steps: int,
    layout: Sequence[range],
    placement: Sequence[str] | None,
    title: str,
    path: Any,
) -> Any:
    levels = layout[-1].stop
    if steps * levels > MAX_DRAWN_BLOCKS:
        raise ValueError(f"at most {MAX_DRAWN_BLOCKS} blocks can be drawn, not {steps * levels}: lower max_steps")
    figure = figures.new_figure(max(7.5, 3 + 0.7 * steps), min(1.7 + 0.55 * levels, 60), path)
    from matplotlib import colormaps
    from matplotlib.lines import Line2D
    from matplotlib.patches import FancyArrowPatch

    axes = figure.subplots()
    for lane, own in enumerate(layout):
        colour = colormaps["Set2"](lane % 8)
        axes.axhspan(own.start - 0.45, own.stop - 0.55, color=colour, alpha=0.18, linewidth=0)
        blocks = [(n, k) for n in range(steps) for k in own]
        axes.scatter(
            [n for n, _ in blocks],
            [k for _, k in blocks],
            s=260,
            marker="s",
            color=colour,
            edgecolor="#333333",
            zorder=3,
        )
        name = placement[own.start] if placement else f"worker {lane}"
        axes.text(steps - 0.4, (own.start + own.stop - 1) / 2, name, va="center", parse_math=False)
        for block in blocks:
            for source in inputs(*block):
                shade = EDGES["stages" if source[0] == block[0] else "base"]
                arrow: Any = {"arrowstyle": "-|>", "mutation_scale": 11, "shrinkA": 10, "shrinkB": 10}
                axes.add_artist(FancyArrowPatch(source, block, color=shade, linewidth=0.9, **arrow))
    for block, turn in _turns(inputs, steps, levels).items():
        axes.text(*block, str(turn), ha="center", va="center_baseline", fontsize=7, zorder=4)
    figure.supxlabel("Blocks with the same number can run at once.", x=0.01, ha="left", fontsize=9)
    axes.set(xlabel="step n", ylabel="level k", xticks=range(steps), yticks=range(levels))
    axes.set(xlim=(-0.5, steps - 0.5), ylim=(-0.6, levels - 0.4))
    axes.set_title(title, fontsize=10)
    axes.spines[:].set_visible(False)
    handles = [Line2D([], [], color=colour, label=name) for name, colour in EDGES.items()]
    figure.legend(handles=handles, loc="outside lower right", ncols=2, frameon=False)
    if path not in (None, figures.NO_FILE):
        figure.savefig(path, dpi=130)
    return figure


def _turns(inputs: Callable[[int, int], list[tuple[int, int]]], steps: int, levels: int) -> dict[tuple[int, int], int]:
    """The earliest turn of each block, if all take equally long."""
    turns: dict[tuple[int, int], int] = {}
    for n in range(steps):
        for k in range(levels):
            turns[n, k] = 1 + max((turns[source] for source in inputs(n, k)), default=0)
    return turns
