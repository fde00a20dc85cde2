"""A sparse Jacobian that changes: `jac` as a function.

A solute is carried down a channel, spreads, and is used up by a fast second-order reaction:
u_t = D u_xx - a u_x - k u², with a pulsing inflow. Diffusion and reaction are stiff; advection is explicit.

    hbpc run problems/advection_diffusion_reaction.py --param n=2000 --rtol 1e-8
"""

import numpy as np
from scipy import sparse

import hbpc_dask as hb


def problem(n=80, diffusivity=0.02, speed=1.0, rate=20.0):
    dx = 1 / n
    gradient = sparse.diags_array([-1 / dx, 1 / dx], offsets=[0, 1], shape=(n - 1, n))
    diffusion = (-diffusivity * gradient.T @ gradient).tocsr()

    def advection(t, u):
        inflow = np.sin(np.pi * t) ** 4
        at_faces = np.concatenate([[inflow], (u[:-1] + u[1:]) / 2, u[-1:]])
        return -speed * np.diff(at_faces) / dx

    return hb.Problem(
        implicit=lambda t, u: diffusion @ u - rate * u**2,
        explicit=advection,
        jac=lambda t, u: diffusion - sparse.diags_array(2 * rate * u),
        y0=np.zeros(n),
        t_span=(0, 0.75),
    )
