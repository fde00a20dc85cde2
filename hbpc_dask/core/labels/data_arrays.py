"""The labels that DataArrays bring as `y0`. Their values go by position, so labels in another order are refused."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.labels.coords import Coords, checked_axis_name, checked_axis_values, checked_coords

ROUNDING = 1e-6
"""Axes that differ by this share of their least spacing count as the same."""


class _Brought(Coords):
    """Those of a DataArray. `dataclasses.replace` hands them on unasked, so they yield to another `y0`."""


def coords_of_start(y0: Any, coords: Any, shape: tuple[int, ...], names: tuple[str, ...] | None) -> Coords | None:
    """A problem's: those that are given, or else those that `y0` brings."""
    arrays = list(_data_arrays(y0, len(shape)))
    if not isinstance(coords, _Brought):
        return _reconciled(checked_coords(coords, shape, names), arrays, shape, names)
    if arrays:
        return _reconciled(None, arrays, shape, names)
    try:
        checked_coords(coords, shape, names)
    except ValueError:
        return None
    return coords


def coords_of_rows(
    rows: Any, shape: tuple[int, ...], names: tuple[str, ...] | None, coords: Coords | None
) -> Coords | None:
    """An ensemble's: those of its problem, or else those that the `rows` of its starts bring."""
    return _reconciled(coords, list(_data_arrays(rows, 1 + len(shape))), shape, names)


def _data_arrays(value: Any, ndim: int) -> Iterator[Any]:
    """Those that make up an array of so many axes, which may be given as nested lists."""
    if hasattr(value, "dims") and hasattr(value, "coords"):
        if len(value.dims) == ndim:
            yield value
    elif ndim > 1 and isinstance(value, list | tuple) and value and not isinstance(value[0], numbers.Number):
        for each in value:
            yield from _data_arrays(each, ndim - 1)


def _reconciled(
    given: Coords | None, arrays: list[Any], shape: tuple[int, ...], names: tuple[str, ...] | None
) -> Coords | None:
    """What does not fit is left out with a warning, since any DataArray is a valid `y0`."""
    if not arrays:
        return given
    n_axes, left_out = len(shape) - bool(names), list[str]()
    found = given or _brought(max(arrays, key=lambda array: len(array.dims)), n_axes, names, left_out)
    for array in arrays:
        if names and len(array.dims) >= len(shape):
            _check_order("names", np.array(names), array, array.dims[-len(shape)])
        for name in _differing_axes(found or {}, array):
            if given:
                left_out.append(f"its {name!r} differs from the problem's coords")
            elif found:
                left_out.append(f"its parts differ in {name!r}")
                found[name] = None
    if left_out:
        which, causes = "Some" if found else "All", "; ".join(dict.fromkeys(left_out))
        warnings.warn(f"{which} coordinates of the DataArray y0 are left out: {causes}.", stacklevel=4)
    return found


def _brought(array: Any, n_axes: int, names: tuple[str, ...] | None, left_out: list[str]) -> Coords | None:
    """The grid's first axes have no labels if they are those of a list."""
    dimensions = array.dims[-n_axes:] if n_axes else ()
    found = _Brought.fromkeys(f"dim_{axis}" for axis in range(n_axes - len(dimensions)))
    for name, values in array.coords.items():
        if name not in array.dims and not set(values.dims).isdisjoint(dimensions):
            left_out.append(f"{name!r} is not an axis")
    for name in dimensions:
        try:
            found[checked_axis_name(name, names)] = None
            if name in array.coords:
                found[name] = checked_axis_values(name, array.coords[name].values, array.sizes[name])
        except (TypeError, ValueError) as error:
            left_out.append(str(error).rstrip("."))
    is_labelled = any(values is not None or not name.startswith("dim_") for name, values in found.items())
    return _Brought(found) if is_labelled and len(found) == n_axes else None


def _differing_axes(coords: Coords, array: Any) -> Iterator[str]:
    """Those whose values the array has otherwise. Raises if it has them, or the axes, in another order."""
    own = dict(zip(reversed(coords), reversed(array.dims), strict=False))
    for name, values in list(coords.items()):
        is_default = name.startswith("dim_") and values is None
        if name in array.dims and own.get(name) != name and not is_default:
            raise ValueError(f"the grid's axes are {tuple(coords)}, but y0 has {array.dims}. Transpose y0.")
        if values is not None and own.get(name) in array.coords:
            _check_order(f"the axis {name!r}", values, array, own[name])
            if not _are_alike(values, array.coords[own[name]].values):
                yield name


def _check_order(what: str, wanted: Array, array: Any, dimension: Any) -> None:
    if dimension not in array.coords:
        return
    own = np.array(array.coords[dimension].values.tolist())
    if own.dtype != object and not _are_alike(wanted, own) and _are_alike(np.sort(wanted), np.sort(own)):
        raise ValueError(f"y0 has the labels of {what} in another order, along {dimension!r}. Reorder it with sel().")


def _are_alike(one: Array, other: Array) -> bool:
    if one.dtype.kind in "iuf" and other.dtype.kind in "iuf" and one.shape == other.shape and one.size > 1:
        values = one.astype(float)
        return bool(np.abs(values - other).max() <= ROUNDING * np.diff(np.sort(values)).min())
    return one.tolist() == other.tolist()
