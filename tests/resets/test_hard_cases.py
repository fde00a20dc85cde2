"""Resets that coincide, trigger each other, graze, pile up or fail, and those of DAEs."""

import numpy as np
import pytest
from hybrid import GRAVITY, bounce, decay, dose, dosed, fall, first, height, impacts, rest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import hbpc_dask as hb
from hbpc_dask.method.events import rules


def rise(t, y):
    return 1 + 0 * y


def double(t, y):
    return 2 * y


def above(level):
    return lambda t, y: first(y) - level


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "triggers",
    [
        ({"at": 0.3}, {"at": [0.1 + 0.2]}),
        ({"when": above(0.3), "direction": 1}, {"when": lambda t, y: np.exp(first(y)) - np.exp(0.3), "direction": 1}),
        ({"when": lambda t, y: t - 0.3}, {"at": 0.3}),
    ],
    ids=["times", "roots", "both"],
)
def test_two_at_once_apply_in_the_order_of_the_list(route, triggers, order):
    resets = [hb.Reset(to=to, **trigger) for to, trigger in zip((dose, double), triggers, strict=True)][::order]
    solution = route.solve(route.problem(rise, [0], (0, 1), *resets))
    assert_allclose(solution.t_resets, [[0.3], [0.3]], rtol=1e-12)
    assert_allclose(solution.y[..., -1], 0.7 + (2.6 if order > 0 else 1.6), rtol=1e-12)
    assert np.count_nonzero(np.diff(solution.t) == 0) == 1


def test_a_time_that_is_listed_twice_applies_twice_and_one_outside_never(route):
    solution = route.solve(route.problem(decay, [0], (0, 2), hb.Reset(to=dose, at=[1, -1, 1, 7, np.inf])))
    assert_array_equal(solution.t_resets, [[1, 1]])
    assert_allclose(solution.y[..., -1], 2 / np.e, rtol=1e-8)


def test_one_reset_triggers_another_and_an_event(route):
    def spill(t, y):
        y[1] += y[0] - 1
        y[0] = 1 + 0 * y[0]
        return y

    def half_full(t, y):
        return first(y[1]) - 1.5

    resets = (
        hb.Reset(to=spill, when=above(1.5), direction=1),
        hb.Reset(to=lambda t, y: [y[0] + 1, y[1]], at=[1, 2, 3, 4]),
    )
    problem = route.problem(lambda t, y: 0 * y, [0, 0], (0, 5), *resets)
    solution = route.solve(problem, events=half_full, t_eval=[1, 2, 3, 5])
    assert_array_equal(solution.t_resets[0], [2, 3, 4])
    assert_array_equal(solution.y[:, 0], [[1, 1, 1, 1], [0, 1, 2, 3]])
    assert_array_equal(solution.t_events, [[3]])
    half_full.terminal = True
    stopped = route.solve(problem, events=half_full, dense_output=True)
    assert_array_equal(stopped.t[-2:], [3, 3])
    for state in (stopped.y[..., -1], stopped.y_events[0][0], stopped.sol(3)):
        assert_array_equal(state[:, 0], [1, 2])


def test_a_dose_at_the_start_can_end_the_run(route):
    toxic = above(0.5)
    toxic.terminal = True
    solution = route.solve(route.problem(decay, [0], (0, 2), hb.Reset(to=dose, at=[0, 1])), events=[toxic, above(0.2)])
    assert_array_equal(solution.t, [0, 0])
    assert_array_equal(solution.t_events + solution.t_resets, [[0], [0], [0]])


@pytest.mark.parametrize(("level", "count"), [(1 - 1e-6, 2), (1 + 1e-6, 0)])
@pytest.mark.parametrize("steps", [{}, {"n_steps": 40, "method": hb.HBPC(8, 9)}], ids=["adaptive", "fixed"])
def test_a_grazed_root_counts_once_each_way_and_a_near_miss_not_at_all(route, level, count, steps):
    def tick(t, y):
        return [y[0], y[1], y[2] + 1]

    problem = route.problem(
        lambda t, y: [y[1], -y[0], 0 * y[2]], [0, 1, 0], (0, 2.9), hb.Reset(tick, when=above(level))
    )
    solution = route.solve(problem, **steps)
    assert_allclose(solution.t_resets[0], (np.pi / 2 + np.arccos(1 - 1e-6) * np.array([-1, 1]))[:count], atol=2e-6)
    assert_array_equal(solution.y[2, :, -1], count)


