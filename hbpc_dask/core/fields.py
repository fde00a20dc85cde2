"""The shape of a state and the labels of its axes. The solver itself sees only flat states."""

from __future__ import annotations

import math
from collections.abc import Container, Mapping
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.labels.coords import Coords

MOST_LINES = 12
"""An unnamed state of more numbers than this is taken for a grid."""
MOST_UNNAMED_FIELDS = 4
MOST_LISTED = 6

Shapes = dict[Any, tuple[int, ...]]
"""Those of some parameters, by their names. Their numbers are the *directions* of sensitivities, in this order."""


def count_of(shapes: Shapes | None) -> int:
    return sum(map(math.prod, (shapes or {}).values()))


def by_name(directions: Array, shapes: Shapes) -> dict[Any, Array]:
    """Each parameter's share of the last axis, in its own shape."""
    found, first = {}, 0
    for name, shape in shapes.items():
        found[name] = directions[..., first : first + math.prod(shape)].reshape(directions.shape[:-1] + shape)
        first += math.prod(shape)
    return found


def shapes_of(named: Mapping[Any, Array], axes: int) -> Shapes:
    """Those of the parameters of these sensitivities, which have so many `axes` before the parameter's."""
    return {name: each.shape[axes:] for name, each in named.items()}


def as_directions(named: Mapping[Any, Array], axes: int) -> tuple[Array, Shapes]:
    """What `by_name` was given for these arrays, which have so many `axes` before the parameter's."""
    flat = [each.reshape(*each.shape[:axes], math.prod(each.shape[axes:])) for each in named.values()]
    return np.concatenate(flat, axis=-1), shapes_of(named, axes)


def parameter_label(name: Any) -> str:
    """One that was asked for by its position is called as the functions' unnamed arguments are."""
    return name if isinstance(name, str) else f"arg{name}"


def direction_labels(shapes: Shapes) -> list[str]:
    """Such as ``k`` or ``rates[2]``."""
    return [
        parameter_label(name) + "".join(f"[{k}]" for k in at)
        for name, shape in shapes.items()
        for at in np.ndindex(shape)
    ]


class Axis(NamedTuple):
    """One of a grid, as pictures show it."""

    name: str
    values: Array | None
    """They rise or fall. An axis whose values do neither, or are text, has None, and pictures count its points."""

    @property
    def label(self) -> str:
        return f"{self.name} (index)" if self.values is None else self.name


def _axis(name: str, values: Array | None) -> Axis:
    if values is None or values.dtype.kind == "U":
        return Axis(name, None)
    steps = np.diff(numbers := values.astype(float))
    return Axis(name, numbers if (steps > 0).all() or (steps < 0).all() else None)


class Fields(NamedTuple):
    shape: tuple[int, ...]
    names: tuple[str, ...] | None = None
    coords: Coords | None = None
    """For the axes after that of the names."""

    def shaped(self, rows: Array) -> Array:
        """Flat states along the last axis, in the state's shape."""
        return rows if len(self.shape) == 1 else rows.reshape(*rows.shape[:-1], *self.shape)

    @property
    def variables(self) -> tuple[tuple[str, ...], tuple[int, ...]]:
        """What a data set calls the equal parts of a state, and the shape of each."""
        if self.names:
            return self.names, self.shape[1:]
        taken = self.coords or {}
        return (unused("state", taken) if "y" in taken else "y",), self.shape

    @property
    def parts(self) -> tuple[tuple[str, ...], tuple[int, ...]]:
        """Likewise for pictures and summaries, which have to guess what an unnamed state holds."""
        if self.names:
            return self.variables
        first, *others = (self.coords or {}).values() or [None]
        if first is not None:
            return (tuple(first.tolist()), self.shape[1:]) if first.dtype.kind == "U" else self.variables
        if math.prod(self.shape) <= MOST_LINES and all(values is None for values in others):
            return tuple(self.labels()), ()
        if len(self.shape) > 1 and self.shape[0] <= MOST_UNNAMED_FIELDS and self.shape[0] < max(self.shape):
            return tuple(f"y[{k}]" for k in range(self.shape[0])), self.shape[1:]
        return self.variables

    @property
    def axes(self) -> tuple[Axis, ...] | None:
        """Those of the grid of `parts`; None without coordinates."""
        if self.coords is None:
            return None
        return tuple(_axis(*each) for each in self.coords.items())[len(self.coords) - len(self.parts[1]) :]

    def labels(self) -> list[str]:
        """One for each number, in C order: ``y0`` of a vector, ``u`` of a named one, and ``u[3][4]`` of a grid."""
        return [self._label(at) for at in np.ndindex(self.shape)]

    def unknowns(self, places: Array) -> str:
        """Those in some places of the flat state, for a message."""
        return _listed(
            [self._label(np.unravel_index(place, self.shape)) for place in places[:MOST_LISTED]], len(places)
        )

    def equations(self, places: Array) -> str:
        """Likewise. Each is known by its place, and by the unknown there."""
        words = [f"{place} ({self._label(np.unravel_index(place, self.shape))})" for place in places[:MOST_LISTED]]
        return f"equation{'s' * (len(places) > 1)} {_listed(words, len(places))}"

    def _label(self, at: tuple[Any, ...]) -> str:
        if not self.names and len(at) == 1:
            return f"y{at[0]}"
        name, at = (self.names[at[0]], at[1:]) if self.names else ("y", at)
        return name + "".join(f"[{k}]" for k in at)


def fields_in(result: Any) -> Fields:
    """Those of a `Solution`, or of an `Ensemble`, whose `y` has the members first."""
    return Fields(result.y.shape[hasattr(result, "success") : -1], result.names, result.coords)


def unused(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _listed(words: list[str], count: int) -> str:
    """Some `words` of so many, in a sentence."""
    words = [*words, f"{count - len(words):,} more"] if count > len(words) else words
    return " and ".join([", ".join(words[:-1]), words[-1]]) if len(words) > 1 else words[0]
