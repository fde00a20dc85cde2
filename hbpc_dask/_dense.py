"""The state between steps, as one polynomial for each piece of the span."""

from __future__ import annotations

import functools

import numpy as np
from numpy.typing import ArrayLike

from hbpc_dask._checks import Array


@functools.cache
def chebyshev_nodes(count: int) -> Array:
    """The extrema of a Chebyshev polynomial, from 0 to 1."""
    return (1 - np.cos(np.linspace(0, np.pi, count))) / 2


def interpolation_weights(x: Array, count: int) -> Array:
    """For each x in [0, 1], the weights of the values at `count` Chebyshev nodes (the barycentric formula)."""
    signs = (-1.0) ** np.arange(count)
    signs[[0, -1]] /= 2
    distance = x[:, None] - chebyshev_nodes(count)
    hit = np.abs(distance) < 1e-100
    weights = np.where(hit.any(axis=1, keepdims=True), hit, signs / np.where(hit, 1, distance))
    return weights / weights.sum(axis=1, keepdims=True)


class DenseOutput:
    """The state at any time: ``sol(t)`` has shape (dim,) for a number, and (dim, len(t)) for an array.

    Piece i runs from ``edges[i]`` to ``edges[i + 1]``, and ``values[i]`` holds the state at its Chebyshev
    nodes. Outside the span, the nearest piece is continued.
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
            piece = np.searchsorted(edges[1:-1], flat)
        else:
            piece = len(edges) - 2 - np.searchsorted(edges[-2:0:-1], flat)
        length = edges[piece + 1] - edges[piece]
        count = self.values.shape[1]
        weights = interpolation_weights((flat - edges[piece]) / np.where(length, length, 1), count)
        states = np.add.reduce([weights[:, j] * self.values[piece, j].T for j in range(count)])
        return states if times.ndim else states[:, 0]
