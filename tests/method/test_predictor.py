"""The chained predictor."""

import numpy as np
import plain
import pytest
from scipy import sparse

import hbpc_dask as hb
from hbpc_dask import catalog
from hbpc_dask.linalg.in_python.newton_matrix import NewtonMatrix

SHARED, OWN = (0.3, 0.06), (0.395, 0.0375)


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
@pytest.mark.parametrize(("theta", "alpha", "beta"), [(SHARED, 0.3, 0.03), (OWN, 1 / 3, 1 / 18)])
@pytest.mark.usefixtures("engine_for_short_runs")
def test_one_step_of_a_linear_problem_is_the_formula_three_times(theta, alpha, beta, backend):
    a, b, tau = -7.0, 0.4, 1 / 3
    rate = a + b
    known = 1 + tau * rate + (tau * rate) ** 2 / 2 - alpha * a * (1 + tau * rate) + beta * a * rate
    problem = hb.Problem(implicit=lambda t, y: a * y, explicit=lambda t, y: b * y, y0=[1.0], t_span=(0, 1))
    solution = hb.solve(problem, hb.HBPC(8, 0, theta=theta, predictor="chained"), n_steps=1, backend=backend)
    assert solution.y[0, -1] == pytest.approx((known / (1 - alpha * a + beta * a * rate)) ** 3, rel=1e-12)


@pytest.mark.parametrize("theta", [SHARED, OWN, (1, 1)])
def test_it_has_order_2_and_a_correction_adds_one(theta):
    method = hb.HBPC(8, 2, "ho", theta, predictor="chained")
    errors = [hb.solve(catalog.power_law(), method, n_steps=n).levels[:2, 0] - 0.125 ** (2 / 7) for n in (2000, 4000)]
    np.testing.assert_allclose(np.log2(errors[0] / errors[1]), [2, 3], atol=0.2)


@pytest.mark.parametrize("theta", [SHARED, OWN, (1, 1), (0.1, 0.05), (0, 0)])
def test_it_is_a_stable_whatever_the_weights(theta):
    assert hb.stability(hb.HBPC(8, 0, theta=theta, predictor="chained")).angle == 90


def test_the_stability_function_is_that_of_a_real_run():
    method, z = hb.HBPC(8, 3, theta=SHARED, predictor="chained"), -30 + 4j
    y = hb.solve(hb.Problem(implicit=lambda t, y: z * y, y0=[1 + 0j], t_span=(0, 120)), method, n_steps=120).y[0]
    assert abs(y[-1] / y[-61]) ** (1 / 60) == pytest.approx(hb.stability(method).radius(z), rel=0.03)


@pytest.mark.parametrize(("predictor", "expected"), [("taylor", 4), ("chained", 1)])
def test_it_shares_the_correctors_factors(predictor, expected, monkeypatch):
    made, factor = [], NewtonMatrix.new_inverse
    monkeypatch.setattr(NewtonMatrix, "new_inverse", lambda *args: made.append(args) or factor(*args))
    matrix = -sparse.diags_array(np.arange(1.0, 101))
    problem = hb.Problem(implicit=lambda t, y: matrix @ y, jac=matrix, y0=np.ones(100), t_span=(0, 1))
    plain.solve(problem, hb.HBPC(8, 7, theta=SHARED, predictor=predictor), n_steps=20)
    assert len(made) == expected


def test_a_misspelt_predictor_is_refused():
    with pytest.raises(ValueError, match="chained"):
        hb.HBPC(predictor="chain")
