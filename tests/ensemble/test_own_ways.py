"""A member whose numbers take Python another way gets what its function gives, like a `solve` of its own."""

import dataclasses
import functools
import math

import numpy as np
import pytest
from scipy import special

import hbpc_dask as hb

ODD = 13
"""It is not among the members that stand for the others, or are compared in any case."""
WHOLE, REAL = [2 + k % 5 for k in range(24)], [2 + k / 8 for k in range(24)]


def with_odd(usual, odd):
    return [(odd if k == ODD else value,) for k, value in enumerate(usual)]


def lifetime(time):
    try:
        return min(1 / time, 9.0)
    except ZeroDivisionError:
        return 0.25


def activity(concentration):
    try:
        return max(0.0, math.log(concentration))
    except ValueError:
        return 0.25


def unwrapped(value):
    if value > 50:
        try:
            return value.item()
        except AttributeError:
            return 0.25
    return value


def by_instance(share):
    return share / 100 if isinstance(share, int) else share


def by_class(share):
    return share / 100 if share.__class__ is int and share > 50 else share


def by_pattern(share):
    match share:
        case int() if share > 50:
            share = share / 100
    return share


@dataclasses.dataclass
class Share:
    value: float

    def __post_init__(self):
        if isinstance(self.value, int) and self.value > 50:
            self.value /= 100


dispatched = functools.singledispatch(lambda share: share)
dispatched.register(int, lambda share: share / 100 if share > 50 else share)

RATES = {
    "division by zero": (lifetime, REAL, 0.0),
    "domain of math": (activity, REAL, -1.0),
    "attribute": (unwrapped, REAL, 60.0),
    "an int among floats": (by_instance, REAL, 60),
    "a float among ints": (by_instance, WHOLE, 0.5),
    "class": (by_class, WHOLE, 60),
    "pattern": (by_pattern, WHOLE, 60),
    "constructor": (lambda share: Share(share).value, WHOLE, 60),
    "singledispatch": (lambda share: dispatched(share), WHOLE, 60),
    "no source": (eval("lambda k: k / 100 if type(k) is int and k > 50 else k"), WHOLE, 60),
    "repeated list": (lambda count: len([0] * count) / 60 if count > 50 else 1, WHOLE, 60),
    "truths of Python": (lambda dose: (dose > 1) + (dose > 9), REAL, 10.0),
    "truths of NumPy": (lambda dose: 1.0 * ((dose > 1) + (dose > 9)), np.array(REAL), np.float64(10)),
    "bytes": (lambda count: (count + count) / 100, np.array(WHOLE, np.uint8), np.uint8(200)),
    "tail": (lambda x: special.gammaincc(3, x) * math.exp(x) / x**2, REAL, 80.0),
}


@pytest.mark.parametrize("name", RATES)
@pytest.mark.filterwarnings("ignore:overflow")
def test_a_member_has_the_rate_that_python_gives_it(name):
    rate, usual, odd = RATES[name]
    rows = with_odd(usual, odd)
    problem = hb.Problem(explicit=lambda t, y, value: [rate(value)], y0=[0], t_span=(0, 1))
    ensemble = hb.solve_many(problem, args=rows)
    np.testing.assert_allclose(ensemble.y[:, 0, 0], [rate(*row) for row in rows], rtol=1e-9)
    assert ensemble.stats.backend_reason == "members run side by side"


@pytest.mark.slow
def test_workers_compare_every_member_too(client):
    def rate(t, y, value):
        try:
            return [value.item() if value > 50 else value]
        except AttributeError:
            return [0.25]

    ensemble = hb.solve_many(hb.Problem(explicit=rate, y0=[0], t_span=(0, 1)), args=with_odd(REAL, 60.0), client=client)
    assert ensemble.y[ODD, 0, 0] == pytest.approx(0.25)


@pytest.mark.parametrize("size", [1, 40])
def test_a_member_that_reaches_its_handler_during_the_run_goes_on(size):
    doses = (4.0, 2.0, 1.0)

    def infusion(t, y, pace):
        try:
            return doses[int(pace * t)] + 0 * y
        except IndexError:
            return 0.5 + 0 * y

    problem = hb.Problem(implicit=infusion, y0=np.zeros(size), t_span=(0, 2))
    ensemble = hb.solve_many(problem, args=[(0.25,), (1.0,), (2.0,), (1.25,)], rtol=1e-7)
    np.testing.assert_allclose(ensemble.y[:, -1, 0], [8, 6, 3.5 + 0.25, 4.8 + 0.4], rtol=1e-5)


def test_a_member_whose_exception_machine_code_would_hide_fails():
    problem = hb.Problem(implicit=lambda t, y, time: -min(1 / time, 9) * y, y0=[1], t_span=(0, 1))
    with pytest.warns(RuntimeWarning, match="1 of 24 members failed.*ZeroDivisionError"):
        assert not hb.solve_many(problem, args=with_odd(REAL, 0.0)).success[ODD]


def test_an_array_of_integers_stays_one():
    def thirds(t, y, counts):
        shares = counts.copy()
        shares[:] = counts / 3
        return shares

    counts = np.arange(48).reshape(24, 1, 2)
    ensemble = hb.solve_many(hb.Problem(explicit=thirds, y0=[0, 0], t_span=(0, 1)), args=counts)
    np.testing.assert_allclose(ensemble.y[..., 0], counts[:, 0] // 3)
