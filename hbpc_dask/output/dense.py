"""The state between steps, as one polynomial for each piece of the span."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from hbpc_dask.core.checks import Array
from hbpc_dask.method.tableau import chebyshev_nodes


def interpolation_weights(x: Array, count: int) -> Array:
    """For each x in [0, 1], the weights of the values at `count` Chebyshev nodes (the barycentric formula)."""
    signs = (-1.0) ** np.arange(count)
    signs[[0, -1]] /= 2
    distance = x[:, None] - chebyshev_nodes(count)
    hit = np.abs(distance) < 1e-100
    weights = np.where(hit.any(axis=1, keepdims=True), hit, signs / np.where(hit, 1, distance))
    return weights / weights.sum(axis=1, keepdims=True)


def interpolate(starts: Array, ends: Array, values: Array, piece: Array, t: Array) -> Array:
    """One row for each time ``t[i]``, from ``values[piece[i]]``, which spans ``starts[i]`` to ``ends[i]``."""
    weights = interpolation_weights((t - starts) / np.where(ends != starts, ends - starts, 1), values.shape[1])
    nearer = values[piece, np.where(np.abs(t - starts) > np.abs(t - ends), -1, 0)]  # So a constant stays exact.
    change = np.zeros_like(nearer)
    for j in range(values.shape[1]):
        change += weights[:, j : j + 1] * (values[piece, j] - nearer)
    return np.asarray(nearer + change)


class DenseOutput:
    """The state at any time: ``sol(t)`` has the state's shape for a number, and one more axis, the last, for an array.

    Piece i runs from ``edges[i]`` to ``edges[i + 1]``, and ``values[i]`` holds the state at its Chebyshev
    nodes. Outside the span, the nearest piece is continued. An edge belongs to the later piece, so at a reset
    the state is that after it.
    """

    def __init__(self, edges: Array, values: Array) -> None:
        self.edges = edges
        self.values = values
        self.t_min, self.t_max = sorted((float(edges[0]), float(edges[-1])))

    def __call__(self, t: ArrayLike) -> Array:
        times = np.asarray(t, dtype=float)
        if times.ndim > 1:
            raise ValueError("t must be a number or a one-dimensional array")
        flat, edges = times.reshape(-1), self.edges
        if edges[-1] >= edges[0]:
            piece = np.searchsorted(edges[1:-1], flat, side="right")
        else:
            piece = len(edges) - 2 - np.searchsorted(edges[-2:0:-1], flat)
        values = self.values.reshape(*self.values.shape[:2], -1)
        states = interpolate(edges[piece], edges[piece + 1], values, piece, flat).T
        return states.reshape(self.values.shape[2:] + times.shape)
