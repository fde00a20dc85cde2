"""Drawing a solution in the way that suits its state."""

from __future__ import annotations

from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.fields import fields_in
from hbpc_dask.core.sizes import evenly
from hbpc_dask.core.solution import Solution
from hbpc_dask.presenting import figures
from hbpc_dask.presenting.field_plot import draw_fields, scales_of
from hbpc_dask.presenting.figures import COLOURS, MOST_PANELS, literal, time_axis

MOST_MARKED, SMOOTH_POINTS, MOST_RESET_MARKS = 30, 2000, 2000
GREY, MOST_GREY = "#c9ced6", 200
"""For the lines that have no name."""
UNEQUAL = 30
"""Lines whose sizes differ by this factor get a panel each, unless a logarithmic axis can hold them."""


def plot_solution(solution: Solution, path: Any) -> Any:
    if not solution.t.size:
        raise ValueError("the solution has no output time to draw")
    fields, t, y = fields_in(solution), solution.t, solution.y
    labels, scales = fields.parts[0], scales_of(fields)
    grid = [len(scale.places) for scale in scales]
    if solution.sol is not None and len(grid) < 2 and 1 < t.size < SMOOTH_POINTS / 2 and y[..., 0].size <= 4096:
        t = np.interp(np.linspace(0, t.size - 1, (t.size - 1) * (SMOOTH_POINTS // t.size) + 1), np.arange(t.size), t)
        y = solution.sol(t)
        if solution.t_resets:
            t, y = _with_jumps(solution, t, y)
    y = y.reshape(len(labels), *grid, t.size)
    if grid:
        figure, over_time = draw_fields(t, y, labels, scales, path)
    else:
        figure, over_time = _lines(t, y, [literal(label) for label in labels], path)
    notes = [f"The first {MOST_PANELS} of {len(labels):,} fields."] * bool(grid and len(labels) > MOST_PANELS)
    figures.footnote(figure, " ".join(notes + _mark_resets(over_time, solution)))
    return figures.finished(figure, solution.stats.problem, path)


def _mark_resets(panels: list[Any], solution: Solution) -> list[str]:
    """Returns what a footnote is to say of the marks."""
    times = np.unique(np.concatenate([[], *(solution.t_resets or ())]))
    times = times[(solution.t.min() <= times) & (times <= solution.t.max())]
    if not (panels and times.size):
        return []
    marked = times[evenly(times.size, MOST_RESET_MARKS)]
    for axes in panels:
        limits = axes.get_xlim(), axes.get_ylim()
        look = {"color": "black", "linewidth": 0.8, "clip_on": False, "label": "resets"}
        axes.vlines(marked[marked >= limits[0][0]], 1, 1.03, transform=axes.get_xaxis_transform(), **look)
        axes.set(xlim=limits[0], ylim=limits[1])
    return [f"The marks above show when resets applied: {times.size:,} time{'s' * (times.size > 1)}."]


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


def _lines(t: Array, y: Array, labels: list[str], path: Any) -> tuple[Any, list[Any]]:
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
    return figure, list(column)
