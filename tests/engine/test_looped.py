"""The compiled engine on large systems, against the reference, exact solutions and SciPy."""

import dataclasses
import functools
import sys

import numpy as np
import plain
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import expm_multiply, splu

import hbpc_dask as hb
from hbpc_dask import catalog
from hbpc_dask.engine.rows.kernel import RowKernel
from hbpc_dask.engine.state import ERROR
from hbpc_dask.functions.mass.arranging import arranged
from hbpc_dask.linalg.chebyshev import solver as chebyshev
from hbpc_dask.linalg.direct import elimination, orderings
from hbpc_dask.linalg.direct import solver as direct
from hbpc_dask.linalg.select import Selection
from hbpc_dask.method.point import F
from hbpc_dask.method.stages.protocol import Accuracy, Interval
from hbpc_dask.method.tableau import error_weights
from hbpc_dask.stepping.route import KernelKind
from hbpc_dask.tracing.trace import trace


def compiled(problem, method=None, solver=None, **options):
    solution = hb.solve(problem, method, backend="compiled", **options)
    assert solution.stats.backend == "compiled", solution.stats.backend_reason
    assert solver is None or solution.stats.linear_solver.startswith(solver)
    return solution


def laplacian(*sides):
    lines = [sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * n * n for n in sides]
    while len(lines) > 1:
        lines[:2] = [sparse.kronsum(*lines[:2])]
    return sparse.csr_array(lines[0])


RNG = np.random.default_rng(0)
MATRICES = {
    "band": (laplacian(101), "banded sparse LU"),
    "grid": (laplacian(23, 21), "sparse LU"),
    "copies": (sparse.block_diag([laplacian(17, 19)] * 3, format="csr"), "sparse LU"),
    "cube": (laplacian(7, 8, 9) + 20 * sparse.eye_array(504, k=7), "sparse LU"),
    "diagonal": (sparse.diags_array(-np.geomspace(1, 1e3, 70), format="csr"), "banded sparse LU"),
    "scattered": (
        sparse.random_array((300, 300), density=0.008, random_state=RNG) * 50 - 99 * sparse.eye_array(300),
        "sparse LU",
    ),
    "full": (sparse.csr_array(RNG.normal(size=(70, 70)) * 9 - 99 * np.eye(70)), "dense LU"),
}


def linear(name, end=0.02):
    matrix = sparse.csr_array(MATRICES[name][0])
    y0 = np.sin(np.arange(matrix.shape[0]) / 9) + 2
    return hb.Problem(implicit=lambda t, y: matrix @ y, y0=y0, t_span=(0, end)), expm_multiply(end * matrix, y0)


THETAS = pytest.mark.parametrize(
    "theta", [(1, 1), (1, 0.5), (1, 0.1), (1, 0)], ids=["complex", "double", "real", "one"]
)


def inverted(problem, jacobian, theta, is_single, h=0.003, is_traced=True):
    """An estimate is a residual that has passed through the inverse. Newton would hide a wrong one."""
    n = problem.y0.size
    accuracy = Accuracy(1e-9, np.full(n, 1e-9), 9, False, np.full(n, 1e-6) if is_single else None)
    kernel = RowKernel(problem, hb.HBPC(8, 3, theta=theta), accuracy, (), trace(problem) if is_traced else None)
    points = np.random.default_rng(1).normal(size=(4, 5, n))
    residuals = np.einsum("rjm,jmn->rn", error_weights(8) * (h, h * h), points[:, F:])
    matrix = sparse.eye_array(n) - theta[0] * h * jacobian + theta[1] * h * h / 2 * (jacobian @ jacobian)
    expected = splu(sparse.csc_array(matrix)).solve(residuals.T).T
    kernel._look_at(Interval(0, h, h, 0, h), points)
    kernel._do(ERROR)
    found = kernel.by_unknown(kernel._arrays["estimates"])[: 2 * len(expected) : 2, :, 0]
    return kernel, np.linalg.norm(found - expected) / np.linalg.norm(expected)


@THETAS
@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("is_single", [True, False])
def test_the_factors_invert_the_newton_matrix(name, theta, is_single, monkeypatch):
    monkeypatch.setattr(chebyshev, "FAVOUR", 0)
    kernel, error = inverted(linear(name)[0], MATRICES[name][0], theta, is_single)
    assert kernel.linear_solver.startswith(MATRICES[name][1]) and error < (1e-4 if is_single else 1e-12)


