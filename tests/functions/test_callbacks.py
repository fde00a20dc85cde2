"""Functions that the engine calls back: how few calls they get, and what becomes of their exceptions."""

import functools
import os
import signal
import threading

import numpy as np
import plain
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp
from stiff_problems import STANDARD

import hbpc_dask as hb
from hbpc_dask.functions.calls import CountedFunction

N = 60
CHAIN = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(N, N), format="csr") * N**2


def foreign(t, y):
    """Neither symbols nor complex numbers get through."""
    y = np.frombuffer(np.asarray(y).astype(float, casting="safe").tobytes())
    return CHAIN @ y + 40 * y * (1 - y) * (y - 0.3)


def front(function=foreign, **aids):
    return hb.Problem(implicit=function, y0=np.sin(np.linspace(0, np.pi, N)), t_span=(0, 1), **aids)


@pytest.fixture(scope="module")
def exact():
    return solve_ivp(foreign, (0, 1), front().y0, "Radau", rtol=1e-11, atol=1e-13).y[:, -1]


def test_a_step_takes_few_calls(exact):
    calls = []
    solution = hb.solve(front(lambda t, y: calls.append(t) or foreign(0, y)), rtol=1e-7, backend="numpy")
    np.testing.assert_allclose(solution.y[:, -1], exact, atol=1e-7)
    assert len(calls) < 250 * solution.stats.n_steps + 1500


def test_the_reference_takes_adaptive_steps_too(exact):
    np.testing.assert_allclose(plain.solve(front(), rtol=1e-7).y[:, -1], exact, atol=1e-7)


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csr_array.toarray])
@pytest.mark.parametrize("steps", [{"rtol": 1e-8}, {"n_steps": 200}])
def test_a_constant_jac_may_be_that_of_the_linear_terms_alone(form, steps, exact):
    solution = hb.solve(front(jac=form(CHAIN)), backend="numpy", **steps)
    np.testing.assert_allclose(solution.y[:, -1], exact, atol=1e-7)


def fading(t, y):
    return -1e9 * np.exp(-30 * t) * (y - np.sin(t) - 2) + np.cos(t)


@pytest.mark.parametrize("aid", [{"jac": [[-1e9]]}, {"linear_solver": lambda t, y, rho: lambda v: v / (1 + 1e9 * rho)}])
def test_an_aid_that_slowly_goes_stale_is_given_up(aid):
    with pytest.warns(RuntimeWarning, match="does not fit implicit"):
        solution = hb.solve(hb.Problem(implicit=fading, y0=[2], t_span=(0, 2), **aid), backend="numpy")
    assert solution.y[0, -1] == pytest.approx(np.sin(2) + 2, rel=1e-5) and solution.stats.n_steps < 300


@pytest.mark.filterwarnings("error")
def test_an_exception_in_jac_is_not_taken_for_a_misfit():
    def jac(t, y):
        return {True: [[-1e9 * np.exp(-30 * t)]]}[bool(t < 0.3)]

    with pytest.raises(KeyError):
        hb.solve(hb.Problem(implicit=fading, jac=jac, y0=[2], t_span=(0, 2)), backend="numpy")


def test_a_sparse_jacobian_may_gain_entries():
    def coupled(t, y):
        return CHAIN @ y - 1e5 * t * (y - y[::-1])

    def jac(t, y):
        matrix = sparse.csr_array(CHAIN - 1e5 * t * (np.eye(N) - np.eye(N)[::-1]))
        matrix.eliminate_zeros()
        return matrix

    problem = hb.Problem(implicit=coupled, jac=jac, y0=np.linspace(0, 1, N), t_span=(0, 0.1))
    solution = hb.solve(problem, rtol=1e-8, backend="numpy")
    expected = solve_ivp(coupled, (0, 0.1), problem.y0, "Radau", rtol=1e-10, atol=1e-12, jac=jac).y[:, -1]
    np.testing.assert_allclose(solution.y[:, -1], expected, atol=1e-7)
    assert solution.stats.n_steps < 200


@pytest.mark.parametrize("steps", [{"rtol": 1e-6, "max_step": 0.05}, {"n_steps": 100}])
@pytest.mark.parametrize("kind", [LookupError, KeyboardInterrupt])
def test_an_exception_comes_through_with_the_steps_before_it(kind, steps):
    def failing(t, y):
        if t > 0.5:
            raise kind("no data")
        return foreign(t, y)

    with pytest.raises(kind, match="no data") as caught:
        hb.solve(front(failing), backend="numpy", **steps)
    kept = caught.value.hbpc_solution
    assert np.isfinite(kept.y).all() and (0.44 if kind is LookupError else 0) <= kept.t[-1] <= 0.5


def test_a_signal_that_arrives_in_machine_code_is_not_lost():
    for delay in np.linspace(0.02, 0.06, 8):
        with pytest.raises(KeyboardInterrupt):
            threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)).start()
            hb.solve(front(), n_steps=10**6, t_eval=[1], backend="numpy")


