"""What Newton's iteration is given, and what it leaves, does not change the answer."""

import dataclasses
import math

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from stiff_problems.varied import copies

import hbpc_dask as hb
from hbpc_dask import catalog

STEPS = pytest.mark.parametrize("steps", [{"rtol": 1e-7}, {"n_steps": 20}], ids=str)
WRONG = pytest.mark.filterwarnings("ignore:.*(does not fit|disagrees with a difference)")
RING = 100 * (np.roll(np.eye(16), 1, 0) + np.roll(np.eye(16), -1, 0) - 2 * np.eye(16)) - 2 * np.eye(16)
MEAN = np.full((16, 16), 1 / 16)


def untraced(function):
    return lambda t, y: function(t, np.frombuffer(y.tobytes(), y.dtype))


def ring(**aids):
    return hb.Problem(implicit=lambda t, y: RING @ y, y0=1 + 0.01 * np.cos(np.arange(16)), t_span=(0, 1), **aids)


def exactly(matrix):
    return lambda t, y, rho: np.linalg.inv(np.eye(16) - rho * matrix(t)).dot


AIDS = {
    "far too large later": {"jac": lambda t, y: RING * (1 + 1e9 * t)},
    "constant and far too large": {"jac": 1e9 * RING},
    "wrong in the slow mode alone": {"jac": RING - 1e9 * MEAN},
    "wrong in one row": {"jac": lambda t, y: sparse.csr_array(RING - 1e12 * np.diag(np.arange(16) == 3))},
    "wrong for a while": {"jac": lambda t, y: RING * (1e9 if 0.3 < t < 0.6 else 1)},
    "NaN later": {"jac": lambda t, y: RING * (np.nan if t > 0.01 else 1.1)},
    "singular preconditioner": {"preconditioner": lambda t, y, rho: lambda v: v * (np.arange(16) != 5)},
    "zero": {"jac": 0 * RING},
    "of the wrong sign": {"jac": -RING},
    "solver, later": {"linear_solver": exactly(lambda t: RING * (1 + 1e9 * t))},
    "solver, in the slow mode": {"linear_solver": exactly(lambda t: RING - 1e9 * MEAN)},
    "preconditioner": {"preconditioner": exactly(lambda t: RING - 1e9 * MEAN)},
}


@WRONG
@STEPS
@pytest.mark.parametrize("name", AIDS)
@pytest.mark.usefixtures("engine_for_short_runs")
def test_wrong_linear_algebra_does_not_change_the_answer(name, steps):
    problem = ring(**AIDS[name])
    try:
        solution = hb.solve(problem, backend="numpy", **steps)
    except (hb.IntegrationError, ValueError) as error:
        assert "linear_solver does not solve" in str(error) or "check the preconditioner" in str(error)
    else:
        np.testing.assert_allclose(solution.y[:, -1], expm(RING) @ problem.y0, rtol=3e-6)
        assert solution.stats.n_steps < 100


@WRONG
@pytest.mark.parametrize("grain", ["lane", "block"])
def test_nor_does_it_on_workers(grain, client):
    problem = hb.Problem(implicit=lambda t, y: -2 * y, jac=lambda t, y: [[-2 * (1 + 1e9 * t)]], y0=1, t_span=(0, 1))
    solution = hb.solve(problem, backend="numpy", grain=grain, client=client)
    assert solution.y[0, -1] == pytest.approx(math.exp(-2), rel=1e-6)


