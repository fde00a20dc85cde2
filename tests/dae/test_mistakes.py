"""What is wrong with a DAE is said at once, by name."""

import numpy as np
import pytest
from stiff_problems import daes

import hbpc_dask as hb

NAMES = ["level", "flow", "pressure"]


def three(route, f, y0=(1, 0, 0), mass=(1, 0, 0), end=2, **more):
    return route.problem(lambda t, y: np.array(f(t, *y)), mass, y0, (0, end), names=NAMES, **more)


def test_constraints_with_no_solution(route):
    problem = three(route, lambda t, x, q, p: [q, q - x, p * p + x], y0=[1, 0, 0.3])
    with pytest.raises(ValueError, match=r"no solution.*for equations? \d+ \(pressure") as raised:
        route.solve(problem)
    assert "flow" not in str(raised.value)


def test_a_system_that_determines_too_much_and_too_little(route):
    with pytest.raises(ValueError, match=r"too much and too little.*only level.*too few.*left for .*(flow|pressure)"):
        route.solve(three(route, lambda t, x, q, p: [q + p, x - 1, x * x - 1]))


def test_an_unknown_that_is_in_no_equation(route):
    with pytest.raises(ValueError, match=r"too few equations are left for pressure"):
        route.solve(three(route, lambda t, x, q, p: [q, q + x, 2 * q + 2 * x]))


def test_a_constraint_that_follows_from_another(route):
    with pytest.raises(ValueError, match=r"equations? \d+ \((flow|pressure)"):
        route.solve(three(route, lambda t, x, q, p: [q, q + p - x, 2 * (q + p - x)]))


@pytest.mark.parametrize("y0", [[1, 0.01, 0, 0, 0], [1, 0, 0.01, 0, 0]], ids=["position", "velocity"])
@pytest.mark.parametrize("steps", [{"n_steps": 10}, {"rtol": 1e-8}], ids=str)
def test_a_start_that_breaks_a_hidden_constraint(traced_route, y0, steps):
    written = daes.pendulum().problem
    with pytest.raises(ValueError, match=r"y0 breaks a constraint.*\(tension.*hidden"):
        traced_route.solve(traced_route.problem(written.implicit, [1, 1, 1, 1, 0], y0, names=written.names), **steps)


@pytest.mark.parametrize("begins", [-1, 0.5], ids=["at once", "later"])
def test_an_explicit_part_outside_the_range(begins):
    def explicit(t, y):
        return np.array([1.0, 0.0, np.maximum(t - begins, 0) * np.maximum(0.6 - t, 0)])

    problem = hb.Problem(
        implicit=lambda t, y: -y, explicit=explicit, mass=[1, 1, 0], y0=[1, 1, 0], t_span=(0, 9), names=NAMES
    )
    with pytest.raises(ValueError, match=r"explicit lies outside the range of mass.*equation 2 \(pressure\)"):
        hb.solve(problem)


@pytest.mark.parametrize("steps", [{"n_steps": 15}, {"rtol": 1e-8}], ids=str)
@pytest.mark.parametrize("switch", ["in time", "on the state"])
def test_an_index_that_rises_on_the_way(route, switch, steps):
    """The level rises at a given rate until it reaches 1, and then follows t itself."""

    def f(t, x, q, p):
        is_later = t > 1 if switch == "in time" else x >= 1 - 1e-9
        return [q, np.where(is_later, x - t, q - 1), p - x]

    with pytest.raises(
        hb.IntegrationError, match=r"index changes.*determine flow.* by equations? \d+ \(flow"
    ) as raised:
        route.solve(three(route, f, y0=[0, 0, 0]), **steps, breakpoints=[1] if switch == "in time" else None)
    assert 0.8 < raised.value.solution.t[-1] <= 1


def test_an_index_that_falls_on_the_way(traced_route):
    for is_later in (lambda t, x: t > 1, lambda t, x: x > 40):
        problem = three(
            traced_route, lambda t, x, q, p, g=is_later: [q, np.where(g(t, x), q - 1, x - t), p], [0, 0, 0], end=50
        )
        with pytest.raises(ValueError, match=r"index (changes|may change).*\(flow"):
            traced_route.solve(problem)


