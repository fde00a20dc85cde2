"""Invertible mass matrices, which stay in the stage equations."""

import numpy as np
import pytest
from scipy import linalg, sparse

import hbpc_dask as hb

MASS = np.array([[2, 0.5, 0], [-0.3, 1, 0.4], [0, 1, -3]])


def stiff(t, y):
    return np.array([-40 * y[0] + y[1] ** 2, y[0] - y[1] * y[2], 5 * y[2] - np.sin(t)])


def mild(t, y):
    return np.array([np.cos(y[1]), y[2] * t, -y[0]])


@pytest.mark.parametrize(
    "mass", [MASS, MASS[[1, 2, 0]], np.diag([2, -1e-3, 1e5])], ids=["full", "reordered", "diagonal"]
)
@pytest.mark.parametrize(
    "method", [hb.HBPC(6, 2), hb.HBPC(4, 2, theta=(0.5, 1 / 6), predictor="chained")], ids=["paper", "ours"]
)
def test_every_level_is_that_of_the_inverted_problem(route, mass, method):
    def weighed(part):
        return lambda t, y: mass @ part(t, y)

    with_mass = route.problem(weighed(stiff), mass, [1, 1, 0.1], (0, 0.3), weighed(mild))
    inverted = hb.Problem(implicit=stiff, explicit=mild, y0=with_mass.y0, t_span=(0, 0.3))
    found, expected = (route.solve(problem, method, n_steps=6).levels for problem in (with_mass, inverted))
    np.testing.assert_allclose(found, expected, rtol=1e-11)


@pytest.mark.parametrize("method", [hb.HBPC(newton=hb.Newton.paper()), hb.HBPC(theta=(1, 0))], ids=["paper", "no β"])
@pytest.mark.parametrize("backend", ["compiled", "numpy"])
@pytest.mark.filterwarnings("ignore:method has no stable sector")
def test_methods_that_evaluate_their_stages(method, backend):
    problem = hb.Problem(implicit=lambda t, y: -y, mass=MASS, y0=[1, 2, 3], t_span=(0, 1))
    expected = linalg.expm(-np.linalg.inv(MASS)) @ problem.y0
    np.testing.assert_allclose(hb.solve(problem, method, n_steps=20, backend=backend).y[:, -1], expected, rtol=1e-8)


def test_a_diagonal_has_the_shape_of_the_state():
    weights = np.arange(1.0, 7).reshape(2, 3)
    for mass in (weights, weights.ravel(), weights.tolist(), sparse.diags_array(weights.ravel())):
        end = hb.solve(hb.Problem(implicit=lambda t, y: -y, mass=mass, y0=np.ones((2, 3)), t_span=(0, 1)), rtol=1e-9).y
        np.testing.assert_allclose(end[..., -1], np.exp(-1 / weights), rtol=1e-8)
    with pytest.raises(ValueError, match=r"mass has shape \(3, 2\).*diagonal of shape \(2, 3\)"):
        hb.Problem(implicit=lambda t, y: -y, mass=weights.T, y0=np.ones((2, 3)), t_span=(0, 1))


@pytest.mark.parametrize("is_singular", [False, True])
def test_a_large_traced_problem_calls_no_python_for_its_mass(is_singular, monkeypatch):
    n = 200
    mass = sparse.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(n, n)).toarray()
    mass[0] *= not is_singular
    mass = sparse.csr_array(mass)
    problem = hb.Problem(
        implicit=lambda t, y: -y, explicit=lambda t, y: mass @ y, mass=mass, y0=np.ones(n), t_span=(0, 1)
    )
    monkeypatch.setattr("hbpc_dask.engine.rows.linking.Terms", None)
    assert hb.solve(problem).stats.linear_solver == "banded sparse LU"


@pytest.mark.parametrize("leak", [1e-12, 1e-13, 1e-16])
def test_a_nearly_singular_matrix_stays_compiled_and_near_its_dae(leak):
    """It is the first stage of Rentrop's amplifier."""
    mass = 1e-6 * linalg.block_diag([[-1, 1], [1, -1]], -2, [[-3, 3], [3, -3]])

    def currents(t, u):
        diode = 1e-6 * np.expm1((u[1] - u[2]) / 0.026)
        ohmic = np.array([9 * (u[0] - 0.4 * np.sin(200 * np.pi * t)), 2 * u[1] - 6, u[2], u[3] - 6, u[4]]) / 9e3
        return ohmic + diode * np.array([0, 0.01, -1, 0.99, 0])

    problems = (
        hb.Problem(implicit=currents, mass=mass - x * np.eye(5), y0=[0, 3, 3, 6, 0], t_span=(0, 0.05))
        for x in (leak, 0)
    )
    near, dae = (hb.solve(problem, atol=1e-6) for problem in problems)
    assert (near.stats.backend, near.stats.index, dae.stats.index) == ("compiled", 0, 1)
    np.testing.assert_allclose(near.y[:, -1], dae.y[:, -1], atol=1e-4)
