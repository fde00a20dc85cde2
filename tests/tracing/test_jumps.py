"""What the trace shows of a right side's jumps, in time and in the state. Expected values are exact solutions."""

import math

import numpy as np
import pytest
from scipy.interpolate import interp1d

import hbpc_dask as hb
from hbpc_dask.storage import checkpoint


def solved(function, y0, span, **options):
    solution = hb.solve(hb.Problem(implicit=function, y0=y0, t_span=span), backend="compiled", **options)
    assert solution.stats.backend == "compiled", solution.stats.backend_reason
    return solution


KNOTS = np.array([0, 30, 30 + 1e-5, 30 + 2e-5, 100])
STEP = interp1d(KNOTS, [0, 1, 0, 0, 0], "previous")
PULSES = {
    "comparison": (lambda t: 1e6 if 50 <= t < 50 + 1e-6 else 0, 1),
    "scaled": (lambda t: np.where(abs(3 * t - 100) < 3e-6, 1e6, 0), 2),
    "periodic": (lambda t: 1e4 * (t % 7.3 < 1e-4), 14),
    "sine": (lambda t: 1.0 * (np.sin(t) > 1 - 1e-6), 32 * math.acos(1 - 1e-6)),
    "floor": (lambda t: math.floor(t / 3) % 2, 49),
    "table": (lambda t: np.interp(t, KNOTS, [0, 0, 1e5, 0, 0]), 1),
    "steps": (lambda t: 1e5 * STEP(t), 1),
    "many": (lambda t: np.sum(np.maximum(1e-3 - abs(t - np.arange(1, 91)), 0)) * 1e6, 90),
}


@pytest.mark.parametrize("name", PULSES)
@pytest.mark.parametrize("how", ["adaptive", "backwards", "fixed", "large"])
def test_a_brief_pulse_is_hit_exactly(name, how):
    (pulse, area), span = PULSES[name], (100, 0) if how == "backwards" else (0, 100)
    options = {"n_steps": 7} if how == "fixed" else {}
    solution = solved(lambda t, y: pulse(t) + 0 * y, np.zeros(40 if how == "large" else 1), span, **options)
    assert abs(solution.y[-1, -1]) == pytest.approx(area, rel=1e-7)
    if how == "fixed":
        np.testing.assert_allclose(solution.t, np.linspace(0, 100, 8))


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
def test_comparisons_of_t_are_numpys_truth_values(backend):
    problem = hb.Problem(implicit=lambda t, y: [(t > 0.2) + (t > 0.5), 1.0 * ~(t > 0.3)], y0=[0, 0], t_span=(0, 1))
    assert hb.solve(problem, backend=backend).y[:, -1] == pytest.approx([0.8, 0.3], abs=1e-5)


def test_jumps_a_rounding_apart_at_zero_count_as_one():
    table = interp1d([0, 0.5, 1], [0, 1, 2], "next", bounds_error=False, fill_value=(2, 3))
    assert solved(lambda t, y: table(t) + 0 * y, 0, (-0.3, 1)).y[0, -1] == pytest.approx(2.1)


def test_a_switch_that_turns_too_often_is_warned_of():
    def stop(t, y):
        return t - 1

    stop.terminal = True
    with pytest.warns(RuntimeWarning, match="turns more than"):
        solution = solved(lambda t, y: [t % 0.1 < 0.01], 0, (0, 1e9), events=stop)
    assert solution.y[0, -1] == pytest.approx(0.1)


@pytest.mark.parametrize("backends", [("compiled", "numpy"), ("numpy", "compiled"), ("compiled", "compiled")])
def test_fixed_steps_resume_whatever_jumps_were_known(backends, tmp_path, monkeypatch):
    problem = hb.Problem(implicit=lambda t, y: 1 + 0 * y * (t > 0.123) * (t < 7.777), y0=np.zeros(40), t_span=(0, 10))
    save = checkpoint.Checkpoint.save_if_due

    def interrupted(self):
        save(self)
        if self.run_state.progress.t > 3:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("hbpc_dask.stepping.local.WINDOW_SECONDS", 0)
        patch.setattr(checkpoint.Checkpoint, "save_if_due", interrupted)
        hb.solve(problem, n_steps=10, checkpoint=tmp_path / "run", backend=backends[0])
    solution = hb.solve(problem, n_steps=10, checkpoint=tmp_path / "run", backend=backends[1])
    assert solution.stats.resumed_from >= 4
    np.testing.assert_allclose([solution.t, solution.y[0]], [np.arange(11)] * 2, atol=1e-12)


@pytest.mark.parametrize("rtol", [1e-5, 1e-9])
@pytest.mark.parametrize(
    ("rate", "total"),
    [
        (lambda x: 2.0 if x > 0.3 else 0.0, 2 * (3 - 0.3)),
        (lambda x: 1e4 if 1 < x < 1.0001 else 0.0, 1),
        (lambda x: 1e4 * (abs(x - 2) < 1e-4), 2),
        (lambda x: np.interp(x, [1, 1.001, 1.002], [0, 1e3, 0]), 1),
    ],
)
def test_a_switch_on_the_state_is_crossed_within_the_tolerance(rate, total, rtol):
    solution = solved(lambda t, y: [1.0, rate(y[0])], [0, 1], (0, 3), rtol=rtol)
    assert solution.y[1, -1] == pytest.approx(1 + total, rel=10 * rtol)


def test_a_threshold_that_an_oscillation_only_grazes():
    solution = solved(lambda t, y: [y[1], -y[0], y[0] > 0.995], [0, 1, 0], (0, 20 * math.pi), rtol=1e-8)
    assert solution.y[2, -1] == pytest.approx(20 * math.acos(0.995), rel=1e-5)


@pytest.mark.parametrize("size", [1, 20])
def test_a_start_on_a_switch_takes_the_side_that_it_moves_to(size):
    solution = solved(
        lambda t, y: np.append(np.ones(size), abs(y[:size]) + (y[:size] > 0)), np.zeros(2 * size), (0, 1), n_steps=4
    )
    assert solution.y[-1, -1] == pytest.approx(1.5, abs=1e-13)


def thermostat(t, y):
    heating = 2.0 if y[0] < 0.5 else 0.0
    return heating - y


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-10}, {"n_steps": 50}])
@pytest.mark.parametrize("size", [1, 40])
def test_chattering_ends_in_an_error_that_names_the_switch(options, size):
    line = thermostat.__code__.co_firstlineno + 1
    with pytest.raises(hb.IntegrationError, match=rf"chatters at .*test_jumps.py, line {line}") as caught:
        solved(thermostat, np.zeros(size), (0, 10), **options)
    assert caught.value.solution.t[-1] == pytest.approx(math.log(4 / 3), abs=0.2 if "n_steps" in options else 0.05)


def test_resting_on_a_switch_without_a_jump_is_no_chatter():
    solution = solved(
        lambda t, y: [np.cos(30 * t) * (t < 9), -1e6 * y[1] if y[1] > 0 else -2e6 * y[1]], [0, 1], (0, 1e9)
    )
    assert solution.y[:, -1] == pytest.approx([math.sin(270) / 30, 0], abs=1e-6)
