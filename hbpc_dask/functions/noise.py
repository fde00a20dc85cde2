"""How exactly a function computes, and whether it repeats its values."""

from __future__ import annotations

import math

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import refusal
from hbpc_dask.functions.calls import UserFunction
from hbpc_dask.functions.differences import scattered, typical_size
from hbpc_dask.method.stages.protocol import EPS

LENGTH, DEGREE = 1e-3, 5
"""On a line of this relative length, a smooth function is a polynomial of this degree to within rounding."""
PLACES = np.cumsum(np.abs(scattered(9))) / 7
"""Uneven, as rounding at even intervals can look like a polynomial."""
WORST = 2.0**-14
REPEATS = 1e-9
"""A function may differ from itself by this share of its terms, as one that iterates from its last result does."""


@np.errstate(all="ignore")
def precision_of(f: UserFunction, t: float, y: Array) -> float:
    """The noise in f near (t, y) relative to its terms: an even power of two, and `EPS` for ordinary rounding.

    It is what a polynomial cannot follow along a short line.
    """
    size, noises, terms = typical_size(y), [], np.zeros(y.size)
    beyond = np.linalg.qr(np.vander(PLACES, DEGREE + 1), "complete")[0][:, DEGREE + 1 :]
    for mix in scattered(2 * y.size).reshape(2, -1):  # A kink would hardly lie on both lines.
        origin = y + 1e-2 * np.copysign(mix * size, y)
        values = np.array([f.tentatively(t, origin + place * LENGTH * mix * size) for place in PLACES])
        noises.append(np.linalg.norm(beyond.T @ (values - values[0]), axis=0))
        terms += np.abs(values[0]) + np.abs(values[-1] - values[0]) / LENGTH
    noise = 8 * np.nan_to_num(np.minimum(*noises) / terms, posinf=0.0).max()
    return min(4.0 ** math.ceil(math.log(noise, 4)), WORST) if noise > 1e4 * EPS else EPS


@np.errstate(all="ignore")
def check_repeats(f: UserFunction, t: float, y: Array, value: Array) -> None:
    """Raise unless f gives `value` at (t, y) again, but for rounding."""
    again = f(t, y)
    if np.array_equal(again, value, equal_nan=True):
        return
    # Terms may cancel at y, but hardly near it as well.
    nearby = f.tentatively(t, y + 1e-2 * np.copysign(scattered(y.size) * typical_size(y), y))
    terms = np.abs(value) + np.nan_to_num(100 * np.abs(nearby - value))
    is_single = all(np.array_equal(v, v.astype(np.float32)) for v in (value, again))
    apart = np.abs(again - value)
    if not (apart <= (1e-5 if is_single else REPEATS) * terms + 100 * EPS * terms.max()).all():
        raise refusal(
            ValueError(
                f"{f.name} does not repeat its values: two calls at t={t:g} with the same y differ by "
                f"{apart.max():.2g}. It must depend on t, y and args alone. Draw random numbers beforehand and "
                "interpolate them, and make anything that it remembers a part of y."
            )
        )
