"""A right side that depends on time, with parameters for the command line.

Prothero and Robinson's equation: whatever the stiffness, the solution is sin(omega t).

    hbpc run problems/forced.py --param stiffness=1e6 --steps 200
"""

import numpy as np

import hbpc_dask as hb


def problem(stiffness=1e3, omega=2.0):
    return hb.Problem(
        implicit=lambda t, y: -stiffness * (y - np.sin(omega * t)),
        explicit=lambda t, y: [omega * np.cos(omega * t)],
        y0=[0],
        t_span=(0, 3),
    )
