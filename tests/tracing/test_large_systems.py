"""Large traced systems, solved with nothing but their function."""

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import expm

import hbpc_dask as hb
from hbpc_dask.jit import cache
from hbpc_dask.tracing.looped import looped_code
from hbpc_dask.tracing.trace import trace


def heat(t, y, k, pull=0.0):
    return k * (np.roll(y, 1) - 2 * y + np.roll(y, -1)) + (pull * (y.mean() - y) if pull else 0)


@pytest.mark.parametrize("pull", [0.0, 3.0])
def test_a_stencil_with_or_without_a_mean_gets_sparse_factors(pull):
    n = 20_000
    wave = np.cos(2 * np.pi * np.arange(n) / n)
    problem = hb.Problem(implicit=heat, args=(1e7, pull), y0=1 + wave, t_span=(0, 0.2))
    solution = hb.solve(problem, n_steps=4)
    assert solution.stats.backend == "compiled" and "sparse LU" in solution.stats.linear_solver
    assert len(looped_code(trace(problem).program).jacobian.entries) <= 5 * n + 1
    rate = 4e7 * np.sin(np.pi / n) ** 2 + pull
    np.testing.assert_allclose(solution.y[:, -1], 1 + np.exp(-0.2 * rate) * wave, atol=1e-6)


N = 100
FULL = np.random.default_rng(0).normal(size=(N, N)) / N
MASS = sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(N, N))


@pytest.mark.parametrize("mass", [None, MASS])
@pytest.mark.parametrize(
    ("function", "solver"),
    [
        (lambda t, y: -np.cumsum(y) - 1e3 * y, "sparse LU"),
        (lambda t, y: 50 * (y[0] - y) - y.sum() * np.eye(N)[0], "sparse LU"),
        (lambda t, y: -1e3 * FULL.T @ (FULL @ y), "dense LU"),
    ],
)
def test_running_sums_arrows_and_full_matrices(function, solver, mass):
    matrix = np.transpose([function(0, unit) for unit in np.eye(N)])
    matrix = matrix if mass is None else np.linalg.solve(mass.toarray(), matrix)
    y0 = np.linspace(1, 2, N)
    solution = hb.solve(hb.Problem(implicit=function, mass=mass, y0=y0, t_span=(0, 0.01)), rtol=1e-9)
    assert solution.stats.backend == "compiled" and solver in solution.stats.linear_solver
    np.testing.assert_allclose(solution.y[:, -1], expm(0.01 * matrix) @ y0, atol=1e-8)


def test_other_numbers_and_a_finer_grid_compile_nothing(monkeypatch):
    def solve(n, k):
        problem = hb.Problem(implicit=lambda t, y: heat(t, y, np.full(n, k)), y0=np.ones(n), t_span=(0, 1))
        assert hb.solve(problem, n_steps=1).stats.backend == "compiled"

    solve(100, 1.0)
    monkeypatch.setattr(cache, "write", None)
    solve(100, 0.0)
    solve(333, 2.0)


@pytest.mark.parametrize(
    ("function", "is_linear"),
    [
        (lambda t, y: heat(t, y, 2.0, 1.0) / 3 + np.sin(t) * (t > 1), True),
        (lambda t, y: t * y, False),
        (lambda t, y: np.where(t > 1, y, 0), False),
        (lambda t, y: abs(y), False),
        (lambda t, y: y * y.sum(), False),
    ],
)
def test_the_trace_shows_whether_the_jacobian_is_constant(function, is_linear):
    problem = hb.Problem(implicit=function, y0=np.ones(N), t_span=(0, 1))
    assert looped_code(trace(problem).program).is_linear == is_linear


def test_the_printed_code_runs():
    def function(t, y):
        return heat(t, y, 2.0, 1.0) * np.interp(t, [0, 1], [1, 3])

    exec(hb.generated_code(hb.Problem(implicit=function, y0=np.ones(N), t_span=(0, 1))), names := {})
    value, change = names["implicit"](0.25, FULL[0], 0.0, FULL[1])
    np.testing.assert_allclose([value, change], [function(0.25, FULL[0]), function(0.25, FULL[1])], atol=1e-14)
