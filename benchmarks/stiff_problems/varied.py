"""Problems that are large, branch, or call foreign code.

`medakzo` is from the Bari Test Set, `beam` and `bruss1d` from Hairer and Wanner (section IV.10), `ks` from Kassam and
Trefethen (2005), the neuron from Hodgkin and Huxley (1952), and `gri30` is GRI-Mech 3.0 as Cantera ships it.
"""

import functools

import numpy as np
from scipy import sparse

from hbpc_dask import catalog

from .case import case

ATMOSPHERE = 101_325.0


def banded(size, half_width):
    offsets = range(-half_width, half_width + 1)
    return sparse.diags_array(np.ones(len(offsets)), offsets=offsets, shape=(size, size), format="csr")


def medakzo():
    """Antibodies enter tissue until t = 5, and bind there."""
    cells = 200
    distance = np.arange(1, cells + 1) / cells - 1
    advection, diffusion = distance**3 * cells / 16, distance**4 * cells**2 / 16

    def rates(t, y):
        free, tissue = y.reshape(-1, 2).T
        wide = np.concatenate([[2.0 * (t <= 5)], free, free[-1:]])
        transport = advection * (wide[2:] - wide[:-2]) + diffusion * np.diff(wide, 2)
        binding = 100 * free * tissue
        return np.column_stack([transport - binding, -binding]).ravel()

    return case("medakzo", rates, [0, 1] * cells, 20, 1.0, pattern=banded(2 * cells, 2), jumps=(5,))


def beam():
    """An elastic beam, pushed at its free end until t = π. Its eigenvalues lie on the imaginary axis."""
    n = 40
    diagonal = np.diag([1.0, *[2.0] * (n - 2), 3.0])

    def rates(t, y):
        angle, speed = y.reshape(2, n)
        bend = np.diff(angle)
        cosines, sines = np.diag(np.cos(bend), 1), np.diag(np.sin(bend), 1)
        inertia, coupling = diagonal - cosines - cosines.T, sines - sines.T
        force = n**4 * np.diff(np.concatenate([2 * angle[:1], bend, [0.0]]))
        if t <= np.pi:
            force = force + 1.5 * (n * np.sin(t)) ** 2 * (np.cos(angle) + np.sin(angle))
        tension = np.linalg.solve(inertia, coupling @ force + speed**2)
        return np.concatenate([speed, inertia @ force + coupling @ tension])

    return case("beam", rates, np.zeros(2 * n), 5, 1.0, exact_by=("DOP853", 1e-12), jumps=(np.pi,))


def bruss1d(cells=500):
    diffusion, boundary = (cells + 1) ** 2 / 50, [[1.0, 3.0]]

    def rates(t, y):
        state = y.reshape(-1, 2)
        u, v = state.T
        gain = u * (u * v - 3)
        spread = diffusion * np.diff(np.concatenate([boundary, state, boundary]), 2, axis=0)
        return (spread + np.column_stack([1 + gain - u, -gain])).ravel()

    y0 = np.full((cells, 2), 3.0)
    y0[:, 0] = 1 + np.sin(2 * np.pi * np.arange(1, cells + 1) / (cells + 1)) / 2
    return case("bruss1d", rates, y0.ravel(), 10, 1.0, pattern=banded(2 * cells, 2))


def _robertson(t, y):
    slow, back, fast = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [back - slow, slow - back - fast, fast]


def robertson_floats():
    """Behind an interface that takes floats only, as foreign code has."""
    return case("robertson_floats", lambda t, y: _robertson(float(t), np.array(y, float)), [1, 0, 0], 1e11, 1e-6)


def robertson_70():
    return copies(catalog.robertson(), 70, 1e-6)


def copies(problem, count, floor):
    """Independent copies of a problem in one system."""
    size, one = problem.y0.size, problem.implicit

    def rates(t, y):
        return np.column_stack(one(t, y.reshape(count, size).T)).ravel()

    name, pattern = f"{problem.name}_{count}", banded(count * size, size - 1)
    return case(name, rates, np.tile(problem.y0, count), problem.t_span[1], floor, pattern=pattern)