@pytest.mark.parametrize("rtol", [1e-3, 1e-7])
def test_a_fold_of_the_constraint_is_not_jumped(route, rtol):
    problem = three(route, lambda t, x, q, p: [-q, x - q**3 / 3 + q, p], y0=[2 / 3, 2, 0])
    with pytest.raises(hb.IntegrationError, match=r"equations? \d+ \(flow") as raised:
        route.solve(problem, rtol=rtol)
    assert raised.value.solution.t[-1] == pytest.approx(1.5 - np.log(2), rel=1e-3)


@pytest.mark.parametrize("steps", [{"n_steps": 15}, {"rtol": 1e-8}], ids=str)
def test_a_jump_that_breaks_a_hidden_constraint(traced_route, steps):
    problem = three(traced_route, lambda t, x, q, p: [q, x - np.where(t > 1, 2, 1), p])
    with pytest.raises((hb.IntegrationError, ValueError), match=r"jump.* breaks a constraint.*\(flow"):
        traced_route.solve(problem, **steps)


def test_a_higher_index_in_a_function_that_cannot_be_traced():
    written = daes.pendulum().problem

    def foreign(t, y):
        return written.implicit(t, np.frombuffer(y.tobytes(), y.dtype))

    problem = hb.Problem(implicit=foreign, mass=written.mass, y0=written.y0, t_span=(0, 1), names=written.names)
    with pytest.raises(ValueError, match=r"index is above 1.*equation 4 \(tension\).*cannot be compiled"):
        hb.solve(problem)
    with pytest.raises(ValueError, match=r"index is above 1.*never traces"):
        hb.solve(written, backend="numpy")


def test_an_index_above_three():
    problem = hb.Problem(
        implicit=lambda t, y: [y[1], y[2], y[3], y[0] - t], mass=[1, 1, 1, 0], y0=[0, 1, 0, 0], t_span=(0, 1)
    )
    with pytest.raises(ValueError, match=r"equation 3 \(y3\). The index is above 3"):
        hb.solve(problem)


@pytest.mark.parametrize(
    ("parts", "method", "words"),
    [
        ({"explicit": np.subtract}, None, "nothing determines y1"),
        ({"implicit": np.subtract}, hb.HBPC(newton=hb.Newton.paper()), "Newton.paper"),
        ({"implicit": np.subtract}, hb.HBPC(theta=(1, 0)), "theta"),
    ],
)
@pytest.mark.filterwarnings("ignore:method has no stable sector")
def test_what_has_no_form_for_constraints(parts, method, words):
    with pytest.raises(ValueError, match=words):
        hb.solve(hb.Problem(**parts, mass=[1, 0], y0=[1, 0], t_span=(0, 1)), method, n_steps=4)


def test_a_pole_of_an_algebraic_unknown_is_not_passed(route):
    with pytest.raises(hb.IntegrationError, match=r"at t=1\.0[23]"):
        route.solve(three(route, lambda t, x, q, p: [0 * x - 1, q - x, x * p - 1], y0=[1.03, 0, 1]))


def test_an_explicit_part_that_enters_a_constraint_for_some_states():
    def explicit(t, y):
        return np.array([1.0, 0.0, np.maximum(y[0] - 0.5, 0) * np.maximum(0.6 - y[0], 0)])

    problem = hb.Problem(
        implicit=lambda t, y: y * [0, 1, 1], explicit=explicit, mass=[1, 1, 0], y0=[0, 0, 0], t_span=(0, 0.55)
    )
    with pytest.raises(ValueError, match="explicit lies outside the range of mass"):
        hb.solve(problem)


def test_a_blow_up_is_not_blamed_on_boundary_rows():
    def bratu(t, u):
        return np.concatenate([u[:1], 1600 * np.diff(u, 2) + 4 * np.exp(u[1:-1]), u[-1:]])

    with pytest.raises(hb.IntegrationError) as raised:
        hb.solve(hb.Problem(implicit=bratu, mass=np.pad(np.ones(39), 1), y0=np.zeros(41), t_span=(0, 100)))
    assert "constraint" not in str(raised.value)
