"""DAEs of index 2 and 3, which are reduced in the trace."""

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.integrate import solve_ivp
from stiff_problems import daes

import hbpc_dask as hb
from hbpc_dask.method.options import ADAPTIVE_METHOD


def pendulum(route, index, end=10.0):
    return route.problem(daes.pendulum(index).problem.implicit, [1, 1, 1, 1, 0], [1, 0, 0, 0, 7], (0, end))


@pytest.mark.parametrize("index", [2, 3])
def test_the_pendulum_gets_its_tolerance_between_the_steps_too(traced_route, index):
    solution = traced_route.solve(pendulum(traced_route, index), rtol=1e-8, dense_output=True)
    times = np.linspace(0, 10, 101)
    assert solution.stats.index == index and solution.stats.n_steps < 130
    np.testing.assert_allclose(solution.y[:, 0], daes.swinging(solution.t), atol=3e-8)
    np.testing.assert_allclose(solution.sol(times)[:, 0], daes.swinging(times), atol=1e-7)


def test_fixed_steps_keep_a_high_order(traced_route):
    ends = [traced_route.solve(pendulum(traced_route, 3), ADAPTIVE_METHOD, n_steps=n).y[:, 0, -1] for n in (30, 60)]
    coarse, fine = (np.abs(end - daes.swinging(10.0)).max() for end in ends)
    assert coarse / fine > 2**7 and fine < 1e-10


def test_the_constraints_hold_after_a_thousand_swings():
    x, y, vx, vy, tension = daes.pendulum(3, 7500.0).solve(1e-8).y
    assert np.abs([x * x + y * y - 1, x * vx + y * vy, vx * vx + vy * vy - y - tension]).max() < 1e-10


def test_a_path_that_is_prescribed_in_time_with_a_full_mass_and_a_split(traced_route):
    """The first of two coupled bodies is made to follow sin t, and the second hangs on a spring."""
    inertia = np.array([[2, 0.5], [0.5, 1]])

    def implicit(t, y):
        return np.array([y[2], y[3], y[4], 0 * y[1], y[0] - np.sin(t)])

    def explicit(t, y):
        return np.array([0 * y[1], 0 * y[1], 0 * y[1], -4 * y[1], 0 * y[1]])

    mass = linalg.block_diag(np.eye(2), inertia, 0)
    solution = traced_route.solve(
        traced_route.problem(implicit, mass, [0, 0, 1, 1 / 6, 0], (0, 3), explicit), rtol=1e-9
    )
    sine, cosine = np.sin(solution.t), np.cos(solution.t)
    assert solution.stats.index == 3
    np.testing.assert_allclose(solution.y[:, 0], [sine, sine / 6, cosine, cosine / 6, -(2 + 1 / 12) * sine], atol=1e-8)


def test_a_constraint_that_is_hidden_behind_algebraic_unknowns(traced_route):
    """The pendulum, whose squares are unknowns of their own that two coupled equations determine."""

    def f(t, state):
        x, y, vx, vy, tension, a, b = state
        return np.array(
            [
                vx,
                vy,
                -tension * x,
                -tension * y - 1,
                a + b - 1,
                a - b - x * x + y * y,
                np.exp(a + 2 * b) - np.exp(x * x + 2 * y * y),
            ]
        )

    problem = traced_route.problem(f, [1, 1, 1, 1, 0, 0, 0], [1, 0, 0, 0, 0, 0.5, 0.5], (0, 4))
    solution = traced_route.solve(problem, rtol=1e-8)
    exact = daes.swinging(solution.t)
    assert solution.stats.index == 3
    np.testing.assert_allclose(solution.y[:, 0], [*exact, *exact[:2] ** 2], atol=1e-7)


def test_a_voltage_source_across_a_floating_capacitor(traced_route):
    """Both nodes have a resistor to ground. The source's current is the third unknown."""

    def f(t, y):
        return np.array([-y[0] - y[2], -y[1] / 3 + y[2], y[0] - y[1] - np.sin(t)])

    solution = traced_route.solve(traced_route.problem(f, [[2, -2, 0], [-2, 2, 0], [0, 0, 0]], [5, 5, 0]), rtol=1e-9)
    sine, cosine = np.sin(solution.t), np.cos(solution.t)
    assert solution.stats.index == 2
    np.testing.assert_allclose(solution.y[:, 0], [sine / 4, -3 * sine / 4, -sine / 4 - 2 * cosine], atol=1e-8)


