"""Sensitivities across resets and jumps of the right side, and at events."""

import numpy as np
import pytest
from closeness import RTOL, assert_close, assert_slopes

import hbpc_dask as hb

WAYS = pytest.mark.parametrize(("backend", "way"), [("auto", "exact"), ("numpy", "differences")])
TIMES = np.array([0.0, 0.6, 1.0, 1.9, 3.0])


def solved(function, y0, values, way="exact", *, t_span=(0, 3), resets=(), **options):
    problem = hb.Problem(implicit=function, y0=y0, t_span=t_span, args=tuple(values.values()), resets=resets)
    defaults = {"t_eval": TIMES, "sensitivities": list(values)} | ({} if "n_steps" in options else {"rtol": RTOL})
    solution = hb.solve(problem, **defaults | options)
    assert solution.stats.sensitivities == way, solution.stats.sensitivities_reason
    return solution


DOSES = {"k": 0.7, "dose": 2.0, "lag": 1.3}


def decay(t, y, k, dose, lag):
    return -k * y


def add_dose(t, y, k, dose, lag):
    return y + dose * (1 + t)


def dosed(t, times, k, dose):
    return sum(dose * (1 + time) * np.exp(-k * (t - time)) * (t >= np.real(time)) for time in times)


DOSING = [hb.Reset(add_dose, at=[0, 1, 3]), hb.Reset(add_dose, at=lambda k, dose, lag: [lag, 2 * lag])]


def all_doses(k, dose, lag):
    return dosed(TIMES, [0, 1, 3, lag, 2 * lag], k, dose)


@WAYS
def test_doses_at_known_times_and_at_times_that_move(backend, way):
    assert_slopes(solved(decay, [0.0], DOSES, way, resets=DOSING, backend=backend).sensitivities, all_doses, DOSES)


def test_doses_with_fixed_steps():
    assert_slopes(solved(decay, [0.0], DOSES, resets=DOSING, n_steps=30).sensitivities, all_doses, DOSES)


def test_doses_on_lanes(client):
    solution = solved(decay, [0.0], DOSES, resets=DOSING, client=client, grain="lane", progress=False)
    assert_slopes(solution.sensitivities, all_doses, DOSES)


def test_doses_in_a_large_shaped_complex_state():
    solution = solved(decay, np.zeros((4, 5), complex), DOSES, resets=DOSING)
    assert solution.sensitivities["lag"].shape == (4, 5, len(TIMES))
    assert_slopes(solution.sensitivities, all_doses, DOSES)


def test_a_dose_in_a_backward_run():
    def formula(k, dose, lag):
        return dose * (1 + lag) * np.exp(-k * (TIMES[::-1] - lag)) * (lag.real >= TIMES[::-1])

    reset = hb.Reset(add_dose, at=lambda k, dose, lag: lag)
    solution = solved(decay, [0.0], DOSES, t_span=(3, 0), t_eval=TIMES[::-1], resets=[reset])
    assert_slopes(solution.sensitivities, formula, DOSES)


@WAYS
def test_the_steps_have_those_before_and_after_a_reset(backend, way):
    reset = hb.Reset(add_dose, at=lambda k, dose, lag: lag)
    solution = solved(decay, [0.0], DOSES, way, resets=[reset], t_eval=None, backend=backend, sensitivities=["lag"])
    assert_close(solution.sensitivities["lag"][0, solution.t == 1.3], [0, 2 + 0.7 * 2 * 2.3])


def test_a_reset_that_another_causes_moves_with_it():
    def formula(k, dose, lag):
        return dosed(TIMES, [lag], k, dose) / 2

    halving = hb.Reset(lambda t, y, *_: y / 2, when=lambda t, y, *_: y[0] - 1, direction=1)
    chain = [hb.Reset(add_dose, at=lambda k, dose, lag: lag), halving]
    assert_slopes(solved(decay, [0.0], DOSES, resets=chain).sensitivities, formula, DOSES)


def test_a_trace_of_a_reset_that_is_not_its_function_is_not_followed():
    """A large system's resets are left to Python, so nothing else compares their trace."""

    def two_faced(t, y, k, dose, lag):
        return y + dose * (2 if "Traced" in repr(type(y)) and t > 0.5 else 1)

    solution = solved(
        decay, np.zeros(40), DOSES, "differences", resets=[hb.Reset(two_faced, at=1)], sensitivities=["dose"]
    )
    assert "reset 0" in solution.stats.sensitivities_reason
    assert_close(solution.sensitivities["dose"], np.exp(-0.7 * (TIMES - 1)) * (TIMES >= 1))


BALL = {"g": 9.81, "e": 0.8, "floor": 0.1}
BOUNCE = hb.Reset(lambda t, y, g, e, floor: [y[0], -e * y[1]], when=lambda t, y, g, e, floor: y[0] - floor)


def fall(t, y, g, e, floor):
    return [y[1], -g]


def impacts(g, e, floor):
    return np.sqrt(2 * (1 - floor) / g) * (np.cumsum(2 * e ** np.arange(3)) - 1)


