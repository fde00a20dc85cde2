"""An ensemble as a versioned NumPy archive."""

from __future__ import annotations

import json
from collections.abc import Mapping

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.ensemble import Ensemble, EnsembleStats
from hbpc_dask.storage.archive import (
    LABELS,
    coordinate_entries,
    from_json,
    labels_in,
    read_archive,
    root_entries,
    roots_in,
    sensitivities_in,
    sensitivity_entries,
    taker,
    write_archive,
)
from hbpc_dask.storage.atomic import FilePath

KIND, VERSION = "ensemble", 4
COUNTS = ("n_steps", "n_rejected")


def write_ensemble(path: FilePath, ensemble: Ensemble) -> None:
    stats = dict(vars(ensemble.stats))
    arrays = {"t": ensemble.t, "y": ensemble.y, "success": ensemble.success} | {n: stats.pop(n) for n in COUNTS}
    arrays |= {f"parameter_{k}": column for k, column in enumerate(ensemble.parameters.values())}
    arrays |= root_entries(vars(ensemble)) | sensitivity_entries(vars(ensemble)) | coordinate_entries(ensemble.coords)
    messages = {k: message for k, message in enumerate(ensemble.messages) if message}
    texts = {"messages": messages, "parameters": list(ensemble.parameters), "stats": stats}
    texts = {name: getattr(ensemble, name) for name in LABELS} | texts
    write_archive(path, KIND, VERSION, arrays, texts)


def read_ensemble(path: FilePath) -> Ensemble:
    return read_archive(path, KIND, VERSION, _ensemble)


def _ensemble(arrays: Mapping[str, Array]) -> Ensemble:
    take, texts = taker(arrays), {name: json.loads(str(arrays[name])) for name in ("messages", "parameters", "stats")}
    count = len(success := arrays["success"].astype(bool))
    t = take("t", count, None) if arrays["t"].ndim == 2 else take("t", None)
    y = take("y", count, *arrays["y"].shape[1:-1], t.shape[-1])
    stats = {name: from_json(value) for name, value in texts["stats"].items() if name in EnsembleStats.__annotations__}
    messages = [""] * count
    for k, message in texts["messages"].items():
        messages[range(count).index(int(k))] = message
    parameters = {name: np.asarray(arrays[f"parameter_{k}"]) for k, name in enumerate(texts["parameters"])}
    stats |= {name: take(name, count) for name in COUNTS}
    others = labels_in(arrays, y.shape[1:-1]) | roots_in(arrays, count) | sensitivities_in(arrays)
    return Ensemble(t, y, success, tuple(messages), EnsembleStats(**stats), parameters, **others)
