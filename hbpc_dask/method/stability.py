"""A method's stability region, its A(α) angle and its damping of infinitely stiff modes."""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np
from numpy.typing import ArrayLike

from hbpc_dask.core.checks import Array
from hbpc_dask.method import amplification
from hbpc_dask.method.coupling import COUPLINGS
from hbpc_dask.method.options import HBPC, LimitRK, top_level

STABLE = 1 + 1e-9
"""R up to here is 1 but for rounding."""
FAR = 1e50
"""In place of infinity. Its fourth power is still a float."""
MAX_PIPELINED_K_MAX = 127
"""Past this, rounding moves the eigenvalues of a step by several per cent."""
SURELY_STABLE_ORDER = 12
"""Up to here the paper's weights have a stable sector with every coupling and k_max."""
_DISTANCES = np.concatenate([np.geomspace(0.05, 100, 100, endpoint=False), np.geomspace(100, 1e6, 30)])
_RESOLUTION = 1e-3
"""Of the angle, in degrees."""


def stability(method: HBPC | LimitRK) -> Stability:
    """The linear stability of `method` on y' = λy, with all of it taken implicitly and equal steps h.

    Parameters
    ----------
    method : HBPC or LimitRK
        ``k_max="auto"`` counts as its cap. With "star" and "ho" the cost grows as k_max³, and k_max may be at
        most 127.

    Returns
    -------
    Stability

    Examples
    --------
    >>> region = stability(HBPC(order=8, k_max=7))
    >>> round(region.angle, 1), round(region.at_infinity, 2)
    (77.1, 0.04)
    >>> region.contains([-1000, 1j])
    array([ True, False])
    """
    return Stability(method)


@functools.lru_cache(maxsize=64)
def has_stable_sector(method: HBPC) -> bool:
    """A quick look along the negative axis, at no more levels than `stability` takes."""
    if method.theta == (1, 1) and method.order <= SURELY_STABLE_ORDER:
        return True
    k_max = min(top_level(method), MAX_PIPELINED_K_MAX)
    z = -np.concatenate([_DISTANCES[:: 1 + k_max // 16], [1e8]])
    scheme = method.order, k_max, COUPLINGS[method.coupling], method.theta, method.predictor
    return bool(amplification.spectral_radius(z, *scheme).max() <= 1 + 1e-6)


@dataclasses.dataclass(frozen=True)
class Stability:
    """What `stability` returns. Each figure is computed when it is first asked for."""

    method: HBPC | LimitRK

    def __post_init__(self) -> None:
        method = self.method
        if not isinstance(method, HBPC | LimitRK):
            raise TypeError(f"method must be an HBPC or a LimitRK, such as HBPC(order=8), not {method!r:.80}")
        if (
            isinstance(method, HBPC)
            and (k_max := top_level(method)) > MAX_PIPELINED_K_MAX
            and amplification.needs_eigenvalues(COUPLINGS[method.coupling], k_max)
        ):
            raise ValueError(
                f"k_max must be at most {MAX_PIPELINED_K_MAX} for the stability of coupling={method.coupling!r}, not "
                f"{k_max}: rounding would spoil the result. Ask for {MAX_PIPELINED_K_MAX}, where it has nearly settled."
            )

    def radius(self, z: ArrayLike) -> Array:
        """R at each z = hλ: the factor by which a solution grows in each of many steps.

        It is the spectral radius of the map from every level's last stage to the next step's.
        """
        points, method = _checked_points(z), self.method
        if isinstance(method, LimitRK):
            return amplification.limit_radius(points, method.order)[()]
        coupling = COUPLINGS[method.coupling]
        scheme = method.order, top_level(method), coupling, method.theta, method.predictor
        return amplification.spectral_radius(points, *scheme)[()]

    def contains(self, z: ArrayLike) -> Array:
        """Whether each z = hλ lies in the stability region, where R ≤ 1."""
        return self.radius(z) <= STABLE

    @functools.cached_property
    def at_infinity(self) -> float:
        """R(∞), the factor on infinitely stiff modes."""
        radius = float(self.radius(-FAR))
        return math.inf if radius > 2 * self.radius(-1e-10 * FAR) > 2 else round(radius, 12)

    @functools.cached_property
    def angle(self) -> float:
        """The A(α) angle in degrees: all z this close to the negative axis are stable. 0 if no sector is.

        It is found by a search, to about 0.01°.
        """
        if self.at_infinity > STABLE:
            return 0.0
        # R has no maximum inside a sector without poles, so only the sector's edge needs searching.
        angle = min([90.0, *(self._first_unstable(*pole) for pole in self._left_poles())])
        while angle > 0 and (distance := self._worst_distance(angle)):
            angle = self._first_unstable(distance, angle)
        return round(angle, 3)

    def _left_poles(self) -> list[tuple[float, float]]:
        """The distance and the angle of each. An HBPC has none, as its weights are not negative."""
        if isinstance(self.method, HBPC):
            return []
        mirrored = np.roots(amplification.limit_numerator(self.method.order))
        return [(abs(z), abs(float(np.angle(z, deg=True)))) for z in mirrored if z.real > 0]

    def _on_ray(self, distances: ArrayLike, angle: float) -> Array:
        return self.radius(-np.exp(1j * math.radians(angle)) * np.asarray(distances))

    def _worst_distance(self, angle: float) -> float | None:
        """Where the ray at `angle` is most unstable, if anywhere. Every peak is enlarged, as some are narrow."""
        radii = self._on_ray(_DISTANCES, angle)
        tries = [(radii.max(), _DISTANCES[radii.argmax()])]
        inner = radii[1:-1]
        for i in np.flatnonzero((inner > np.maximum(radii[:-2], radii[2:]) + 1e-12) & (inner > 0.5)):
            ends = _DISTANCES[[i, i + 2]]
            for _ in range(4):
                distances = np.geomspace(ends[0], ends[1], 9)
                near = self._on_ray(distances[1:-1], angle)
                ends = distances[[near.argmax(), near.argmax() + 2]]
            tries.append((near.max(), distances[near.argmax() + 1]))
        radius, distance = max(tries)
        return float(distance) if radius > STABLE else None

    def _first_unstable(self, distance: float, unstable: float) -> float:
        """The angle just before the arc at `distance` leaves the region, given an angle that is outside."""
        stable = 0.0
        while unstable - stable > _RESOLUTION:
            middle = (stable + unstable) / 2
            stable, unstable = (middle, unstable) if self._on_ray(distance, middle) <= STABLE else (stable, middle)
        return max(stable - _RESOLUTION, 0.0)


def _checked_points(z: ArrayLike) -> Array:
    points = np.asarray(z)
    if points.dtype.kind not in "iufc":
        raise TypeError(f"z must be real or complex numbers, not {z!r:.80}")
    if np.isnan(points).any():
        raise ValueError("z must not be NaN")
    return np.where(np.abs(points) > FAR, -FAR, points.astype(complex))
