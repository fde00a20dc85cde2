"""The Hermite–Birkhoff quadrature of each order, derived in exact rational arithmetic."""

from __future__ import annotations

import functools
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from hbpc_dask.core.checks import Array

Rows = list[list[Fraction]]


class Tableau(NamedTuple):
    """Nodes and weights: the integral from 0 to c[l] h is h B1[l]·F + h² B2[l]·Ḟ."""

    c: Array
    B1: Array
    B2: Array


def exact_nodes(order: int) -> list[Fraction]:
    s = order // 2
    return [Fraction(l, s - 1) for l in range(s)]


def exact_tableau(order: int) -> tuple[Rows, Rows]:
    """B1 and B2 as fractions."""
    c = exact_nodes(order)
    rows = hermite_weights(c, c, [integral_moments(end, order) for end in c])
    return [row[: len(c)] for row in rows], [row[len(c) :] for row in rows]


@functools.cache
def tableau(order: int) -> Tableau:
    return Tableau(*(np.array(part, dtype=float) for part in (exact_nodes(order), *exact_tableau(order))))


@functools.cache
def error_weights(order: int) -> Array:
    """The Chebyshev coefficients q − 1, q − 2 and q − 4 of the interpolant of h F, as weights of h F and h² Ḟ by node.

    They are scaled so that the first is Q_s less the quadrature that leaves out the last Ḟ.
    """
    c, B2 = exact_nodes(order), exact_tableau(order)[1]
    coefficients = [
        [Fraction(2 * math.comb(2 * p, p - j), 4**p) if p >= j else Fraction(0) for p in range(order)]
        for j in (order - 1, order - 2, order - 4)
    ]
    rows = hermite_weights(c, c, coefficients)
    scaled = [[weight * B2[-1][-1] / rows[0][-1] for weight in row] for row in rows]
    return np.array(scaled, dtype=float).reshape(3, 2, -1).transpose(0, 2, 1).copy()


@functools.cache
def curvature_weights(order: int) -> Array:
    """For each node, the weights of Y and h F in h² times the second derivative of their interpolant at the end."""
    c = exact_nodes(order)
    [row] = hermite_weights(c, c, [[Fraction(p * (p - 1)) for p in range(order)]])
    return np.array(row, dtype=float).reshape(2, -1).T.copy()


@functools.cache
def sampling_nodes(order: int) -> Array:
    """Chebyshev points inside a step, for a polynomial of the quadrature's degree."""
    return (1 - np.cos((np.arange(order) + 0.5) * np.pi / order)) / 2


@functools.cache
def chebyshev_nodes(count: int) -> Array:
    """The extrema of a Chebyshev polynomial, from 0 to 1."""
    return (1 - np.cos(np.linspace(0, np.pi, count))) / 2


@functools.cache
def chebyshev_transform(count: int) -> Array:
    """The matrix that turns values at those nodes into Chebyshev coefficients."""
    return np.linalg.inv(chebyshev.chebvander(2 * chebyshev_nodes(count) - 1, count - 1))


@functools.cache
def hermite_basis(order: int) -> Array:
    """For each stage j, the a and b of the polynomial through values and slopes at x = 0, 1, …, s − 1.

    With L = a ∏ (x − m)² over the other stages m, its value has the weight (1 − b (x − j)) L and its slope (x − j) L.
    """
    distances = [[j - m for m in range(order // 2) if m != j] for j in range(order // 2)]
    return np.array([(1 / math.prod(some) ** 2, sum(Fraction(2, d) for d in some)) for some in distances], dtype=float)


def integral_moments(end: Fraction, count: int) -> list[Fraction]:
    """The integrals of 1, x, x², … from 0 to `end`."""
    return [end ** (p + 1) / (p + 1) for p in range(count)]


def hermite_weights(value_nodes: list[Fraction], slope_nodes: list[Fraction], moments: Rows) -> Rows:
    """Weights on values, then slopes, that reproduce linear functionals on polynomials.

    Each row of `moments` is one functional, given by what it makes of 1, x, x², …
    """
    size = len(value_nodes) + len(slope_nodes)
    system = [
        [x**p for x in value_nodes] + [p * x ** max(p - 1, 0) for x in slope_nodes] + [row[p] for row in moments]
        for p in range(size)
    ]
    for i in range(size):  # Gauss–Jordan elimination
        pivot = next(r for r in range(i, size) if system[r][i])
        system[i], system[pivot] = system[pivot], system[i]
        system[i] = [entry / system[i][i] for entry in system[i]]
        for r in range(size):
            if r != i and (factor := system[r][i]):
                system[r] = [a - factor * b for a, b in zip(system[r], system[i], strict=True)]
    return [[system[i][size + m] for i in range(size)] for m in range(len(moments))]


@functools.cache
def weight_series(order: int) -> Array:
    """The quadrature continued to any time: Chebyshev coefficients, on [-1, 1], of what `weights_at` returns."""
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


@functools.cache
def path_series(order: int) -> Array:
    """The `weight_series`, with the Hermite interpolant's second derivative in place of its integral."""
    series = weight_series(order).copy()
    series[:, 0] = np.pad(chebyshev.chebder(series[:, 2], scl=2), ((0, 1), (0, 0)))
    return series


def weights_at(fractions: Array, order: int) -> Array:
    """Four rows of weights for each fraction of a step, on the nodes' values and then their slopes.

    The rows give the Hermite interpolant's integral from 0, its value and its slope, and the interpolant of the
    values alone.
    """
    return np.tensordot(chebyshev.chebvander(2 * fractions - 1, order), weight_series(order), axes=1)