@pytest.mark.parametrize("is_mixed", [False, True], ids=["zeros", "cancelling"])
def test_a_linear_system_whose_index_only_its_numbers_show(is_mixed):
    rng = np.random.default_rng(3)
    rows, columns = rng.normal(size=(2, 4, 4)) + 3 * np.eye(4) if is_mixed else (np.eye(4), np.eye(4))
    mass = rows @ linalg.block_diag(1, np.eye(3, k=1)) @ columns
    matrix = rows @ np.diag([-1.0, 1, 1, 1]) @ columns

    def exact(t):
        return np.linalg.solve(columns, [np.exp(-t), -np.sin(t), np.cos(t), np.sin(t)])

    problem = hb.Problem(
        implicit=lambda t, y: matrix @ y - rows[:, 3] * np.sin(t), mass=mass, y0=exact(0), t_span=(0, 2)
    )
    solution = hb.solve(problem, rtol=1e-8)
    assert solution.stats.index == 3
    np.testing.assert_allclose(solution.y, exact(solution.t), atol=1e-7)


def test_a_chain_of_pendulums_keeps_its_lengths_and_its_energy():
    n = 12

    def chain(t, state):
        position, velocity, tension = state[:2], state[2:4], state[4]
        rods = np.diff(position, axis=1, prepend=0)
        pulls = tension * rods
        force = np.diff(pulls, axis=1, append=0) - np.array([[0], [1]])
        return np.concatenate([velocity, force, [np.sum(rods * rods, axis=0) - 1]])

    y0 = np.outer([0.6, -0.8, 0, 0, 0], np.arange(1, n + 1))
    solution = hb.solve(
        hb.Problem(implicit=chain, mass=np.outer([1, 1, 1, 1, 0], np.ones(n)), y0=y0, t_span=(0, 5)), rtol=1e-8
    )
    energy = np.sum(solution.y[1] + (solution.y[2] ** 2 + solution.y[3] ** 2) / 2, axis=0)
    assert solution.stats.linear_solver.endswith("sparse LU") and np.abs(solution.y[2]).max() > 1
    np.testing.assert_allclose(np.hypot(*np.diff(solution.y[:2], axis=1, prepend=0)), 1, atol=1e-10)
    np.testing.assert_allclose(energy, energy[0], rtol=1e-8)


def test_a_flow_that_is_free_of_divergence_with_constraints_on_its_edge():
    """The exact flow is the projection onto the null space of both kinds of constraint."""
    n = 8
    line = sparse.diags_array([-np.ones(n), np.ones(n)], offsets=[0, 1], shape=(n, n + 1))
    divergence = sparse.csr_array(
        sparse.hstack([sparse.kron(line, sparse.eye_array(n)), sparse.kron(sparse.eye_array(n), line)])
    )
    faces, rng = divergence.shape[1], np.random.default_rng(0)
    is_open, drag = np.arange(faces) >= n, rng.uniform(1, 5, faces)
    basis = linalg.null_space(np.vstack([divergence.toarray(), np.eye(faces)[:n]]))
    u0 = basis @ rng.normal(size=basis.shape[1])

    def f(t, y):
        u, p = y[:faces], y[faces:]
        return np.concatenate([np.where(is_open, divergence.T @ p - drag * u, u), divergence @ u])

    problem = hb.Problem(implicit=f, mass=np.pad(is_open, (0, n * n)), y0=np.pad(u0, (0, n * n)), t_span=(0, 1))
    solution = hb.solve(problem, rtol=1e-8)
    assert solution.stats.index == 2
    np.testing.assert_allclose(
        solution.y[:faces, -1], basis @ linalg.expm(-basis.T * drag @ basis) @ basis.T @ u0, atol=1e-8
    )


def test_an_ensemble_of_lengths_runs_side_by_side_and_refuses_a_wrong_start():
    def f(t, state, length):
        x, y, vx, vy, tension = state
        return np.array([vx, vy, -tension * x, -tension * y - 1, x * x + y * y - length**2])

    lengths = np.linspace(1, 4, 7)
    starts = np.outer(lengths, [1, 0, 0, 0, 0])
    starts[3, 2] = 0.01
    problem = hb.Problem(implicit=f, mass=[1, 1, 1, 1, 0], y0=starts[0], t_span=(0, 3), args=(1.0,))
    with pytest.warns(RuntimeWarning, match="1 of"):
        ensemble = hb.solve_many(problem, y0=starts, args=lengths[:, None], rtol=1e-8)
    expected = lengths * daes.swinging(3 / np.sqrt(lengths))[0]
    assert "side by side" in ensemble.stats.backend_reason and "hidden" in ensemble.messages[3]
    np.testing.assert_allclose(np.delete(ensemble.y[:, 0, -1], 3), np.delete(expected, 3), atol=1e-7)


def test_members_whose_numbers_give_them_another_index():
    def f(t, y, resistance):
        return np.array([y[1], np.sin(t) - y[0] - resistance * y[1]])

    problem = hb.Problem(implicit=f, mass=[1, 0], y0=[0, 0], t_span=(0, 1), args=(1.0,))
    with_one = solve_ivp(lambda t, x: np.sin(t) - x, (0, 1), [0], rtol=1e-11, atol=1e-12).y[0, -1]
    for order in ([0.0, 1.0, 0.0], [1.0, 0.0, 1.0]):
        ends = hb.solve_many(problem, args=np.array(order)[:, None], rtol=1e-9).y[:, 0, -1]
        np.testing.assert_allclose(ends, np.where(order, with_one, np.sin(1)), rtol=1e-7)


