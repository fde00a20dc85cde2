"""Parameters of every kind and size, however the function reads them, and the names that are refused."""

import collections
import math
import types

import numpy as np
import pytest
from closeness import RTOL, assert_close
from scipy import integrate, optimize

import hbpc_dask as hb

TIMES = np.array([0.0, 0.3, 1.1, 2.0])
Pair = collections.namedtuple("Pair", "a b")


def solved(function, *args, names=("k",), y0=(1.0,), **options):
    problem = hb.Problem(implicit=function, y0=y0, t_span=(0, 2), args=args)
    return hb.solve(problem, sensitivities=names, **{"t_eval": TIMES, "rtol": RTOL} | options)


def check_decay(solution, rate, slopes, way="exact"):
    """That of y' = −rate y, whose rate has these slopes by name."""
    assert solution.stats.sensitivities == way, solution.stats.sensitivities_reason
    assert list(solution.sensitivities) == list(slopes)
    for name, slope in slopes.items():
        exact = np.multiply.outer(-TIMES * np.exp(-rate * TIMES), slope)[None]
        assert solution.sensitivities[name].shape == exact.shape
        assert_close(solution.sensitivities[name], exact)


@pytest.mark.parametrize("reading", ["symbol", "float", "numpy"])
@pytest.mark.parametrize(("value", "scale"), [(0, 1), (1e-12, 1), (1e-12, 1e12), (1e12, 1e-12), (1e-300, 1)])
def test_any_size(reading, value, scale):
    read, backend = float if reading == "float" else lambda k: k, "numpy" if reading == "numpy" else "auto"
    solution = solved(lambda t, y, k: -(1 + scale * read(k)) * y, value, backend=backend)
    check_decay(solution, 1 + scale * value, {"k": scale}, "differences" if reading == "numpy" else "exact")


@pytest.mark.parametrize(
    ("rate", "args", "slopes"),
    [
        (lambda p: p["a"] * p["b"], ({"a": 2.0, "b": 3, "unit": "s"},), {"b": 2, "a": 3}),
        (lambda a, b: a * b, (2.0, np.float32(3)), {1: 2, 0: 3}),
        (lambda p: p[0][1] * p[1][0], ([[1, 2.0], [3, 4]],), {0: [[0, 3], [2, 0]]}),
        (lambda p: p[0, 1] * p[1, 0], (np.asfortranarray([[1, 2], [3, 4]]),), {0: [[0, 3], [2, 0]]}),
        (lambda p: p.a * p.b, (Pair(2.0, 3.0),), {0: [3, 2]}),
    ],
    ids=["keys", "positions", "lists", "array", "named tuple"],
)
def test_containers(rate, args, slopes):
    check_decay(solved(lambda t, y, *args: -rate(*args) * y, *args, names=list(slopes)), 6, slopes)


def through_an_object(k):
    holder = types.SimpleNamespace(k=k)
    return (lambda: holder.k)()


@pytest.mark.parametrize(
    ("rate", "value", "slope", "way"),
    [
        (lambda k: float(k) ** 2, 1.5, 3, "exact"),
        (lambda k: math.exp(k), 0.5, math.exp(0.5), "exact"),
        (lambda k: np.interp(k, [0, 1, 2], [0, 1, 4]), 1.5, 3, "exact"),
        (lambda k: int(k) + k, 1.5, 1, "exact"),
        (lambda k: k if isinstance(k, float) else 1.0, 1.5, 1, "exact"),
        (through_an_object, 1.5, 1, "exact"),
        (lambda k: 1 + abs(k), 0.0, 1, "exact"),
        (lambda k: 1 + k if k else 1, 0.0, 1, "exact"),
    ],
    ids=["float", "math", "table", "int", "type", "object", "corner", "branch"],
)
def test_ways_of_reading(rate, value, slope, way):
    check_decay(solved(lambda t, y, k: -rate(k) * y, value), rate(value), {"k": slope}, way)


@pytest.mark.parametrize("backend", ["auto", "numpy"])
@pytest.mark.parametrize(
    "rate",
    [lambda k: 2.0, lambda k: [1, 2.0, 3][int(k)], lambda k: 2 if k > 1 else 1],
    ids=["closure", "index", "comparison"],
)
def test_a_zero_is_never_silent(rate, backend):
    with pytest.warns(RuntimeWarning, match="sensitivities to 'k' are zero"):
        solution = solved(lambda t, y, k: -rate(k) * y, 1.5, backend=backend, rtol=1e-4)
    assert not solution.sensitivities["k"].any()