@THETAS
@pytest.mark.parametrize("name", ["grid", "copies", "cube"])
@pytest.mark.parametrize("is_single", [True, False])
@pytest.mark.parametrize("sign", [1, -1])
def test_chebyshev_iteration_leaves_no_more_than_its_share(name, theta, is_single, sign, monkeypatch):
    monkeypatch.setattr(chebyshev, "FAVOUR", 1e9)
    matrix = sign * MATRICES[name][0]
    problem = dataclasses.replace(linear(name)[0], implicit=lambda t, y: matrix @ y)
    error = inverted(problem, matrix, theta, is_single, sign * 0.003)[1]
    share = chebyshev.ADAPTIVE_SHARE if is_single else chebyshev.FIXED_SHARE
    assert 1e-4 < error / share < (20 if theta == (1, 0.5) else 2 if is_single else 3)  # A double ρ takes a slope.


def ring(n):
    return sparse.diags_array([1.0, 1.0, -2.0, 1.0, 1.0], offsets=[1 - n, -1, 0, 1, n - 1], shape=(n, n)) * n * n


STENCILS = {
    "periodic": sparse.kronsum(ring(32), ring(48)),
    "rows to spare": laplacian(37, 43),
    "two species": sparse.block_diag([laplacian(30, 30), 0.3 * laplacian(30, 30)]),
    "seven points": laplacian(13, 14, 15),
    "nine points": laplacian(40, 41) + sparse.kron(laplacian(41), laplacian(40)) / 1e4,
}


@pytest.mark.parametrize("name", STENCILS)
@pytest.mark.parametrize("is_single", [True, False])
def test_a_stencil_and_its_segments_are_the_matrix(name, is_single, monkeypatch):
    monkeypatch.setattr(chebyshev, "FAVOUR", 1e9)
    matrix = sparse.csr_array(STENCILS[name])
    matrix.eliminate_zeros()
    problem = hb.Problem(implicit=lambda t, y: matrix @ y, y0=np.ones(matrix.shape[0]), t_span=(0, 1))
    kernel, error = inverted(problem, matrix, (0.2, 0.03), is_single)
    assert kernel._selection.solvers[0].cut.tables["offsets"].any()
    assert 1e-4 < error / (chebyshev.ADAPTIVE_SHARE if is_single else chebyshev.FIXED_SHARE) < 5


@pytest.mark.parametrize(("sides", "is_offered"), [([300], False), ([23, 21], True)], ids=["band", "grid"])
def test_chebyshev_iteration_is_not_used_on_waves(sides, is_offered, monkeypatch):
    monkeypatch.setattr(chebyshev, "FAVOUR", 1e9)
    lines = [sparse.diags_array([-1e4, 1e4], offsets=[-1, 1], shape=(n, n)) for n in sides]
    matrix = sparse.csr_array(functools.reduce(sparse.kronsum, lines))
    problem = hb.Problem(implicit=lambda t, y: matrix @ y, y0=np.ones(matrix.shape[0]), t_span=(0, 1))
    kernel, error = inverted(problem, matrix, (0.2, 0.03), False)
    assert ("Chebyshev" in kernel.linear_solver) == is_offered and error < 1e-12


@THETAS
@pytest.mark.parametrize("skew", [None, 0.2, 0.1])
@pytest.mark.parametrize("weights", [[1], [1, 1], [1, 2]], ids=str)
@pytest.mark.parametrize("is_constant", [True, False])
def test_the_factors_take_a_given_jacobian_and_a_mass_matrix(is_constant, weights, skew, theta):
    matrix = sparse.kron(sparse.diags_array(np.array(weights, float)), laplacian(5, 6), format="csr")
    inertia = sparse.diags_array([0.2, 1.0, skew or 0.0], offsets=[-1, 0, 1], shape=(30, 30))
    mass = skew and 1e-7 * sparse.kron(np.eye(len(weights)), inertia)
    matrix = matrix * (1e-7 if skew else 1)
    jac, y0 = matrix if is_constant else lambda t, y: matrix, np.ones(matrix.shape[0])
    problem = hb.Problem(implicit=lambda t, y: matrix @ y, jac=jac, mass=mass, y0=y0, t_span=(0, 1))
    scaled = sparse.csr_array(np.linalg.solve(mass.toarray(), matrix.toarray())) if skew else matrix
    kernel, error = inverted(arranged(problem), scaled, theta, False, is_traced=False)
    assert "LU" in kernel.linear_solver and error < 1e-12


