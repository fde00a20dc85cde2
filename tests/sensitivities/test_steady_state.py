"""The sensitivities of the state at which a run comes to rest."""

import numpy as np
import pytest
from closeness import RTOL, assert_close, assert_slopes
from scipy import special

import hbpc_dask as hb
from hbpc_dask.core.problem import noting


def at_rest(function, y0, values, names=(), *, backend="auto", t_span=(0, 1), **fields):
    problem = hb.Problem(implicit=function, y0=y0, t_span=t_span, args=tuple(values.values()), **fields)
    solution = hb.steady_state(problem, sensitivities=names or list(values), rtol=RTOL, backend=backend)
    assert solution.stats.sensitivities == ("differences" if backend == "numpy" else "exact")
    return solution.sensitivities


def exchange(t, y, a, b):
    return [b * y[1] - a * y[0], a * y[0] - b * y[1]]


def shares(a, b):
    return np.array([[b], [a]]) / (a + b)


def test_a_rest_that_is_approached_only_as_one_over_t():
    """All of Robertson's substances end up as the third, whatever the rate."""

    def robertson(t, y, k):
        first, second = k * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-first, first - second, second]

    found = at_rest(robertson, [1, 0, 0], {"k": 0.04}, ["k", "y0"], t_span=(0, 40))
    np.testing.assert_allclose(found["y0"][:, 0], [[0, 0, 0], [0, 0, 0], [1, 1, 1]], atol=30 * RTOL)
    np.testing.assert_allclose(0.04 * found["k"], 0, atol=30 * RTOL)


@pytest.mark.parametrize("speed", [1e-12, 1.0, 1e8])
@pytest.mark.parametrize("y0", [[1.0, 4.0], [3.0, 2.0]], ids=["moving", "at rest"])
def test_a_conserved_total_is_shared_out(y0, speed):
    values = {"a": 2 * speed, "b": 3 * speed}
    found = at_rest(exchange, y0, values, ["a", "b", "y0"])
    assert found["y0"].shape == (2, 1, 2)
    assert_close(found.pop("y0"), shares(**values)[..., None])
    assert_slopes(found, lambda a, b: 5 * shares(a, b), values)


def test_differences_give_them_too():
    values = {"a": 2.0, "b": 3.0}
    assert_slopes(at_rest(exchange, [1.0, 4], values, ["a"], backend="numpy"), lambda a, b: 5 * shares(a, b), values)


def test_a_dose_after_the_span_and_an_explicit_part():
    values, dose = {"a": 2.0, "b": 3.0}, hb.Reset(lambda t, y, a, b: [y[0] + a, y[1]], at=lambda a, b: b)
    fields = {"explicit": lambda t, y, a, b: exchange(t, y, 0, b), "resets": [dose]}
    found = at_rest(lambda t, y, a, b: exchange(t, y, a, 0), [1.0, 4], values, **fields)
    assert_slopes(found, lambda a, b: (5 + a) * shares(a, b), values)


def test_the_end_of_an_epidemic_depends_on_the_whole_way():
    found = at_rest(lambda t, y, r: [-r * y[0] * y[1], (r * y[0] - 1) * y[1]], [0.99, 0.01], {"r": 2.0})
    spared = -special.lambertw(-2 * 0.99 * np.exp(-2)).real / 2
    assert_close(found["r"], [[-spared * (1 - spared) / (1 - 2 * spared)], [0]])


def test_a_slow_motion_of_the_sensitivities_alone_is_waited_for():
    assert_close(at_rest(lambda t, y, a: [a - y[0], 1e-12 * (y[0] - y[1])], [1.0, 1.0], {"a": 1.0})["a"], 1)


def test_a_brief_pulse_is_not_lost_in_a_long_run():
    values = {"height": 4.0, "width": 0.05}
    found = at_rest(
        lambda t, y, height, width: [height * np.exp(-(((t - 3) / width) ** 2))], [0.0], values, t_span=(0, 9)
    )
    assert_slopes(found, lambda height, width: height * width * np.sqrt(np.pi), values)


def test_a_dae():
    values = {"a": 4.0, "b": 1.5}
    found = at_rest(
        lambda t, y, a, b: [a - y[1], y[1] - b * y[0] ** 2], [1.0, 0], values, ["a", "b", "y0"], mass=[1, 0]
    )
    assert_close(found.pop("y0"), 0)
    assert_slopes(found, lambda a, b: np.array([[np.sqrt(a / b)], [a]]), values)


def test_a_parameter_of_the_function_that_makes_the_problem():
    def make(level=2.0):
        return hb.Problem(implicit=lambda t, y: exchange(t, y, level, 3), y0=[level, 1.0], t_span=(0, 1))

    problem = noting(make(), {"level": 2.0}, make)
    found = hb.steady_state(problem, sensitivities=["level"], rtol=RTOL).sensitivities
    assert_slopes(found, lambda level: (level + 1) * shares(level, 3), {"level": 2.0})


@pytest.mark.parametrize(
    ("function", "how"),
    [
        (lambda t, y, a: [y[1], a - y[0]], "keep oscillating"),
        (lambda t, y, a: [a + y[1], -y[1]], "grow beyond all bounds"),
        (lambda t, y, a: [a + y[0], -y[1]], "grow beyond all bounds"),
    ],
    ids=["centre", "drift", "unstable"],
)
def test_those_that_never_come_to_rest_are_an_error(function, how):
    with pytest.raises(hb.IntegrationError, match=f"no sensitivities to a: they {how}"):
        at_rest(function, [0.0, 0.0], {"a": 0.0})


def test_a_bad_name_is_refused_before_the_run():
    with pytest.raises(ValueError, match="'c', which is no parameter"):
        at_rest(lambda t, y, a: 1 / 0, [1.0], {"a": 1.0}, ["c"])
