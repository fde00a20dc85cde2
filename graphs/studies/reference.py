"""The true end values, which owe nothing to the solver: exact, or by Radau collocation with 30 digits."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable

import mpmath
import numpy as np

ARENSTORF = np.array([0.99399999999787994, -9.0893356089e-12, -1.4678728881e-9, -2.0015851067089797])
"""Where the orbit ends in multiple precision. It misses its start, as the start and the period are truncated."""
STAGES = 8
RightSide = Callable[[np.ndarray], list]


def power_law() -> np.ndarray:
    return np.array([(1 / 8) ** (2 / 7)])


@functools.cache
def pareschi_russo(eps: float, steps: int = 40) -> np.ndarray:
    return _integrate(lambda y: [-y[1], y[0] + (mpmath.sin(y[0]) - y[1]) / eps], [np.pi / 2, 1], 5, eps, steps)


@functools.cache
def van_der_pol(eps: float, steps: int = 20) -> np.ndarray:
    start = [2, -2 / 3 + 10 * eps / 81]
    return _integrate(lambda y: [y[1], ((1 - y[0] ** 2) * y[1] - y[0]) / eps], start, 0.5, eps, steps)


@mpmath.workdps(30)
def _integrate(f: RightSide, y0: list[float], end: float, eps: float, steps: int) -> np.ndarray:
    """The steps grow from a fraction of `eps`, to resolve the initial layer, up to `end / steps`."""
    times = [0.0]
    while times[-1] < end:
        times.append(min(end, times[-1] + min(end, 8 * (eps + times[-1])) / steps))
    y = np.array([mpmath.mpf(x) for x in y0])
    for start, stop in itertools.pairwise(times):
        y = _step(f, y, _radau_matrix() * (mpmath.mpf(stop) - start))
    return y.astype(float)


def _step(f: RightSide, y: np.ndarray, hA: np.ndarray) -> np.ndarray:
    """The residual has all digits, so double precision does for Newton's matrix."""
    stages, shift = np.tile(y, (STAGES, 1)), 1e-12
    for iteration in range(30):
        slopes = np.array([f(stage) for stage in stages])
        if iteration < 3:
            moved = np.array([[f(stage + shift * unit) for unit in np.eye(len(y))] for stage in stages])
            jacobians = (moved - slopes[:, None]).astype(float) / shift
            matrix = np.eye(stages.size) - np.einsum("lj,jba->lajb", hA.astype(float), jacobians).reshape(
                stages.size, -1
            )
        update = np.linalg.solve(matrix, (stages - y - hA @ slopes).astype(float).ravel())
        stages = stages - update.reshape(stages.shape)
        if np.abs(update).max() < 1e-19:
            return stages[-1]
    raise RuntimeError("the reference solution did not converge")


@functools.cache
def _radau_matrix() -> np.ndarray:
    def radau(x: mpmath.mpf) -> mpmath.mpf:
        return mpmath.legendre(STAGES, 2 * x - 1) - mpmath.legendre(STAGES - 1, 2 * x - 1)

    rough = np.polynomial.Legendre([0] * (STAGES - 1) + [-1, 1], domain=[0, 1]).roots()
    nodes = [mpmath.findroot(radau, (x, x + 1e-9)) for x in rough]
    powers = mpmath.matrix([[c**p for p in range(STAGES)] for c in nodes])
    integrals = mpmath.matrix([[c ** (p + 1) / (p + 1) for p in range(STAGES)] for c in nodes])
    return np.array((integrals * powers**-1).tolist())