@pytest.mark.parametrize("steps", [{}, {"n_steps": 20, "method": hb.HBPC(8, 9)}], ids=["adaptive", "fixed"])
def test_a_run_backwards_undoes_the_doses_and_the_impacts(route, steps):
    times, grid = [0, 1, 2.5, 3], np.linspace(3, 0, 7)
    problem = route.problem(decay, [dosed(3, times, 2)], (3, 0), hb.Reset(to=lambda t, y: y - 1, at=times))
    solution = route.solve(problem, t_eval=grid, dense_output=True, **steps)
    assert_array_equal(solution.t_resets, [times[::-1]])
    for y in (solution.y, solution.sol(grid)):
        assert_allclose(y[0, 0], dosed(grid, times, 2) - np.isin(grid, times), rtol=1e-7)
    ball = route.solve(route.problem(fall, [1, 0], (0, -2.5), bounce(0.8, direction=-1)), **steps)
    assert_allclose(ball.t_resets[0], -impacts(0.8, 4), rtol=1e-9)
    assert_allclose(ball.y[0, 0], height(-ball.t, 0.8), atol=1e-9)


@pytest.mark.parametrize(("speed", "direction", "at_start"), [(1, 0, 0), (1, -1, 0), (-1, -1, 1)])
def test_a_start_on_the_root_counts_only_in_a_direction_that_was_given(route, speed, direction, at_start):
    solution = route.solve(route.problem(fall, [0, speed * GRAVITY / 2], (0, 2.5), bounce(1, direction=direction)))
    assert_allclose(solution.t_resets[0], [0, 1, 2][1 - at_start :], atol=1e-9)


def test_an_output_time_within_rounding_of_a_reset_has_the_state_after(route):
    grid = np.linspace(0, 1, 11)
    for trigger in ({"at": np.arange(1, 11) / 10}, {"when": above(0.1)}):
        problem = route.problem(rise, [0], (0, 1.05), hb.Reset(to=lambda t, y: 0 * y, **trigger))
        assert_allclose(route.solve(problem, t_eval=grid).y, 0, atol=1e-13)


def test_a_thermostat_keeps_its_mode_exactly(route):
    def heating(t, y):
        return [30 * y[2] - y[0], 1e4 * (y[0] + 500 * y[2] - y[1]), 0 * y[2]]

    def toggle(t, y):
        return [y[0], y[1], 1 - y[2]]

    switch = hb.Reset(to=toggle, when=lambda t, y: first(y) - (20 if first(y[2]) == 1 else 10))
    solution = route.solve(route.problem(heating, [15, 15, 1], (0, 4), switch), t_eval=np.linspace(0, 4, 50))
    assert_allclose(solution.t_resets[0], np.log(1.5) + np.log(2) * np.arange(6), rtol=1e-8)
    assert set(solution.y[2].ravel()) == {0, 1}


@pytest.mark.parametrize(("size", "backend"), [(3, "compiled"), (25, "compiled"), (3, "numpy"), (300, "numpy")])
@pytest.mark.parametrize("steps", [{}, {"n_steps": 30}], ids=["adaptive", "fixed"])
def test_pivoting_leaves_no_rounding_in_a_mode(size, backend, steps):
    matrix = 30 * np.random.default_rng(0).normal(size=(size, size)) - 100 * size**0.5 * np.eye(size)
    matrix[:, 0] *= 3e4
    is_free = np.arange(size) > 0
    toggle = hb.Reset(to=lambda t, y: np.where(is_free, y, 1 - y), at=[0, 0.03, 0.06])
    rates = {"implicit": lambda t, y: is_free * (matrix @ y - y**3)}
    problem = hb.Problem(**rates, y0=np.zeros(size), t_span=(0, 0.1), resets=[toggle])
    assert set(hb.solve(problem, backend=backend, **steps).y[0]) == {0, 1}


