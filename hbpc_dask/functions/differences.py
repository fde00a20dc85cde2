"""Difference quotients that stay inside the span, and step around kinks, jumps and the edges of a domain."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.functions.calls import UserFunction
from hbpc_dask.method.stages.protocol import EPS

CENTRAL = np.array([1, -8, 0, 8, -1]) / 12
ONE_SIDED = np.array([-25, 48, -36, 16, -3]) / 12
FOURTH_DIFFERENCE = np.array([1.0, -4, 6, -4, 1])

COMPLEX_STEP = 2.0**-100
LEAST_TYPICAL_SIZE = 1e-6
"""A component counts as at least this share of the largest. Chosen."""
LEAST_REACH = 1e-3
"""However fast the state changes, differences take their spacing from at least this share of the step. Chosen."""
MOST_BEND, MOST_STIFFNESS = 1e6, 1e18
"""In units of the state, h²Ḟ is seldom larger than the first, and hJ than the second. Chosen."""


class Line(NamedTuple):
    """The points (t + e dt, y + e dy)."""

    t: float
    y: Array
    dt: float
    dy: Array


class Slope(NamedTuple):
    value: Array
    doubt: Array
    """About how wrong each component may be."""


def scattered(size: int) -> Array:
    """Fixed numbers of either sign, from 1/2 to 1 in size, that no structure of a problem lines up with."""
    x = (np.arange(1.0, size + 1) ** 1.5 * 0.6180339887498949) % 1 - 0.5
    return x + np.copysign(0.5, x)


def scattered_directions(size: int, count: int) -> list[Array]:
    """So many different vectors of such numbers."""
    numbers = scattered(size + count)
    return [numbers[k : k + size] for k in range(count)]


def typical_size(y: Array) -> Array:
    """A positive size for each component, for differences that move all of them at once."""
    magnitude = np.abs(y)
    return np.maximum(magnitude, LEAST_TYPICAL_SIZE * magnitude.max() or 1.0)


def is_plausible(of_change: float, of_state: float, h: float, dt: float) -> bool:
    """Whether a derivative with these squares, beside those of the state, needs no second look.

    Beyond a branch cut, as for the root of a negative number, a complex step's imaginary part is no derivative.
    """
    scale = h * h / MOST_BEND if dt else h / MOST_STIFFNESS
    return of_change * scale * scale <= of_state


def slope(
    f: UserFunction, value: Array, line: Line, spacing: float, span: tuple[float, float], precision: float = EPS
) -> Slope:
    """The derivative of `f` along `line` to fourth order. `value` is f at its origin, with the noise `precision`."""
    t, y, dt, dy = line
    first, last = sorted(span)
    if dt:
        spacing = min(max(spacing, 4 * math.ulp(t) / abs(dt)), ((last - first) or math.ulp(t or 1.0)) / abs(8 * dt))
    spacing = 2.0 ** math.floor(math.log2(spacing))  # so that the times are exact, however far from zero

    known = {0: np.zeros(value.shape)}

    def stencil(weights: Array, offsets: range) -> Slope:
        if not (first <= t + offsets[0] * spacing * dt <= last and first <= t + offsets[-1] * spacing * dt <= last):
            return Slope(np.full(y.shape, np.nan), np.full(y.shape, np.inf))
        for i in offsets:
            if i not in known:
                known[i] = f.tentatively(t + i * spacing * dt, y + (i * spacing) * dy) - value
        rises = np.array([known[i] for i in offsets])
        doubt = np.abs(FOURTH_DIFFERENCE.dot(rises)) / spacing
        return Slope(weights.dot(rises) / spacing, np.fmin(doubt, np.inf))

    best = stencil(CENTRAL, range(-2, 3))
    allowed = 1e-3 * np.abs(best.value).max()
    if best.doubt.max() <= allowed or (best.doubt <= allowed + 100 * precision / spacing * np.abs(value)).all():
        return best
    for side in (1, -1):
        other = stencil(side * ONE_SIDED, range(0, 5 * side, side))
        smoother = other.doubt < 0.01 * best.doubt
        best = Slope(np.where(smoother, other.value, best.value), np.where(smoother, other.doubt, best.doubt))
    return best
