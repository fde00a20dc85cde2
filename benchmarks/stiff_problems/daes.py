"""Differential-algebraic test problems, with their published or exact end values.

*Bari* is Mazzia and Magherini's Test Set for IVP Solvers. *IDA* stands for the examples of that solver in SUNDIALS.
"""

import dataclasses

import numpy as np
from scipy.special import ellipj, ellipk

import hbpc_dask as hb


@dataclasses.dataclass(frozen=True, eq=False)
class DaeCase:
    problem: hb.Problem
    index: int
    end: np.ndarray
    """The right values at the end, of the unknowns in `places`."""
    floor: float = 1.0
    """The ratio of atol to rtol that suits the problem."""
    digits: float = 12
    """The end values have so many."""
    places: object = Ellipsis
    band: int | None = None
    """The Jacobian's entries lie so far from its diagonal at most."""

    def error(self, y):
        """The Test Set's mixed measure: the largest error relative to atol/rtol + |y|."""
        return float(np.max(np.abs(np.ravel(y)[self.places] - self.end) / (self.floor + np.abs(self.end))))

    def solve(self, rtol, **options):
        return hb.solve(self.problem, rtol=rtol, atol=rtol * self.floor, **options)


def _problem(name, function, mass, y0, end, **more):
    return hb.Problem(name=name, implicit=function, mass=mass, y0=y0, t_span=(0, end), **more)


def robertson_dae():
    """Robertson's kinetics of 1966, whose total stands for the third rate equation. The end values are Bari's."""

    def kinetics(t, y):
        decay, recovery, pairing = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return np.array([recovery - decay, decay - recovery - pairing, y[0] + y[1] + y[2] - 1])

    end = np.array([2.083340149701255e-8, 8.333360770334713e-14, 0.9999999791665050])
    return DaeCase(_problem("robertson_dae", kinetics, [1, 1, 0], [1, 0, 0], 1e11), 1, end, floor=1e-6, digits=11)


def chemakzo():
    """Bari's reactor from Akzo Nobel, in which the sixth species is in equilibrium."""

    def reactor(t, y):
        r1 = 18.7 * y[0] ** 4 * np.sqrt(y[1])
        r2, r3, r4 = 0.58 * y[2] * y[3], 0.58 / 34.4 * y[0] * y[4], 0.09 * y[0] * y[3] ** 2
        r5, inflow = 0.42 * y[5] ** 2 * np.sqrt(y[1]), 3.3 * (0.9 / 737 - y[1])
        rates = [r2 - 2 * r1 - r3 - r4, inflow - 0.5 * (r1 + r5) - r4, r1 - r2 + r3, r3 - r2 - 2 * r4, r2 - r3 + r5]
        return np.array([*rates, 115.83 * y[0] * y[3] - y[5]])

    y0 = [0.444, 0.00123, 0, 0.007, 0, 115.83 * 0.444 * 0.007]
    end = [0.1150794920661702, 1.203831471567715e-3, 0.1611562887407974]
    end += [3.656156421249283e-4, 1.708010885264404e-2, 4.873531310307455e-3]
    return DaeCase(_problem("chemakzo", reactor, [1, 1, 1, 1, 1, 0], y0, 180), 1, np.array(end), floor=1e-3)


def transamp():
    """Rentrop's amplifier of two transistors, as Bari has it. Three floating capacitors leave M without a zero row."""
    floating = np.array([[-1, 1], [1, -1]])
    mass = np.diag([0, 0, -2e-6, 0, 0, -4e-6, 0, 0])
    mass[0:2, 0:2], mass[3:5, 3:5], mass[6:8, 6:8] = 1e-6 * floating, 3e-6 * floating, 5e-6 * floating

    def currents(t, u):
        first, second = (1e-6 * (np.exp((u[k] - u[k + 1]) / 0.026) - 1) for k in (1, 4))
        ohmic = [2 * u[1] - 6, u[2], u[3] - 6, 2 * u[4] - 6, u[5], u[6] - 6, u[7]]
        through = [0.01 * first, -first, 0.99 * first, 0.01 * second, -second, 0.99 * second, 0]
        source = (u[0] - 0.1 * np.sin(200 * np.pi * t)) / 1000
        return np.array([source, *(volts / 9000 + amps for volts, amps in zip(ohmic, through, strict=True))])

    end = [-5.562145012262709e-3, 3.006522471903042, 2.849958788608128, 2.926422536206241]
    end += [2.704617865010554, 2.761837778393145, 4.770927631616772, 1.236995868091548]
    return DaeCase(_problem("transamp", currents, mass, [0, 3, 3, 6, 3, 3, 6, 0], 0.2), 1, np.array(end), digits=11)