@pytest.mark.parametrize(("restitution", "floor"), [(0.5, 0), (0.5, 1000), (0.01, 0), (0.01, 1), (0.9, 1)])
@pytest.mark.parametrize("steps", [{"rtol": 1e-6}, {"n_steps": 50}], ids=["adaptive", "fixed"])
def test_a_ball_never_falls_through_its_floor(route, restitution, floor, steps):
    problem = route.problem(fall, [floor + 1, 0], (0, 10), bounce(restitution, floor, direction=-1))
    with pytest.raises(hb.IntegrationError, match=r"reset 0 \(rebound\) piles up") as caught:
        route.solve(problem, **steps)
    assert caught.value.solution.t[-1] == pytest.approx(rest(restitution), rel=1e-2 if floor else 1e-5)
    assert caught.value.solution.y[0].min() > floor - 1e-7


def test_a_run_may_end_just_before_the_ball_rests(route):
    end = impacts(0.5, 30)[-2:].mean()
    assert len(route.solve(route.problem(fall, [1, 0], (0, end), bounce(0.5))).t_resets[0]) == 29


def test_a_switch_without_hysteresis_and_resets_that_undo_each_other_pile_up(route):
    heat = hb.Reset(to=lambda t, y: [y[0], 1], when=above(1), direction=-1)
    cool = hb.Reset(to=lambda t, y: [y[0], -1], when=above(1), direction=1)
    for steps in ({}, {"n_steps": 4}):
        with pytest.raises(hb.IntegrationError, match=r"reset \d piles up at t=1[.:]"):
            route.solve(route.problem(lambda t, y: [y[1], 0 * y[1]], [0, 1], (0, 2), heat, cool), **steps)
    up = hb.Reset(to=lambda t, y: y + 2, when=above(0), direction=-1)
    down = hb.Reset(to=lambda t, y: y - 2, when=above(1), direction=1)
    with pytest.raises(hb.IntegrationError, match=r"reset \d piles up at t=0\.5"):
        route.solve(route.problem(rise, [0.5], (0, 2), up, down))


def test_the_number_of_resets_has_a_limit(monkeypatch):
    with pytest.raises(ValueError, match="reset 0 has 10,000,001 times, and the limit is 10,000,000"):
        hb.solve(hb.Problem(implicit=decay, y0=1, t_span=(0, 1), resets=hb.Reset(dose, at=np.zeros(10**7 + 1))))
    monkeypatch.setattr(rules, "MOST_RESETS", 5)
    with pytest.raises(hb.IntegrationError, match=r"reset 0 \(rebound\) has occurred too often by t=4\.96"):
        hb.solve(hb.Problem(implicit=fall, y0=[1, 0], t_span=(0, 6), resets=bounce(1)), backend="numpy")


@pytest.mark.parametrize("trigger", [{"at": 0.5}, {"when": above(0.5)}], ids=["time", "root"])
def test_a_reset_that_returns_nan_or_a_wrong_shape_is_named(route, trigger):
    def spoil(t, y):
        return y * np.nan

    with pytest.raises(hb.IntegrationError, match=r"reset 1 \(spoil\) returned NaN at t=0\.5") as caught:
        route.solve(route.problem(rise, [0], (0, 1), hb.Reset(dose, at=2), hb.Reset(spoil, **trigger)))
    assert 0 < caught.value.solution.t[-1] < 0.5
    with pytest.raises(ValueError, match=r"reset 0.* returned shape \(2,\)") as raised:
        route.solve(route.problem(rise, [0], (0, 1), hb.Reset(lambda t, y: np.zeros(2), **trigger)))
    assert raised.value.hbpc_solution.stats.n_steps > 0
    with pytest.raises(TypeError, match=r"reset 0.* must return numbers, but returned None"):
        route.solve(route.problem(rise, [0], (0, 1), hb.Reset(lambda t, y: None, **trigger)))


def test_a_function_that_jumps_has_its_roots_found(route):
    sawtooth = hb.Reset(to=dose, when=lambda t, y: t % 1 - 0.5)
    solution = route.solve(route.problem(decay, [0], (0, 2.2), sawtooth))
    assert_allclose(solution.t_resets[0], [0.5, 1, 1.5, 2], rtol=1e-12)


