"""What a block's error is estimated from: its quadrature, and forcing that falls between its stages."""

from __future__ import annotations

import math

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.kernels.numpy.terms import Terms
from hbpc_dask.kernels.protocol import Interval
from hbpc_dask.method.point import F, Y
from hbpc_dask.method.tableau import error_weights, sampling_nodes


def error_residuals(terms: Terms, step: Interval, points: Array, sampling: float) -> list[Array]:
    """For each estimate, the residuals g₁ and g₂ of a stage equation whose update it is."""
    h, order = step.h, 2 * len(points)
    coefficients = np.einsum("rjm,jmn->rn", error_weights(order) * (h, h * h), points[:, F:])
    residuals = [np.array([row, np.zeros_like(row)]) for row in coefficients]
    if (samples := abs(h) / sampling) > len(points) - 1:
        departure = _unseen_forcing(terms, step, points[len(points) // 2, Y], order, math.ceil(samples))
        if departure.any():  # It moves a slow mode by about h times its size, and a stiff one by 1/λ times.
            residuals.append(np.array([h * departure, departure]))
    return residuals


def _unseen_forcing(terms: Terms, step: Interval, y: Array, order: int, samples: int) -> Array:
    """Each component's largest departure of F from a polynomial in time, at the fixed state y."""
    parts, nodes = [part for part in terms.parts if part.f.reads_time], sampling_nodes(order)

    def right_side(fraction: float) -> Array:
        t = step.start + fraction * step.h
        return sum((part.f.tentatively(t, y) for part in parts), np.zeros_like(y))

    table = np.array([right_side(node) for node in nodes.tolist()])
    for k in range(1, order):  # Divided differences
        table[k:] = (table[k:] - table[k - 1 : -1]) / (nodes[k:] - nodes[:-k])[:, None]
    largest, fractions = np.zeros_like(y), (np.arange(samples) + 0.5) / samples
    basis = np.cumprod(np.column_stack([np.ones(samples), fractions[:, None] - nodes[:-1]]), axis=1)
    for fraction, row in zip(fractions.tolist(), basis, strict=True):
        departure = right_side(fraction) - row @ table
        size = np.abs(departure)
        np.copyto(largest, departure, where=(size > np.abs(largest)) & (size < math.inf))
    return terms.unmass(largest)
