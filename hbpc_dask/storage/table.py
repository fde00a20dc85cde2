"""Trajectories as CSV tables. Numbers have the fewest digits that read back to the same bits."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.ensemble import Ensemble
from hbpc_dask.core.fields import Fields
from hbpc_dask.presenting.containers import column_names, named_times, with_directions
from hbpc_dask.storage.atomic import FilePath, atomic_write


def write_csv(
    path: FilePath,
    t: Array,
    y: Array,
    names: tuple[str, ...] | None = None,
    sensitivities: dict[Any, Array] | None = None,
) -> None:
    """A header, and one row for each time."""
    layers, directions = with_directions(y, sensitivities)
    with atomic_write(path) as file:
        file.write(f"{_header(y, names, directions)}\n".encode(errors="replace"))
        file.writelines(f"{row}\n".encode() for row in _rows(t, layers))


def write_ensemble_csv(path: FilePath, ensemble: Ensemble) -> None:
    """One row for each member and time, between the member's parameters and the times of its events and resets."""
    layers, directions = with_directions(ensemble.y, ensemble.sensitivities)
    header = _header(ensemble.y[0], ensemble.names, directions)
    roots = named_times(ensemble, "_")
    columns = [f"t_{name}[{k}]" for name, times in roots.items() for k in range(max(times.shape[1], 1))]
    own = {"member", "message", *header.split(","), *columns}
    names = [_cell(f"{name} (parameter)" if name in own else name) for name in ensemble.parameters]
    with atomic_write(path) as file:
        file.write(f"member,{','.join([*names, header, *columns])},message\n".encode(errors="replace"))
        for k, (y, message) in enumerate(zip(layers.swapaxes(0, 1), map(_cell, ensemble.messages), strict=True)):
            parameters = ",".join(_cell(column[k].tolist()) for column in ensemble.parameters.values())
            times = [time for each in roots.values() for time in each[k].tolist() or [math.nan]]
            rest = ",".join([*("" if math.isnan(time) else repr(time) for time in times), message])
            file.writelines(f"{k},{parameters},{row},{rest}\n".encode(errors="replace") for row in _rows(ensemble.t, y))


def _header(y: Array, names: tuple[str, ...] | None, directions: list[str]) -> str:
    parts = ("_re", "_im") if np.iscomplexobj(y) else ("",)
    labels = column_names(Fields(y.shape[:-1], names).labels(), directions)
    return ",".join(["t", *(_cell(label + part) for label in labels for part in parts)])


def _rows(t: Array, y: Array) -> Iterator[str]:
    for time, state in zip(t.tolist(), np.moveaxis(y, -1, 0), strict=True):
        yield ",".join(map(repr, [time, *state.flatten().view(state.real.dtype).tolist()]))


def _cell(value: object) -> str:
    """An apostrophe keeps a spreadsheet from taking text for a formula."""
    text = str(value)
    if isinstance(value, str) and text.lstrip().startswith(("=", "+", "-", "@")):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if any(char in text for char in ',;"\t\r\n') else text
