"""The state between steps, and events."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hbpc_dask as hb
from hbpc_dask import catalog

pytestmark = pytest.mark.usefixtures("engine_for_short_runs")

ROUTES = [("fused", "compiled"), ("fused", "numpy"), ("lane", "numpy"), ("block", "compiled")]


@pytest.fixture(params=ROUTES, ids="-".join)
def route(request):
    grain, backend = request.param
    return {
        "grain": grain,
        "backend": backend,
        "client": None if grain == "fused" else request.getfixturevalue("client"),
    }


def oscillator(t_span):
    return hb.Problem(implicit=lambda t, y: [y[1], -y[0]], y0=[np.sin(t_span[0]), np.cos(t_span[0])], t_span=t_span)


def event(function, **attributes):
    vars(function).update(attributes)
    return function


@pytest.mark.parametrize("steps", [{"n_steps": 16}, {"rtol": 1e-9}])
@pytest.mark.parametrize("t_span", [(0, 4), (4, 0)])
def test_output_is_as_accurate_as_the_steps(route, t_span, steps):
    t = np.linspace(*t_span, 101)
    at_steps = hb.solve(oscillator(t_span), backend=route["backend"], **steps)
    solution = hb.solve(oscillator(t_span), t_eval=t, dense_output=True, **route, **steps)
    limit = 2 * np.abs(at_steps.y[0] - np.sin(at_steps.t)).max() + 1e-12
    np.testing.assert_array_equal(solution.t, t)
    assert np.abs(solution.y[0] - np.sin(t)).max() < limit
    assert np.abs(solution.sol(t[::-1])[0] - np.sin(t[::-1])).max() < limit
    assert solution.sol(1.0).shape == (2,)


@pytest.mark.parametrize(("backend", "rtol"), [*(("compiled", rtol) for rtol in (1e-2, 1e-3, 1e-4)), ("numpy", 1e-3)])
def test_output_copes_with_a_stiff_component_far_below_atol(backend, rtol):
    problem, t = catalog.robertson(), np.geomspace(1e-4, 1e11, 300)
    expected = solve_ivp(problem.implicit, problem.t_span, problem.y0, "LSODA", t, rtol=1e-10, atol=1e-18).y
    solution = hb.solve(problem, rtol=rtol, t_eval=t, backend=backend)
    np.testing.assert_allclose(solution.y, expected, rtol=10 * rtol, atol=1e-2 * rtol)


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
@pytest.mark.parametrize("stiffness", [1e3, 1e6, 1e10])
def test_output_follows_a_slow_solution_through_giant_steps(backend, stiffness):
    problem = hb.Problem(implicit=lambda t, y: np.cos(t) - stiffness * (y - np.sin(t)), y0=0, t_span=(0, 30))
    t = np.linspace(0, 30, 400)
    assert np.abs(hb.solve(problem, rtol=1e-7, atol=1e-7, t_eval=t, backend=backend).y[0] - np.sin(t)).max() < 1e-6


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
@pytest.mark.parametrize(("name", "atol"), [("robertson", 1e-11), ("hires", 1e-9)])
def test_output_on_stiff_problems_agrees_with_radau(name, atol, backend):
    problem = getattr(catalog, name)()
    t = np.geomspace(1e-3, problem.t_span[1], 60)
    expected = solve_ivp(problem.implicit, problem.t_span, problem.y0, "Radau", t, rtol=1e-8, atol=1e-2 * atol).y
    found = hb.solve(problem, rtol=1e-6, atol=atol, t_eval=t, backend=backend).y
    assert (np.abs(found - expected) < 10 * (atol + 1e-6 * np.abs(expected))).all()


def test_an_output_time_past_the_end_by_rounding_is_accepted():
    t = np.arange(4) * 0.1
    assert t[-1] > 0.3
    np.testing.assert_allclose(hb.solve(oscillator((0, 0.3)), rtol=1e-10, t_eval=t).y[0], np.sin(t), atol=1e-9)


@pytest.mark.parametrize("sign", [1, -1])
def test_events_have_a_direction_and_can_be_terminal(route, sign):
    events = [lambda t, y: y[0], event(lambda t, y: y[0], direction=1), event(lambda t, y: y[1], terminal=3)]
    solution = hb.solve(oscillator((sign * 0.5, sign * 50)), rtol=1e-9, events=events, dense_output=True, **route)
    expected = [[1, 2], [2] if sign == 1 else [1], [0.5, 1.5, 2.5]]
    for times, multiples in zip(solution.t_events, expected, strict=True):
        np.testing.assert_allclose(times, sign * np.pi * np.array(multiples), atol=1e-7)
    assert solution.t[-1] == solution.t_events[2][-1] == solution.sol.edges[-1]
    np.testing.assert_allclose(solution.y[:, -1], [sign, 0], atol=1e-7)
    np.testing.assert_array_equal(solution.y_events[2][-1], solution.y[:, -1])


def test_several_roots_in_one_step_and_one_on_its_edge(route):
    line = hb.Problem(explicit=lambda t, y: 1 + 0 * y, y0=0, t_span=(0, 2))
    events = [lambda t, y: np.sin(40 * y[0] + 1), lambda t, y: (y[0] - 0.31) * (y[0] - 0.3101), lambda t, y: t - 1]
    solution = hb.solve(line, hb.HBPC(4, 3), n_steps=2, events=events, **route)
    np.testing.assert_allclose(solution.t_events[0], (np.pi * np.arange(1, 26) - 1) / 40)
    np.testing.assert_allclose(solution.t_events[1], [0.31, 0.3101])
    assert solution.t_events[2].tolist() == [1]


def test_an_event_before_the_first_output_time_gives_empty_output(route):
    events = [event(lambda t, y: y[0] - 0.5, terminal=True), lambda t, y: 1.0]
    solution = hb.solve(oscillator((0, 9)), t_eval=[8, 9], events=events, **route)
    assert (solution.t.shape, solution.y.shape, solution.y_events[1].shape) == ((0,), (2, 0), (0, 2))
    assert solution.t_events[0] == pytest.approx([np.pi / 6], abs=1e-5)


def test_a_failure_past_a_terminal_event_does_not_count(route):
    problem = hb.Problem(explicit=lambda t, y: -np.sqrt(y), y0=1, t_span=(0, 5))
    solution = hb.solve(problem, n_steps=25, events=event(lambda t, y: y[0] - 0.09, terminal=True), **route)
    assert solution.t[-1] == pytest.approx(1.4, abs=1e-6)


def test_a_failure_before_the_first_output_time_gives_empty_output(route):
    problem = hb.Problem(explicit=lambda t, y: np.log(0.5 - t) * y, y0=[1, 1], t_span=(0, 1))
    with pytest.raises(hb.IntegrationError) as caught:
        hb.solve(problem, n_steps=10, t_eval=[1], **route)
    assert caught.value.solution.y.shape == (2, 0)
