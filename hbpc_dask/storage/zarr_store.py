"""States written as they come, to a Zarr store of format 2 without compression.

Rows go straight to their places in the chunk files, where no reader looks until a *commit* has raised the arrays'
length. Readers take that from `.zmetadata`, which one rename replaces. So a store holds whole states at any moment.
"""

from __future__ import annotations

import contextlib
import dataclasses
import json
import math
import os
import secrets
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.fields import Fields, Shapes, by_name, count_of, fields_in, shapes_of
from hbpc_dask.core.sizes import evenly
from hbpc_dask.core.solution import Solution
from hbpc_dask.output.sensitivities.directions import CannotFollow
from hbpc_dask.presenting.containers import (
    Derivative,
    attributes,
    derivatives,
    grid_coordinates,
    grid_dimensions,
    names_in_files,
)
from hbpc_dask.stepping.run_state import CannotKeep
from hbpc_dask.storage.atomic import FilePath, sync
from hbpc_dask.storage.zarr_variable import Variable

FORMAT_VERSION = 3
INDEX, MARK, DRAFT = ".zmetadata", "hbpc_dask", ".draft"
"""The mark stands beside the metadata, where no copy that xarray makes inherits it."""
COMMIT_SECONDS, COMMIT_SHARE = 0.1, 0.02


