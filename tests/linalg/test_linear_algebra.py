"""Every way to state the linear algebra gives the answer of the dense one, and of SciPy."""

import functools
import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import hbpc_dask as hb
from hbpc_dask.core import sizes
from hbpc_dask.functions import jacobian
from hbpc_dask.functions.derivatives import Part
from hbpc_dask.functions.mass.arranging import arranged
from hbpc_dask.functions.terms import Terms
from hbpc_dask.jit import entry
from hbpc_dask.linalg import direct
from hbpc_dask.linalg.in_python import krylov
from hbpc_dask.linalg.in_python.newton_matrix import LinearAlgebra, NewtonMatrix

N = 12
FIXED = {"method": hb.HBPC(order=6, k_max=3), "n_steps": 10, "backend": "numpy"}
REAL_SHIFTS = hb.HBPC(order=8, k_max=7, theta="tuned")


def band(n, below, on, above):
    return sparse.diags_array([below, on, above], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def ingredients(kind, mass):
    """A, M and y0 of M y' = A y − c y³ + cos(t) − y²/2. Neither matrix is symmetric."""
    turn = 1 + 0.5j if kind == "complex" else 1.0
    inertia = band(N, 0.1 * turn, 0.8, 0.2) if mass else None
    y0 = turn * np.sin(np.pi * np.arange(1, N + 1) / (N + 1))
    return turn * band(N, 12.0, -20.0, 8.0), inertia.toarray() if mass == "dense" else inertia, y0


def stated(way, kind="real", mass=None):
    matrix, inertia, y0 = ingredients(kind, mass)
    cubic = 0.0 if way.startswith("constant") else 1.0

    def jac(t, y):
        return matrix - sparse.diags_array(3 * cubic * y**2)

    def shifted(t, y, rho):
        return (np.eye(N) if inertia is None else sparse.csr_array(inertia).toarray()) - rho * jac(t, y).toarray()

    def exactly(t, y, rho):
        return np.linalg.inv(shifted(t, y, rho)).dot

    def roughly(t, y, rho):
        return np.linalg.inv(np.tril(shifted(t, y, rho))).dot

    options = {
        "dense": {"jac": lambda t, y: jac(t, y).toarray()},
        "sparse": {"jac": jac},
        "operator": {"jac": lambda t, y: aslinearoperator(jac(t, y))},
        "constant dense": {"jac": matrix.toarray()},
        "constant sparse": {"jac": matrix},
        "constant operator": {"jac": aslinearoperator(matrix)},
        "sparsity": {"jac_sparsity": matrix != 0},
        "nothing": {},
        "preconditioner": {"preconditioner": roughly},
        "preconditioned sparse": {"jac": jac, "preconditioner": roughly},
        "preconditioned operator": {"jac": lambda t, y: aslinearoperator(jac(t, y)), "preconditioner": roughly},
        "solver": {"linear_solver": exactly},
        "constant solver": {"jac": matrix, "linear_solver": exactly},
    }[way]
    return hb.Problem(
        implicit=lambda t, y: matrix @ y - cubic * y**3,
        explicit=lambda t, y: np.cos(t) - y**2 / 2,
        y0=y0,
        t_span=(0, 0.1),
        mass=inertia,
        **options,
    )


DIRECT = ["sparse", "constant sparse", "sparsity", "nothing", "solver", "constant solver"]
KRYLOV = ["operator", "constant operator", "preconditioner", "preconditioned sparse", "preconditioned operator"]
WAYS = DIRECT + KRYLOV


def scipys(problem):
    unmass = np.linalg.inv(sparse.csr_array(problem.mass).toarray()).dot if problem.mass is not None else np.asarray

    def rates(t, y):
        return unmass(sum(part(t, y) for part in (problem.implicit, problem.explicit) if part))

    return solve_ivp(rates, problem.t_span, problem.y0, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]


@functools.cache
def expected(constant, kind, mass):
    problem = stated("constant dense" if constant else "dense", kind, mass)
    return hb.solve(problem, **FIXED).levels, scipys(problem)


def assert_right(solution, way, kind, mass):
    dense, exact = expected(way.startswith("constant"), kind, mass and "dense")
    np.testing.assert_allclose(solution.levels, dense, rtol=0, atol=1e-11)
    np.testing.assert_allclose(solution.y[:, -1], exact, rtol=0, atol=1e-6)


def replaced(problem, **changes):
    return hb.Problem(**vars(problem) | changes)


@pytest.mark.parametrize(("kind", "mass"), [("real", None), ("complex", "sparse")])
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.usefixtures("engine_for_short_runs")
def test_each_way_agrees_with_the_dense_one_and_with_scipy(way, kind, mass):
    assert_right(hb.solve(stated(way, kind, mass), **FIXED), way, kind, mass)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.usefixtures("engine_for_short_runs")
def test_each_way_agrees_on_workers(way, client):
    solution = hb.solve(stated(way, "real", "sparse"), **FIXED, client=client, grain="lane")
    assert len(set(solution.stats.placement)) == 2
    assert_right(solution, way, "real", "sparse")


@pytest.mark.parametrize("kind", ["real", "complex"])
@pytest.mark.parametrize("way", ["constant sparse", "sparsity", "preconditioner", "solver"])
def test_adaptive_steps_reach_the_tolerance(way, kind):
    problem = stated(way, kind, "dense")
    solution = hb.solve(problem, REAL_SHIFTS, rtol=1e-7, atol=1e-7, backend="numpy")
    np.testing.assert_allclose(solution.y[:, -1], scipys(problem), rtol=0, atol=1e-6)


def newton_matrix(problem):
    algebra = LinearAlgebra(problem, jacobian.Jacobian(problem, Part(problem, "implicit"), None))
    return NewtonMatrix(algebra, 0.0, problem.y0.view(float))


def assert_inverts(problem, jac, alpha, beta, tolerance):
    """Newton hides a wrong matrix at the price of more iterations, so this looks at the matrix itself."""
    one = np.eye(problem.y0.size)
    scaled = np.linalg.solve(one if problem.mass is None else sparse.csr_array(problem.mass).toarray(), jac)
    g = np.random.default_rng(0).normal(size=(2, problem.y0.view(float).size)) * [[1], [10]]
    whole = np.block([[one, beta * scaled - alpha * one], [-scaled, one]])
    exact = np.linalg.solve(whole, g.view(problem.y0.dtype).ravel()).view(float).reshape(2, -1)
    problem = arranged(problem)
    found = newton_matrix(problem).inverse(alpha, beta)(Terms(problem).times_mass(g))
    np.testing.assert_allclose(found[0], exact[0], rtol=0, atol=tolerance)
    np.testing.assert_allclose(alpha * found[1], alpha * exact[1], rtol=0, atol=3 * tolerance)


SHIFTS = pytest.mark.parametrize("beta", [0.005, 0.002, 0.0025], ids=["conjugate", "real", "double"])


@SHIFTS
@pytest.mark.parametrize("mass", [None, "dense", "sparse"])
@pytest.mark.parametrize("kind", ["real", "complex"])
def test_each_way_inverts_the_newton_matrix(kind, mass, beta):
    for way in ["dense", *WAYS]:
        problem = stated(way, kind, mass)
        cubic = 0 if way.startswith("constant") else np.diag(3 * problem.y0**2)
        assert_inverts(problem, ingredients(kind, mass)[0].toarray() - cubic, 0.1, beta, 1e-5)


def linear(matrix, y0=None, **options):
    y0 = np.linspace(1, 2, matrix.shape[0]) if y0 is None else y0
    return hb.Problem(implicit=lambda t, y: matrix @ y, y0=y0, t_span=(0, 1), **options)


@pytest.mark.parametrize("on_workers", [False, True])
def test_a_large_sparse_problem_with_a_mass_matrix_decays_as_its_eigenvalue_says(on_workers, client):
    n = 2000
    angle = 600 * np.pi / (n + 1)
    mode, stiffness = np.sin(angle * np.arange(1, n + 1)), band(n, 1.0, -2.0, 1.0)
    problem = linear(stiffness, mode, jac=stiffness, mass=band(n, 1 / 6, 4 / 6, 1 / 6))
    where = {"client": client, "grain": "lane"} if on_workers else {}
    rate = 6 * (np.cos(angle) - 1) / (2 + np.cos(angle))
    np.testing.assert_allclose(hb.solve(problem, n_steps=10, **where).y[:, -1], np.exp(rate) * mode, rtol=0, atol=1e-10)


@pytest.mark.parametrize("turn", [1.0, 1j])
@pytest.mark.usefixtures("engine_for_short_runs")
def test_a_large_problem_with_no_jacobian_never_builds_a_dense_matrix(turn):
    n = 3 * sizes.MOST_DENSE
    problem = replaced(linear(turn * band(n, 1.0, -2.0, 1.0), turn * np.sin(np.arange(n))), t_span=(0, 0.1))
    tracemalloc.start()
    solution = hb.solve(problem, hb.HBPC(order=4), n_steps=4, backend="numpy")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * n / 3
    np.testing.assert_allclose(solution.y[:, -1], scipys(problem), rtol=0, atol=1e-7)


def test_coloured_differences_take_one_evaluation_a_colour_and_keep_symmetry():
    matrix, calls = band(500, 1 / 3, -0.7, 1 / 3), []
    problem = replaced(linear(matrix, jac_sparsity=matrix), implicit=lambda t, y: calls.append(t) or matrix @ y)
    found = newton_matrix(problem).jacobian
    assert len(calls) == 3
    assert (found != matrix).nnz == 0


@pytest.mark.parametrize("pattern", [np.eye(N), np.zeros((N, N))], ids=["diagonal", "empty"])
@pytest.mark.usefixtures("engine_for_short_runs")
def test_a_pattern_that_misses_entries_does_not_change_the_answer(pattern):
    assert_right(hb.solve(replaced(stated("nothing"), jac_sparsity=pattern), **FIXED), "nothing", "real", None)


@pytest.mark.usefixtures("engine_for_short_runs")
def test_a_real_operator_is_never_given_a_complex_vector():
    matrix = ingredients("real", None)[0]
    operator = LinearOperator((N, N), lambda v: matrix @ v.astype(float, casting="safe"), dtype=float)
    solution = hb.solve(replaced(stated("constant sparse"), jac=operator), **FIXED)
    assert_right(solution, "constant operator", "real", None)


@pytest.mark.parametrize("way", ["preconditioner", "preconditioned sparse", "preconditioned operator"])
@pytest.mark.parametrize("kind", ["real", "complex"])
@SHIFTS
def test_an_exact_preconditioner_leaves_one_iteration(way, kind, beta, monkeypatch):
    monkeypatch.setattr(krylov, "MAX_ITERATIONS", 2)
    monkeypatch.setattr(krylov, "RESTART", 2)
    problem = replaced(stated(way, kind), preconditioner=stated("solver", kind).linear_solver)
    assert_inverts(problem, stated("dense", kind).jac(0, problem.y0), 0.1, beta, 1e-5)


@pytest.mark.parametrize("junk", [0.0, np.nan])
@pytest.mark.usefixtures("engine_for_short_runs")
def test_krylov_iteration_that_cannot_converge_raises(junk):
    problem = replaced(stated("nothing"), preconditioner=lambda t, y, rho: lambda v: junk * v)
    with pytest.raises(hb.IntegrationError, match=r"Krylov iteration did not converge.*preconditioner"):
        hb.solve(problem, **FIXED)


@pytest.mark.usefixtures("engine_for_short_runs")
def test_krylov_iteration_that_runs_out_raises_or_shortens_the_step(monkeypatch):
    monkeypatch.setattr(krylov, "MAX_ITERATIONS", 4)
    monkeypatch.setattr(krylov, "RESTART", 4)
    problem = stated("constant operator")
    with pytest.raises(hb.IntegrationError, match="Krylov iteration did not converge"):
        hb.solve(problem, n_steps=1, backend="numpy")
    solution = hb.solve(problem, rtol=1e-5, first_step=0.1, backend="numpy")
    assert solution.stats.n_rejected > 0
    np.testing.assert_allclose(solution.y[:, -1], scipys(problem), rtol=0, atol=1e-5)


@pytest.mark.parametrize("kind", ["real", "complex"])
@pytest.mark.parametrize("factor", [0.0, 1e-14, -1.0, N])
@pytest.mark.usefixtures("engine_for_short_runs")
def test_a_linear_solver_that_is_plainly_wrong_is_refused(factor, kind):
    right = stated("solver", kind)
    problem = replaced(right, linear_solver=lambda *at: lambda v: factor * right.linear_solver(*at)(v))
    with pytest.raises(ValueError, match="linear_solver does not solve"):
        hb.solve(problem, **FIXED)


@pytest.mark.parametrize(
    ("solver", "error", "message"),
    [
        (lambda t, y, rho: y, TypeError, "must return a function"),
        (lambda t, y, rho: lambda v: v[1:], ValueError, "returned shape"),
        (lambda t, y, rho: lambda v: v * np.nan, hb.IntegrationError, "finite"),
    ],
)
@pytest.mark.usefixtures("engine_for_short_runs")
def test_a_linear_solver_that_returns_nonsense_is_reported(solver, error, message):
    with pytest.raises(error, match=message):
        hb.solve(replaced(stated("nothing"), linear_solver=solver), **FIXED)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, sparse.coo_matrix])
