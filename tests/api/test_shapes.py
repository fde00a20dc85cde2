"""States with a shape and names, against exact solutions."""

import dataclasses

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import splu

import hbpc_dask as hb

BACKENDS = pytest.mark.parametrize("backend", ["numpy", "compiled"])


def decay(shape=(2, 3, 4), **more):
    """Every number decays at its own rate. The start is not in C order."""
    rates = np.linspace(0.5, 3, np.prod(shape)).reshape(shape)
    y0 = np.asfortranarray(rates**2)

    def exact(t):
        return np.moveaxis(y0 * np.exp(-np.multiply.outer(np.atleast_1d(t), rates)), 0, -1)

    given = {"implicit": lambda t, y: -rates * y, "y0": y0, "t_span": (0, 1)}
    return hb.Problem(**given | more), exact, rates


@BACKENDS
@pytest.mark.parametrize("shape", [(2, 3, 4), (1, 1), (7, 9)])
def test_every_output_keeps_the_shape(shape, backend):
    problem, exact, _ = decay(shape)
    corner = (-1,) * len(shape)
    halved = lambda t, y: y[corner] - 0.7 * problem.y0[corner]  # noqa: E731
    solution = hb.solve(problem, n_steps=20, dense_output=True, keep_levels=True, events=halved, backend=backend)
    assert solution.stats.backend == backend
    for states, t in [(solution.y, solution.t), (solution.y_levels[-1], solution.t), (solution.sol([0.3]), 0.3)]:
        np.testing.assert_allclose(states, exact(t), rtol=1e-8, strict=True)
    np.testing.assert_allclose(solution.sol(0.3), exact(0.3)[..., 0], rtol=1e-8, strict=True)
    np.testing.assert_allclose(solution.levels[-1], exact(1)[..., 0], rtol=1e-8, strict=True)
    np.testing.assert_allclose(solution.y_events[0], exact(solution.t_events[0])[None, ..., 0], rtol=1e-8, strict=True)


def test_the_graph_and_the_ensemble_keep_the_shape():
    problem, exact, rates = decay(names=["u", "v"])
    graph = hb.build_graph(problem, n_steps=10)
    np.testing.assert_allclose(graph[9, 7].compute(scheduler="sync").stages[-1], exact(1)[..., 0], rtol=1e-5)
    assert graph.result.compute(scheduler="sync").y.shape == (2, 3, 4, 11)
    scaled = dataclasses.replace(problem, implicit=lambda t, y, k: -k * rates * y, args=(1.0,))
    for backend in ("compiled", "numpy"):
        many = hb.solve_many(scaled, y0=[problem.y0, 2 * problem.y0], args=[(1,), (2,)], rtol=1e-9, backend=backend)
        np.testing.assert_allclose(many.y, np.array([exact(1), 2 * exact(2)]), rtol=1e-7, strict=True)
        assert (many.names, list(many.parameters), many.stats.backend) == (("u", "v"), ["k", "y0"], backend)


@BACKENDS
def test_a_number_may_stand_for_a_field(backend):
    parts = {"implicit": lambda t, y: [0, -y[1]], "explicit": lambda t, y: (y[1], 0.0)}
    solution = hb.solve(hb.Problem(**parts, y0=np.ones((2, 40)), t_span=(0, 1)), rtol=1e-9, backend=backend)
    np.testing.assert_allclose(solution.y[:, 7, -1], [2 - np.exp(-1), np.exp(-1)], rtol=1e-8)
    assert solution.stats.backend == backend


@pytest.mark.parametrize("aid", ["jac", "mass", "shaped solver", "flat solver"])
def test_matrices_refer_to_the_flat_state_and_functions_get_the_shaped_one(aid):
    _, exact, rates = decay((2, 5, 6))
    matrix = sparse.diags_array(-rates.ravel(), format="csc")
    more = {
        "jac": {"jac": lambda t, y: matrix + 0 * y[1, 4, 5] * matrix},
        "mass": {"mass": -matrix, "implicit": lambda t, y: -(rates**2) * y},
        "shaped solver": {"linear_solver": lambda t, y, rho: lambda v: v / (1 + rho * rates)},
        "flat solver": {"linear_solver": lambda t, y, rho: splu(sparse.eye(60, format="csc") - rho * matrix).solve},
    }
    solution = hb.solve(decay((2, 5, 6), **more[aid])[0], rtol=1e-9, t_eval=[1])
    np.testing.assert_allclose(solution.y, exact(1), rtol=1e-7)


def test_every_way_to_give_atol_by_field_takes_the_same_steps():
    problem = decay(names=["u", "v"])[0]
    column = np.array([1e-3, 1e-11])[:, None, None]
    ways = [[1e-3, 1e-11], {"v": 1e-11, "u": 1e-3}, column, full := column * np.ones((2, 3, 4)), full.ravel()]
    times = [hb.solve(problem, rtol=1e-12, atol=atol).t for atol in [*ways, [1e-11, 1e-3]]]
    assert [np.array_equal(t, times[0]) for t in times] == [True] * 5 + [False]
    for wrong in ([1, 2, 3], {"u": 1}):
        with pytest.raises(ValueError, match="atol"):
            hb.solve(problem, atol=wrong)


@pytest.mark.parametrize("wrong", [lambda t, y: y.T, lambda t, y: y.ravel(), lambda t, y: [y[0], y[1, 0]]])
def test_a_result_of_another_shape_is_refused(wrong):
    with pytest.raises(ValueError, match=r"implicit returned .* but y0 has shape \(2, 3, 4\)"):
        hb.solve(decay(implicit=wrong)[0])


@pytest.mark.parametrize("names", ["uv", ["u"], ["u", "u"], ["u", "t"], ["u", ""], [1, 2], {"u", "v"}])
def test_bad_names_are_refused(names):
    with pytest.raises((ValueError, TypeError), match="names"):
        decay(names=names)


def test_a_saved_solution_keeps_its_shape_and_says_where_it_came_from(tmp_path):
    problem = hb.catalog.gray_scott(n=8, end=50)
    before = hb.solve(problem, rtol=1e-8, dense_output=True)
    before.save(tmp_path / "run.npz")
    after = hb.Solution.load(tmp_path / "run.npz")
    np.testing.assert_equal([after.y, after.levels, after.sol(3)], [before.y, before.levels, before.sol(3)])
    assert after.names == ("u", "v") and after.provenance == before.provenance
    assert after.provenance["parameters"] == {"n": 8, "feed": 0.04, "kill": 0.06, "end": 50}
    assert (after.provenance["version"], after.provenance["rtol"]) == (hb.__version__, 1e-8)

    def flat(t, y):
        return np.ravel(problem.implicit(t, y.reshape(2, 8, 8)) + problem.explicit(t, y.reshape(2, 8, 8)))

    reference = solve_ivp(flat, (0, 50), problem.y0.ravel(), "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    np.testing.assert_allclose(after.y[..., -1].ravel(), reference, atol=1e-8)
