"""Programs written for `solve_ivp` give Radau's results with HBPCSolver."""

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import OdeSolver, solve_ivp

import hbpc_dask as hb

TIGHT = {"rtol": 1e-8, "atol": 1e-10}
HEAT = 100 * sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(20, 20), format="csc")


def oscillator(t, y, mu):
    return [y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]]


def oscillator_jac(t, y, mu):
    return [[0, 1], [-2 * mu * y[0] * y[1] - 1, mu * (1 - y[0] ** 2)]]


def heat(t, y):
    return HEAT @ y - y**3


def ground(t, y):
    return y[0]


ground.terminal, ground.direction = True, -1

PROGRAMS = {
    "args": (oscillator, (0, 3), [2, 0], {"args": (5,), "t_eval": np.linspace(0, 3, 7)}),
    "jac": (oscillator, (0, 3), [2, 0], {"args": (50,), "jac": oscillator_jac}),
    "backwards": (oscillator, (1, 0), [1, 0], {"args": (0.5,), "max_step": 0.1, "first_step": 1e-3}),
    "constant jac": (lambda t, y: HEAT @ y, (0, 0.1), np.ones(20), {"jac": HEAT}),
    "sparsity": (heat, (0, 0.1), np.ones(20), {"jac_sparsity": HEAT != 0}),
    "vectorized": (lambda t, y: np.vstack([y[1, :], -y[0, :]]), (0, 3), [0, 1], {"vectorized": True}),
    "event": (lambda t, y: [y[1], -1 - 0.1 * y[1]], (0, 100), [0, 3], {"events": ground}),
    "endless": (lambda t, y: [y[1], -1 - 0.1 * y[1]], (0, np.inf), [0, 3], {"events": ground}),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_changing_the_method_alone_gives_radaus_results(name):
    *problem, options = PROGRAMS[name]
    ours, radau = (
        solve_ivp(*problem, method, dense_output=True, **TIGHT, **options) for method in (hb.HBPCSolver, "Radau")
    )
    assert ours.success and ours.status == radau.status
    np.testing.assert_allclose(ours.t[-1], radau.t[-1], atol=1e-6)
    np.testing.assert_allclose(ours.y, radau.sol(ours.t), atol=1e-6)
    t = np.linspace(ours.t[0], ours.t[-1], 30)
    np.testing.assert_allclose(ours.sol(t), radau.sol(t), atol=1e-6)


def test_complex_states_and_an_explicit_part():
    result = solve_ivp(lambda t, y: -y, (0, 2), [1 + 0j], hb.HBPCSolver, [1, 2], explicit=lambda t, y: 3j * y, **TIGHT)
    np.testing.assert_allclose(result.y[0], np.exp((3j - 1) * result.t), atol=1e-7)


@pytest.mark.parametrize("is_traced", [True, False])
def test_the_counters_are_true(is_traced):
    calls = {"fun": 0, "jac": 0}

    def counted(name, function):
        def call(*args):
            calls[name] += 1
            return function(*args)

        return call

    options = {"args": (5,), "jac": counted("jac", oscillator_jac), "t_eval": [0.3, 1]}
    function = oscillator if is_traced else lambda t, y, mu: oscillator(t, np.frombuffer(y.tobytes(), y.dtype), mu)
    result = solve_ivp(counted("fun", function), (0, 1), [2, 0], hb.HBPCSolver, **options)
    assert (result.nfev, result.njev) == tuple(calls.values()) and min(*calls.values(), result.nlu) > 0


def test_a_failure_is_reported_as_scipy_does():
    result = solve_ivp(lambda t, y: y**2, (0, 2), [1], hb.HBPCSolver)
    assert result.status == -1 and "shrank" in result.message and result.t[-1] == pytest.approx(1, abs=1e-2)


def test_it_is_a_solver_that_takes_empty_problems_and_warns_of_foreign_options():
    assert issubclass(hb.HBPCSolver, OdeSolver)
    assert solve_ivp(lambda t, y: y, (1, 1), [2], hb.HBPCSolver).y[0, -1] == 2
    with pytest.warns(UserWarning, match="lband"):
        assert solve_ivp(lambda t, y: y, (0, 1), [], hb.HBPCSolver, lband=1).success


@pytest.mark.parametrize("size", [1, 50])
def test_a_traced_function_is_called_about_once_a_step(size):
    def pulse(t, y, rate):
        return (1e6 if 1 <= t < 1 + 1e-6 else 0.0) - rate * y

    result = solve_ivp(pulse, (0, 2), np.zeros(size), hb.HBPCSolver, args=(3.0,), rtol=1e-8, atol=1e-10)
    assert result.y[0, -1] == pytest.approx(np.exp(-3), rel=1e-5) and result.nfev < 2.5 * len(result.t) + 30


def test_a_function_that_is_changed_between_steps_is_followed():
    rate = [1.0]
    solver = hb.HBPCSolver(lambda t, y: -rate[0] * y, 0, [1.0], 2, rtol=1e-9, atol=1e-12)
    while solver.t < 1:
        solver.step()
    rate[0], changed = 2.0, solver.t
    while solver.status == "running":
        solver.step()
    assert solver.y[0] == pytest.approx(np.exp(-changed - 2 * (2 - changed)), rel=1e-7)