def test_a_jacobian_that_is_given_up_is_named():
    with pytest.warns(RuntimeWarning, match="jac does not fit implicit"):
        result = solve_ivp(
            untraced(lambda t, y: -2 * y), (0, 1), [1], hb.HBPCSolver, jac=lambda t, y: [[-2 * (1 + 1e9 * t)]]
        )
    assert result.y[0, -1] == pytest.approx(math.exp(-2), rel=1e-4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("floats", [False, True])
def test_a_right_jacobian_is_kept_however_stiff_the_problem(floats):
    def jac(t, y):
        first, third = np.array([-0.04, 1e4 * y[2], 1e4 * y[1]]), np.array([0, 6e7 * y[1], 0])
        return [first, -first - third, third]

    rates = catalog.robertson().implicit
    function = (lambda t, y: rates(t, [float(x) for x in y.tolist()])) if floats else rates
    problem = dataclasses.replace(catalog.robertson(), implicit=function, jac=jac)
    assert hb.solve(problem, backend="numpy").y[0, -1] == pytest.approx(2.08334015e-8, abs=1e-9)


@pytest.mark.parametrize("size", [1, 300])
def test_stiffness_that_is_switched_off_does_not_freeze_the_state(size):
    problem = hb.Problem(
        implicit=lambda t, y: -1e10 * (t < 1) * (y - 1) + (np.arange(size) == 0) * 1e-2,
        jac_sparsity=sparse.eye_array(size),
        y0=np.ones(size),
        t_span=(0, 3),
    )
    assert hb.solve(problem, rtol=1e-8).y[0, -1] == pytest.approx(1.02, rel=1e-6)


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
def test_what_newton_leaves_in_stiff_components_does_no_harm(backend):
    problem = dataclasses.replace(catalog.robertson(), y0=[1e4, 0, 0], t_span=(0, 1e8))
    solution = hb.solve(problem, rtol=1e-6, atol=1e-6, backend=backend)
    assert solution.y[0, -1] == pytest.approx(1065.56239, rel=3e-6) and solution.stats.n_steps < 200


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
def test_steps_that_keep_growing_do_not_magnify_a_stiff_mode(rtol, backend):
    """With this atol, an error of one tolerance would make a concentration negative, and the solution blow up."""
    solution = hb.solve(catalog.robertson(), rtol=rtol, atol=1e-6, backend=backend)
    assert solution.y[0, -1] == pytest.approx(2.08334015e-8, rel=0.1) and solution.stats.n_steps < 100


@pytest.mark.parametrize("count", [30, 700])
@pytest.mark.parametrize(("problem", "floor"), [(catalog.robertson(), 1e-6), (catalog.hires(), 1e-3)])
def test_copies_of_a_problem_take_the_steps_of_one(problem, floor, count):
    one, many = (hb.solve(p, rtol=1e-5, atol=1e-5 * floor) for p in (problem, copies(problem, count, floor).problem))
    assert many.stats.n_steps <= 1.5 * one.stats.n_steps
    np.testing.assert_allclose(many.y[-problem.y0.size :, -1], one.y[:, -1], rtol=1e-4, atol=1e-4 * floor)


NOISY = {
    "result": lambda t, y: (-2 * y).astype(np.float32),
    "inside": lambda t, y: -2.0 * np.float64(np.float32(y)),
    "printed": lambda t, y: [float(f"{-2 * float(y[0]):.6e}")],
}


@pytest.mark.filterwarnings("ignore::numpy.exceptions.ComplexWarning")
@pytest.mark.parametrize("name", NOISY)
@pytest.mark.usefixtures("engine_for_short_runs")
def test_differences_suit_the_noise_of_a_function(name):
    for rtol in (1e-3, 1e-6):
        result = solve_ivp(NOISY[name], (0, 1), [1.0], hb.HBPCSolver, rtol=rtol, atol=1e-9)
        assert result.y[0, -1] == pytest.approx(math.exp(-2), rel=3 * rtol) and result.nfev < 3000
    fixed = hb.solve(hb.Problem(implicit=NOISY[name], y0=1, t_span=(0, 1)), n_steps=10)
    assert fixed.y[0, -1] == pytest.approx(math.exp(-2), rel=3e-6)


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize(("floats", "is_traced"), [(False, False), (True, False), (False, True)])
def test_a_linear_problem_needs_one_jacobian(floats, is_traced, scale):
    y0 = scale * (np.arange(16) == 0)
    function = (lambda t, y: RING @ [float(x) for x in y.tolist()]) if floats else (lambda t, y: RING @ y)
    result = solve_ivp(
        function if is_traced else untraced(function), (0, 3), y0, hb.HBPCSolver, rtol=1e-8, atol=1e-10 * scale
    )
    np.testing.assert_allclose(result.y[:, -1], expm(3 * RING) @ y0, rtol=0, atol=1e-9 * scale)
    assert result.njev == 1