def _laplacian(u, spacing):
    """At the inner points of the grid that the first two axes make."""
    return (u[:-2, 1:-1] + u[2:, 1:-1] + u[1:-1, :-2] + u[1:-1, 2:] - 4 * u[1:-1, 1:-1]) / spacing**2


def heat2d(n=10, end=0.08):
    """IDA's heat equation on a square whose edges are constraints. Its end values are exact for the grid."""
    x, spacing = np.linspace(0, 1, n, retstep=True)
    is_inner = np.pad(np.ones((n - 2, n - 2)), 1)

    def heat(t, u):
        rates = -u
        rates[1:-1, 1:-1] = _laplacian(u, spacing)
        return rates

    bump = 4 * x * (1 - x)
    second = (np.eye(n - 2, k=1) + np.eye(n - 2, k=-1) - 2 * np.eye(n - 2)) / spacing**2
    rates, modes = np.linalg.eigh(second)
    later = np.pad(modes @ (np.exp(rates * end) * (bump[1:-1] @ modes)), 1)
    problem = _problem("heat2d", heat, is_inner, np.outer(bump, bump), end)
    return DaeCase(problem, 1, np.outer(later, later).ravel(), band=n)


FOOD_WEB_CORNERS = {0.01: [161.88, 1.6189e6, 197.35, 1.9734e6], 1.0: [240.19, 2.4019e6, 270.72, 2.7072e6]}
"""IDA prints these for 20 points a side: prey and predators in the first corner, and in the last."""


def food_web(n=20, end=1.0):
    """Brown, Hindmarsh and Petzold's prey, and predators that are always in balance. Their start is IDA's guess."""
    x, spacing = np.linspace(0, 1, n, retstep=True)
    wave, bump = np.sin(4 * np.pi * x), 4 * x * (1 - x)
    growth = 1 + 50 * np.outer(x, x) + 1000 * np.outer(wave, wave)

    def web(t, c):
        spreading = _laplacian(np.pad(c, ((1, 1), (1, 1), (0, 0)), mode="reflect"), spacing)
        prey, predators = c[..., 0], c[..., 1]
        of_prey = spreading[..., 0] + prey * (growth - prey - 0.5e-6 * predators)
        return np.stack([of_prey, 0.05 * spreading[..., 1] + predators * (1e4 * prey - predators - growth)], axis=-1)

    y0 = np.stack([10 + np.outer(bump, bump) ** 2, np.full((n, n), 1e5)], axis=-1)
    problem = _problem("food_web", web, np.broadcast_to([1, 0], y0.shape), y0, end)
    corners = np.array(FOOD_WEB_CORNERS.get(end, [np.nan] * 4))
    return DaeCase(problem, 1, corners, digits=4, places=[0, 1, -2, -1], band=2 * n)


def swinging(t):
    """The unit pendulum that is let go level: its position, its velocity and the tension."""
    sn, cn, dn, _ = ellipj(np.remainder(ellipk(0.5) - t, 4 * ellipk(0.5)), 0.5)
    x, y, turning = np.sqrt(2) * sn * dn, sn**2 - 1, -np.sqrt(2) * cn
    return np.array([x, y, -turning * y, turning * x, -3 * y])


def pendulum(index=3, end=10.0):
    """Its length, mass and gravity are 1. The constraint is on the position, or on its first or second derivative."""

    def motion(t, state):
        x, y, vx, vy, tension = state
        ax, ay = -tension * x, -tension * y - 1
        if index == 3:
            return np.array([vx, vy, ax, ay, x**2 + y**2 - 1])
        return np.array([vx, vy, ax, ay, x * vx + y * vy if index == 2 else vx**2 + vy**2 + x * ax + y * ay])

    names = ["x", "y", "vx", "vy", "tension"]
    problem = _problem(f"pendulum{index}", motion, [1, 1, 1, 1, 0], [1, 0, 0, 0, 0], end, names=names)
    return DaeCase(problem, index, swinging(end))


