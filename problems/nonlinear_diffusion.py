"""Only the pattern of the Jacobian is known: `jac_sparsity`.

Heat flows with a conductivity that grows with the temperature, u_t = ((1 + u²) u_x)_x, between cold ends.
Each cell touches two others, so three evaluations give the whole Jacobian, however many cells there are.

    hbpc run problems/nonlinear_diffusion.py --param n=2000 --rtol 1e-8
"""

import numpy as np
from scipy import sparse

import hbpc_dask as hb


def problem(n=80):
    dx = 1 / (n + 1)

    def conduction(t, u):
        return np.diff(u + u**3 / 3, 2, prepend=0, append=0) / dx**2

    return hb.Problem(
        implicit=conduction,
        jac_sparsity=sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)),
        y0=np.sin(np.pi * dx * np.arange(1, n + 1)),
        t_span=(0, 0.05),
    )
