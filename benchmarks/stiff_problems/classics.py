"""Small problems that most solvers are tried on.

All but Kaps's are from the Test Set for IVP Solvers (Mazzia and Magherini, University of Bari) or Hairer and Wanner's
Solving Ordinary Differential Equations II.
"""

import numpy as np

from hbpc_dask import catalog

from .case import Case, case


def hires():
    return Case(catalog.hires(), 1e-3)


def robertson():
    return Case(catalog.robertson(), 1e-6)


def van_der_pol_relaxation():
    return Case(catalog.van_der_pol_relaxation(), 1.0)


def arenstorf():
    return Case(catalog.arenstorf(), 1.0, ("DOP853", 3e-14))


def oregonator():
    def rates(t, y):
        return [
            77.27 * (y[1] + y[0] * (1 - 8.375e-6 * y[0] - y[1])),
            (y[2] - (1 + y[0]) * y[1]) / 77.27,
            0.161 * (y[0] - y[2]),
        ]

    return case("oregonator", rates, [1, 2, 3], 360, 1.0)


def kaps():
    def rates(t, y):
        return [-(1e6 + 2) * y[0] + 1e6 * y[1] ** 2, y[0] - y[1] - y[1] ** 2]

    return case("kaps", rates, [1, 1], 5, 1e-2)


def pollution():
    """Twenty substances in air, and their 25 reactions."""

    def rates(t, y):
        r1, r2, r3, r4, r5 = 0.35 * y[0], 26.6 * y[1] * y[3], 1.23e4 * y[4] * y[1], 8.6e-4 * y[6], 8.2e-4 * y[6]
        r6, r7, r8, r9 = 1.5e4 * y[6] * y[5], 1.3e-4 * y[8], 2.4e4 * y[8] * y[5], 1.65e4 * y[10] * y[1]
        r10, r11, r12, r13 = 9e3 * y[10] * y[0], 0.022 * y[12], 1.2e4 * y[9] * y[1], 1.88 * y[13]
        r14, r15, r16, r17, r18 = 1.63e4 * y[0] * y[5], 4.8e6 * y[2], 3.5e-4 * y[3], 0.0175 * y[3], 1e8 * y[15]
        r19, r20, r21, r22 = 4.44e11 * y[15], 1240.0 * y[16] * y[5], 2.1 * y[18], 5.78 * y[18]
        r23, r24, r25 = 0.0474 * y[0] * y[3], 1780.0 * y[18] * y[0], 3.12 * y[19]
        return [
            -r1 - r10 - r14 - r23 - r24 + r2 + r3 + r9 + r11 + r12 + r22 + r25,
            -r2 - r3 - r9 - r12 + r1 + r21,
            -r15 + r1 + r17 + r19 + r22,
            -r2 - r16 - r17 - r23 + r15,
            -r3 + 2 * r4 + r6 + r7 + r13 + r20,
            -r6 - r8 - r14 - r20 + r3 + 2 * r18,
            -r4 - r5 - r6 + r13,
            r4 + r5 + r6 + r7,
            -r7 - r8,
            -r12 + r7 + r9,
            -r9 - r10 + r8 + r11,
            r9,
            -r11 + r10,
            -r13 + r12,
            r14,
            -r18 - r19 + r16,
            -r20,
            r20,
            -r21 - r22 - r24 + r23 + r25,
            -r25 + r24,
        ]

    y0 = np.zeros(20)
    y0[[1, 3, 6, 7, 8, 16]] = 0.2, 0.04, 0.1, 0.3, 0.01, 0.007
    return case("pollution", rates, y0, 60, 1e-4)


def brusselator_line():
    """The Brusselator on a line of 12 cells, with reaction and diffusion both implicit."""
    n = 12
    diffusion = (n + 1) ** 2 / 2

    def rates(t, y):
        u, v = [1.0, *y[:n], 1.0], [3.0, *y[n:], 3.0]
        gain = [u[i] * (u[i] * v[i] - 3) for i in range(n + 2)]
        du = [1 + gain[i] - u[i] + diffusion * (u[i - 1] - 2 * u[i] + u[i + 1]) for i in range(1, n + 1)]
        return du + [diffusion * (v[i - 1] - 2 * v[i] + v[i + 1]) - gain[i] for i in range(1, n + 1)]

    y0 = np.append(1 + np.sin(2 * np.pi * np.arange(1, n + 1) / (n + 1)), np.full(n, 3.0))
    return case("brusselator_line", rates, y0, 10, 1.0)
