"""No step damps a mode that really grows, and a growing mode without a share in the solution costs nothing."""

import dataclasses

import numpy as np
import plain
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import aslinearoperator
from stiff_problems import BIFURCATIONS

import hbpc_dask as hb

ROUTES = {
    "small": (1, "compiled"),
    "large": (40, "compiled"),
    "larger than is given all eigenvalues": (150, "compiled"),
    "NumPy": (1, "numpy"),
    "callbacks": (40, "numpy"),
}


def pitchfork(t, y, rate=1e6, source=1e-3, threshold=5.0):
    return rate * ((t - threshold) * y - y**3 + source)


def upper_branch(source=1e-3, threshold=5.0):
    """At t = 10. The solution lags behind it by less than 1 / rate."""
    return np.roots([-1, 0, 10 - threshold, source]).real.max()


def passage(size, **changes):
    return hb.Problem(**{"implicit": pitchfork, "y0": np.full(size, 0.05), "t_span": (0, 10)} | changes)


@pytest.mark.parametrize("name", BIFURCATIONS)
def test_the_family_ends_where_radau_does_in_few_steps(name):
    case = dataclasses.replace(BIFURCATIONS[name](), exact_by=("Radau", 1e-6))
    for rtol in (1e-4, 1e-7):
        solution = hb.solve(case.problem, rtol=rtol, atol=rtol * case.floor)
        assert case.error(solution.y[:, -1]) < 1e-3 and solution.stats.n_steps < 200


@pytest.mark.parametrize("rtol", [1e-3, 1e-8])
@pytest.mark.parametrize(("size", "backend"), ROUTES.values(), ids=ROUTES)
def test_each_kernel_leaves_the_unstable_branch(size, backend, rtol):
    end = hb.solve(passage(size), rtol=rtol, backend=backend).y[:, -1]
    np.testing.assert_allclose(end, upper_branch(), rtol=1e-5)


@pytest.mark.parametrize(("size", "grain"), [(1, "lane"), (40, "lane"), (40, "block")])
def test_workers_leave_it(size, grain, client):
    end = hb.solve(passage(size), rtol=1e-3, client=client, grain=grain).y[:, -1]
    np.testing.assert_allclose(end, upper_branch(), rtol=1e-5)


def test_solve_ivp_leaves_it():
    end = solve_ivp(pitchfork, (0, 10), [0.05], hb.HBPCSolver, rtol=1e-6).y[0, -1]
    assert end == pytest.approx(upper_branch(), rel=1e-5)


@pytest.mark.parametrize("size", [2, 40])
@pytest.mark.parametrize("form", ["backwards", "mass", "split", "complex"])
def test_each_form_of_the_problem_leaves_it(form, size):
    changes = {
        "backwards": {"implicit": lambda t, y: -pitchfork(-t, y), "t_span": (0, -10)},
        "mass": {"implicit": lambda t, y: plain.mass(size) @ pitchfork(t, y), "mass": plain.mass(size)},
        "split": {"implicit": lambda t, y: pitchfork(t, y, source=0.0), "explicit": lambda t, y: 1e3 + 0 * y},
        "complex": {"y0": np.full(size, 0.05 + 0.01j)},
    }
    np.testing.assert_allclose(hb.solve(passage(size, **changes[form])).y[:, -1], upper_branch(), rtol=1e-5)


def test_a_jacobian_that_is_an_operator_shows_the_growth():
    def jac(t, y):
        return aslinearoperator(sparse.diags_array(1e6 * (t - 5 - 3 * y * y)))

    end = hb.solve(passage(150, jac=jac), rtol=1e-3, backend="numpy").y[:, -1]
    np.testing.assert_allclose(end, upper_branch(), rtol=1e-5)


@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
def test_no_member_stays_on_the_unstable_branch_or_jumps_to_the_lower_one(rtol):
    random = np.random.default_rng(0)
    rows = np.column_stack(
        [10 ** random.uniform(3, 7, 400), 10 ** random.uniform(-5, -2, 400), random.uniform(3, 7, 400)]
    )
    ends = hb.solve_many(passage(1, args=tuple(rows[0])), args=rows, rtol=rtol).y[:, 0, -1]
    np.testing.assert_allclose(ends, [upper_branch(*row[1:]) for row in rows], rtol=1e-3)


def moving_pitchfork(t, y, threshold=5.0):
    """About y = t. Its states are straight lines up to the threshold, so the steps get very long."""
    return pitchfork(t, y - t, 1e5, 1e-3, threshold) + 1


@pytest.mark.parametrize(("size", "backend"), ROUTES.values(), ids=ROUTES)
def test_no_step_passes_a_whole_bifurcation_and_lands_on_the_other_stable_branch(size, backend):
    end = hb.solve(passage(size, implicit=moving_pitchfork, y0=np.zeros(size)), backend=backend).y[:, -1]
    np.testing.assert_allclose(end, 10 + upper_branch(), rtol=1e-5)