def ks():
    """The Kuramoto–Sivashinsky equation by Fourier collocation, before it turns chaotic."""
    n = 128
    x, wave = np.arange(1, n + 1) * 2 * np.pi / n, np.fft.rfftfreq(n, 16 / n)

    def rates(t, u):
        return np.fft.irfft(wave**2 * (1 - wave**2) * np.fft.rfft(u) - 0.5j * wave * np.fft.rfft(u**2), n)

    return case("ks", rates, np.cos(x) * (1 + np.sin(x)), 30, 1.0, exact_by=("DOP853", 1e-13))


def allen_cahn_2d():
    """A disc with five lobes shrinks on a periodic grid."""
    n, width = 64, 0.04
    place = (np.arange(n) / n - 0.5) * np.array([[1], [1j]])
    place = np.add.outer(place[1], place[0])

    def rates(t, y):
        u = y.reshape(n, n)
        neighbours = sum(np.roll(u, shift, axis) for shift in (1, -1) for axis in (0, 1))
        return (n**2 * (neighbours - 4 * u) + (u - u * u * u) / width**2).ravel()

    y0 = np.tanh((0.33 + 0.05 * np.cos(5 * np.angle(place)) - np.abs(place)) / (2**0.5 * width))
    ring = banded(n, 1) + sparse.diags_array([1.0, 1.0], offsets=[1 - n, n - 1], shape=(n, n))
    pattern = sparse.kronsum(ring, ring, format="csr")
    return case("allen_cahn_2d", rates, y0.ravel(), 0.04, 1.0, pattern=pattern, exact_by=("DOP853", 1e-13))


def hodgkin_huxley(current=10.0, on=10, off=40, name="hodgkin_huxley"):
    """The squid's axon, with a current in µA/cm² between two times in ms."""

    def rates(t, y):
        v, m, h, n = y
        ions = 120 * m**3 * h * (v - 50) + 36 * n**4 * (v + 77) + 0.3 * (v + 54.387)
        return [
            (current if on <= t < off else 0.0) - ions,
            (1 - m) * (v + 40) / 10 / (1 - np.exp(-(v + 40) / 10)) - m * 4 * np.exp(-(v + 65) / 18),
            (1 - h) * 0.07 * np.exp(-(v + 65) / 20) - h / (1 + np.exp(-(v + 35) / 10)),
            (1 - n) * (v + 55) / 100 / (1 - np.exp(-(v + 55) / 10)) - n * np.exp(-(v + 65) / 80) / 8,
        ]

    return case(name, rates, [-65, 0.05, 0.6, 0.32], 50, 1e-3, jumps=(on, off))


def hh_pulse():
    """One brief stimulus and one spike, which long steps can miss."""
    return hodgkin_huxley(20.0, 41, 42, "hh_pulse")


class Reactor:
    """At constant pressure. Cantera's objects cannot be sent to a worker, so each process makes its own."""

    def __getstate__(self):
        return {}

    @functools.cached_property
    def gas(self):
        import cantera

        return cantera.Solution("gri30.yaml")

    def __call__(self, t, y):
        gas = self.gas
        gas.set_unnormalized_mass_fractions(y[1:])
        gas.TP = y[0], ATMOSPHERE
        production = gas.net_production_rates / gas.density
        return np.append(-(gas.partial_molar_enthalpies @ production) / gas.cp, production * gas.molecular_weights)


def gri30():
    """Methane ignites in air. It needs Cantera."""
    reactor = Reactor()
    reactor.gas.TPX = 1400, ATMOSPHERE, "CH4:1, O2:2, N2:7.52"
    return case("gri30", reactor, np.append(1400, reactor.gas.Y), 0.005, 1e-6, exact_by=("LSODA", 1e-12))