def kinetics(t, y):
    """Kaps's problem. From (1, 1) its solution is exp(-2t), exp(-t)."""
    return np.array([-(1e4 + 2) * y[0] + 1e4 * y[1] ** 2, y[0] - y[1] - y[1] ** 2])


def on_floats(function):
    return lambda t, y: function(t, y.astype(float, casting="safe"))


def counted_solve(function, y0, end, **options):
    """The solution and its calls. Counting does not make the function mention t."""
    counted = CountedFunction(function)
    return hb.solve(hb.Problem(implicit=counted, y0=y0, t_span=(0, end)), backend="numpy", **options), counted.calls


def orbit(t, y):
    """From (1, 0) it is (cos t, sin t), and the circle attracts stiffly."""
    return np.array([-y[1], y[0]]) + 50 * (1 - y[0] ** 2 - y[1] ** 2) * y


@pytest.mark.parametrize(("function", "most"), [(orbit, 6), (on_floats(orbit), 11)], ids=["complex", "floats"])
def test_a_stage_takes_few_calls(function, most):
    solution, calls = counted_solve(function, [1, 0], 60, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(solution.y, [np.cos(solution.t), np.sin(solution.t)], atol=1e-5)
    assert calls < most * 24 * solution.stats.n_steps


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9, 1e-11])
def test_differences_keep_the_tolerance_in_the_steps_and_between_them(rtol):
    times = np.linspace(0, 3, 40)
    solution, _ = counted_solve(on_floats(kinetics), [1, 1], 3, rtol=rtol, atol=rtol / 1000, t_eval=times)
    np.testing.assert_allclose(solution.y, np.exp(np.outer([-2, -1], times)), rtol=3 * rtol)


def test_differences_widen_where_rounding_would_shorten_the_steps():
    def cancelling(t, y):
        return (kinetics(t, y) + 1e3) - 1e3

    exact_steps = counted_solve(kinetics, [1, 1], 3, rtol=1e-10, atol=1e-10)[0].stats.n_steps
    solution, _ = counted_solve(on_floats(cancelling), [1, 1], 3, rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(solution.y[:, -1], np.exp([-6, -3]), atol=1e-9)
    assert solution.stats.n_steps < 2 * exact_steps


def test_a_complex_step_does_not_stand_for_another_value():
    def two_faced(t, y):
        return -y + (np.iscomplexobj(y) and t.real > 1)

    solution, _ = counted_solve(two_faced, [1.0], 3, rtol=1e-8, atol=1e-8)
    assert solution.y[0, -1] == pytest.approx(np.exp(-3), abs=1e-7)


@pytest.mark.parametrize("wrap", [lambda function: function, on_floats], ids=["complex", "floats"])
def test_no_call_lies_beyond_the_span_or_across_a_breakpoint(wrap):
    def dosed(t, y):
        if not 0 <= t.real <= 2:
            raise LookupError
        return (t <= 1) - y

    solution, _ = counted_solve(wrap(dosed), [0.0], 2, rtol=1e-8, atol=1e-8, breakpoints=[1])
    assert solution.y[0, -1] == pytest.approx(np.exp(-1) - np.exp(-2), abs=1e-8) and solution.stats.n_rejected < 2


def test_a_function_may_keep_the_states_that_it_is_given():
    kept = []

    def keeping(t, y):
        kept.append((y, y.copy()))
        return kinetics(t, y)

    for function in (keeping, lambda t, y: on_floats(kinetics)(t, y) + 0 * keeping(t, y)):
        counted_solve(function, [1, 1], 1)
    assert len(kept) > 100 and all(np.array_equal(*pair) for pair in kept)


@pytest.mark.parametrize("rtol", [1e-2, 5e-3, 1e-3])
def test_an_ignition_is_not_tried_at_a_negative_temperature(rtol):
    """The last temperature is that of SciPy's LSODA at rtol 1e-12."""
    pytest.importorskip("cantera")
    case = STANDARD["gri30"]()
    solution, calls = counted_solve(case.function, case.problem.y0, 0.005, rtol=rtol, atol=rtol * case.floor)
    assert solution.y[0, -1] == pytest.approx(2704.709, abs=0.1) and calls < 14_000


@pytest.mark.parametrize("rtol", [1e-4, 1e-10])
def test_differences_give_the_same_steps_at_every_grain(rtol, client):
    def pulsed(t, y):
        x, v = y.astype(float, casting="safe")
        return [v, 20 * ((1 - x * x) * v - x) + np.exp(-((t - 1) ** 2) * 400)]

    problem = hb.Problem(implicit=pulsed, y0=[2, 0], t_span=(0, 2))
    solve = functools.partial(hb.solve, problem, rtol=rtol, atol=rtol, backend="numpy")
    here = solve()
    assert here.stats.n_rejected > 0
    for where in ({"client": client, "grain": "lane"}, {"grain": "block"}):
        np.testing.assert_array_equal(solve(**where).y, here.y)
