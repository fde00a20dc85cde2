"""Fractional powers of species that rise from zero, or decay to it."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hbpc_dask as hb


def cascade(t, y):
    made = np.concatenate([[1.0], y[:-1]])
    made[12::12] **= 2.8
    return made - y


def decay(t, y):
    return [-50 * y[0], y[0] ** 1.5 - y[1]]


def by_scipy(function, y0):
    return solve_ivp(lambda t, y: function(t, np.maximum(y, 0)), (0, 10), y0, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
@pytest.mark.parametrize(("function", "y0"), [(cascade, np.zeros(37)), (decay, [1.0, 1.0])])
def test_a_dip_below_zero_does_not_end_the_run(function, y0, backend, tmp_path):
    problem = hb.Problem(implicit=function, y0=y0, t_span=(0, 10))
    solution = hb.solve(problem, rtol=1e-7, backend=backend, checkpoint=tmp_path / "run")
    assert solution.stats.backend == backend and solution.stats.n_steps < 300
    np.testing.assert_allclose(solution.y[:, -1], by_scipy(function, y0), rtol=1e-5, atol=1e-9)


def test_members_go_on_too():
    ensemble = hb.solve_many(hb.Problem(implicit=cascade, y0=np.zeros(37), t_span=(0, 10)), y0=np.zeros((2, 37)))
    np.testing.assert_allclose(ensemble.y[..., -1], [by_scipy(cascade, np.zeros(37))] * 2, rtol=1e-4, atol=1e-8)


def test_a_solution_that_really_leaves_the_domain_is_an_error():
    with pytest.raises(hb.IntegrationError, match="domain") as failure:
        hb.solve(hb.Problem(implicit=lambda t, y: [-1.0, y[0] ** 2.8], y0=[1.0, 0.0], t_span=(0, 2)))
    assert failure.value.solution.t[-1] == pytest.approx(1, abs=1e-6)
