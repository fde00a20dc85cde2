"""An ensemble as a versioned NumPy archive."""

from __future__ import annotations

import json
from collections.abc import Mapping

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.ensemble import Ensemble, EnsembleStats
from hbpc_dask.storage.archive import LABELS, from_json, labels_in, read_archive, taker, write_archive
from hbpc_dask.storage.atomic import FilePath

KIND, VERSION = "ensemble", 1
COUNTS = ("n_steps", "n_rejected")


def write_ensemble(path: FilePath, ensemble: Ensemble) -> None:
    stats = dict(vars(ensemble.stats))
    arrays = {"t": ensemble.t, "y": ensemble.y, "success": ensemble.success} | {n: stats.pop(n) for n in COUNTS}
    arrays |= {f"parameter_{k}": column for k, column in enumerate(ensemble.parameters.values())}
    messages = {k: message for k, message in enumerate(ensemble.messages) if message}
    texts = {"messages": messages, "parameters": list(ensemble.parameters), "stats": stats}
    texts = {name: getattr(ensemble, name) for name in LABELS} | texts
    write_archive(path, KIND, VERSION, arrays, texts)


def read_ensemble(path: FilePath) -> Ensemble:
    return read_archive(path, KIND, VERSION, _ensemble)


def _ensemble(arrays: Mapping[str, Array]) -> Ensemble:
    take, texts = taker(arrays), {name: json.loads(str(arrays[name])) for name in ("messages", "parameters", "stats")}
    t, count = take("t", None), len(success := arrays["success"].astype(bool))
    y = take("y", count, *arrays["y"].shape[1:-1], len(t))
    stats = {name: from_json(value) for name, value in texts["stats"].items() if name in EnsembleStats.__annotations__}
    messages = [""] * count
    for k, message in texts["messages"].items():
        messages[range(count).index(int(k))] = message
    parameters = {name: np.asarray(arrays[f"parameter_{k}"]) for k, name in enumerate(texts["parameters"])}
    stats |= {name: take(name, count) for name in COUNTS}
    return Ensemble(
        t, y, success, tuple(messages), EnsembleStats(**stats), parameters, **labels_in(arrays, y.shape[1:])
    )
