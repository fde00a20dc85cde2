"""Drawing an ensemble: a panel for each component, or for each field's mean."""

from __future__ import annotations

from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.ensemble import Ensemble
from hbpc_dask.core.fields import fields_in
from hbpc_dask.core.sizes import evenly
from hbpc_dask.presenting import figures
from hbpc_dask.presenting.figures import COLOURS, MOST_PANELS, literal, time_axis
from hbpc_dask.presenting.solution_plot import MOST_MARKED

MOST_MEMBERS, MOST_APART, MOST_LINES = 20_000, len(COLOURS), 200
MOST_COMPONENTS, LEAST_DIGITS = 12, 4


def plot_ensemble(ensemble: Ensemble, path: Any) -> Any:
    n_times, has_states = ensemble.t.shape[-1], np.isfinite(ensemble.y).reshape(len(ensemble), -1).any(axis=1)
    members = np.flatnonzero(ensemble.success & has_states) if n_times == 1 else np.arange(len(ensemble))
    if not (ensemble.success & has_states).any():
        raise ValueError("the ensemble has no finished member to draw, or none that has reached an output time")
    if members.size > MOST_MEMBERS:  # A stride would follow the pattern of a grid of parameters.
        members = np.sort(np.random.default_rng(0).choice(members, MOST_MEMBERS, replace=False))
    names, grid = fields_in(ensemble).parts
    y, t = ensemble.y.reshape(len(ensemble), len(names), -1, n_times), ensemble.t
    own = np.broadcast_to(t, (len(ensemble), n_times))[members]
    varied = {name: x[members] for name, x in ensemble.parameters.items() if x.ndim == 1 and (x != x[0]).any()}
    numeric = {name: x for name, x in varied.items() if x.dtype.kind in "iuf"}
    count = min(len(names), MOST_COMPONENTS)
    figure, column = figures.panels(count, path, **{"height": 1.1} if count > MOST_PANELS else {})
    for k, (axes, name) in enumerate(zip(column, names, strict=False)):
        values = y[members, k]
        values, name = (np.abs(values), f"|{name}|") if np.iscomplexobj(values) else (values, name)
        values = values.mean(axis=1)
        axes.set_ylabel(literal(f"mean of {name}" if grid else name))
        figures.tidy(axes)
        if n_times == 1:
            points = _last_values(axes, values[:, 0], members, numeric)
        elif members.size <= MOST_APART:
            texts = {p: _told_apart(x) for p, x in varied.items()}
            for row, member, colour in zip(range(members.size), members, COLOURS, strict=False):
                label = ", ".join(f"{p} = {x[row]}" for p, x in texts.items())
                axes.plot(own[row], values[row], color=colour, label=literal(label.lstrip("_") or f"member {member}"))
        elif t.ndim > 1:  # Without common times there are no quantiles.
            some = evenly(members.size, MOST_LINES)
            lines = axes.plot(own[some].T, values[some].T, color=COLOURS[0], linewidth=0.6, alpha=0.3)
            lines[0].set_label(f"{some.size:,} members")
        else:
            _band(axes, t, values)
        if np.nanmin(values) > 0 and np.nanmedian(values) < 1e-2 * np.nanmax(values):
            axes.set_yscale("log")
    if n_times > 1:
        time_axis(column[-1], t[np.isfinite(t)])
        column[0].legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    else:
        column[0].set_title(f"$t$ = {t[0]:.4g}" if t.ndim == 1 else "At each member's own time", fontsize=10)
        column[-1].set_xlabel(literal(next(iter(numeric), "member")))
        if points is None:
            column[0].legend(title=literal(list(numeric)[1]), frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
        elif len(numeric) > 1:
            figure.colorbar(points, ax=column, label=literal(list(numeric)[1]), pad=0.02, aspect=12 * len(column) + 8)
    stopped = ensemble.success & (np.isnan(y[:, 0, 0]) & np.isfinite(t)).any(axis=1)
    gone = {"failed": int((~ensemble.success).sum()), "ended at an event": int(stopped.sum())}
    notes = [f"The first {count} of {len(names):,} components."] * (len(names) > count)
    if words := [f"{number:,} of {len(ensemble):,} members {how}" for how, number in gone.items() if number]:
        notes.append(f"{', '.join(words)}, and are left out from there on.")
    figures.footnote(figure, " ".join(notes))
    figure.align_ylabels()
    return figures.finished(figure, ensemble.stats.problem, path)


def _told_apart(values: Array) -> list[str]:
    """Numbers get as many digits as keep different ones different."""
    if values.dtype.kind in "iuf":
        for digits in range(LEAST_DIGITS, np.finfo(float).precision + 1):
            if len(set(texts := [f"{x:.{digits}g}" for x in values])) == len(np.unique(values)):
                return texts
    return list(map(str, values))


def _band(axes: Any, t: Array, values: Array) -> None:
    known = np.isfinite(values).any(axis=0)
    t, values = t[known], values[:, known]
    lowest, low, median, high, highest = np.nanquantile(values, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    axes.plot(t, median, color=COLOURS[0], linewidth=1.5, label="median")
    axes.fill_between(t, low, high, color=COLOURS[0], alpha=0.3, linewidth=0, label="middle 50 %")
    axes.fill_between(t, lowest, highest, color=COLOURS[0], alpha=0.15, linewidth=0, label="middle 90 %")
    axes.margins(x=0)


def _is_geometric(x: Array) -> bool:
    return bool(x.min() > 0 and x.max() >= 50 * x.min() and np.median(x) < 0.2 * x.max())


def _last_values(axes: Any, values: Array, members: Array, parameters: dict[str, Array]) -> Any:
    """Against the first parameter, and coloured by the second. A small grid of two gets lines, and returns None."""
    x, *others = [*parameters.values()] or [members]
    look = {"c": others[0], "norm": "log" if _is_geometric(others[0]) else None} if others else {"color": COLOURS[0]}
    if parameters and _is_geometric(x):
        axes.set_xscale("log")
    if len(others) == 1 and len(levels := np.unique(others[0])) <= min(MOST_APART, len(x) / 2):
        for level, label, colour in zip(levels, _told_apart(levels), COLOURS, strict=False):
            rows = (mine := np.flatnonzero(others[0] == level))[np.argsort(x[mine])]
            marker = "o" if len(rows) <= MOST_MARKED else None
            axes.plot(x[rows], values[rows], color=colour, marker=marker, markersize=3, label=label)
        return None
    return axes.scatter(x, values, s=14 if len(x) < 300 else 4, linewidths=0, rasterized=len(x) > 2000, **look)