def test_nested_dissection_fills_less_than_a_band():
    grid = laplacian(40, 40)
    ours, band = (elimination.eliminate(grid, np.inf, np.inf, way) for way in (None, orderings.banded))
    assert band.is_banded and not ours.is_banded and len(ours.rows) < 0.8 * len(band.rows)


def test_without_metis_another_order_fills_less_than_a_band_and_solves(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    test_nested_dissection_fills_less_than_a_band()
    matrix = sparse.lil_array(laplacian(23, 17))
    matrix[0, 1:] = matrix[1:, 0] = 1e-3  # A full row
    matrix, y0 = matrix.tocsr(), np.linspace(1, 2, 23 * 17)
    problem = hb.Problem(implicit=lambda t, y: matrix @ y, y0=y0, t_span=(0, 0.01))
    solution = hb.solve(problem, rtol=1e-10, atol=1e-10)
    assert "sparse LU" in solution.stats.linear_solver
    np.testing.assert_allclose(solution.y[:, -1], sparse.linalg.expm_multiply(0.01 * matrix, y0), atol=1e-8)


@pytest.mark.parametrize("name", ["cube", "scattered"])
@pytest.mark.parametrize("steps", [{"rtol": 1e-9}, {"n_steps": 100}])
def test_iteration_serves_where_factors_would_not_fit(name, steps, monkeypatch):
    monkeypatch.setattr(direct, "MEMORY_SHARE", 0)
    monkeypatch.setattr("hbpc_dask.linalg.pattern._TRACED", {})
    problem, exact = linear(name)
    np.testing.assert_allclose(compiled(problem, solver="Krylov iteration", **steps).y[:, -1], exact, atol=1e-8)


def waves(n=45):
    """Nonlinear diffusion with a source that varies in time."""
    x = np.linspace(0, 1, n)
    return hb.Problem(
        implicit=lambda t, u: 50 * np.diff(np.pad(u + u**3, 1, "edge"), 2),
        explicit=lambda t, u: np.sin(3 * t + x) - u**2,
        y0=np.cos(np.pi * x),
        t_span=(0, 0.5),
    )


@pytest.mark.parametrize(
    "method",
    [
        *(hb.HBPC(6, 4, coupling) for coupling in ("star", "ho", "original", "lo")),
        hb.HBPC(4, 11, predictor="chained"),
        hb.HBPC(4, 0),
        hb.HBPC(6, "auto", "original"),
    ],
)
@pytest.mark.parametrize(("grain", "backend"), [("fused", "compiled"), ("block", "compiled"), ("fused", "numpy")])
@pytest.mark.usefixtures("engine_for_short_runs")
def test_fixed_steps_give_the_levels_of_the_reference(method, grain, backend):
    grain = "fused" if method.k_max == "auto" else grain
    options = {"n_steps": 12, "keep_levels": method.k_max != "auto"}
    expected = plain.solve(waves(), method, **options)
    with plain.only(KernelKind.ROWS):
        found = hb.solve(waves(), method, grain=grain, backend=backend, **options)
    assert found.stats.backend == backend
    np.testing.assert_allclose(found.y, expected.y, atol=1e-11)
    if options["keep_levels"]:
        np.testing.assert_allclose(found.y_levels, expected.y_levels, atol=1e-11)


@pytest.mark.parametrize(("grain", "backend"), [("block", "compiled"), ("fused", "numpy")])
def test_the_published_newton_runs_in_the_reference_and_gives_the_engines_levels(grain, backend):
    options, published = {"n_steps": 12, "keep_levels": True}, hb.HBPC(4, 2, newton=hb.Newton.paper())
    with plain.only(KernelKind.ROWS):
        expected = compiled(waves(), hb.HBPC(4, 2), **options)
    with plain.only(KernelKind.REFERENCE):
        found = hb.solve(waves(), published, grain=grain, backend=backend, **options)
    assert found.stats.backend == backend
    np.testing.assert_allclose(found.y_levels, expected.y_levels, atol=1e-6)


def test_output_is_accurate_and_does_not_change_the_steps():
    problem, t = waves(), np.linspace(0, 0.5, 23)
    event = lambda t, u: u[0] - 0.9  # noqa: E731
    rates = lambda t, u: problem.implicit(t, u) + problem.explicit(t, u)  # noqa: E731
    expected = solve_ivp(rates, problem.t_span, problem.y0, "DOP853", t, events=event, rtol=1e-12, atol=1e-13)
    plain, found = compiled(problem, rtol=1e-9), compiled(problem, rtol=1e-9, dense_output=True, events=event)
    np.testing.assert_array_equal(found.y, plain.y)
    np.testing.assert_allclose(found.sol(t), expected.y, atol=2e-8)
    np.testing.assert_allclose(found.t_events[0], expected.t_events[0], atol=1e-8)
    event.terminal = True
    assert compiled(problem, rtol=1e-9, events=event).t[-1] == found.t_events[0][0]


def test_lanes_on_workers_agree_with_one_process(client):
    problem = dataclasses.replace(catalog.brusselator(12), t_span=(0, 0.5))
    alone, shared = compiled(problem, n_steps=30), compiled(problem, n_steps=30, client=client, grain="lane")
    np.testing.assert_allclose(shared.levels, alone.levels, atol=1e-11)


@pytest.mark.parametrize("steps", [{"rtol": 1e-8}, {"n_steps": 200}])
def test_stiffness_that_fades_leaves_no_mode_behind(steps):
    """Factors from before would make its updates tiny, under diffusion that is stiffer still."""
    diffusion = laplacian(50) + sparse.diags_array(np.r_[2500.0, np.zeros(48), 2500.0])
    problem = hb.Problem(
        implicit=lambda t, y: 1e4 * (diffusion @ y) - (1e6 if t < 1 else 0.0) * (y - 1) + (t > 1),
        y0=np.ones(50),
        t_span=(0, 2),
    )
    np.testing.assert_allclose(compiled(problem, **steps).y[:, -1], 2, atol=1e-6)


@pytest.mark.parametrize("scale", [1e-40, 1e40])
def test_states_beyond_the_range_of_float32(scale):
    problem, exact = linear("grid")
    solution = compiled(dataclasses.replace(problem, y0=scale * problem.y0), rtol=1e-9, atol=1e-9 * scale)
    np.testing.assert_allclose(solution.y[:, -1] / scale, exact, atol=1e-8)


@pytest.mark.parametrize("grain", ["fused", "block"])
def test_coarse_fixed_steps_reach_no_spurious_root(grain):
    def robertson(t, y):
        a, b, c = y.reshape(3, -1)
        return np.concatenate([-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b])

    problem = hb.Problem(implicit=robertson, y0=np.repeat([1.0, 0, 0], 11), t_span=(0, 40))
    assert compiled(problem, n_steps=100, grain=grain).y[0, -1] == pytest.approx(0.71583, abs=1e-4)


def test_a_matrix_too_far_from_normal_for_float32_costs_few_more_steps():
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(40, 40)))[0] for _ in range(2))
    vectors = left @ np.diag(np.logspace(0, 3, 40)) @ right
    matrix = vectors @ np.diag(-np.logspace(-1, 5, 40)) @ np.linalg.inv(vectors)
    problem, tolerances = hb.Problem(implicit=lambda t, y: matrix @ y, y0=np.ones(40), t_span=(0, 1)), {"rtol": 1e-4}
    assert (
        compiled(problem, **tolerances).stats.n_steps
        < 2 * hb.solve(problem, backend="numpy", **tolerances).stats.n_steps
    )