def test_a_complex_state_is_kicked(route):
    kick = hb.Reset(to=lambda t, y: 1j * y, when=lambda t, y: first(y).real - 0.5, direction=-1)
    solution = route.solve(route.problem(lambda t, y: 1j * y, [1 + 0j], (0, 2), kick))
    assert_allclose(solution.y[..., -1], 1j * np.exp(2j), rtol=1e-8)


def test_a_dose_that_is_looked_up_by_its_time_gets_that_very_time():
    amounts = {0.1 + 0.2: 1.0, 0.7: 2.0}
    resets = [hb.Reset(to=lambda t, y: y, at=0.3), hb.Reset(to=lambda t, y: y + amounts[t], at=list(amounts))]
    problem = hb.Problem(implicit=lambda t, y: np.where(t < 0.7 - 1e-16, 0, -y), y0=0, t_span=(0, 1), resets=resets)
    assert hb.solve(problem, rtol=1e-9).y[0, -1] == pytest.approx(3 * np.exp(-0.3), rel=1e-8)


def test_a_reset_to_where_the_derivatives_are_infinite_goes_on_without_them():
    resets = [hb.Reset(to=lambda t, y: [0, y[1]], at=1)]
    problem = hb.Problem(implicit=lambda t, y: [1, np.sqrt(np.abs(y[0]))], y0=[1, 0], t_span=(0, 2), resets=resets)
    assert hb.solve(problem, rtol=1e-8).y[1, -1] == pytest.approx(2 / 3 * 2**1.5, rel=1e-6)


def _mass(route, diagonal):
    return sparse.kron(np.diag(diagonal), sparse.eye_array(route.copies))


@pytest.mark.parametrize("steps", [{}, {"n_steps": 30, "method": hb.HBPC(8, 9)}], ids=["adaptive", "fixed"])
def test_the_algebraic_unknowns_of_a_dae_follow_a_reset_and_can_trigger_one(route, steps):
    refill = hb.Reset(to=lambda t, y: [2 * y[0], y[1]], when=lambda t, y: first(y[1]) - 0.25)
    count = hb.Reset(to=lambda t, y: y, when=lambda t, y: first(y[1]) - 0.5)
    problem = route.problem(
        lambda t, y: [-y[0], y[0] ** 2 - y[1]], [1, 0.9], (0, 2), refill, count, mass=_mass(route, [1, 0])
    )
    solution = route.solve(problem, **steps)
    assert_allclose(solution.t_resets[0], np.log(2) * np.arange(1, 3), rtol=1e-8)
    assert_allclose(solution.t_resets[1], np.log(2) / 2 * np.arange(1, 6), rtol=1e-8)
    assert_allclose(solution.y[1], solution.y[0] ** 2, rtol=1e-9)


def test_a_jump_of_the_input_carries_an_algebraic_unknown_across_a_threshold(route):
    def circuit(t, y):
        return [0 * y[0], y[0] * np.where(t < 1, 1, 3) - y[1]]

    trip = hb.Reset(to=lambda t, y: 0 * y, when=lambda t, y: first(y[1]) - 2, direction=1)
    solution = route.solve(route.problem(circuit, [1, 1], (0, 2), trip, mass=_mass(route, [1, 0])), breakpoints=[1])
    assert_array_equal(solution.t_resets, [[1]])
    assert_allclose(solution.y[..., -1], 0, atol=1e-12)


def test_a_pendulum_of_index_three_hits_a_wall_but_must_stay_on_its_rod():
    def pendulum(t, y):
        return [y[2], y[3], -y[4] * y[0], -y[4] * y[1] - 1, y[0] ** 2 + y[1] ** 2 - 1]

    def problem(to):
        wall = hb.Reset(to=to, when=lambda t, y: y[0])
        return hb.Problem(implicit=pendulum, mass=[1, 1, 1, 1, 0], y0=[1, 0, 0, 0, 0], t_span=(0, 10), resets=wall)

    solution = hb.solve(problem(lambda t, y: y * [1, 1, -1, -1, 1]), rtol=1e-9)
    quarter_period = 1.8540746773013719  # K(1/2)
    assert_allclose(solution.t_resets[0], quarter_period * np.array([1, 3, 5]), rtol=1e-7)
    for rtol in (1e-3, 1e-4, 1e-5, 1e-6, 1e-7):  # The state at a root misses the constraints by a few tolerances.
        assert len(hb.solve(problem(lambda t, y: y * [1, 1, -1, -1, 1]), rtol=rtol).t_resets[0]) == 3
    with pytest.raises(hb.IntegrationError, match=r"reset 0 at t=1\.854.* breaks a constraint"):
        hb.solve(problem(lambda t, y: y + np.array([0, 0, 0, 1, 0])))


