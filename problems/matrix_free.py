"""No matrix at all: `jac` as a `LinearOperator`, and a `preconditioner` for the Krylov iteration.

Fisher's equation u_t = div(d grad u) + u (1 - u) on a periodic n×n grid, where d varies from place to place.
Fourier transforms solve the problem with a constant d, which is near enough to keep the iterations few on any grid.
Both `jac` and `preconditioner` may be left out, at a price in speed.

    hbpc run problems/matrix_free.py --param n=200 --rtol 1e-6
"""

import numpy as np
from scipy.fft import fft2, ifft2
from scipy.sparse.linalg import LinearOperator

import hbpc_dask as hb


def problem(n=16, diffusivity=0.01, end=0.5):
    angle = 2 * np.pi * np.arange(n) / n
    x, y = np.meshgrid(angle, angle, indexing="ij")
    conductance = diffusivity * n**2 * (1 + 0.1 * np.sin(x) * np.cos(y))
    symbol = diffusivity * n**2 * (2 * np.cos(x) + 2 * np.cos(y) - 4)

    def diffusion(u):
        u = u.reshape(n, n)
        east, north = (conductance * (np.roll(u, -1, axis) - u) for axis in (0, 1))
        return (east - np.roll(east, 1, 0) + north - np.roll(north, 1, 1)).ravel()

    def preconditioner(t, u, rho):
        factor = 1 / (1 - rho * symbol)
        return lambda v: ifft2(factor * fft2(v.reshape(n, n))).ravel()

    return hb.Problem(
        implicit=lambda t, u: diffusion(u),
        explicit=lambda t, u: u * (1 - u),
        jac=LinearOperator((n * n, n * n), diffusion, dtype=float),
        preconditioner=preconditioner,
        y0=np.exp(np.cos(x) + np.cos(y) - 2).ravel(),
        t_span=(0, end),
    )