def check_store(name: str, path: FilePath) -> None:
    """Raise a ValueError that names the argument `name`, unless `path` is free, an empty folder, or a store of ours."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a path, not {path!r:.80}")
    folder, reason = Path(os.path.realpath(path)), ""
    if not os.fspath(path) or os.fspath(path).lower().endswith((".npz", ".csv", ".nc")):
        reason = "it becomes a Zarr store, so give it a name such as run.zarr"
    elif not folder.parent.is_dir():
        reason = "its folder does not exist"
    elif not os.access(folder if folder.is_dir() else folder.parent, os.W_OK | os.X_OK):
        reason = "it is read-only"
    elif folder.exists() and not _is_empty(folder):
        if (mark := _index(folder).get(MARK)) is None:
            reason = (
                "it exists, and is not a store that hbpc-dask wrote, or has been changed since. It is left as it is"
            )
        elif mark["format"] > FORMAT_VERSION:
            reason = f"it has format version {mark['format']}, which needs a later release of hbpc-dask"
    if reason:
        raise ValueError(f"{name} cannot be written to {os.fspath(path)!r}: {reason}")


def _is_empty(folder: Path) -> bool:
    return folder.is_dir() and all(entry.name == INDEX + DRAFT for entry in folder.iterdir())


def _index(folder: Path) -> dict[str, Any]:
    """Empty unless the store is ours."""
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        index = json.loads((folder / INDEX).read_bytes())
        if isinstance(index[MARK]["format"], int) and (index[MARK]["format"] > FORMAT_VERSION or index["metadata"]):
            return index
    return {}


class ZarrStore:
    """A `stepping.run_state.Stream`. Nothing on disk changes before `open`.

    With `shapes`, the sensitivities to those parameters come with each state.
    """

    def __init__(
        self,
        path: FilePath,
        fields: Fields,
        dtype: Any,
        provenance: dict[str, Any] | None,
        shapes: Shapes | None = None,
    ) -> None:
        self.path, self._folder = os.fspath(path), Path(os.path.realpath(path))
        (names, grid), self._dtype, self._attrs = fields.variables, dtype, attributes(provenance)
        labels = [*names, *grid_dimensions(fields)]
        in_file = dict(zip(labels, names_in_files(labels), strict=True))
        self._taken = {"t", *in_file.values()}
        dimensions = {"_ARRAY_DIMENSIONS": ["t", *(in_file[name] for name in grid_dimensions(fields))]}
        self._t = Variable(self._folder / "t", (), float, {"_ARRAY_DIMENSIONS": ["t"]})
        self._fields = [
            Variable(self._folder / in_file[name], grid, dtype, dimensions | {"long_name": name}) for name in names
        ]
        self._coordinates: dict[Variable, Array] = {}
        for name, values in grid_coordinates(fields).items():
            attrs = {"_ARRAY_DIMENSIONS": [in_file[name]], "long_name": name}
            self._coordinates[Variable(self._folder / in_file[name], (), values.dtype, attrs)] = values
        self._layout, self._are_exact = fields, bool(shapes)
        self._lay_out(shapes or {})
        self.run = secrets.token_hex(8)
        self._lock: int | None = None
        self._is_open, self._committed, self._synced, self._due = False, 0, 0, 0.0

    def _lay_out(self, shapes: Shapes) -> None:
        """Make the variables for the sensitivities to these parameters."""
        self._shapes, self._derivatives = shapes, list[tuple[Derivative, Variable]]()
        self._variables, found = [self._t, *self._fields], derivatives(self._layout, shapes)
        in_files = names_in_files([each.name for each in found], beside=self._taken)
        for each, in_file in zip(found, in_files, strict=True):
            field = self._fields[each.variable]
            attrs = {"_ARRAY_DIMENSIONS": field.attrs["_ARRAY_DIMENSIONS"] + each.dimensions, "long_name": each.name}
            variable = Variable(self._folder / in_file, field.shape + shapes[each.parameter], self._dtype, attrs)
            self._derivatives.append((each, variable))
            self._variables.append(variable)

    def take_up(self, run: str, length: int) -> bool:
        """Whether the store has so many states of that run. If so, `open` keeps them.

        Raises `CannotFollow` if exact sensitivities are to come with the states, and those have none.
        """
        if (mark := _index(self._folder).get(MARK, {})).get("run") != run or length_of(self._folder) < length:
            return False
        if self._are_exact and not mark.get("exact"):
            raise CannotFollow("the output holds no exact ones")
        self.run, self._committed, self._synced = run, length, length
        return all(variable.holds(length) for variable in self._variables)

    def open(self) -> None:
        with self._explained():
            self._folder.mkdir(exist_ok=True)
            self._take_lock()
            check_store("output", self._folder)
            before = _index(self._folder).get("metadata", {})
            self._replace({INDEX: self._new_index(self._committed, with_coordinates=False)})
            kept = {variable.folder for variable in self._variables if self._committed}
            for entry in set(self._folder.iterdir()) - kept:
                if f"{entry.name}/.zarray" in before:
                    shutil.rmtree(entry)
            self._make_folders()
            for variable, values in self._coordinates.items():
                variable.write(0, values)
            index = self._new_index(self._committed)
            self._replace(index["metadata"] | {INDEX: index})
            self._is_open = True

    def _make_folders(self) -> None:
        folders = [variable.folder for variable in (*self._variables, *self._coordinates)]
        for folder in folders:
            folder.mkdir(exist_ok=True)
        if len({folder.stat().st_ino for folder in folders}) < len(folders):
            raise ValueError("output's file system ignores case, so t, the names and the axes must differ in more")

    def _take_lock(self) -> None:
        with contextlib.suppress(ImportError):
            import fcntl

            self._lock = os.open(self._folder, os.O_RDONLY)
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise ValueError(f"output {self.path!r} is in use by another run") from None
            except OSError:  # Not every file system has locks.
                pass

    def close(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
        self._lock, self._is_open = None, False

    def write(self, first: int, t: Array, y: Array, sensitivities: Array | None = None) -> None:
        states = np.ascontiguousarray(y).view(self._dtype).reshape(len(t), len(self._fields), -1)
        with self._explained():
            self._t.write(first, t)
            for k, variable in enumerate(self._fields):
                variable.write(first, states[:, k])
            if sensitivities is not None:
                self._write_sensitivities(first, sensitivities)

    def _write_sensitivities(self, first: int, values: Array) -> None:
        rows = np.ascontiguousarray(values.swapaxes(1, 2)).view(self._dtype).swapaxes(1, 2)
        named = [by_name(part, self._shapes) for part in np.split(rows, len(self._fields), axis=1)]
        for each, variable in self._derivatives:
            variable.write(first, named[each.variable][each.parameter])

    def add_sensitivities(self, shapes: Shapes, values: Array) -> None:
        """Those of all states that are committed. Readers see them only once they are whole."""
        self._lay_out(shapes)
        try:
            with self._explained():
                self._make_folders()
                self._write_sensitivities(0, values)
                index = self._new_index(self._committed)
                self._replace(index["metadata"] | {INDEX: index})
        except BaseException:
            self._lay_out({})
            raise

    def times(self, first: int, last: int) -> Array:
        return self._t.read(first, last)[:, 0]

    def states(self, first: int, last: int) -> Array:
        return np.concatenate([variable.read(first, last) for variable in self._fields], axis=1)

    def sensitivities(self, first: int, last: int) -> Array:
        """As `write` takes them: by time, real unknown and direction."""
        size = math.prod(self._fields[0].shape)
        rows = np.empty((last - first, count_of(self._shapes), len(self._fields), size), self._dtype)
        places = by_name(np.arange(rows.shape[1]), self._shapes)
        for each, variable in self._derivatives:
            own = places[each.parameter].ravel()
            rows[:, own, each.variable] = variable.read(first, last).reshape(len(rows), size, len(own)).swapaxes(1, 2)
        return rows.reshape(*rows.shape[:2], len(self._fields) * size).view(float).swapaxes(1, 2)

    def commit(self, length: int, *, if_due: bool = False, durably: bool = False) -> None:
        started = time.monotonic()
        if not self._is_open or (if_due and started < self._due):
            return
        with self._explained():
            if durably:
                for variable in self._variables:
                    for path in (*(file for file, _, _ in variable.chunks(self._synced, length)), variable.folder):
                        sync(path)
                self._synced = length
            if length > self._committed:
                index = self._new_index(length)
                files = {name: value for name, value in index["metadata"].items() if name.endswith(".zarray")}
                self._replace(files | {INDEX: index})
                self._committed = length
            if durably:
                sync(self._folder / INDEX)
                sync(self._folder)
        self._due = started + max(COMMIT_SECONDS, (time.monotonic() - started) / COMMIT_SHARE * (not durably))

    def _new_index(self, length: int, *, with_coordinates: bool = True) -> dict[str, Any]:
        metadata = {".zgroup": {"zarr_format": 2}, ".zattrs": self._attrs}
        lengths = dict.fromkeys(self._variables, length)
        lengths |= {variable: len(values) for variable, values in self._coordinates.items() if with_coordinates}
        for variable, own in lengths.items():
            name = variable.folder.name
            metadata |= {f"{name}/.zarray": variable.description(own), f"{name}/.zattrs": variable.attrs}
        mark = {"format": FORMAT_VERSION, "run": self.run, "exact": self._are_exact}
        return {"zarr_consolidated_format": 1, MARK: mark, "metadata": metadata}

    def _replace(self, files: dict[str, Any]) -> None:
        """All are written before any is replaced, in case the disk is full."""
        try:
            for name, content in files.items():
                (self._folder / (name + DRAFT)).write_text(json.dumps(content))
            for name in files:
                os.replace(self._folder / (name + DRAFT), self._folder / name)
        except BaseException:
            for name in files:
                (self._folder / (name + DRAFT)).unlink(missing_ok=True)
            raise

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise CannotKeep(f"The output {self.path!r} cannot be written: {error.strerror}.") from None


def length_of(path: FilePath) -> int:
    return index["metadata"]["t/.zarray"]["shape"][0] if (index := _index(Path(path))) else 0


def sample_of(path: FilePath, last: Solution, most: int) -> Solution:
    """The solution of the run that wrote the store, at times spread evenly over the store's."""
    fields, dtype = fields_in(last), last.y.dtype
    shapes = shapes_of(last.sensitivities or {}, last.y.ndim)
    store, rows = ZarrStore(path, fields, dtype, None, shapes), evenly(length_of(path), most).tolist()
    y = np.stack([store.states(k, k + 1).reshape(fields.shape) for k in rows], axis=-1)
    directions = np.stack([fields.shaped(store.sensitivities(k, k + 1)[0].T.view(dtype)) for k in rows], axis=-1)
    named = by_name(np.moveaxis(directions, 0, -1), shapes) or None
    return dataclasses.replace(last, t=np.ravel([store.times(k, k + 1) for k in rows]), y=y, sensitivities=named)