def test_no_member_lands_there():
    thresholds = np.linspace(3, 8, 40)
    problem = passage(1, implicit=moving_pitchfork, y0=[0.0], args=(5.0,))
    ends = hb.solve_many(problem, args=thresholds[:, None]).y[:, 0, -1]
    np.testing.assert_allclose(ends, [10 + upper_branch(threshold=each) for each in thresholds], rtol=1e-5)


@pytest.mark.parametrize("size", [1, 40])
def test_a_brief_outbreak_is_not_stepped_over(size):
    """R₀ exceeds 1 for a twentieth of the span. The cases are then about the area under the parabola."""

    def rates(t, y):
        return np.array([1e6 * ((0.25**2 - (t - 4.3) ** 2 - y[0]) * y[0] + 1e-10), y[0]])

    cases = hb.solve(hb.Problem(implicit=rates, y0=np.zeros((2, size)), t_span=(0, 10))).y[1, :, -1]
    np.testing.assert_allclose(cases, 4 / 3 * 0.25**3, rtol=0.01)


@pytest.mark.parametrize("patches", [1, 50, 120])
def test_one_patch_among_many_loses_its_stability(patches):
    """Two species compete, and only in the first patch so hard that the one with a faint inflow wins."""
    strength = np.append(0.2, np.linspace(0.06, 0, patches)[1:])

    def rates(t, y):
        return 1e4 * (y * (1 + t / 10 - y - strength * t * y[::-1]) + np.array([[1e-8], [0]]))

    end = hb.solve(hb.Problem(implicit=rates, y0=np.ones((2, patches)), t_span=(0, 10))).y[:, 0, -1]
    np.testing.assert_allclose(end, [2, 0], atol=1e-4)


@pytest.mark.slow
def test_products_alone_show_a_mode_that_no_uniform_change_excites():
    """The difference of two genes that repress each other grows. At the end they are the roots of x² − 4x + 1."""

    def rates(t, y):
        return 1e5 * ((1 + 0.3 * t) / (1 + y[::-1] ** 2) - y + np.array([[1e-8], [0]]))

    problem = hb.Problem(implicit=rates, y0=np.full((2, 130), 0.68), t_span=(0, 10))
    end = hb.solve(problem, rtol=1e-4, backend="numpy").y[:, 0, -1]
    np.testing.assert_allclose(end, [2 + np.sqrt(3), 2 - np.sqrt(3)], rtol=1e-3)


@pytest.mark.parametrize("size", [1, 60])
def test_an_oscillation_that_begins_to_grow_reaches_its_cycle(size):
    """The normal form of a Hopf bifurcation, whose cycle has the radius √gain. A kink in the forcing is the seed."""

    def rates(t, y):
        gain = (t - 5) / 2 - y[0] ** 2 - y[1] ** 2
        return 300 * np.array([gain * y[0] - y[1] + 1e-3 * abs(t - 5.2), y[0] + gain * y[1]])

    end = hb.solve(hb.Problem(implicit=rates, y0=np.zeros((2, size)), t_span=(0, 6)), rtol=1e-5).y[..., -1]
    np.testing.assert_allclose(np.hypot(*end), np.sqrt(0.5), rtol=0.01)


@pytest.mark.parametrize(("size", "backend"), ROUTES.values(), ids=ROUTES)
@pytest.mark.parametrize("reason", ["absent", "symmetric"])
def test_a_growing_mode_without_a_share_costs_no_steps(reason, size, backend):
    def absent(t, y):
        return 1e6 * np.array([y[0] * (y[1] - 0.2), 1 + t / 10 - y[1] * (1 + y[0])])

    def symmetric(t, y):
        return 1e6 * (t / (1 + y[::-1] ** 2) - y)

    rates, y0, exact = (absent, [0, 1], [0, 2]) if reason == "absent" else (symmetric, [0, 0], [2, 2])
    problem = hb.Problem(implicit=rates, y0=np.outer(y0, np.ones(size)), t_span=(0, 10))
    solution = hb.solve(problem, rtol=1e-4, backend=backend)
    np.testing.assert_allclose(solution.y[:, 0, -1], exact, rtol=1e-4)
    assert solution.stats.n_steps < 50


@pytest.mark.parametrize(("size", "backend"), ROUTES.values(), ids=ROUTES)
@pytest.mark.usefixtures("engine_for_short_runs")
def test_fixed_steps_that_damp_the_growth_get_a_warning(size, backend):
    problem = passage(size, y0=np.full(size, 2e-7), args=(1e6, 1e-6))
    with pytest.warns(RuntimeWarning, match="too long for a mode that grows"):
        hb.solve(problem, n_steps=11, backend=backend)


def test_so_do_members_with_fixed_steps():
    problem = passage(1, y0=[2e-7], args=(1e6, 1e-6))
    with pytest.warns(RuntimeWarning, match="too long for a mode that grows"):
        hb.solve_many(problem, args=[(1e6, 1e-6), (1e5, 1e-6)], n_steps=11)
