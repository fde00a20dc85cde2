"""Functions that the engine calls back: how few calls they get, and what becomes of their exceptions."""

import os
import signal
import threading

import numpy as np
import plain
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp

import hbpc_dask as hb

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
