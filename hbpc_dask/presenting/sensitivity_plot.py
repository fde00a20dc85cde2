"""Drawing how much each parameter matters to each component: p·∂y/∂p, as a share of the component's size."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.fields import as_directions, direction_labels, fields_in
from hbpc_dask.core.solution import Solution
from hbpc_dask.presenting import figures
from hbpc_dask.presenting.figures import COLOURS, MOST_PANELS, literal, time_axis
from hbpc_dask.presenting.solution_plot import GREY, MOST_GREY, MOST_MARKED

FORMULA = r"$p\;\partial y/\partial p$, as a share of the largest $|y|$"
UNSEEN = 0.01
"""A logarithmic axis of time begins about where the first line has moved by this share of its panel."""


class Scaled(NamedTuple):
    values: Array
    """By component, time and direction."""
    components: list[str]
    directions: list[str]
    is_zero: Array
    """Whether each direction's parameter is."""


def plot_sensitivities(solution: Solution, path: Any) -> Any:
    if not solution.sensitivities or solution.sensitivity_parameters is None:
        raise ValueError("the solution has no sensitivities: ask for them with sensitivities=[names]")
    if not solution.t.size:
        raise ValueError("the solution has no output time to draw")
    scaled, notes = _scaled(solution, solution.sensitivities, solution.sensitivity_parameters), []
    peaks = np.nan_to_num(np.abs(scaled.values)).max(axis=1)
    rows = _largest(peaks.max(axis=1), MOST_PANELS)
    named = _largest(peaks[rows].max(axis=0), len(COLOURS))
    if len(rows) < len(peaks):
        notes.append(f"The {len(rows)} most sensitive of {len(peaks):,} components.")
    if len(named) < len(scaled.directions):
        notes.append(f"The {len(named)} strongest of {len(scaled.directions):,} parameters are named.")
    if solution.y[..., 0].size > len(peaks):
        notes.append("Root mean squares over the grid.")
    elif np.iscomplexobj(solution.y):
        notes.append("Magnitudes.")
    if scaled.is_zero[named].any():
        notes.append("Where $p$ is 0, the change in brackets takes its place.")
    scaled = scaled._replace(values=scaled.values[rows], components=[scaled.components[k] for k in rows])
    figure = _lines(solution, scaled, named, path) if solution.t.size > 1 else _bars(solution.t[0], scaled, named, path)
    if notes:
        figures.footnote(figure, "\n".join(notes))
    return figures.finished(figure, solution.stats.problem, path)


def _largest(sizes: Array, most: int) -> Array:
    return np.sort(np.argsort(-sizes, kind="stable")[:most])


def _scaled(solution: Solution, named: dict[Any, Array], parameters: dict[Any, Array]) -> Scaled:
    """In place of a parameter that is 0 stands the power of ten that makes it about as strong as the strongest."""
    components, (rates, shapes) = (
        fields_in(solution).parts[0],
        as_directions(named, solution.y.ndim),
    )
    sizes = np.nan_to_num(np.abs(solution.y)).reshape(len(components), -1).max(axis=1)
    sizes[sizes == 0] = sizes.max() or 1.0
    rates = rates.reshape(len(components), -1, *rates.shape[-2:]) / sizes[:, None, None, None]
    is_signed = rates.shape[1] == 1 and not np.iscomplexobj(rates)
    rates = rates[:, 0] if is_signed else np.sqrt(np.mean(np.abs(rates) ** 2, axis=1))
    changes, labels = as_directions({name: parameters[name] for name in shapes}, 0)[0], direction_labels(shapes)
    peaks, is_zero = np.nan_to_num(np.abs(rates)).max(axis=(0, 1)), changes == 0
    strongest = np.max(peaks * np.abs(changes)) or 1.0
    for k in np.flatnonzero(is_zero):
        changes[k] = 10.0 ** np.floor(np.log10(strongest / peaks[k])) if peaks[k] else 1.0
        labels[k] += f" (+{changes[k]:g})"
    values = rates * (changes if is_signed else np.abs(changes))
    return Scaled(values, [*map(literal, components)], [*map(literal, labels)], is_zero)


def _lines(solution: Solution, scaled: Scaled, named: Array, path: Any) -> Any:
    t, (figure, column) = solution.t, figures.panels(len(scaled.components), path, height=1.3)
    look = {"linewidth": 1.5, "marker": "o" if t.size <= MOST_MARKED else None, "markersize": 3}
    for axes, values, component in zip(column, scaled.values, scaled.components, strict=True):
        if (others := np.delete(values, named, axis=1)).size:
            shown = _largest(np.nan_to_num(np.abs(others)).max(axis=0), MOST_GREY)
            axes.plot(t, others[:, shown], color=GREY, linewidth=0.6)
        handles = [
            axes.plot(t, values[:, k], color=colour, linestyle="--" if scaled.is_zero[k] else "-", **look)[0]
            for k, colour in zip(named, COLOURS, strict=False)
        ]
        axes.set_ylabel(component)
        axes.margins(x=0.01)
        figures.tidy(axes)
    legend = figure.legend(handles, [""] * len(handles), title="$p$", frameon=False, loc="outside right center")
    for text, k in zip(legend.get_texts(), named, strict=True):  # It would drop a label that starts with _.
        text.set_text(scaled.directions[k])
    column[0].set_title(FORMULA, fontsize=10)
    steps = getattr(solution.sol, "edges", t)
    time_axis(column[-1], steps)
    if figures.is_crowded(steps) and t[0] < t[-1]:
        sizes = np.abs(scaled.values).max(axis=(1, 2), keepdims=True)
        moved = (np.abs(scaled.values - scaled.values[:, :1]) > UNSEEN * sizes).any(axis=(0, 2))
        column[-1].set_xlim(max(t[moved.argmax()] / 3, t[t > 0][0]), t[-1])
    figure.align_ylabels()
    return figure


def _bars(t: float, scaled: Scaled, named: Array, path: Any) -> Any:
    figure, column = figures.panels(len(scaled.components), path, height=0.5 + 0.18 * len(named))
    for axes, values, component in zip(column, scaled.values, scaled.components, strict=True):
        axes.barh(range(len(named)), values[0, named], color=COLOURS[: len(named)])
        axes.set_yticks(range(len(named)), [scaled.directions[k] for k in named])
        axes.axvline(0, color="black", linewidth=0.8)
        axes.set_title(component, loc="left", fontsize=10)
        axes.invert_yaxis()
        figures.tidy(axes)
    column[-1].set_xlabel(rf"$p\;\partial y/\partial p$, as a share of $|y|$, at $t$ = {t:.4g}")
    return figure
