"""The quadrature continued to any time within a step."""

from __future__ import annotations

import functools

import numpy as np
from numpy.polynomial import chebyshev

from hbpc_dask.core.checks import Array
from hbpc_dask.method.tableau import tableau


@functools.cache
def weight_series(order: int) -> Array:
    """Chebyshev coefficients, on the step mapped to [-1, 1], of what `weights_at` returns."""
    x = 2 * tableau(order).c - 1
    slopes = chebyshev.chebval(x, chebyshev.chebder(np.eye(order), scl=2)).T
    hermite = np.linalg.inv(np.vstack([chebyshev.chebvander(x, order - 1), slopes]))
    lagrange = np.linalg.inv(chebyshev.chebvander(x, len(x) - 1))
    parts = [
        chebyshev.chebint(hermite, lbnd=-1, scl=0.5),
        hermite,
        chebyshev.chebder(hermite, scl=2),
        lagrange,
    ]
    series = np.zeros((order + 1, len(parts), order))
    for i, part in enumerate(parts):
        series[: len(part), i, : part.shape[1]] = part
    return series


def weights_at(fractions: Array, order: int) -> Array:
    """Four rows of weights for each fraction of a step, on the nodes' values and then their slopes.

    The rows give the Hermite interpolant's integral from 0, its value and its slope, and the interpolant of the
    values alone.
    """
    return np.tensordot(chebyshev.chebvander(2 * fractions - 1, order), weight_series(order), axes=1)
