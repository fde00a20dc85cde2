"""Brief features of the right side in time, and breakpoints."""

import functools
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hbpc_dask as hb
from hbpc_dask.functions.calls import reads_time

ONSETS = np.random.default_rng(0).uniform(5, 95, 12)
WIDTH = 0.1
"""A thousandth of the span."""


def box(t, on):
    return 1 / WIDTH if on <= t < on + WIDTH else 0.0


def bump(t, on):
    sigma = WIDTH / 6
    return np.exp(-0.5 * ((t - on) / sigma) ** 2) / (sigma * math.sqrt(2 * math.pi))


@pytest.mark.parametrize("part", ["implicit", "explicit"])
@pytest.mark.parametrize(("pulse", "backend"), [(box, "numpy"), (bump, "numpy"), (bump, "compiled")])
def test_a_feature_of_a_thousandth_of_the_span_is_never_missed(pulse, backend, part):
    for on in ONSETS[: 12 if backend == "compiled" else 3]:
        # The pulse acts through a component that is zero at the start, and rides on smooth forcing.
        parts = {part: lambda t, y, on: [-y[1] * pulse(t, on) + np.cos(t / 10), 1]}
        solution = hb.solve(hb.Problem(y0=[0, 0], t_span=(0, 100), args=(on,), **parts), backend=backend)
        exact = 10 * math.sin(10) - on - (WIDTH / 2 if pulse is box else 0)
        assert solution.stats.backend == backend and solution.y[0, -1] == pytest.approx(exact, rel=3e-5)


@pytest.mark.parametrize("backend", ["numpy", "compiled"])
def test_a_pulse_shows_in_a_stiff_component_that_forgets_it(backend):
    problem = hb.Problem(implicit=lambda t, y: 1e7 * (bump(t, 37.3) - y), y0=0, t_span=(0, 100))
    assert hb.solve(problem, t_eval=[37.3], backend=backend).y[0, 0] == pytest.approx(bump(0, 0), rel=1e-4)


@pytest.mark.parametrize(("grain", "backend"), [("lane", "numpy"), ("lane", "compiled"), ("block", "compiled")])
def test_workers_find_a_pulse_with_the_same_steps(grain, backend, client):
    problem = hb.Problem(implicit=lambda t, y: np.exp(-(((t - 63.1) / 0.02) ** 2)), y0=1, t_span=(100, 0))
    solution = hb.solve(problem, backend=backend, grain=grain, client=client)
    assert solution.y[0, -1] == pytest.approx(1 - 0.02 * math.sqrt(math.pi), rel=1e-5)
    np.testing.assert_allclose(solution.t, hb.solve(problem, backend=backend).t, rtol=1e-6)


def test_hbpcsolver_finds_a_pulse_and_takes_breakpoints():
    result = solve_ivp(lambda t, y, on: [box(t, on)], (0, 100), [0], hb.HBPCSolver, args=(ONSETS[0],), rtol=1e-6)
    assert result.y[0, -1] == pytest.approx(1, rel=1e-4)
    result = solve_ivp(lambda t, y: [box(t, 7)], (0, 1e6), [0], hb.HBPCSolver, breakpoints=[7, 7 + WIDTH])
    assert result.y[0, -1] == pytest.approx(1, rel=1e-10)


class Model:
    def steady(self, t, y):
        return -y

    def __call__(self, t, y):
        return [t for _ in y]


def test_only_a_function_that_never_mentions_t_is_spared_the_sampling():
    assert not any(map(reads_time, [lambda t, y: y, Model().steady, functools.partial(lambda k, t, y: k * y, 2)]))
    mentioning = [lambda t, y: t, lambda *a: a[1], Model(), np.add, lambda t, y: (lambda: t)(), lambda t, y: locals()]
    assert all(map(reads_time, mentioning))


def dosing(t, y):
    """One unit within a millionth of a second, with the jumps on either side of their times."""
    return [1e6 * (3 < t <= 3 + 1e-6) + 1e6 * (7.25 <= t < 7.25 + 1e-6) - y[0]]


DOSES = [7.25, 7.25 + 1e-6, 3, 3 + 1e-6, 3, -5, 99]
DOSED = sum(math.exp(t + 5e-7 - 10) for t in (3, 7.25))


@pytest.mark.parametrize("grain", ["fused", "lane", "block"])
@pytest.mark.parametrize("steps", [{"rtol": 1e-9}, {"n_steps": 30}, {"dt": 0.3}], ids=str)
def test_steps_end_on_breakpoints_and_go_on_from_the_far_side(steps, grain, client):
    where = {} if grain == "fused" else {"grain": grain, "client": client}
    dose = hb.Problem(
        implicit=lambda t, y: [1e6 * (3 < t <= 3 + 1e-6) + 1e6 * (7.25 <= t < 7.25 + 1e-6) - y[0]], y0=0, t_span=(0, 10)
    )
    solution = hb.solve(dose, breakpoints=DOSES, **steps, **where)
    assert set(DOSES[:4]) < set(solution.t) and solution.t[-1] == 10 and (np.diff(solution.t) > 0).all()
    assert solution.y[0, -1] == pytest.approx(DOSED, rel=2e-8 if "rtol" in steps else 1e-5)
    assert solution.stats.n_rejected <= 6 and solution.stats.n_steps == len(solution.t) - 1 < 100


@pytest.mark.parametrize("backend", ["numpy", "compiled"])
@pytest.mark.parametrize("span", [(0, 1), (1, 0), (0.3, 1), (0, 0.3)])
@pytest.mark.parametrize("steps", [{"rtol": 1e-6}, {"n_steps": 10}, {"n_steps": 7}], ids=str)
@pytest.mark.usefixtures("engine_for_short_runs")
def test_a_jump_on_a_breakpoint_costs_no_accuracy(steps, span, backend):
    """At the jump itself, the function has the value of neither side."""
    problem = hb.Problem(implicit=lambda t, y: (t - 0.3) / (abs(t - 0.3) + 1e-300), y0=0, t_span=span)
    solution = hb.solve(problem, breakpoints=[0.1 * 3, 0.3], backend=backend, **steps)
    assert solution.stats.backend == backend and solution.stats.n_rejected == 0
    assert solution.y[0, -1] == pytest.approx(abs(span[1] - 0.3) - abs(span[0] - 0.3), abs=1e-13)


def test_a_breakpoint_on_the_grid_adds_no_step_and_keeps_its_levels():
    problem = hb.Problem(implicit=lambda t, y: [float(t > 0.3)], y0=0, t_span=(0, 1))
    solution = hb.solve(problem, dt=0.1, breakpoints=[0.3, 0.55], t_eval=[0.1 * 3, 0.55, 1], keep_levels=True)
    assert solution.stats.n_steps == 11
    np.testing.assert_allclose(solution.y_levels[:, 0], np.tile([0, 0.25, 0.7], (8, 1)), atol=1e-13)


def test_a_checkpoint_belongs_to_its_breakpoints(tmp_path):
    problem = hb.Problem(implicit=dosing, y0=0, t_span=(0, 10))
    hb.solve(problem, breakpoints=DOSES, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="another list of breakpoints"):
        hb.solve(problem, breakpoints=DOSES[:2], checkpoint=tmp_path / "run")


@pytest.mark.parametrize("times", [[1, np.nan], [[1, 2]], "3", [1j]])
def test_bad_breakpoints_are_refused_by_name(times):
    with pytest.raises((TypeError, ValueError), match="breakpoints"):
        hb.solve(hb.Problem(implicit=dosing, y0=0, t_span=(0, 10)), breakpoints=times)
