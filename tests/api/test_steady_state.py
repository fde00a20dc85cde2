"""Where a run comes to rest."""

import math

import numpy as np
import pytest
from scipy import linalg
from stiff_problems import daes

import hbpc_dask as hb
from hbpc_dask import catalog


def rest(f, y0, end=1.0, backend="auto", **more):
    return hb.steady_state(hb.Problem(implicit=f, y0=y0, t_span=(0, end), **more), backend=backend)


def closed_chain(fast, end):
    """A ⇌ B ⇌ C. The rounded sum in B's equation makes it leak."""

    def f(t, y):
        a, b, c = y
        return np.array([-fast * a + 2 * fast * b, fast * a - (2 * fast + 0.3) * b + 0.1 * c, 0.3 * b - 0.1 * c])

    return hb.Problem(implicit=f, y0=[1, 0, 0], t_span=(0, end))


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
def test_it_keeps_conserved_totals(backend):
    def binding(t, y):
        bound = 1e4 * y[0] * y[1] - 1e2 * y[2]
        return np.array([-bound, -bound, bound])

    solution, free = rest(binding, [1, 2, 0], backend=backend), (np.sqrt(1.01**2 + 0.04) - 1.01) / 2
    assert solution.t.tolist() == [np.inf] and solution.y.shape == (3, 1)
    np.testing.assert_allclose(solution.y[:, 0], [free, 1 + free, 1 - free], rtol=1e-7)


@pytest.mark.parametrize("seed", [1e-3, -1e-12, 1e-30])
@pytest.mark.parametrize("rate", [1e-6, 1, 1e6])
def test_it_leaves_an_unstable_root(seed, rate):
    solution = rest(lambda t, y: np.array([rate * (y[0] - y[0] ** 3), 1 - y[1]]), [seed, 0])
    np.testing.assert_allclose(solution.y[:, 0], [np.sign(seed), 1], rtol=1e-6)


def test_a_start_on_an_unstable_root_stays_there_as_the_run_does():
    assert rest(lambda t, y: y - y**3, [0.0]).y.tolist() == [[0]]


@pytest.mark.parametrize("slow", [1e-5, 1e-10, 1e-25])
def test_a_slow_mode_beside_a_fast_one_is_waited_for(slow):
    np.testing.assert_allclose(
        rest(lambda t, y: np.array([y[1] - y[0], slow * (5 - y[1])]), [0, 1]).y[:, 0], 5, rtol=1e-6
    )


def test_a_slow_leak_out_of_a_fast_equilibrium():
    def f(t, y):
        exchange = 1e3 * (y[0] - y[1])
        return np.array([-exchange, exchange - 1e-6 * y[1], 1e-6 * y[1]])

    np.testing.assert_allclose(rest(f, [1, 0, 0]).y[:, 0], [0, 0, 1], atol=1e-6)


@pytest.mark.parametrize(("fast", "rtol"), [(1e4, 1e-9), (1e6, 1e-6), (1e8, 1e-6), (1e8, 1e-3), (1e12, 1e-3)])
@pytest.mark.parametrize("end", [1, 1e10])
def test_the_rounding_of_a_fast_pair_is_not_taken_for_a_leak(fast, rtol, end):
    solution = hb.steady_state(closed_chain(fast, end), rtol=rtol)
    np.testing.assert_allclose(solution.y[:, 0], [1 / 3, 1 / 6, 1 / 2], rtol=10 * rtol)


def test_a_total_that_rounding_moves_too_far_is_an_error():
    with pytest.raises(hb.IntegrationError, match=r"rounding.*larger rtol"):
        hb.steady_state(closed_chain(1e12, 1), rtol=1e-7)


@pytest.mark.parametrize("offset", [1e-6, 1e-12])
def test_a_slow_saddle_within_the_tolerance_is_left(offset):
    solution = rest(lambda t, y: np.array([1 - y[0], 1e-6 * (y[1] - 1) * (2 - y[1])]), [0, 1 + offset])
    np.testing.assert_allclose(solution.y[:, 0], [1, 2], rtol=1e-6)


def test_a_start_next_to_a_focus_rests_only_if_that_is_stable():
    def brusselator(b):
        return lambda t, y: np.array([1 + y[0] ** 2 * y[1] - (b + 1) * y[0], b * y[0] - y[0] ** 2 * y[1]])

    np.testing.assert_allclose(rest(brusselator(1.9), [1 + 1e-8, 1.9]).y[:, 0], [1, 1.9], rtol=1e-9)
    with pytest.raises(hb.IntegrationError, match="oscillates"):
        rest(brusselator(2.001), [1 + 1e-8, 2.001])


def test_breakpoints_after_the_span_are_passed():
    problem = hb.Problem(implicit=lambda t, y: 0 * y + (1000 < t < 1001), y0=[0.0], t_span=(0, 1))
    assert hb.steady_state(problem, breakpoints=[1000, 1001]).y[0, 0] == pytest.approx(1)


def test_an_input_that_is_not_defined_later_says_why_it_was_asked():
    with pytest.raises(OverflowError) as raised:
        rest(lambda t, y: 1 / (1 + math.exp(t - 5)) - y, [0.0])
    assert "past t_span" in raised.value.__notes__[-1]


def test_a_tail_that_decays_like_a_power():
    assert abs(rest(lambda t, y: -(y**3), [1.0]).y[0, 0]) < 1e-9
    case = daes.robertson_dae()
    for rtol in (1e-6, 1e-10):
        np.testing.assert_allclose(hb.steady_state(case.problem, rtol=rtol).y[:, 0], [0, 0, 1], atol=1e-3 * rtol)


