"""Versioned NumPy archives, and a solution's fields as one."""

from __future__ import annotations

import json
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping
from typing import Any, BinaryIO, TypeVar

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.labels.coords import Coords, checked_coords
from hbpc_dask.core.labels.names import checked_names
from hbpc_dask.output.dense import DenseOutput
from hbpc_dask.storage.atomic import FilePath, atomic_write

KIND, VERSION = "solution", 5
LABELS = ("names", "provenance")
ROOT_LISTS = {"t_events": "n_events", "y_events": "n_events", "t_resets": "n_resets"}
"""Each has an entry for its length."""
EVENT_SENSITIVITIES = {"t_event_sensitivities": "t_events", "y_event_sensitivities": "y_events"}
AXES = "coords"
NAMES, VALUES = "sensitivity_names", "sensitivity_parameters"
T = TypeVar("T")

# What zipfile and NumPy raise depends on which byte is wrong.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)


def write_solution(path: FilePath, fields: Mapping[str, Any]) -> None:
    """Store the attributes of a Solution, with ``stats`` as a dict, under exactly the name `path`."""
    arrays = {name: fields[name] for name in ("t", "y", "levels", "y_levels") if fields.get(name) is not None}
    if (dense := fields.get("sol")) is not None:
        if not isinstance(dense, DenseOutput):
            raise TypeError(f"sol must be the dense output of a run to be saved, not {dense!r:.80}")
        arrays |= {"sol_edges": dense.edges, "sol_values": dense.values}
    arrays |= root_entries(fields)
    arrays |= sensitivity_entries(fields)
    for name, array in arrays.items():
        if name != NAMES and not _holds_numbers(np.asarray(array)):
            raise TypeError(f"{name} must be an array of numbers to be saved")
    arrays |= coordinate_entries(fields.get("coords"))
    write_archive(path, KIND, VERSION, arrays, {name: fields.get(name) for name in (*LABELS, "stats")})


def coordinate_entries(coords: Coords | None) -> dict[str, Any]:
    if coords is None:
        return {}
    entries = {f"coordinate_{k}": values for k, values in enumerate(coords.values()) if values is not None}
    return entries | {AXES: json.dumps({name: values is not None for name, values in coords.items()})}


def root_entries(fields: Mapping[str, Any]) -> dict[str, Any]:
    """For the events and resets of a solution or an ensemble."""
    entries: dict[str, Any] = {}
    for name, count in ROOT_LISTS.items():
        if fields.get(name) is not None:
            entries |= {count: len(fields[name])} | {f"{name}_{i}": array for i, array in enumerate(fields[name])}
    return entries


def roots_in(arrays: Mapping[str, Array], *members: int) -> dict[str, Any]:
    """The lists that `root_entries` was given. An ensemble's arrays have so many `members` first."""
    take, lists = taker(arrays), {}
    for name, count in ((name, count) for name, count in ROOT_LISTS.items() if count in arrays):
        entries = [f"{name}_{i}" for i in range(int(take(count)))]
        lists[name] = [arrays[entry] if name == "y_events" else take(entry, *members, None) for entry in entries]
    return lists


def sensitivity_entries(fields: Mapping[str, Any]) -> dict[str, Any]:
    """For those of a solution or an ensemble. Their names are JSON, which tells a position from a string."""
    if not (own := fields.get("sensitivities")):
        return {}
    groups = {"sensitivities": own} | ({VALUES: fields[VALUES]} if fields.get(VALUES) else {})
    groups |= {f"{name}_{i}": each for name in EVENT_SENSITIVITIES for i, each in enumerate(fields.get(name) or ())}
    entries = {f"{group}_{k}": each[name] for group, each in groups.items() for k, name in enumerate(own)}
    return entries | {NAMES: json.dumps(list(own))}


def sensitivities_in(arrays: Mapping[str, Array]) -> dict[str, Any]:
    """The fields that `sensitivity_entries` was given."""
    if NAMES not in arrays:
        return {}
    take, names = taker(arrays), json.loads(str(arrays[NAMES]))
    shapes = [arrays[f"sensitivities_{k}"].shape[arrays["y"].ndim :] for k in range(len(names))]

    def group(prefix: str, of: str = "") -> dict[Any, Array]:
        leading = arrays[of].shape if of else ()
        return {name: take(f"{prefix}_{k}", *leading, *shapes[k]) for k, name in enumerate(names)}

    fields: dict[str, Any] = {"sensitivities": group("sensitivities", "y")}
    if f"{VALUES}_0" in arrays:
        fields[VALUES] = group(VALUES)
    for name, of in EVENT_SENSITIVITIES.items() if "n_events" in arrays else ():
        fields[name] = [group(f"{name}_{i}", f"{of}_{i}") for i in range(int(take("n_events")))]
    return fields