def test_a_blow_up_keeps_the_finished_steps():
    with pytest.raises(hb.IntegrationError) as caught:
        hb.solve(hb.Problem(implicit=lambda t, y: y * y, y0=np.linspace(0.5, 1, 40), t_span=(0, 2)))
    assert caught.value.solution.t[-1] == pytest.approx(1, abs=1e-5)


def test_a_problem_without_an_implicit_part():
    problem = hb.Problem(explicit=lambda t, y: 1j * t * y, y0=np.arange(41) + 0j, t_span=(0, 2))
    np.testing.assert_allclose(
        compiled(problem, solver="none", rtol=1e-10).y[:, -1], problem.y0 * np.exp(2j), atol=1e-8
    )


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
@pytest.mark.parametrize(
    "output", [{"t_eval": np.linspace(0.2, 12, 25)}, {"dense_output": True}], ids=["times", "dense"]
)
def test_no_clock_changes_the_output_inside_steps(backend, output, monkeypatch):
    start = np.linspace(0.1, 1, 100)
    problem = hb.Problem(implicit=lambda t, y: 30 * np.diff(np.pad(y * y, 1), 2) + y, y0=start, t_span=(0, 12))
    results = []
    for pause, window in [(9, 9), (0, 9), (9, 0)]:
        monkeypatch.setattr("hbpc_dask.stepping.wavefront.levels.PAUSE_SECONDS", pause)
        monkeypatch.setattr("hbpc_dask.stepping.local.WINDOW_SECONDS", window)
        solution = hb.solve(problem, backend=backend, **output)
        results.append(solution.sol(np.linspace(0, 12, 50)) if solution.sol else solution.y)
    np.testing.assert_array_equal(results[1:], [results[0]] * 2)


