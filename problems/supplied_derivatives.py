"""Van der Pol's oscillator with its derivatives written out.

They are never required, but they spare the solver its own where a function is costly to differentiate.
Each `_dot` is a total time derivative along the solution, so it needs the whole right side.

    hbpc run problems/supplied_derivatives.py --steps 200
"""

import numpy as np

import hbpc_dask as hb

EPS = 1e-3


def implicit(t, y):
    return np.array([0, ((1 - y[0] ** 2) * y[1] - y[0]) / EPS])


def explicit(t, y):
    return np.array([y[1], 0])


def jac(t, y):
    return np.array([[0, 0], [(-2 * y[0] * y[1] - 1) / EPS, (1 - y[0] ** 2) / EPS]])


def implicit_dot(t, y):
    return jac(t, y) @ (implicit(t, y) + explicit(t, y))


def explicit_dot(t, y):
    slope = implicit(t, y) + explicit(t, y)
    return np.array([slope[1], 0])


problem = hb.Problem(
    implicit=implicit,
    explicit=explicit,
    jac=jac,
    implicit_dot=implicit_dot,
    explicit_dot=explicit_dot,
    y0=[2, -2 / 3 + 10 * EPS / 81],
    t_span=(0, 0.5),
)