def test_a_reset_that_leaves_a_dae_without_a_solution_is_named(route):
    problem = route.problem(
        lambda t, y: [-y[0], y[0] - y[1] ** 2],
        [1, 1],
        (0, 2),
        hb.Reset(lambda t, y: -y, at=1),
        mass=_mass(route, [1, 0]),
    )
    with pytest.raises(hb.IntegrationError, match="no state satisfies the constraints after reset 0 at t=1"):
        route.solve(problem)


def test_a_steady_state_comes_after_all_doses_and_applies_each_once():
    resets = [hb.Reset(to=lambda t, y: y + np.array([1, 0]), at=[0, 1, 50])]
    problem = hb.Problem(implicit=lambda t, y: [-y[0], y[0]], y0=[0, 0], t_span=(0, 1), resets=resets)
    solution = hb.steady_state(problem)
    assert_allclose(solution.y[:, 0], [0, 3], atol=1e-5)
    assert_array_equal(solution.t_resets, [[0, 1, 50]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"to": dose}, "needs either at"),
        ({"to": dose, "at": 1, "when": dose}, "needs either at"),
        ({"to": [1.0], "at": 1}, "to must be a function"),
        ({"to": dose, "when": 3.0}, "Times go in at"),
        ({"to": dose, "at": [1, np.nan]}, "at has NaN"),
        ({"to": dose, "at": [[1, 2]]}, "one-dimensional"),
        ({"to": dose, "at": "12"}, "at must be a time"),
        ({"to": dose, "at": 1, "direction": 1}, "direction describes the roots"),
        ({"to": dose, "wen": dose}, "Did you mean 'when'"),
    ],
)
def test_a_bad_reset_is_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hb.Reset(**arguments)


def test_resets_must_be_resets():
    with pytest.raises(TypeError, match="resets must be a list of Reset"):
        hb.Problem(implicit=decay, y0=1, t_span=(0, 1), resets=[dose])


@pytest.mark.parametrize("time", [2, 3, 6, 20])
@pytest.mark.parametrize("steps", [{}, {"dt": 0.5}], ids=["adaptive", "fixed"])
def test_a_root_a_rounding_after_a_given_time_or_the_end_coincides_with_it(route, time, steps):
    count = hb.Reset(to=lambda t, y: [0, y[1] + 1], when=above(1), direction=1)
    resets = count, hb.Reset(to=lambda t, y: [y[0], 2 * y[1]], at=time)
    problem = route.problem(lambda t, y: [1 + 0 * y[0], 0], [0, 0], (0, time + 1), *resets)
    assert_array_equal(route.solve(problem, t_eval=[time, time + 1], **steps).y[1, 0], [2 * time, 2 * time + 1])


@pytest.mark.parametrize("lag", [0, 1e-16, 1e-15, 1e-14, 3e-14, 1e-13, 1e-12])
def test_one_reset_serves_cells_that_reach_their_threshold_a_rounding_apart(route, lag):
    spike = hb.Reset(to=lambda t, y: np.where(y >= 1, 0, y), when=lambda t, y: y.max() - 1, direction=1)
    solution = route.solve(route.problem(lambda t, y: 2 - y, [0, lag], (0, 10), spike))
    assert_allclose(solution.y[..., -1], 2 - 2 * np.exp(14 * np.log(2) - 10), rtol=1e-7)


def test_a_ball_that_is_aimed_at_a_corner_stays_in_its_box(route):
    def reflect(t, y):
        return [y[0], y[1], *np.where(np.abs(y[:2]) >= 1, -y[2:], y[2:])]

    wall = hb.Reset(to=reflect, when=lambda t, y: np.abs(y[:2]).max() - 1, direction=1)
    problem = route.problem(lambda t, y: [y[2], y[3], 0, 0], [0.1, 0.7, 0.9, 0.3], (0, 2), wall)
    assert_allclose(route.solve(problem).y[:, 0, -1], [0.1, 0.7, -0.9, -0.3], rtol=1e-9)


