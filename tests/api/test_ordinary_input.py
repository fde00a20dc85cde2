"""Functions and spans as users write them give the right answer, on both backends."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hbpc_dask as hb

pytestmark = [
    pytest.mark.parametrize("backend", ["numpy", "compiled"]),
    pytest.mark.usefixtures("engine_for_short_runs"),
]


def decay(backend, y0=1.0, t_span=(0, 1), function=lambda t, y: -y, **options):
    options = options or {"n_steps": 20}
    return hb.solve(hb.Problem(implicit=function, y0=y0, t_span=t_span), backend=backend, **options)


@pytest.mark.parametrize("y0", [3, [3], (3,), np.float32([3]), np.array([3]), np.array(3.0), np.arange(5.0)[3::7]])
def test_any_kind_of_start(backend, y0):
    solution = decay(backend, y0)
    assert solution.y.dtype == float and solution.y.shape == (1, 21)
    assert solution.y[0, -1] == pytest.approx(3 / math.e, abs=1e-12)


BUFFER = np.zeros(1)


def reuses_a_buffer(t, y):
    BUFFER[:] = -y
    return BUFFER


def writes_into_its_argument(t, y):
    y *= -1
    return y


def fills_a_new_array(t, y):
    dydt = np.zeros(1)
    dydt[0] = -y[0]
    return dydt


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "function", [lambda t, y: -y[0], lambda t, y: [-y[0]], reuses_a_buffer, writes_into_its_argument, fills_a_new_array]
)
def test_any_kind_of_result(backend, function):
    assert decay(backend, function=function).y[0, -1] == pytest.approx(1 / math.e, abs=1e-11)


@pytest.mark.parametrize("steps", [{"n_steps": 10}, {"dt": 0.1}, {"dt": 0.07}, {"rtol": 1e-11}])
@pytest.mark.parametrize("t_span", [(1, 0), (0.1, 0.4), (1e9, 1e9 + 1), (-1e6 + 1, -1e6)])
def test_any_span(backend, t_span, steps):
    solution = decay(backend, t_span=t_span, **steps)
    assert (solution.t[0], solution.t[-1]) == t_span
    assert solution.y[0, -1] == pytest.approx(math.exp(t_span[0] - t_span[1]), rel=1e-10)


def test_a_dt_that_divides_the_span_but_for_rounding_leaves_no_sliver(backend):
    assert decay(backend, t_span=(0, 0.3), dt=0.1).stats.n_steps == 3
    assert decay(backend, t_span=(0.1, 0.4), dt=0.1).stats.n_steps == 3
    np.testing.assert_allclose(decay(backend, dt=0.3).t, [0, 0.3, 0.6, 0.9, 1])
    assert decay(backend, dt=7).t.tolist() == [0, 1]


@pytest.mark.parametrize("steps", [{"n_steps": 5}, {"dt": 0.1}, {"rtol": 1e-6}])
def test_a_span_of_zero_length(backend, steps):
    solution = decay(backend, t_span=(2, 2), dense_output=True, **steps)
    assert (solution.t.tolist(), solution.y.tolist(), solution.sol(2).tolist()) == ([2], [[1]], [1])


@pytest.mark.parametrize("steps", [{"n_steps": 7}, {"dt": 0.13}, {"rtol": 1e-9, "t_eval": [0.5]}])
@pytest.mark.parametrize("t_span", [(0.1, 0.8), (0.8, 0.1)])
def test_no_call_lies_outside_the_span(backend, t_span, steps):
    times = []

    def function(t, y):
        times.append(float(t))
        return math.cos(t) - y

    decay(backend, t_span=t_span, function=function, **steps)
    assert 0.1 <= min(times) <= max(times) <= 0.8 and (backend == "compiled" or {0.1, 0.8} <= set(times))


TABLE = np.linspace(-5, 5, 3)
AWKWARD = {
    "abs": lambda t, y: -np.abs(y) * y,
    "norm": lambda t, y: -np.linalg.norm(y) * y,
    "real": lambda t, y: -(np.real(y) ** 2) * y,
    "conj": lambda t, y: -np.conj(y) * y * y,
    "vdot": lambda t, y: -np.vdot(y, y) * y,
    "sign": lambda t, y: -np.sign(y) * y**2,
    "clip": lambda t, y: -(np.clip(y, -3, 3) ** 3),
    "maximum": lambda t, y: -(np.maximum(y, -3) ** 3),
    "branch": lambda t, y: -(y**3) if y[0] > -7 else y,
    "table": lambda t, y: -np.interp(y, TABLE, 2 * TABLE) * y**2,
    "math": lambda t, y: [-math.sin(y[0]) * math.exp(t), math.cos(t) - y[1]],
    "abs of time": lambda t, y: -abs(t + 1) * y,
    "real of time": lambda t, y: np.sin(np.real(t)) - y,
    "fft": lambda t, y: -np.fft.ifft(np.fft.fft(y) * [1, 2]).real,
    "weak abs": lambda t, y: -y + 1e-5 * np.abs(y),
    "type test": lambda t, y: -y if isinstance(y[0], float) else y,
}


def scipy_end(function, y0, t_span=(0, 1)):
    return solve_ivp(function, t_span, y0, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("part", ["implicit", "explicit"])
@pytest.mark.parametrize("name", AWKWARD)
def test_functions_that_mislead_tracing_or_a_complex_step(backend, name, part):
    problem = hb.Problem(y0=[0.8, -0.5], t_span=(0, 1), **{part: AWKWARD[name]})
    solution = hb.solve(problem, n_steps=24, backend=backend)
    np.testing.assert_allclose(solution.y[:, -1], scipy_end(AWKWARD[name], problem.y0), atol=2e-10, rtol=0)


@pytest.mark.parametrize("name", ["abs", "norm", "real", "conj", "vdot"])
def test_complex_functions_that_are_not_analytic(backend, name):
    problem = hb.Problem(implicit=AWKWARD[name], explicit=lambda t, y: 1j * y, y0=[0.8, 0.5j], t_span=(0, 1))
    expected = scipy_end(lambda t, y: AWKWARD[name](t, y) + 1j * y, problem.y0)
    np.testing.assert_allclose(hb.solve(problem, n_steps=20, backend=backend).y[:, -1], expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize("jac", [None, [[-1.0]]])
def test_a_function_that_stops_being_analytic_later(backend, jac):
    def function(t, y):
        return -y - (t - 0.5) ** 8 * 200 * np.abs(y) if t > 0.5 else -y

    solution = hb.solve(hb.Problem(implicit=function, jac=jac, y0=1, t_span=(0, 1)), n_steps=40, backend=backend)
    assert solution.y[0, -1] == pytest.approx(math.exp(-1 - 200 * 0.5**9 / 9), abs=1e-10)


def test_drag_from_rest(backend):
    def fall(t, v):
        return np.array([0, 1]) - np.sqrt(v[0] ** 2 + v[1] ** 2) * v

    solution = hb.solve(hb.Problem(implicit=fall, y0=[0, 0], t_span=(0, 1)), n_steps=20, backend=backend)
    np.testing.assert_allclose(solution.y[:, -1], [0, math.tanh(1)], atol=1e-9)


def test_components_of_very_different_size_each_converge(backend):
    problem = hb.Problem(implicit=lambda t, y: [-y[0], -1e12 * y[1] ** 2], y0=[1e12, 1e-12], t_span=(0, 1))
    np.testing.assert_allclose(
        hb.solve(problem, n_steps=20, backend=backend).y[:, -1], [1e12 / math.e, 5e-13], rtol=1e-10
    )


def test_stiffness_that_fades_does_not_freeze_the_state(backend):
    def function(t, y):
        return -1e9 * np.exp(-40 * t) * (y - 1) + 1e-3 * np.exp(-((t - 2) ** 2) * 16)

    solution = hb.solve(hb.Problem(implicit=function, y0=1, t_span=(0, 4)), n_steps=200, backend=backend)
    assert solution.y[0, -1] == pytest.approx(1 + 1e-3 * math.sqrt(math.pi) / 4, abs=1e-11)


@pytest.mark.parametrize("stiffness", [1e6, 1e10])
def test_a_stiff_state_follows_its_forcing(backend, stiffness):
    """A stage's first guess solves the equation of the stage before, which must not pass for convergence."""
    problem = hb.Problem(implicit=lambda t, y: np.cos(t) - stiffness * (y - np.sin(t)), y0=0, t_span=(0, 1))
    method = hb.HBPC(6, 2, newton=hb.Newton(rtol=1e-8))
    np.testing.assert_allclose(hb.solve(problem, method, n_steps=10, backend=backend).levels, np.sin(1), atol=1e-7)


def test_supplied_derivatives_are_used(backend):
    wrong = hb.Problem(implicit=lambda t, y: -y, implicit_dot=lambda t, y: 0 * y, y0=1, t_span=(0, 1))
    with pytest.warns(UserWarning, match="implicit_dot disagrees"):
        solution = hb.solve(wrong, hb.HBPC(4, 0), n_steps=10, backend=backend)
    assert solution.y[0, -1] == pytest.approx(1.1**-10, rel=1e-12)  # Without İ the predictor is implicit Euler.


@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_complex_step_is_not_trusted_beyond_a_branch_cut(backend):
    problem = hb.Problem(explicit=lambda t, h: -np.nan_to_num(np.sqrt(h)), y0=1, t_span=(0, 3))
    assert hb.solve(problem, n_steps=31, backend=backend).y[0, -1] == pytest.approx(0, abs=1e-2)
