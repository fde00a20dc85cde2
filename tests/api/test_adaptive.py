"""Steps chosen from a tolerance."""

import numpy as np
import pytest

import hbpc_dask as hb
from hbpc_dask import catalog

HIRES_END = [
    *(7.3713125733256e-4, 1.4424857263161e-4, 5.8887297409675e-5, 1.1756513432831e-3),
    *(2.3863561988313e-3, 6.2389682527427e-3, 2.8499983951857e-3, 2.8500016048142e-3),
]
# The published end, atol over rtol, and the most steps at rtol 1e-9.
STANDARDS = {
    "hires": (HIRES_END, 1e-3, 400),
    "robertson": ([2.083340149701255e-8, 8.333360770334713e-14, 0.9999999791665050], 1e-5, 700),
    "van_der_pol_relaxation": ([1.706167732170483, -0.8928097010247975], 1, 1000),
    "arenstorf": ([0.99399999999787994, -9.0893356089e-12, -1.4678728881e-9, -2.0015851067089797], 1, 300),
}
BACKENDS = ["compiled", "numpy"]


def run(name, rtol, method=None, **options):
    """The solution, and its error in tolerances."""
    end, floor, _ = STANDARDS[name]
    solution = hb.solve(getattr(catalog, name)(), method, rtol=rtol, atol=floor * rtol, **options)
    return solution, np.max(np.abs(solution.y[:, -1] - end) / (rtol * (floor + np.abs(end))))


@pytest.mark.parametrize("name", STANDARDS)
def test_the_error_falls_with_the_tolerance(name):
    tolerances = 10.0 ** -np.arange(4, 12)
    misses = np.array([run(name, rtol, backend="compiled")[1] for rtol in tolerances])
    errors = misses * tolerances
    rougher = np.maximum(errors[:-3], errors[1:-2])  # One error can be small by chance.
    assert (errors[3:] < rougher).all() and errors[-1] < 1e-4 * errors[0]
    assert name == "arenstorf" or misses.max() < 10


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", STANDARDS)
def test_the_work_is_bounded(name, backend):
    solution, miss = run(name, 1e-9, backend=backend)
    assert solution.stats.n_steps <= STANDARDS[name][2] and solution.stats.n_rejected <= 50
    assert miss < (5000 if name == "arenstorf" else 10)


@pytest.mark.parametrize(("grain", "backend"), [("lane", "compiled"), ("block", "compiled"), ("lane", "numpy")])
def test_grain_and_workers_do_not_change_the_steps(client, grain, backend):
    serial, _ = run("arenstorf", 1e-5, backend=backend)
    parallel, _ = run("arenstorf", 1e-5, backend=backend, grain=grain, client=client)
    assert serial.stats.n_rejected > 0 and len(set(parallel.stats.placement)) == 2
    assert (parallel.stats.n_steps, parallel.stats.n_rejected) == (serial.stats.n_steps, serial.stats.n_rejected)
    np.testing.assert_allclose(parallel.levels, serial.levels, atol=1e-5)


@pytest.mark.parametrize(
    "method", [hb.HBPC(4, 1), hb.HBPC(6, 4, "ho"), hb.HBPC(8, 7, "original"), hb.HBPC(10, 19)], ids=str
)
def test_other_methods_keep_to_the_tolerance(method):
    assert run("hires", 1e-6, method, backend="compiled")[1] < 30


def test_a_problem_alone_is_enough():
    assert hb.solve(catalog.power_law()).y[0, -1] == pytest.approx(0.125 ** (2 / 7), rel=1e-5)


@pytest.mark.parametrize("backend", BACKENDS)
def test_first_step_max_step_and_atol_by_component(backend):
    problem = hb.Problem(explicit=lambda t, y: [-y[0], 1e-9 * np.cos(30 * t)], y0=[1, 0], t_span=(0, 1))
    steps = np.diff(hb.solve(problem, first_step=1e-3, max_step=0.05, backend=backend).t)
    assert steps[0] == 1e-3 and 0.049 < steps.max() <= 0.05 + 1e-15
    strict = hb.solve(problem, rtol=1e-8, atol=[1e-3, 1e-18], backend=backend)
    assert strict.y[1, -1] == pytest.approx(1e-9 * np.sin(30) / 30, rel=1e-6)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_nan_in_a_trial_step_means_a_smaller_step(backend):
    problem = hb.Problem(explicit=lambda t, y: -np.sqrt(y), y0=1, t_span=(0, 1.9))
    solution = hb.solve(
        hb.Problem(explicit=lambda t, y: -50 * y * np.sqrt(y), y0=1, t_span=(0, 2)), first_step=2, backend=backend
    )
    assert solution.stats.n_rejected > 0
    assert solution.y[0, -1] == pytest.approx(51.0**-2, rel=1e-5)
    assert hb.solve(problem, backend=backend).y[0, -1] == pytest.approx(0.05**2, rel=1e-4)


@pytest.mark.parametrize("part", ["implicit", "explicit"])
@pytest.mark.parametrize(
    "switch", [lambda t, y: 1.0 * (t > 1), lambda t, y: float(t > 1), lambda t, y: float(y[1] > 1)]
)
def test_a_jump_is_stepped_through(part, switch):
    problem = hb.Problem(y0=[1, 0], t_span=(0, 2), **{part: lambda t, y: [switch(t, y) - y[0], 1]})
    assert hb.solve(problem, rtol=1e-8).y[0, -1] == pytest.approx(1 + np.exp(-2) - np.exp(-1), abs=2e-7)


@pytest.mark.parametrize(("grain", "backend"), [("fused", "compiled"), ("fused", "numpy"), ("lane", "compiled")])
def test_a_step_that_shrinks_to_nothing_says_where(client, grain, backend):
    problem = hb.Problem(implicit=lambda t, y: y**2, y0=1, t_span=(0, 2))
    with pytest.raises(hb.IntegrationError, match=r"shrank to nothing at t=(0\.9999|1\.0000)") as caught:
        hb.solve(problem, rtol=1e-6, t_eval=[0.5, 1.5], client=client, grain=grain, backend=backend)
    assert caught.value.solution.y.tolist() == [[pytest.approx(2, rel=1e-5)]]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.usefixtures("engine_for_short_runs")
def test_k_max_auto_corrects_until_it_stops_mattering(backend):
    problem = catalog.pareschi_russo()
    auto = hb.solve(problem, hb.HBPC(6, "auto"), n_steps=20, backend=backend)
    np.testing.assert_allclose(auto.y, hb.solve(problem, hb.LimitRK(6), n_steps=20).y, atol=1e-12)
    assert 5 < len(auto.levels) < 40
    np.testing.assert_array_equal(auto.levels[-1], auto.y[:, -1])
    solution, miss = run("hires", 1e-6, hb.HBPC(k_max="auto", theta="tuned"), backend=backend)
    assert miss < 10 and solution.stats.newton_iterations[-1] < solution.stats.newton_iterations[1] / 4
