"""How one step magnifies a solution of y' = λy, taken implicitly."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from fractions import Fraction

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.method.coupling import Coupling
from hbpc_dask.method.predictor import predictions
from hbpc_dask.method.tableau import exact_nodes, tableau

BATCH_ENTRIES = 1 << 20


@np.errstate(all="ignore")
def spectral_radius(
    z: Array, order: int, k_max: int, coupling: Coupling, theta: tuple[float, float], predictor: str
) -> Array:
    """R at each z = hλ: the spectral radius of the map from every level's last stage to the next step's."""
    z = np.asarray(z, dtype=complex)
    step = functools.partial(_last_stages, order, coupling, theta, predictor)
    if not needs_eigenvalues(coupling, k_max):
        return _largest_on_diagonal(z, k_max, coupling, step)
    # A stage is held as its coefficients on the levels' last stages of the step before.
    bases = np.eye(k_max + 1)[[coupling.source(level, k_max) for level in range(k_max + 1)]]
    radii = np.full(z.size, np.inf)
    for batch in np.array_split(np.arange(z.size), 1 + z.size * bases.size // BATCH_ENTRIES):
        maps = np.stack(list(step(z.reshape(-1, 1)[batch], bases)), axis=1)
        finite = np.isfinite(maps).all(axis=(1, 2))
        radii[batch[finite]] = np.abs(np.linalg.eigvals(_balanced(maps[finite]))).max(axis=-1)
    return radii.reshape(z.shape)


def _balanced(maps: Array) -> Array:
    """Each map with level k rescaled by σᵏ, for the σ that makes it smallest.

    With many levels the eigenvectors grow geometrically, and rounding would move the eigenvalues by far.
    """
    levels = np.arange(maps.shape[-1])
    offsets = np.arange(1 - levels.size, 2)  # No level has its base further up than the next.
    squares = np.stack([np.trace(np.abs(maps) ** 2, d, 1, 2) for d in offsets], axis=-1)
    logs = np.linspace(-1, 1, 81) * min(4, 300 / levels.size)
    best = logs[(squares @ np.exp(2 * np.outer(offsets, logs))).argmin(axis=-1)]
    return maps * np.exp(best[:, None, None] * np.minimum(levels - levels[:, None], 1))


def needs_eigenvalues(coupling: Coupling, k_max: int) -> bool:
    """Otherwise the map is triangular: each level has its own base, or all have the top level's."""
    return 0 < coupling.corrector_reach <= k_max


def _largest_on_diagonal(z: Array, k_max: int, coupling: Coupling, step: Callable[..., Iterator[Array]]) -> Array:
    radii = np.zeros(z.shape)
    if coupling.source(0, k_max) == k_max:
        for end in step(z, np.ones(k_max + 1)):
            radii = np.abs(end)
    else:  # What a corrector makes of its own base is the same at every level.
        for bases in ([1.0], [0.0, 1.0]):
            *_, end = step(z, np.array(bases))
            radii = np.maximum(radii, np.abs(end))
    return np.where(np.isnan(radii), np.inf, radii)


def _last_stages(
    order: int, coupling: Coupling, theta: tuple[float, float], predictor: str, z: Array, bases: Array
) -> Iterator[Array]:
    """Each level's last stage after one step, from each level's base."""
    c, B1, B2 = tableau(order)
    stages = [bases[0] + 0 * z]
    for p in predictions(order, predictor, theta):
        known = 1 + (1 - p.first) * p.tau * z + (1 - p.second) * (p.tau * z) ** 2 / 2
        stages.append(stages[p.origin] * known / (1 - p.alpha * z + p.beta * z**2))
    yield stages[-1]
    implicit = theta[0] * z - theta[1] * z**2 / 2
    weights = np.multiply.outer(B1, z) + np.multiply.outer(B2, z**2)
    for base in bases[1:]:
        below, stages = stages, [base, *stages[1:]]
        nodes = stages if coupling.gauss_seidel else below
        for l in range(1, len(c)):
            quadrature = sum(weight * node for weight, node in zip(weights[l], nodes, strict=True))
            stages[l] = (base - implicit * below[l] + quadrature) / (1 - implicit)
        yield stages[-1]


@functools.cache
def limit_numerator(order: int) -> Array:
    """The coefficients of P, from the highest, in the limit method's stability function P(z) / P(−z).

    It is a collocation method with double nodes, so they are the derivatives at 1 of the product of (x − c_l)².
    """
    product = np.array([Fraction(1)])
    for c in 2 * exact_nodes(order):
        product = np.convolve(product, np.array([1 - c, 1]))  # in rising powers of x − 1
    return np.array([a * Fraction(math.factorial(j), math.factorial(order)) for j, a in enumerate(product)][2:], float)


@np.errstate(all="ignore")
def limit_radius(z: Array, order: int) -> Array:
    """The modulus of the limit method's stability function."""
    z, P = np.asarray(z, dtype=complex), limit_numerator(order)
    near = np.polyval(P, z) / np.polyval(P, -z)
    far = np.polyval(P[::-1], 1 / z) / np.polyval(P[::-1], -1 / z)  # Powers of z would overflow.
    return np.abs(np.where(np.abs(z) < 1e3, near, far))
