"""Where a run comes to rest."""

import numpy as np
import pytest
from scipy import linalg
from stiff_problems import daes

import hbpc_dask as hb
from hbpc_dask import catalog


def rest(f, y0, end=1.0, backend="auto", **more):
    return hb.steady_state(hb.Problem(implicit=f, y0=y0, t_span=(0, end), **more), backend=backend)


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


def test_a_tail_that_decays_like_a_power():
    assert abs(rest(lambda t, y: -(y**3), [1.0]).y[0, 0]) < 1e-9
    case = daes.robertson_dae()
    np.testing.assert_allclose(hb.steady_state(case.problem).y[:, 0], [0, 0, 1], atol=1e-9)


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
    with pytest.raises(hb.IntegrationError, match=r"no steady state: the solution oscillates in y0"):
        rest(f, y0) if y0 else hb.steady_state(catalog.van_der_pol())


@pytest.mark.parametrize("f", [np.square, np.positive, np.ones_like], ids=["in finite time", "exponential", "linear"])
def test_a_blow_up_is_an_error(f):
    with pytest.raises(hb.IntegrationError, match="no steady state: the solution blows up") as raised:
        rest(lambda t, y: f(y), [1.0])
    assert raised.value.solution.y[0, -1] > 1e6


def test_an_endless_creep_is_an_error():
    with pytest.raises(hb.IntegrationError, match="still a change in y0"):
        rest(lambda t, y: np.exp(-y), [0.0])