def write_archive(path: FilePath, kind: str, version: int, arrays: dict[str, Any], texts: dict[str, Any]) -> None:
    """`texts` are stored as JSON."""
    # Required entries go last, so that a table of contents that was cut short cannot pass for a whole one.
    required: dict[str, Any] = {"format": f"hbpc-dask {kind}", "version": version}
    required |= {name: json.dumps(value, default=_to_json) for name, value in texts.items()}
    with atomic_write(path) as file:
        np.savez(file, allow_pickle=False, **arrays | required)


def read_solution(path: FilePath) -> dict[str, Any]:
    """The fields that `write_solution` was given."""
    return read_archive(path, KIND, VERSION, _fields)


def read_archive(path: FilePath, kind: str, newest: int, build: Callable[[Mapping[str, Array]], T]) -> T:
    """A file that cannot be trusted is a ValueError."""
    label = repr(os.fspath(path))
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{label} is not a saved {kind}: it is no .npz archive")
        try:
            arrays = _read_arrays(file)
        except _DAMAGE as error:
            raise ValueError(f"{label} is damaged, or is not a saved {kind}: {error}") from None
    if str(arrays.get("format")) != f"hbpc-dask {kind}":
        raise ValueError(f"{label} is not a saved {kind}: it was not written by {kind.title()}.save")
    try:
        version = int(arrays["version"])
        if version <= newest:
            return build(arrays)
    except KeyError as error:
        raise ValueError(f"{label} is damaged: {error} is missing") from None
    except (TypeError, ValueError) as error:
        raise ValueError(f"{label} is damaged: {error}") from None
    raise ValueError(
        f"{label} has format version {version}, but this release reads only up to {newest}. Upgrade hbpc-dask."
    )


def _read_arrays(file: BinaryIO) -> dict[str, Array]:
    with zipfile.ZipFile(file) as archive:
        # NumPy would act on an array's header before the checksum has vouched for it.
        if bad := archive.testzip():
            raise ValueError(f"{bad!r} fails its checksum")
        arrays = {}
        for name in archive.namelist():
            with archive.open(name) as member:
                arrays[name.removesuffix(".npy")] = np.lib.format.read_array(member, allow_pickle=False)
        return arrays


def taker(arrays: Mapping[str, Array]) -> Callable[..., Array]:
    def take(name: str, *shape: int | None) -> Array:
        array = arrays[name]
        fits = array.ndim == len(shape) and all(a in (None, b) for a, b in zip(shape, array.shape, strict=True))
        if not (fits and _holds_numbers(array)):
            raise ValueError(f"{name!r}, of type {array.dtype} and shape {array.shape}, does not fit the rest")
        return array

    return take


def _fields(arrays: Mapping[str, Array]) -> dict[str, Any]:
    take = taker(arrays)
    t = take("t", None)
    shape = arrays["y"].shape[:-1] or (None,)
    y, levels = take("y", *shape, len(t)), take("levels", None, *shape)
    stats = json.loads(str(arrays["stats"]))
    fields = {"t": t, "y": y, "levels": levels, "stats": {name: from_json(stats[name]) for name in stats}}
    if arrays["version"] >= 2:
        fields |= labels_in(arrays, y.shape[:-1])
    if "y_levels" in arrays:
        fields["y_levels"] = take("y_levels", len(levels), *y.shape)
    if "sol_edges" in arrays:
        values = take("sol_values", None, None, *shape)
        fields["sol"] = DenseOutput(take("sol_edges", len(values) + 1), values)
    return fields | roots_in(arrays) | sensitivities_in(arrays)


def labels_in(arrays: Mapping[str, Array], shape: tuple[int, ...]) -> dict[str, Any]:
    """Those of a state of that `shape`."""
    names, provenance = (json.loads(str(arrays[name])) for name in LABELS)
    names, coords = checked_names(names, shape), None
    if AXES in arrays:
        axes = dict(json.loads(str(arrays[AXES]))).items()
        coords = {name: arrays[f"coordinate_{k}"] if has_values else None for k, (name, has_values) in enumerate(axes)}
    return {"names": names, "coords": checked_coords(coords, shape, names), "provenance": provenance}


def _holds_numbers(array: Array) -> bool:
    return array.dtype.kind in "iufc"


def _to_json(value: object) -> Any:
    if isinstance(value, np.ndarray):
        return {"array": value.tolist(), "dtype": value.dtype.name}
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"stats holds {value!r:.80}, which cannot be saved")


def from_json(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(from_json, value))
    if isinstance(value, dict):
        if value.keys() == {"array", "dtype"}:
            return np.array(value["array"], dtype=value["dtype"])
        return {name: from_json(entry) for name, entry in value.items()}
    return value