def test_times_that_are_only_looked_up_give_no_silent_zero():
    doses = hb.Reset(to=lambda t, y, times: y + np.sum([1.0, 2.0] * (times == t)), at=[0.5, 1.0])
    problem = hb.Problem(implicit=lambda t, y, times: -y, y0=[0], t_span=(0, 3), args=(np.r_[0.5, 1],), resets=[doses])
    with pytest.warns(RuntimeWarning, match="sensitivities to 'times' are zero"):
        hb.solve(problem, sensitivities=["times"])


def test_a_term_that_is_left_out_for_a_parameter_of_zero():
    check_decay(solved(lambda t, y, k: -y - k * y if k else -y, 0.0), 1, {"k": 1}, "differences")


def test_a_parameter_on_a_threshold_has_none():
    with pytest.raises(ValueError, match="no sensitivities to k: the solution jumps"):
        solved(lambda t, y, k: -(2 if k > 1 else 1) * y, 1.0)


def test_a_function_that_cannot_be_traced_says_why():
    solution = solved(lambda t, y, k: [-optimize.brentq(lambda x: x - k * y[0], -9, 9, xtol=1e-15)], 0.5)
    check_decay(solution, 0.5, {"k": 1}, "differences")
    assert "cannot be compiled" in solution.stats.sensitivities_reason


def test_a_state_at_rest_whose_sensitivity_is_not():
    solution = solved(lambda t, y, k: k * np.cos(40 * t) + 1 - y, 0.0)
    assert_close(solution.sensitivities["k"], ((np.exp(40j * TIMES) - np.exp(-TIMES)) / (1 + 40j)).real)


def test_a_whole_exponent_of_a_state_that_starts_at_zero():
    solution = solved(lambda t, y, k: [1 - y[0], y[0] ** k], 3.0, y0=[0.0, 0])
    assert solution.stats.sensitivities == "exact"
    exact, _ = integrate.quad(lambda t: (1 - np.exp(-t)) ** 3 * np.log(1 - np.exp(-t)), 0, 2, epsabs=1e-13)
    assert_close(solution.sensitivities["k"][1, -1], exact)


@pytest.mark.parametrize("backend", ["auto", "numpy"])
def test_the_start_of_a_shaped_complex_state_in_a_backward_run(backend):
    rates = np.array([[1j], [2j - 1]])
    problem = hb.Problem(implicit=lambda t, y: rates * y, y0=[[1.0], [1j]], t_span=(2, 0))
    solution = hb.solve(problem, sensitivities="y0", rtol=RTOL, backend=backend)
    assert solution.sensitivities["y0"].shape == (2, 1, len(solution.t), 2, 1)
    assert_close(
        solution.sensitivities["y0"][:, 0, ..., 0], np.exp(rates * (solution.t - 2))[..., None] * np.eye(2)[:, None]
    )


def test_a_parameter_of_the_function_that_makes_the_problem():
    solution = hb.solve(hb.catalog.van_der_pol(0.1), sensitivities=["eps"], t_eval=[0, 0.5], rtol=RTOL)
    assert solution.stats.sensitivities == "exact"

    def by_scipy(eps):
        problem = hb.catalog.van_der_pol(eps)

        def whole(t, y):
            return np.add(problem.implicit(t, y), problem.explicit(t, y))

        return integrate.solve_ivp(whole, (0, 0.5), problem.y0, "DOP853", [0, 0.5], rtol=1e-13, atol=1e-13).y

    assert_close(solution.sensitivities["eps"], (by_scipy(0.1 + 1e-5) - by_scipy(0.1 - 1e-5)) / 2e-5)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["rat"], r"'rat', which is no parameter.* Did you mean 'rate'\? Choose from y0, rate"),
        (["unit"], r"'unit', which is 's', and no real number.* Choose from y0, rate\.$"),
        (["count"], r"'count', which decides a shape.* Choose from y0, rate\.$"),
        (["rate", 0], "has 0 twice"),
        ([3], "3, which is no parameter"),
        ([1.5], "must be a list of parameters' names"),
    ],
)
def test_a_bad_name_is_refused_with_the_good_ones(names, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solved(lambda t, y, rate, unit, count: -rate * y * np.ones(count), 1.0, "s", 1, names=names)


def test_more_than_fit_in_memory_are_refused():
    with pytest.raises(ValueError, match="sensitivities to 1,000,000 numbers would take"):
        solved(lambda t, y: -y, names=["y0"], y0=np.ones(10**6))
