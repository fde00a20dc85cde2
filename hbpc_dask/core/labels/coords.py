"""The names and values of a grid's axes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array

Coords = dict[str, Array | None]
"""The grid's axes in order. One that has only a name has None."""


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
        checked_axis_name(name, names): checked_axis_values(name, values, length)
        for (name, values), length in zip(coords.items(), grid, strict=True)
    } or None


def checked_axis_name(name: Any, names: tuple[str, ...] | None) -> str:
    if not isinstance(name, str) or not name:
        raise TypeError(f"an axis of coords needs a string for its name, not {name!r:.80}")
    if name == "t":
        raise ValueError("coords must not call an axis 't', which stands for the time")
    if name in (names or ()):
        raise ValueError(f"coords calls an axis {name!r}, but names has a field of that name")
    return str(name)


def checked_axis_values(name: str, given: Any, length: int) -> Array | None:
    if given is None:
        return None
    label = f"coords[{name!r}]"
    try:
        values = np.array(given)
        values = np.array(values.tolist()) if values.dtype.kind in "OT" else values
        if values.dtype.kind not in "iufU":
            raise TypeError
    except (TypeError, ValueError):
        kind = getattr(given, "dtype", f"{given!r:.80}")
        hint = " Give dates as numbers, such as days from the first." * (getattr(kind, "kind", "") in ("m", "M"))
        raise TypeError(f"{label} must be real numbers or strings, not {kind}.{hint}") from None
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