@pytest.mark.parametrize("size", [1, 0.1, 0.7])
def test_an_impact_passes_through_balls_that_touch(route, size):
    def contact(k):
        def exchange(t, y):
            y[[3 + k, 4 + k]] = y[[4 + k, 3 + k]]
            return y

        return hb.Reset(to=exchange, when=lambda t, y: first(y[k + 1] - y[k]) - size, direction=-1)

    start = np.array([-1, 0.3, 0.3 + size])
    problem = route.problem(lambda t, y: [*y[3:], 0, 0, 0], [*start, 1, 0, 0], (0, 3), contact(0), contact(1))
    assert_allclose(route.solve(problem).y[:, 0, -1], [0.3 - size, 0.3, 2 + 2 * size, 0, 0, 1], atol=1e-9)


@pytest.mark.parametrize("time", [0, 1])
def test_a_body_at_rest_on_the_floor_that_is_kicked_down_bounces(route, time):
    kick = hb.Reset(to=lambda t, y: [y[0], -1], at=time)
    solution = route.solve(route.problem(lambda t, y: [y[1], 0], [0, 0], (0, 3), kick, bounce(0.5, direction=-1)))
    assert_allclose(solution.y[0, :, -1], (3 - time) / 2, rtol=1e-9)


def test_a_dose_carries_a_function_across_again_that_has_just_been_reset(route):
    resets = hb.Reset(to=lambda t, y: 0 * y, when=above(1)), hb.Reset(to=lambda t, y: y + 1.5, at=1)
    solution = route.solve(route.problem(rise, [0], (0, 1.2), *resets))
    assert_allclose(solution.t_resets[0], [1, 1], rtol=1e-12)
    assert_allclose(solution.y[..., -1], 0.2, rtol=1e-9)


@pytest.mark.parametrize("direction", [-1, 0, 1])
def test_an_event_and_a_counter_on_the_threshold_of_a_reset_occur_once_with_it(route, direction):
    event = above(1)
    event.direction = direction
    count = hb.Reset(to=lambda t, y: [y[0], y[1] + 1], when=above(1))
    resets = count, hb.Reset(to=lambda t, y: [0, y[1]], when=above(1))
    solution = route.solve(route.problem(lambda t, y: [2 - y[0], 0], [0, 0], (0, 20), *resets), events=event)
    assert_allclose(solution.t_events + solution.t_resets, [np.log(2) * np.arange(1, 29)] * 3, rtol=1e-8)


@pytest.mark.parametrize("n_steps", [10, 100, 1000])
def test_a_nearly_dead_ball_piles_up_with_any_fixed_steps(n_steps):
    for restitution in np.arange(1, 13) / 100:
        with pytest.raises(hb.IntegrationError, match="piles up"):
            hb.solve(hb.Problem(implicit=fall, y0=[1, 0], t_span=(0, 10), resets=bounce(restitution)), n_steps=n_steps)


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
def test_a_ball_piles_up_far_from_the_origin_of_time_and_may_be_put_to_rest_very_late(backend):
    late = hb.Reset(to=lambda t, y: [0, -0.8 * y[1]], when=above(0), direction=-1)
    with pytest.raises(hb.IntegrationError, match="piles up at t=1000000004"):
        hb.solve(hb.Problem(implicit=fall, y0=[1, 0], t_span=(1e9, 1e9 + 10), resets=late), backend=backend)
    resting = hb.Reset(to=lambda t, y: [0, -0.8 * y[1], 1] if y[1] < -1e-9 else [0, 0, 0], when=above(0))
    problem = hb.Problem(implicit=lambda t, y: [y[1], -GRAVITY * y[2], 0], y0=[1, 0, 1], t_span=(0, 9), resets=resting)
    assert_array_equal(hb.solve(problem, backend=backend).y[:, -1], 0)


def test_a_condition_in_place_of_a_function_with_roots_is_refused():
    with pytest.raises(TypeError, match=r"when of reset 0 .* must return a number that changes its sign"):
        hb.solve(hb.Problem(implicit=rise, y0=0, t_span=(0, 2), resets=hb.Reset(dose, when=lambda t, y: y[0] > 1)))
