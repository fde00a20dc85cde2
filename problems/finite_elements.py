"""Finite elements, with a mass matrix: `mass`.

The Allen-Cahn equation u_t = D u_xx + u - u³ in n linear elements of unequal length, with no flux through the
ends, becomes M u' = -D K u + M (u - u³). Neither function applies the inverse of M; the solver does.

    hbpc run problems/finite_elements.py --param n=2000 --rtol 1e-8
"""

import numpy as np
from scipy import sparse

import hbpc_dask as hb


def assemble(on_diagonal, off_diagonal):
    """The sum of each element's symmetric 2×2 matrix."""
    diagonal = np.pad(on_diagonal, (0, 1)) + np.pad(on_diagonal, (1, 0))
    return sparse.diags_array([off_diagonal, diagonal, off_diagonal], offsets=[-1, 0, 1], format="csr")


def problem(n=100, diffusivity=0.01):
    x = np.sinh(np.linspace(-1, 1, n + 1))
    lengths = np.diff(x)
    mass = assemble(lengths / 3, lengths / 6)
    diffusion = -diffusivity * assemble(1 / lengths, -1 / lengths)
    return hb.Problem(
        implicit=lambda t, u: diffusion @ u,
        explicit=lambda t, u: mass @ (u - u**3),
        jac=diffusion,
        mass=mass,
        y0=0.1 + 0.5 * np.cos(2 * np.pi * x / x[-1]),
        t_span=(0, 3),
    )
