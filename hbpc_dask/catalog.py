"""Standard test problems.

`power_law`, `pareschi_russo`, `van_der_pol` and `arenstorf` are those of Schütz, Seal and Zeifang
(doi:10.1007/s10915-021-01733-3). `hires`, `robertson` and `van_der_pol_relaxation` are from the Test Set for IVP
Solvers (University of Bari) and Hairer and Wanner's Solving Ordinary Differential Equations II. `gray_scott` has the
equations and diffusivities of Pearson (doi:10.1126/science.261.5118.189).
"""

from __future__ import annotations

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec

import numpy as np

from hbpc_dask.core import checks
from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Problem, noting

__all__ = [
    "arenstorf",
    "brusselator",
    "gray_scott",
    "hires",
    "pareschi_russo",
    "power_law",
    "robertson",
    "van_der_pol",
    "van_der_pol_relaxation",
]

_P = ParamSpec("_P")


def _noting_parameters(make: Callable[_P, Problem]) -> Callable[_P, Problem]:
    defaults = {name: parameter.default for name, parameter in inspect.signature(make).parameters.items()}

    @functools.wraps(make)
    def made(*args: _P.args, **keywords: _P.kwargs) -> Problem:
        return noting(make(*args, **keywords), defaults | dict(zip(defaults, args, strict=False)) | keywords, made)

    return made


@_noting_parameters
def power_law(alpha: float = 0.2) -> Problem:
    """y' = −y^(−5/2), with the share `alpha` explicit. The solution is (1 − 7t/2)^(2/7)."""
    alpha = checks.real("alpha", alpha)
    return Problem(
        name="power_law",
        implicit=lambda t, y: (alpha - 1.0) * y**-2.5,
        explicit=lambda t, y: -alpha * y**-2.5,
        y0=[1.0],
        t_span=(0, 0.25),
    )


@_noting_parameters
def pareschi_russo(eps: float = 1.0) -> Problem:
    """A rotation whose second component relaxes to the sine of the first, in a time `eps`."""
    eps = checks.positive("eps", eps)
    return Problem(
        name="pareschi_russo",
        implicit=lambda t, y: [0, (np.sin(y[0]) - y[1]) / eps],
        explicit=lambda t, y: [-y[1], y[0]],
        y0=[np.pi / 2, 1],
        t_span=(0, 5),
    )


@_noting_parameters
def van_der_pol(eps: float = 1e-3) -> Problem:
    """Van der Pol's oscillator on its slow branch; stiff for small `eps`."""
    eps = checks.positive("eps", eps)
    return Problem(
        name="van_der_pol",
        implicit=lambda t, y: [0, ((1 - y[0] ** 2) * y[1] - y[0]) / eps],
        explicit=lambda t, y: [y[1], 0],
        y0=[2, -2 / 3 + 10 * eps / 81],
        t_span=(0, 0.5),
    )


def van_der_pol_relaxation() -> Problem:
    """Van der Pol's oscillator with eps = 1e-6, through two sudden jumps. It needs adaptive steps."""
    return dataclasses.replace(van_der_pol(1e-6), name="van_der_pol_relaxation", y0=np.array([2, 0]), t_span=(0, 2))


def hires() -> Problem:
    """Eight substances in a plant's response to light. It needs adaptive steps."""

    def rates(t: float, y: Array) -> list[Any]:
        y1, y2, y3, y4, y5, y6, y7, y8 = y
        binding = 280 * y6 * y8
        net = binding - 1.81 * y7
        return [
            -1.71 * y1 + 0.43 * y2 + 8.32 * y3 + 0.0007,
            1.71 * y1 - 8.75 * y2,
            -10.03 * y3 + 0.43 * y4 + 0.035 * y5,
            8.32 * y2 + 1.71 * y3 - 1.12 * y4,
            -1.745 * y5 + 0.43 * (y6 + y7),
            0.69 * y4 + 1.71 * y5 - 0.43 * y6 + 0.69 * y7 - binding,
            net,
            -net,
        ]

    return Problem(name="hires", implicit=rates, y0=[1, 0, 0, 0, 0, 0, 0, 0.0057], t_span=(0, 321.8122))


