"""A complex problem with a solver of its own: `linear_solver`.

The complex Ginzburg-Landau equation u_t = (1 + ib) u_xx + u - (1 + ic) |u|² u on a ring. The implicit part is
diagonal in Fourier space, so two transforms solve (1 - rho J) x = v, and no matrix is ever built.

    hbpc run problems/spectral.py --param n=4096 --rtol 1e-8
"""

import numpy as np
from scipy.fft import fft, fftfreq, ifft

import hbpc_dask as hb


def problem(n=128, length=50.0, b=1.0, c=-1.5):
    x = np.arange(n) * length / n
    symbol = -(1 + 1j * b) * (2 * np.pi * fftfreq(n, length / n)) ** 2

    def linear_solver(t, u, rho):
        factor = 1 / (1 - rho * symbol)  # Work done here is shared by many solves.
        return lambda v: ifft(factor * fft(v))

    return hb.Problem(
        implicit=lambda t, u: ifft(symbol * fft(u)),
        explicit=lambda t, u: u - (1 + 1j * c) * np.abs(u) ** 2 * u,
        linear_solver=linear_solver,
        y0=np.exp(2j * np.pi * x / length) * (1 + 0.3 * np.cos(6 * np.pi * x / length)),
        t_span=(0, 4),
    )
