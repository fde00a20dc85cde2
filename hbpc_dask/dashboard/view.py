"""A snapshot as the page takes it: words, and the columns and ranges of its figures, ready for JSON."""

from __future__ import annotations

import colorsys
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.dashboard.field_view import LAST, Pick, field_view
from hbpc_dask.dashboard.packing import finite, packed
from hbpc_dask.dashboard.snapshot import Grid, Snapshot, Trajectory
from hbpc_dask.dashboard.words import ROUNDING, levels_of, resets_key, share_done, words_of
from hbpc_dask.method.coupling import COUPLINGS

VERSION = 1
MAX_PICKED, MAX_BARS = 8, 512
SMALLEST = 1e-17
"""Where corrections of zero are drawn on the logarithmic axis."""

_FEW_COLOURS = ("#31509b", "#2f8fbd", "#2a9d84", "#7cb04f", "#8460ad", "#b8609a", "#5b7083", "#1d6b62")

View = dict[str, Any]


def view_of(run: Snapshot, grids: Sequence[str], components: Sequence[int] | None, frame: Pick = LAST) -> View:
    """With the named grids and those components, or a few for none. None stands for all, and for all frames too."""
    with np.errstate(all="ignore"):
        abscissa = _Abscissa(run)
        return {
            "version": VERSION,
            "state": run.state,
            "began": run.began,
            "done": share_done(run),
            "words": words_of(run),
            "k_max": run.k_max,
            "colours": colours(max((row.number for row in run.rows), default=0) + 1),
            "grids": {name: _grid(getattr(run, name), run) for name in grids},
            "timeline": _timeline(run),
            **_by_level(run),
            "t_label": abscissa.label,
            "solution": _solution(run.trajectory, abscissa, components),
            "resets": {"x": abscissa(run.resets.t), "key": resets_key(run)},
            "field": field_view(run.frames, None if components is None else frame),
            "tries": None if run.total_steps is not None else _tries(run, abscissa),
        }


@functools.lru_cache(maxsize=8)
def colours(count: int) -> Sequence[str]:
    """Many workers get a ramp from violet to green, with neighbours told apart by lightness."""
    if count <= len(_FEW_COLOURS):
        return _FEW_COLOURS[:count]
    count = min(count, 512)
    ramp = (colorsys.hls_to_rgb(0.73 - 0.45 * i / count, 0.37 + 0.11 * (i % 2), 0.46) for i in range(count))
    return ["#" + bytes(round(255 * part) for part in colour).hex() for colour in ramp]


def _grid(grid: Grid, run: Snapshot) -> View:
    source = COUPLINGS[run.coupling].source
    return {
        "first": grid.first,
        "width": grid.width,
        "last": grid.last,
        "levels": grid.levels.tolist(),
        "sources": [source(level, run.k_max) for level in grid.levels.tolist()],
        "front": grid.front.tolist(),
        "running": grid.running.tolist(),
        "workers": packed(grid.workers, "i4"),
        "seconds": packed(grid.seconds),
        "iterations": packed(grid.iterations),
        "timed": packed(grid.timed, "u1"),
    }


def _timeline(run: Snapshot) -> View:
    rows = [
        {
            "number": row.number,
            "address": row.address,
            "levels": levels_of(row),
            "threads": row.threads,
            "employed": row.assigned,
            "until": float(row.until),
            "computing": packed(row.computing),
            "waiting": packed(row.waiting),
        }
        for row in sorted(run.rows, key=lambda row: (row.levels.start, row.number))
    ]
    return {"bin": run.bin_seconds, "rows": rows, "recoveries": [moment for moment, _ in run.recoveries]}


def _by_level(run: Snapshot) -> View:
    levels, stride = run.levels, run.k_max // MAX_BARS + 1
    shown = np.arange(0, run.k_max + 1, stride)
    workers = np.full(run.k_max + 1, -1)
    for row in run.rows:
        if row.assigned:
            workers[row.levels.start : row.levels.stop] = row.number
    blocks = np.maximum(levels.blocks, 1)
    newton = {
        "level": packed(shown),
        "width": packed(np.full(len(shown), 0.8 * stride)),
        "worker": packed(workers[shown], "i4"),
        "total": packed(levels.iterations[shown], "f8"),
        "mean": packed((levels.iterations / blocks)[shown]),
        "seconds": packed((levels.seconds / blocks)[shown]),
    }
    corrections = {
        "level": packed(shown[1:]),
        "latest": packed(levels.correction[shown[1:]].clip(SMALLEST, 1e30)),
        "largest": packed(levels.largest_correction[shown[1:]].clip(SMALLEST, 1e30)),
    }
    return {"newton": newton, "corrections": corrections, "rounding": [SMALLEST, ROUNDING]}


class _Abscissa:
    """t, or its logarithm if most steps would otherwise crowd into the first pixels."""

    def __init__(self, run: Snapshot) -> None:
        self._start = run.t_span[0]
        gone = np.abs(run.accepted[:, 0] - self._start)
        self._logarithmic = len(gone) > 20 and np.median(gone) < 2e-3 * gone[-1]
        plain = self._start == 0 and run.t_span[1] > 0
        self.label = "t" if not self._logarithmic else "log₁₀ t" if plain else "log₁₀ |t − t₀|"

    def __call__(self, t: Array) -> dict[str, str]:
        return finite(np.log10(np.abs(t - self._start)) if self._logarithmic else t)


def _solution(trajectory: Trajectory, abscissa: _Abscissa, components: Sequence[int] | None) -> View:
    size, stride, t, y, labels, are_means = trajectory
    count = y.shape[1]
    usual = list(range(count)) if count <= MAX_PICKED else [count * i // 4 for i in range(4)]
    picked = [c // stride for c in (components or ())[:MAX_PICKED] if c < size]
    parts = (np.real, np.imag) if np.iscomplexobj(y) else (np.real,)
    return {
        "size": size,
        "stride": stride,
        "labels": labels,
        "are_means": are_means,
        "most": MAX_PICKED,
        "usual": [column * stride for column in usual],
        "x": abscissa(t),
        "components": {
            column * stride: [finite(part(y[:, column])) for part in parts]
            for column in (range(count) if components is None else picked or usual)
        },
    }


def _tries(run: Snapshot, abscissa: _Abscissa) -> View:
    return {
        name: {"x": abscissa(rows[:, 0]), "t": finite(rows[:, 0]), "h": finite(np.abs(rows[:, 1]))}
        for name, rows in (("accepted", run.accepted), ("rejected", run.rejected))
    }