def robertson() -> Problem:
    """Three reactions of very different speeds, to t = 1e11. It needs adaptive steps and a small `atol`."""

    def rates(t: float, y: Array) -> list[Any]:
        first, third = 1e4 * y[1] * y[2] - 0.04 * y[0], 3e7 * y[1] ** 2
        return [first, -first - third, third]

    return Problem(name="robertson", implicit=rates, y0=[1, 0, 0], t_span=(0, 1e11))


def arenstorf() -> Problem:
    """One period of Arenstorf's closed orbit around the earth and the moon; gravity is implicit."""
    mu = 0.012277471
    nu = 1 - mu

    def gravity(t: float, y: Array) -> list[Any]:
        earth = nu / ((y[0] + mu) ** 2 + y[1] ** 2) ** 1.5
        moon = mu / ((y[0] - nu) ** 2 + y[1] ** 2) ** 1.5
        return [0, 0, -earth * (y[0] + mu) - moon * (y[0] - nu), -(earth + moon) * y[1]]

    return Problem(
        name="arenstorf",
        implicit=gravity,
        explicit=lambda t, y: [y[2], y[3], y[0] + 2 * y[3], y[1] - 2 * y[2]],
        y0=[0.994, 0, 0, -2.001585106379],
        t_span=(0, 17.065216560159),
    )


@_noting_parameters
def brusselator(n: int = 64) -> Problem:
    """Two species that react and diffuse on a periodic n×n grid; diffusion is implicit.

    The state is u, then v, each flattened in C order. The start has a kink at the periodic edge, so equal
    steps show about order 3, and fewer than 200 of them may fail.
    """
    from scipy import sparse

    n = _grid_points(n)
    ring = sparse.diags_array([1.0, 1.0, -2.0, 1.0, 1.0], offsets=[1 - n, -1, 0, 1, n - 1], shape=(n, n))
    laplacian = sparse.kronsum(ring, ring) * n**2
    diffusion = sparse.block_diag([0.1 * laplacian] * 2, format="csr")
    diffusion.eliminate_zeros()

    def reaction(t: float, state: Array) -> Array:
        u, v = state[: n * n], state[n * n :]
        gain = u * (u * v - 3.4)
        return np.concatenate([1 + gain - u, -gain])

    x, y = np.meshgrid(np.arange(n) / n, np.arange(n) / n, indexing="ij")
    return Problem(
        name="brusselator",
        implicit=lambda t, state: diffusion @ state,
        explicit=reaction,
        jac=diffusion,
        y0=np.concatenate([22 * y * (1 - y) ** 1.5, 27 * x * (1 - x) ** 1.5], axis=None),
        t_span=(0, 10),
    )


@_noting_parameters
def gray_scott(n: int = 128, feed: float = 0.04, kill: float = 0.06, end: float = 3000.0) -> Problem:
    """Two chemicals that grow a maze on a periodic n×n grid, as a state of shape (2, n, n). Diffusion is implicit."""
    n, feed, kill = _grid_points(n), checks.real("feed", feed), checks.real("kill", kill)

    def diffusion(t: float, state: Array) -> Array:
        neighbours = sum(np.roll(state, shift, axis) for shift in (-1, 1) for axis in (1, 2))
        return np.array([2e-5, 1e-5])[:, None, None] * n**2 * (neighbours - 4 * state)

    def reaction(t: float, state: Array) -> list[Array]:
        u, v = state
        return [feed * (1 - u) - u * v**2, u * v**2 - (feed + kill) * v]

    x, y = np.meshgrid(np.arange(n) / n, np.arange(n) / n, indexing="ij")
    seeds = sum(np.exp(-300 * ((x - a) ** 2 + (y - b) ** 2)) for a, b in [(0.4, 0.45), (0.6, 0.57)])
    return Problem(
        name="gray_scott",
        implicit=diffusion,
        explicit=reaction,
        y0=np.array([1 - seeds / 2, seeds / 4]),
        names=["u", "v"],
        t_span=(0, checks.real("end", end)),
    )


def _grid_points(n: int) -> int:
    if (n := checks.integer("n", n, 3)) > 4096:
        raise ValueError(f"n must be at most 4096, not {n}")
    return n