@pytest.mark.parametrize("mass", [[[1, 0], [0, 0]], [[0.1, 0.3], [0.2, 0.6 + 1e-16]], [[1, 1j], [-1j, 1]]])
def test_a_matrix_that_is_singular_but_for_rounding_makes_a_dae(mass, form):
    """M y' = −y has the one rate −1 / trace M, along M's range. What M sees of the start stays."""
    mass, y0 = np.array(mass), np.array([1j, 1])
    solution = hb.solve(linear(-np.eye(2), y0, mass=form(mass)), rtol=1e-10)
    expected = mass @ y0 / mass.trace() * np.exp(-1 / mass.trace())
    assert solution.stats.index == 1
    np.testing.assert_allclose(solution.y[:, -1], expected, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("mass", [[[1e-20, 0], [0, 1]], [[0, 1], [1, 0]]], ids=["badly scaled", "no diagonal"])
@pytest.mark.parametrize("steps", [{"n_steps": 20}, {"rtol": 1e-11}])
@pytest.mark.usefixtures("engine_for_short_runs")
def test_an_awkward_but_invertible_mass_matrix_is_taken(mass, form, steps):
    solution = hb.solve(linear(-np.array(mass), mass=form(np.array(mass))), **steps, backend="numpy")
    np.testing.assert_allclose(solution.y[:, -1], np.exp(-1) * np.array([1, 2]), rtol=1e-10)


def test_the_cache_does_not_choose_the_factorisation(cache_folder, tmp_path, monkeypatch):
    problem = hb.catalog.brusselator(12)
    ends = []
    for folder, is_cached in ((tmp_path, False), (cache_folder, True)):
        monkeypatch.setenv("HBPC_CACHE_DIR", str(folder))
        assert entry.is_cached(direct.unit(is_single=True)) == is_cached
        ends.append(hb.solve(problem, rtol=1e-3).y[:, -1])
    np.testing.assert_array_equal(*ends)