def fronts(reaction, end, n=20):
    """Two species on a grid, all implicit."""
    diffusion, x = sparse.block_diag([laplacian(n, n)] * 2, format="csr"), np.linspace(0, np.pi, n)
    y0 = np.outer([1, 0.5], np.outer(np.sin(x), np.sin(x))).ravel()

    def rates(t, y):
        u, v = y.reshape(2, -1)
        return diffusion @ y + np.concatenate(reaction(t, u, v))

    return hb.Problem(implicit=rates, y0=y0, t_span=(0, end)), diffusion + sparse.kron(np.ones((2, 2)), np.eye(n * n))


@pytest.mark.parametrize(
    ("reaction", "is_kept"),
    [
        (lambda t, u, v: (1 - u * v, u * u - v), True),
        (lambda t, u, v: (-1e9 * t * t * u * v, -1e9 * t * t * u * v), False),
        (lambda t, u, v: (1e6 * (np.where(t < 0.05, 0, u) - u) + 1, u * u), False),
    ],
    ids=["stays mild", "becomes stiff", "cancels a linear term"],
)
@pytest.mark.parametrize("grain", ["fused", "block"])
def test_a_linear_part_is_inverted_alone_while_it_holds_the_stiffness(reaction, is_kept, grain, monkeypatch):
    is_linear, choose = [], Selection._choose

    def noting(self, system, *more):
        is_linear.append(system.constant is not None)
        choose(self, system, *more)

    monkeypatch.setattr(Selection, "_choose", noting)
    problem, pattern = fronts(reaction, 0.1)
    found = compiled(problem, rtol=1e-7, atol=1e-7, grain=grain)
    expected = problem.y0
    for span in ((0, 0.05 - 1e-15), (0.05, 0.1)):
        expected = solve_ivp(problem.implicit, span, expected, "Radau", rtol=1e-9, atol=1e-9, jac_sparsity=pattern).y[
            :, -1
        ]
    np.testing.assert_allclose(found.y[:, -1], expected, atol=1e-6)
    assert is_linear[0] and all(is_linear) == is_kept and found.stats.n_steps < 150


@pytest.mark.parametrize("rtol", [1e-2, 1e-4, 1e-6])
def test_nonlinear_diffusion_keeps_its_tolerance_in_few_tries(rtol):
    """Its Jacobian drifts within every step. Below zero it would run backwards."""
    x, y = np.meshgrid(*[np.linspace(0, 1, 24)] * 2)
    diffusion, u0 = laplacian(24, 24) / 50, np.exp(-40 * ((x - 0.5) ** 2 + (y - 0.3) ** 2)).ravel()
    problem = hb.Problem(
        implicit=lambda t, u: diffusion @ (u + 8 * u * u), explicit=lambda t, u: 4 * u * (1 - u), y0=u0, t_span=(0, 1)
    )
    rates = lambda t, u: problem.implicit(t, u) + problem.explicit(t, u)  # noqa: E731
    expected, found = solve_ivp(rates, (0, 1), u0, "DOP853", rtol=1e-10, atol=1e-10), compiled(problem, rtol=rtol)
    np.testing.assert_allclose(found.y[:, -1], expected.y[:, -1], atol=rtol)
    assert found.stats.n_steps + found.stats.n_rejected < 50