def ball(g, e, floor):
    """After its third impact."""
    speed, since = np.sqrt(2 * (1 - floor) * g) * e**3, 2 - impacts(g, e, floor)[-1]
    return np.array([[floor + (speed - g / 2 * since) * since], [speed - g * since]])


@WAYS
def test_a_bouncing_ball(backend, way):
    solution = solved(fall, [1.0, 0], BALL, way, t_span=(0, 2), t_eval=[2], resets=[BOUNCE], backend=backend)
    assert_slopes(solution.sensitivities, ball, BALL)


def test_a_bouncing_ball_with_a_split_and_events_at_its_impacts_and_tops():
    parts = {"implicit": lambda t, y, g, e, floor: [0, -g], "explicit": lambda t, y, *_: [y[1], 0]}
    problem = hb.Problem(**parts, y0=[1.0, 0], t_span=(0, 2), args=tuple(BALL.values()), resets=[BOUNCE])

    def top(t, y, *_):
        return y[1]

    def landing(t, y, g, e, floor):
        return y[0] - floor

    top.direction = landing.direction = -1
    solution = hb.solve(problem, sensitivities=list(BALL), events=[landing, top], t_eval=[2], rtol=RTOL)
    assert solution.stats.sensitivities == "exact"
    assert_slopes(solution.sensitivities, ball, BALL)
    assert_slopes(solution.t_event_sensitivities[0], impacts, BALL)
    heights = {name: each[-3:, 0] for name, each in solution.y_event_sensitivities[1].items()}
    assert_slopes(heights, lambda g, e, floor: floor + (1 - floor) * e ** (2 * np.arange(1, 4)), BALL)


PULSE = {"k": 0.7, "start": 0.8, "length": 0.9}


def infusion(t, y, k, start, length):
    return 2 * (start <= t < start + length) - k * y


def infused(k, start, length):
    on, off = ((1 - np.exp(-k * (TIMES - time))) * (time.real < TIMES) for time in (start, start + length))
    return 2 / k * (on - off)


@pytest.mark.parametrize("options", [{}, {"n_steps": 30}])
def test_a_parameter_that_moves_a_pulse(options):
    assert_slopes(solved(infusion, [0.0], PULSE, **options).sensitivities, infused, PULSE)


def test_differences_of_fixed_steps_warn_of_a_jump_that_moves():
    with pytest.warns(RuntimeWarning, match="may be off by .* give rtol"):
        solved(lambda t, y, k: (t > k) - k * y, [1.0], {"k": 1.01}, "differences", n_steps=30, backend="numpy")


def test_a_pulse_that_begins_at_the_start():
    values = PULSE | {"start": 0.0}
    assert_slopes(solved(infusion, [0.0], values).sensitivities, infused, values)


SWITCH = {"k": 0.7, "level": 0.9, "fast": 3.1}


def two_rates(t, y, k, level, fast):
    return np.where(y > level, -k * y, -fast * y)


def turning(k, level, fast):
    return np.log(2 / level) / k


def switched(k, level, fast):
    time = turning(k, level, fast)
    return np.where(time.real > TIMES, 2 * np.exp(-k * TIMES), level * np.exp(-fast * (TIMES - time)))


@pytest.mark.parametrize("terminal", [False, True])
def test_a_jump_at_a_level_of_the_state_with_an_event_on_it(terminal):
    def event(t, y, k, level, fast):
        return y[0] - level

    event.terminal = terminal
    solution = solved(two_rates, [2.0], SWITCH, events=event)
    assert_slopes(solution.sensitivities, lambda **values: switched(**values)[: solution.t.size], SWITCH)
    assert_slopes(solution.t_event_sensitivities[0], turning, SWITCH)
    assert_slopes(solution.y_event_sensitivities[0], lambda k, level, fast: level, SWITCH)


def test_a_sign_turns_twice_at_its_root():
    def force(t, y, a, wall):
        return [y[1], -a * np.sign(y[0] - wall)]

    values = {"a": 2.0, "wall": 0.3}
    solution = solved(force, [2.0, 0], values, events=lambda t, y, a, wall: y[0] - wall)
    speeds = {name: each[:, 1] for name, each in solution.y_event_sensitivities[0].items()}
    assert_slopes(speeds, lambda a, wall: -np.sqrt(2 * a * (2 - wall)), values)


def test_a_window_of_the_state_that_a_parameter_of_zero_hides_from_the_steps():
    solution = solved(lambda t, y, a: [-y[0], a * (0.499 < y[0] < 0.5)], [1.0, 0], {"a": 0.0}, t_eval=[3])
    assert solution.sensitivities["a"][1, 0] == pytest.approx(np.log(0.5 / 0.499), rel=1e-4)


def test_what_the_trace_cannot_follow_is_left_to_differences():
    solution = solved(
        decay, [1.0], DOSES, "differences", events=lambda t, y, *_: np.sign(y[0] - 0.5), sensitivities=["k"]
    )
    assert "jumps over zero" in solution.stats.sensitivities_reason
    assert_slopes(solution.t_event_sensitivities[0], lambda k, dose, lag: np.log(2) / k, DOSES)
