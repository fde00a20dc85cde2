"""The names and values of a grid's axes, as they are given or as a DataArray brings them."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array

Coords = dict[str, Array | None]
"""The grid's axes in order. One that has only a name has None."""


class _Brought(Coords):
    """Those of a DataArray. `dataclasses.replace` hands them on unasked, so they yield to another `y0`."""


def coords_of(
    y0: Any, coords: Any, shape: tuple[int, ...], names: tuple[str, ...] | None, leading: int = 0
) -> Coords | None:
    """Those that are given, or else those of a DataArray `y0`, which has so many `leading` axes before the state's."""
    is_data_array = hasattr(y0, "dims") and hasattr(y0, "coords") and len(y0.dims) == leading + len(shape)
    dimensions = y0.dims[leading + bool(names) :] if is_data_array else ()
    if is_data_array and (coords is None or isinstance(coords, _Brought)):
        return _brought(y0, dimensions, names)
    try:
        given = checked_coords(coords, shape, names)
    except ValueError:
        if isinstance(coords, _Brought):
            return None
        raise
    if any(name in dimensions and name != own for name, own in zip(given or (), dimensions, strict=False)):
        raise ValueError(f"coords has the axes {tuple(coords)}, but y0 has {dimensions}. Transpose y0.")
    return coords if isinstance(coords, _Brought) else given


def checked_coords(coords: Any, shape: tuple[int, ...], names: tuple[str, ...] | None) -> Coords | None:
    if coords is None:
        return None
    if not isinstance(coords, Mapping):
        raise TypeError(f"coords must be a dict of the grid's axes, such as {{'x': x, 'z': z}}, not {coords!r:.80}")
    grid = shape[bool(names) :]
    if len(coords) != len(grid):
        after = " after that of names" * bool(names)
        hint = " If the first one counts fields, give names." * (not names and len(coords) == len(grid) - 1)
        raise ValueError(
            f"coords has {len(coords)} of the grid's axes, but y0, of shape {shape}, has {len(grid)}{after}.{hint}"
        )
    return {
        _checked_name(name, names): _checked_values(name, values, length)
        for (name, values), length in zip(coords.items(), grid, strict=True)
    } or None


def _checked_name(name: Any, names: tuple[str, ...] | None) -> str:
    if not isinstance(name, str) or not name:
        raise TypeError(f"an axis of coords needs a string for its name, not {name!r:.80}")
    if name == "t":
        raise ValueError("coords must not call an axis 't', which stands for the time")
    if name in (names or ()):
        raise ValueError(f"coords calls an axis {name!r}, but names has a field of that name")
    return str(name)


def _checked_values(name: str, given: Any, length: int) -> Array | None:
    if given is None:
        return None
    label = f"coords[{name!r}]"
    try:
        values = np.array(given)
        values = np.array(values.tolist()) if values.dtype.kind in "OT" else values
        if values.dtype.kind not in "iufU":
            raise TypeError
    except (TypeError, ValueError):
        raise TypeError(f"{label} must be real numbers or strings, not {given!r:.80}") from None
    if values.shape != (length,):
        hint = " Give the axis itself, not its meshgrid." * (values.ndim > 1)
        raise ValueError(f"{label} has shape {values.shape}, but that axis of y0 has {length:,} points.{hint}")
    if values.dtype.kind == "f" and not np.isfinite(values := values.astype(float)).all():
        raise ValueError(f"{label} must be finite")
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < length:
        raise ValueError(f"{label} has {distinct[counts.argmax()].item()!r} more than once")
    values.flags.writeable = False
    return values


def _brought(y0: Any, dimensions: tuple[Any, ...], names: tuple[str, ...] | None) -> Coords | None:
    """What does not fit is left out with a warning, since any DataArray is a valid `y0`."""
    found = _Brought()
    left_out = [
        f"{name!r} is not an axis"
        for name, values in y0.coords.items()
        if name not in y0.dims and not set(values.dims).isdisjoint(dimensions)
    ]
    for name in dimensions:
        try:
            found[_checked_name(name, names)] = None
            found[name] = _checked_values(name, y0.coords[name].values, y0.sizes[name]) if name in y0.coords else None
        except (TypeError, ValueError) as error:
            left_out.append(str(error))
    is_labelled = any(values is not None or not name.startswith("dim_") for name, values in found.items())
    if left_out:
        which = "Some" if len(found) == len(dimensions) else "All"
        warnings.warn(f"{which} coordinates of the DataArray y0 are left out: {'; '.join(left_out)}.", stacklevel=4)
    return found if is_labelled and len(found) == len(dimensions) else None


def shared_coords(one: Coords | None, other: Coords | None) -> Coords | None:
    """Of two states of one shape. An axis whose values differ keeps only its name."""
    if one is None or other is None or list(one) != list(other):
        return None
    are_equal = {name: np.array_equal(np.asarray(one[name]), np.asarray(other[name])) for name in one}
    return {name: one[name] if are_equal[name] else None for name in one}


def fit_in(shared: Coords | None, own: Coords | None) -> bool:
    """Whether all that the `shared` ones say holds of a state with its `own`."""
    if shared is None:
        return True
    both = shared_coords(shared, own)
    return both is not None and all(values is both[name] for name, values in shared.items())
