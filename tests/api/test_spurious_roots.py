"""A fixed step that is far longer than the initial layer still reaches the root that belongs to the solution."""

import functools

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hbpc_dask as hb

ROUTES = {"small": (1, "compiled"), "large": (20, "compiled"), "NumPy": (1, "numpy")}


def robertson(t, y):
    first, third = 1e4 * y[1] * y[2] - 0.04 * y[0], 3e7 * y[1] ** 2
    return np.array([first, -first - third, third])


def dimer(t, y):
    return np.array([2 - 1e6 * y[0] ** 2 - y[0], 5e5 * y[0] ** 2 - 0.1 * y[1]])


def radiation(t, y):
    return 1e4 * np.array([1 + t - y[0] ** 4, y[0] - y[1]])


def diode(t, y):
    return np.array([1e3 * (3 * np.sin(t) - y[0]) - 1e-6 * np.expm1(y[0] / 0.026), 1 - y[1]])


STARTS = {robertson: [1, 0, 0], dimer: [0, 0], radiation: [0, 0], diode: [0, 1]}
RUNS = [(robertson, 40, 5), (robertson, 400, 10), (robertson, 400, 40), (robertson, 4000, 40)]
RUNS += [(dimer, 10, 10), (radiation, 5, 40), (diode, 8, 10)]


@functools.cache
@np.errstate(over="ignore")
def exact(rates, end):
    return solve_ivp(rates, (0, end), STARTS[rates], "Radau", rtol=1e-6, atol=1e-10).y[:, -1]


@pytest.mark.parametrize(("copies", "backend"), ROUTES.values(), ids=ROUTES)
@pytest.mark.parametrize(("rates", "end", "n_steps"), RUNS)
@pytest.mark.usefixtures("engine_for_short_runs")
def test_each_kernel_finds_the_right_root(rates, end, n_steps, copies, backend):
    problem = hb.Problem(implicit=rates, y0=np.outer(STARTS[rates], np.ones(copies)), t_span=(0, end))
    found = hb.solve(problem, n_steps=n_steps, backend=backend).y[:, -1, -1]
    np.testing.assert_allclose(found, exact(rates, end), rtol=0.03)


def test_each_member_finds_it_whatever_the_others_need():
    def scaled(t, y, rate):
        return rate * robertson(t, y)

    problem, ends = hb.Problem(implicit=scaled, y0=[1, 0, 0], t_span=(0, 1), args=(1.0,)), [4000, 0.4, 400, 40, 4]
    together = hb.solve_many(problem, args=np.array(ends)[:, None], n_steps=40).y[..., -1]
    np.testing.assert_allclose(together, [exact(robertson, end) for end in ends], rtol=0.01)
    np.testing.assert_array_equal(together[2], hb.solve_many(problem, args=[[400.0]], n_steps=40).y[0, :, -1])
