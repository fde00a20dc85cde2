"""The catalog's equations, integrated by SciPy and compared with what is known of them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from hbpc_dask import catalog


def end_value(problem):
    def right_side(t, y):
        return np.add(problem.implicit(t, y, *problem.args), problem.explicit(t, y, *problem.args))

    return integrate(right_side, problem.t_span, problem.y0)


def integrate(right_side, t_span, y0):
    return solve_ivp(right_side, t_span, y0, method="DOP853", rtol=1e-13, atol=1e-14).y[:, -1]


@pytest.mark.parametrize("name", catalog.__all__)
def test_each_problem_carries_its_name(name):
    assert getattr(catalog, name)().name == name


@pytest.mark.parametrize("alpha", [0, 0.2, 1])
def test_power_law_has_its_exact_solution_for_any_split(alpha):
    problem = catalog.power_law(alpha)
    assert_allclose(end_value(problem), (1 / 8) ** (2 / 7), rtol=1e-11)
    assert_allclose(problem.explicit(0, problem.y0, *problem.args), -alpha)


def test_pareschi_russo_nears_its_stiff_limit():
    # As eps vanishes, y2 = sin y1 and y1' = −sin y1.
    angle = 2 * np.arctan(np.exp(-5))
    assert_allclose(end_value(catalog.pareschi_russo(eps=1e-3)), [angle, np.sin(angle)], rtol=1e-2)


def test_van_der_pol_is_the_classical_oscillator_in_slow_time():
    mu = 10
    x, v = integrate(
        lambda t, y: [y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]], (0, mu / 2), [2, (-2 / 3 + 0.1 / 81) / mu]
    )
    assert_allclose(end_value(catalog.van_der_pol(eps=mu**-2)), [x, mu * v], rtol=1e-9)


def test_arenstorfs_orbit_closes():
    problem = catalog.arenstorf()
    assert_allclose(end_value(problem), problem.y0, rtol=0, atol=2e-8)


@pytest.mark.parametrize("n", [3, 8])
def test_brusselator_is_the_five_point_scheme(n):
    problem = catalog.brusselator(n)
    state = np.random.default_rng(0).random(2 * n * n)
    u, v = fields = state.reshape(2, n, n)
    neighbours = sum(np.roll(fields, shift, axis) for shift in (1, -1) for axis in (1, 2))
    diffusion = (0.1 * n**2 * (neighbours - 4 * fields)).ravel()
    reaction = np.ravel([1 + u * u * v - 4.4 * u, 3.4 * u - u * u * v])
    assert_allclose(problem.implicit(0, state, *problem.args), diffusion, atol=1e-13)
    assert_allclose(problem.jac @ state, diffusion, atol=1e-13)
    assert_allclose(problem.explicit(0, state, *problem.args), reaction, atol=1e-13)

    x, y = 1 / n, 2 / n
    assert_allclose(problem.y0.reshape(2, n, n)[:, 1, 2], [22 * y * (1 - y) ** 1.5, 27 * x * (1 - x) ** 1.5])


@pytest.mark.parametrize(
    ("name", "parameter", "value"),
    [
        ("power_law", "alpha", np.nan),
        ("pareschi_russo", "eps", 0),
        ("van_der_pol", "eps", -1),
        ("brusselator", "n", 2),
        ("brusselator", "n", 10**6),
    ],
)
def test_a_bad_parameter_is_named(name, parameter, value):
    with pytest.raises(ValueError, match=f"^{parameter} must"):
        getattr(catalog, name)(**{parameter: value})
