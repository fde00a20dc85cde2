"""A quick part of benchmarks/standard.py."""

import dataclasses

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from stiff_problems import DETEST, STANDARD, TUNING

import hbpc_dask as hb
from hbpc_dask import catalog
from hbpc_dask.engine.rows.kernel import RowKernel
from hbpc_dask.engine.slots.kernel import SlotKernel
from hbpc_dask.method.stability import SURELY_STABLE_ORDER

RTOL = 1e-4
QUICK = {name: build for name, build in (STANDARD | DETEST).items() if name != "gri30"}


@pytest.mark.parametrize("name", QUICK)
def test_it_ends_at_its_reference_in_few_steps(name, client):
    case = dataclasses.replace(QUICK[name](), exact_by=("DOP853" if name == "allen_cahn_2d" else "Radau", 1e-6))
    radau = case.radau(RTOL)
    allowed = 10 * max(RTOL, case.error(radau.y[:, -1]))
    most_steps = 3 * (len(radau.t) - 1)
    for where in [{}, {"client": client, "grain": "lane"}][: 1 + (name in STANDARD)]:
        solution = hb.solve(case.problem, rtol=RTOL, atol=RTOL * case.floor, **where)
        assert case.error(solution.y[:, -1]) < allowed and solution.stats.n_steps <= most_steps


@pytest.mark.parametrize("name", sorted(STANDARD.keys() - {"gri30", "beam"}))
def test_it_is_compiled_unless_it_calls_foreign_code_or_solves(name):
    problem = dataclasses.replace(STANDARD[name]().problem, t_span=(0, 1e-6), jac_sparsity=None)
    assert hb.solve(problem, n_steps=1, backend="compiled").stats.backend == "compiled"


@pytest.mark.parametrize("name", ["pollution", "robertson", "bruss1d", "medakzo"])
def test_it_reaches_the_published_values(name):
    case = STANDARD[name]()
    assert case.published_error(hb.solve(case.problem, rtol=1e-8, atol=1e-8 * case.floor).y[:, -1]) < 1e-7


def test_a_long_last_step_is_not_accepted_by_a_chance_zero_of_its_estimate():
    case = TUNING["hires"]()
    for rtol in np.geomspace(3e-4, 3e-6, 60):
        assert case.published_error(hb.solve(case.problem, rtol=rtol, atol=rtol * case.floor).y[:, -1]) < 10 * rtol


@pytest.mark.parametrize("rtol", [1e-2, 1e-4, 1e-10])
def test_the_default_method_magnifies_no_oscillation(rtol):
    method = eval(hb.solve(catalog.power_law(), rtol=rtol).stats.method, vars(hb))
    region = hb.stability(method)
    assert region.radius(1j * np.geomspace(1e-2, 1e5, 5000)).max() < 1.001 and region.at_infinity < 0.9


@pytest.mark.parametrize("method", [hb.HBPC(22), hb.HBPC(6, 7, "ho", theta=(0.283, 0.0528)), hb.HBPC(4, theta=(0, 0))])
def test_a_method_with_no_stable_sector_gets_a_warning(method):
    assert hb.stability(method).angle == 0
    with pytest.warns(RuntimeWarning, match="no stable sector"):
        hb.solve(catalog.power_law(), method, n_steps=20, backend="numpy")


@pytest.mark.parametrize("coupling", ["star", "ho", "original", "lo"])
def test_the_methods_that_are_not_checked_are_stable(coupling):
    for order in range(4, SURELY_STABLE_ORDER + 1, 2):
        for k_max in (0, 1, 2, order - 1, 40):
            assert hb.stability(hb.HBPC(order, k_max, coupling)).contains(-np.geomspace(0.1, 1e6, 40)).all()


@pytest.mark.parametrize("route", ["compiled", "numpy", "floats"])
def test_a_solution_does_not_jitter_in_its_parameters(route):
    def drug(t, y, ka):
        gut, blood = [float(x) for x in y.tolist()] if route == "floats" else y
        return [-ka * gut, ka * gut - 2 * blood / (1.5 + blood)]

    def curve(ka):
        problem = hb.Problem(implicit=drug, y0=[10, 0], t_span=(0, 12), args=(ka,))
        return hb.solve(problem, t_eval=np.linspace(0.2, 12, 25), backend="numpy" if route == "numpy" else "auto").y

    for ka in np.linspace(0.5, 3, 40 if route == "compiled" else 3):
        assert np.abs(curve(ka + 1e-14) - curve(ka)).max() < 1e-11


@pytest.fixture
def no_output_in_long_steps(monkeypatch):
    for kernel in (RowKernel, SlotKernel):

        def stages(self, equations, guesses, real=kernel.stages):
            is_long = (np.abs(equations.alpha) > 0.206 * 0.4) & (equations.t > 2)
            return np.where(is_long[:, None], np.nan, real(self, equations, guesses))

        monkeypatch.setattr(kernel, "stages", stages)


def wave(t, y):
    return [y[1], -y[0]]


@pytest.mark.parametrize("route", [{"backend": "numpy"}, {"backend": "compiled"}, {"grain": "block"}], ids=str)
def test_a_step_whose_output_cannot_be_found_is_rejected(no_output_in_long_steps, route):
    t = np.linspace(0, 6, 200)
    solution = hb.solve(hb.Problem(implicit=wave, y0=[0, 1], t_span=(0, 6)), dense_output=True, **route)
    np.testing.assert_allclose(solution.sol(t)[0], np.sin(t), atol=1e-5)
    assert solution.stats.n_rejected > 0 and np.diff(solution.t)[solution.t[:-1] > 2].max() <= 0.4


def test_hbpcsolver_finds_such_output_with_shorter_steps(no_output_in_long_steps):
    result = solve_ivp(wave, (0, 6), [0, 1], hb.HBPCSolver, np.linspace(0, 6, 200), rtol=1e-6)
    np.testing.assert_allclose(result.y[0], np.sin(result.t), atol=1e-5)


def test_differences_excite_no_oscillation_of_the_beam():
    case = STANDARD["beam"]()
    problem = dataclasses.replace(case.problem, t_span=(0, 1.2))
    steps = hb.solve(problem, rtol=1e-7, atol=1e-7 * case.floor).stats.n_steps
    assert (
        steps < 1.5 * solve_ivp(case.function, (0, 1.2), problem.y0, "Radau", rtol=1e-7, atol=1e-7 * case.floor).t.size
    )


def test_few_steps_are_rejected_on_the_way_into_a_relaxation_jump():
    stats = hb.solve(catalog.van_der_pol_relaxation(), rtol=1e-3, atol=1e-3).stats
    assert stats.n_rejected < 0.12 * stats.n_steps