def test_an_input_that_changes_after_the_span_is_waited_for():
    assert rest(lambda t, y: np.where(t > 1e6, 3, 1) - y, [0.0]).y[0, 0] == pytest.approx(3)


def test_a_weakly_damped_swing_and_a_mechanism_come_to_rest():
    np.testing.assert_allclose(
        rest(lambda t, y: np.array([y[1], 2 - y[0] - 2e-3 * y[1]]), [0, 0]).y[:, 0], [2, 0], atol=1e-6
    )
    swing = daes.pendulum().problem.implicit
    solution = rest(lambda t, y: swing(t, y) - np.array([0, 0, 0.3, 0.3, 0]) * y, [1, 0, 0, 0, 0], mass=[1, 1, 1, 1, 0])
    np.testing.assert_allclose(solution.y[:, 0], [0, -1, 0, 0, 1], atol=1e-8)
    assert solution.stats.index == 3


def test_fields_come_to_rest_in_their_shape():
    case = daes.food_web()
    solution = hb.steady_state(case.problem)
    assert solution.y.shape == (20, 20, 2, 1) and case.error(solution.y) < 1e-4
    insulated = rest(lambda t, u: 1e3 * np.diff(np.pad(u, 1, mode="edge"), 2), np.linspace(0, 1, 300) ** 2)
    np.testing.assert_allclose(insulated.y, np.mean(np.linspace(0, 1, 300) ** 2), rtol=1e-7)


SPLITS = {
    "both parts": {
        "implicit": lambda t, y: [-2.5 * y[0], 1.5 * y[0]],
        "explicit": lambda t, y: [1 + y[0] ** 2 * y[1], -(y[0] ** 2) * y[1]],
    },
    "only explicit": {"explicit": lambda t, y: [y[1] - 1.5, 1 - y[0] - (y[1] - 1.5) / 2]},
    "a late input": {"implicit": lambda t, y: -y, "explicit": lambda t, y: np.array([1, 1.5]) * (t > 1e6)},
    "a constraint": {
        "implicit": lambda t, y: [0, y[1] - 1.5 * y[0]],
        "explicit": lambda t, y: [1.5 - y[1], 0],
        "mass": [2, 0],
    },
    "its own solver": {
        "implicit": lambda t, y: -y,
        "explicit": lambda t, y: [0.25 + y[1] / 2, 1.5],
        "linear_solver": lambda t, y, rho: lambda v: v / (1 + rho),
    },
}


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
@pytest.mark.parametrize("name", SPLITS)
def test_an_explicit_part_does_not_limit_the_steps(name, backend):
    solution = hb.steady_state(hb.Problem(**SPLITS[name], y0=[2.0, 1], t_span=(0, 1)), backend=backend)
    np.testing.assert_allclose(solution.y[:, 0], [1, 1.5], rtol=1e-6)
    assert solution.stats.n_steps < 500


def test_a_part_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match="explicit returned shape"):
        rest(lambda t, y: -y, [1.0, 2], explicit=lambda t, y: np.ones(1))


def test_on_workers_and_in_a_file(client, tmp_path):
    matrix = np.array([[-2.0, 1], [1, -3]])
    problem = hb.Problem(implicit=lambda t, y: matrix @ y + 1, y0=[0, 0], t_span=(0, 1))
    hb.steady_state(problem, client=client, grain="lane").save(tmp_path / "rest.npz")
    solution = hb.Solution.load(tmp_path / "rest.npz")
    assert solution.t[0] == np.inf and len(set(solution.stats.placement)) == 2
    np.testing.assert_allclose(solution.y[:, 0], linalg.solve(-matrix, [1, 1]), rtol=1e-7)


OSCILLATIONS = {
    "harmonic, with the span as its period": (lambda t, y: 2 * np.pi * np.array([y[1], -y[0]]), [1, 0]),
    "limit cycle": (catalog.van_der_pol().implicit, None),
    "from a tiny seed": (lambda t, y: np.array([y[1], (0.1 - y[0] ** 2) * y[1] - y[0]]), [1e-20, 0]),
    "forced": (lambda t, y: np.sin(2 * np.pi * t) - y, [0.0]),
    "chaotic": (
        lambda t, y: np.array([10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]),
        [1, 1, 1],
    ),
}


@pytest.mark.parametrize("name", OSCILLATIONS)
def test_an_oscillation_is_an_error(name):
    f, y0 = OSCILLATIONS[name]
    with pytest.raises(hb.IntegrationError, match=r"No steady state was found: the solution oscillates in y0"):
        rest(f, y0) if y0 else hb.steady_state(catalog.van_der_pol())


@pytest.mark.parametrize("f", [np.square, np.positive, np.ones_like], ids=["in finite time", "exponential", "linear"])
def test_a_blow_up_is_an_error(f):
    with pytest.raises(hb.IntegrationError, match="No steady state was found: the solution blows up") as raised:
        rest(lambda t, y: f(y), [1.0])
    assert raised.value.solution.y[0, -1] > 1e6


@pytest.mark.parametrize("f", [lambda t, y: np.exp(-y), lambda t, y: 1.5 - np.sin(y)], ids=["creep", "rotation"])
def test_an_endless_motion_is_an_error(f):
    with pytest.raises(hb.IntegrationError, match="still a change in y0"):
        rest(f, [0.0])


def test_an_input_with_an_endless_ripple_is_an_error():
    problem = hb.Problem(implicit=lambda t, y: 1 + 1e-4 * np.sin(t) - y, y0=[0.0], t_span=(0, 1))
    with pytest.raises(hb.IntegrationError, match="input to y0 keeps changing"):
        hb.steady_state(problem, rtol=1e-3)