def _squeezer(t, y):
    """The formulas and the letters are those of Hairer and Wanner, Solving ODEs II, section VII.7."""
    m1, m2, m3, m4, m5, m6, m7 = 0.04325, 0.00365, 0.02373, 0.00706, 0.07050, 0.00706, 0.05498
    i1, i2, i3, i4, i5, i6, i7 = 2.194e-6, 4.410e-7, 5.255e-6, 5.667e-7, 1.169e-5, 5.667e-7, 1.912e-5
    xa, ya, xb, yb, xc, yc = -0.06934, -0.00227, -0.03635, 0.03273, 0.014, 0.072
    d, da, e, ea, rr, ra, ss, sa, sb = 0.028, 0.0115, 0.02, 0.01421, 0.007, 0.00092, 0.035, 0.01874, 0.01043
    sc, sd, ta, tb, u, ua, ub, zf, zt, fa = 0.018, 0.02, 0.02308, 0.00916, 0.04, 0.01228, 0.00449, 0.02, 0.04, 0.01421
    q, v, w, pull = y[:7], y[7:14], y[14:21], y[21:]
    s, c, sums = np.sin(q), np.cos(q), q[[0, 3, 5]] + q[[1, 4, 6]]
    (s01, s34, s56), (c01, c34, c56) = np.sin(sums), np.cos(sums)

    k1, k4, k6 = m2 * da * rr, m4 * zt * (e - ea), m6 * u * (zf - fa)
    j2, j4, j6 = m2 * da**2 + i2, m4 * (e - ea) ** 2 + i4, m6 * (zf - fa) ** 2 + i6
    inertia = [
        (m1 * ra**2 + m2 * rr**2 + i1 + j2 - 2 * k1 * c[1]) * w[0] + (j2 - k1 * c[1]) * w[1],
        (j2 - k1 * c[1]) * w[0] + j2 * w[1],
        (m3 * (sa**2 + sb**2) + i3) * w[2],
        j4 * w[3] + (j4 + k4 * s[3]) * w[4],
        (j4 + k4 * s[3]) * w[3] + (m4 * zt**2 + m5 * (ta**2 + tb**2) + i5 + j4 + 2 * k4 * s[3]) * w[4],
        j6 * w[5] + (j6 - k6 * s[5]) * w[6],
        (j6 - k6 * s[5]) * w[5] + (m6 * u**2 + m7 * (ua**2 + ub**2) + i7 + j6 - 2 * k6 * s[5]) * w[6],
    ]
    dx, dy = sd * c[2] + sc * s[2] + xb - xc, sd * s[2] - sc * c[2] + yb - yc
    spring = 4530 * (0.07785 / np.sqrt(dx**2 + dy**2) - 1)
    forces = [
        0.033 - k1 * v[1] * (v[1] + 2 * v[0]) * s[1],
        k1 * v[0] ** 2 * s[1],
        spring * (dx * (sc * c[2] - sd * s[2]) + dy * (sd * c[2] + sc * s[2])),
        k4 * v[4] ** 2 * c[3],
        -k4 * v[3] * (v[3] + 2 * v[4]) * c[3],
        -k6 * v[6] ** 2 * c[5],
        k6 * v[5] * (v[5] + 2 * v[6]) * c[5],
    ]
    along_x, along_y = pull[0] + pull[2] + pull[4], pull[1] + pull[3] + pull[5]
    on_rod = d * (s01 * along_x - c01 * along_y)
    on_link, on_lever = -e * (c34 * pull[2] + s34 * pull[3]), zf * (s56 * pull[4] - c56 * pull[5])
    reactions = [
        on_rod + rr * (c[0] * along_y - s[0] * along_x),
        on_rod,
        -ss * (c[2] * pull[0] + s[2] * pull[1]),
        on_link,
        on_link + zt * (s[4] * pull[2] - c[4] * pull[3]),
        on_lever,
        on_lever - u * (c[6] * pull[4] + s[6] * pull[5]),
    ]
    px, py = rr * c[0] - d * c01, rr * s[0] - d * s01
    gaps = [px - ss * s[2] - xb, py + ss * c[2] - yb, px - e * s34 - zt * c[4] - xa, py + e * c34 - zt * s[4] - ya]
    gaps += [px - zf * c56 - u * s[6] - xa, py - zf * s56 + u * c[6] - ya]
    return np.concatenate([v, w, np.array(inertia) - np.array(forces) + np.array(reactions), np.array(gaps)])


def andrews():
    """Andrews's squeezer. Its accelerations and multipliers start as a guess of zero. The end values are Bari's."""
    angles = [-0.06171389001427645, 0, 0.4552798191630704, 0.2226683901658859]
    angles += [0.4873649795438426, -0.2226683901658859, 1.230547444549821]
    end = """
        15.81077119629904 -15.75637105984298 0.04082224013073101 -0.5347301163226948 0.5244099658805304
        0.5347301163226948 1.048080741042263 1139.920302151208 -1424.379294994111 11.03291221937134
        19.29337464421385 0.5735699284790808 -19.29337464421385 0.3231791658026955 -24631.76316945196
        51850.37701610329 324102.5686413781 566749.3645176213 16743.62929479361 -566749.3645176222
        9826.520791458422 199.1753333731910 -29.75531228015052 23.06654119098399 31.45271365475927
        22.64249232082739 11.61740700019673
    """
    problem = _problem("andrews", _squeezer, np.arange(27) < 14, np.pad(angles, (0, 20)), 0.03)
    return DaeCase(problem, 3, np.array(end.split(), float), digits=5.8)