def test_one_function_has_the_index_that_each_mass_gives_it(traced_route):
    def f(t, y):
        return np.array([y[1], np.sin(t) - y[0]])

    constrained = traced_route.solve(traced_route.problem(f, [1, 0], [0, 0]), rtol=1e-9)
    exchanged = traced_route.solve(traced_route.problem(f, [[0, 0], [1, 0]], [0, 0]), rtol=1e-9)
    assert (constrained.stats.index, exchanged.stats.index) == (2, 1)
    np.testing.assert_allclose(constrained.y[:, 0, -1], [np.sin(1), np.cos(1)], rtol=1e-8)
    np.testing.assert_allclose(exchanged.y[:, 0, -1], [(np.sin(1) - np.cos(1) + 1 / np.e) / 2, 0], atol=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_equations_that_are_mixed_give_the_same_pendulum(seed):
    mixing, swing = np.random.default_rng(seed).normal(size=(5, 5)), daes.pendulum(3).problem.implicit
    mass = mixing * [1, 1, 1, 1, 0]
    problem = hb.Problem(implicit=lambda t, y: mixing @ swing(t, y), mass=mass, y0=[1, 0, 0, 0, 0], t_span=(0, 5))
    solution = hb.solve(problem, rtol=1e-8)
    assert solution.stats.index == 3
    np.testing.assert_allclose(solution.y, daes.swinging(solution.t), atol=1e-6)


def test_the_velocities_may_be_the_explicit_part(traced_route):
    swing = daes.pendulum(3).problem.implicit
    is_explicit = np.array([[1.0], [1], [0], [0], [0]])
    problem = traced_route.problem(
        lambda t, y: (1 - is_explicit) * swing(t, y),
        [1, 1, 1, 1, 0],
        [1, 0, 0, 0, 0],
        (0, 5),
        lambda t, y: is_explicit * swing(t, y),
    )
    solution = traced_route.solve(problem, rtol=1e-8)
    np.testing.assert_allclose(solution.y[:, 0], daes.swinging(solution.t), atol=1e-7)


def test_slopes_that_cancel_only_to_a_rounding():
    """Two coils with a diode between them carry one current, so the diode's voltage obeys an ODE."""

    def diode(v):
        return 1e-9 * np.expm1(v / 0.026) + 1e-3 * v

    def f(t, y):
        return np.array([np.sin(t) - y[2], y[3], y[0] - diode(y[2] - y[3]), diode(y[2] - y[3]) - y[1]])

    def alone(t, v):
        return (np.sin(t) - v) / 2 / (1e-9 / 0.026 * np.exp(v / 0.026) + 1e-3)

    solution = hb.solve(hb.Problem(implicit=f, mass=[1, 1, 0, 0], y0=np.zeros(4), t_span=(0, 3)), rtol=1e-8)
    voltage = solve_ivp(alone, (0, 3), [0.0], "Radau", rtol=1e-11, atol=1e-13).y[0, -1]
    assert solution.stats.index == 2
    np.testing.assert_allclose(solution.y[:2, -1], diode(voltage), rtol=1e-6)


def flow_through_a_grid(size, free_pressures):
    """Damped flows along the edges, which a force drives and the nodes' pressures keep free of divergence."""
    across, same = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size)), sparse.eye_array(size)
    gradient = sparse.csr_array(sparse.vstack([sparse.kron(across, same), sparse.kron(same, across)]))
    gradient = gradient[:, :free_pressures]
    edges, force = gradient.shape[0], np.random.default_rng(0).normal(size=gradient.shape[0])

    def f(t, y):
        return np.concatenate([force - y[:edges] - gradient @ y[edges:], gradient.T @ y[:edges]])

    mass = np.arange(edges + free_pressures) < edges
    return hb.Problem(implicit=f, mass=1.0 * mass, y0=np.zeros(mass.size), t_span=(0, 2)), gradient.toarray(), force


@pytest.mark.parametrize("size", [3, 12])
def test_a_flow_needs_one_fixed_pressure(size):
    problem, gradient, force = flow_through_a_grid(size, size * size - 1)
    pressure = linalg.lstsq(gradient, force)[0]
    exact = np.concatenate([(force - gradient @ pressure) * (1 - np.exp(-2)), pressure])
    np.testing.assert_allclose(hb.solve(problem, rtol=1e-8).y[:, -1], exact, atol=1e-7)
    with pytest.raises(ValueError, match="determine too little: one of equations"):
        hb.solve(flow_through_a_grid(size, size * size)[0])
