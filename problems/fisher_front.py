"""A partial differential equation in one dimension, with a sparse Jacobian.

Fisher's equation u_t = u_xx + u (1 - u) on n cells, with no flux through the ends. Diffusion is implicit,
and since it is linear, its matrix is its Jacobian.

    hbpc run problems/fisher_front.py --param n=2000 --steps 200 --workers 2
"""

import numpy as np
from scipy import sparse

import hbpc_dask as hb


def problem(n=200, length=50.0):
    dx = length / n
    x = (np.arange(n) + 0.5) * dx
    gradient = sparse.diags_array([-1 / dx, 1 / dx], offsets=[0, 1], shape=(n - 1, n))
    laplacian = (-gradient.T @ gradient).tocsr()
    return hb.Problem(
        implicit=lambda t, u: laplacian @ u,
        explicit=lambda t, u: u * (1 - u),
        jac=laplacian,
        y0=np.exp(-(x**2) / 4),
        t_span=(0, 10),
    )
