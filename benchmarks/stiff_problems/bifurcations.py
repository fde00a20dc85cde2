"""Slow passages through a loss of stability. A solver that damps the growing mode stays on the unstable branch.

All but the last have a small source that decides which way the solution leaves.
"""

import numpy as np
from scipy import sparse

from .case import case
from .varied import banded

REFERENCE = {"exact_by": ("Radau", 1e-12)}


def second_difference(y):
    """Along the last axis, with no flux through its ends."""
    return np.diff(np.concatenate([y[..., :1], y, y[..., -1:]], axis=-1), 2)


def pitchfork():
    """The state near 0 turns unstable at t = 5, and the solution goes on near √(t − 5)."""
    return case("pitchfork", lambda t, y: 1e6 * ((t - 5) * y - y**3) + 1e3, [0.05], 10, 1e-3, **REFERENCE)


def epidemic():
    """The infected and the immune, with a few imported cases. R₀ passes 1 at t = 4."""

    def rates(t, y):
        infected, immune = y
        caught = (t / 4 * infected + 1e-5) * (1 - infected - immune)
        return [1e5 * (caught - infected), 1e5 * (infected - 0.2 * immune)]

    return case("epidemic", rates, [0.01, 0], 10, 1e-3, **REFERENCE)


def laser():
    """Photons and inversion, with spontaneous emission. The pump passes the threshold at t = 6."""

    def rates(t, y):
        photons, inversion = y
        return [1e6 * (inversion - 1) * photons + 10 * inversion, 3e5 * (t / 6 - inversion * (1 + photons))]

    return case("laser", rates, [0, 0], 10, 1e-3, **REFERENCE)


def ignition():
    """Semenov's vessel, whose cold state vanishes in a fold."""
    return case("ignition", lambda t, y: 1e4 * (0.1 * t * np.exp(y / (1 + 0.15 * y)) - y), [0.0], 10, 1e-2, **REFERENCE)


def switch():
    """Two genes that repress each other. The symmetric state splits, and neither gene feeds itself."""

    def rates(t, y):
        return 1e5 * (0.4 * t * np.array([1.001, 1]) / (1 + y[::-1] ** 2) - y)

    return case("switch", rates, [0, 0], 10, 1e-2, **REFERENCE)


def hidden_mode():
    """In each of 30 cells a pitchfork is mixed with a far stiffer mode, so that no entry of J shows the change."""

    def rates(t, y):
        first, second = y.reshape(2, -1)
        slow, fast = 0.6 * first + 0.8 * second, 0.6 * second - 0.8 * first
        of_slow, of_fast = 1e5 * ((t - 5) * slow - slow**3) + 10, 2e6 * (1 + t / 10 - fast)
        reactions = np.array([0.6 * of_slow - 0.8 * of_fast, 0.8 * of_slow + 0.6 * of_fast])
        return (reactions + 100 * second_difference(y.reshape(2, -1))).ravel()

    return case("hidden_mode", rates, np.repeat([-0.8, 0.6], 30), 10, 1e-2, **REFERENCE)


def hot_spot():
    """Of 300 cells on a line, only a few near the middle lose their stability, and diffusion holds them back."""
    gain = np.exp(-100 * (np.linspace(0, 1, 300) - 0.4) ** 2)

    def rates(t, y):
        return 1e4 * ((t * gain - 4) * y - y**3) + 0.1 + 1e6 * second_difference(y)

    return case("hot_spot", rates, np.zeros(300), 10, 1e-3, pattern=banded(300, 1), **REFERENCE)


def turing():
    """The Brusselator on a line passes Turing's threshold. Each cell by itself stays stable."""
    cells = 60
    source = 2 + 1e-5 * np.cos(4 * np.pi * np.arange(cells) / cells)

    def rates(t, y):
        u, v = y.reshape(2, -1)
        reaction = u * u * v - (0.5 + 0.3 * t) * u
        return 1e4 * np.concatenate(
            [source - u + reaction + 36 * second_difference(u), 360 * second_difference(v) - reaction]
        )

    pattern = sparse.kron(np.ones((2, 2)), banded(cells, 1), format="csr")
    return case("turing", rates, np.repeat([2, 0.25], cells), 10, 1.0, pattern=pattern, **REFERENCE)


def absent_species():
    """A predator that would grow quickly is not there, so its mode must cost no steps."""

    def rates(t, y):
        predator, prey = y
        return [1e6 * predator * (prey - 0.2), 1e5 * (1 + 0.3 * np.sin(t) - prey * (1 + predator))]

    return case("absent_species", rates, [0, 1], 10, 1e-2, **REFERENCE)
