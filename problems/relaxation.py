"""A small stiff system, split into two parts that share their `args`.

A rotation whose second component relaxes to the sine of the first (Pareschi and Russo).

    hbpc run problems/relaxation.py --steps 200
"""

import numpy as np

import hbpc_dask as hb


def relaxation(t, y, eps):
    return [0, (np.sin(y[0]) - y[1]) / eps]


def rotation(t, y, eps):
    return [-y[1], y[0]]


problem = hb.Problem(implicit=relaxation, explicit=rotation, y0=[np.pi / 2, 1], t_span=(0, 5), args=(1e-2,))
