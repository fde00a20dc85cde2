import dataclasses

import numpy as np
import pytest

from hbpc_dask import HBPC, Newton


def test_the_defaults():
    assert HBPC() == HBPC(order=8, k_max=7, coupling="star", theta=(1, 1), newton=Newton())
    assert HBPC(order=4).k_max == 3


def test_a_method_is_a_frozen_value():
    method = HBPC(order=np.int64(6), theta=[0.5, 1])
    assert {method} == {HBPC(order=6, theta=(0.5, 1.0))}
    assert dataclasses.replace(method, k_max=2000) == HBPC(order=6, k_max=2000, theta=(0.5, 1))
    with pytest.raises(dataclasses.FrozenInstanceError):
        method.order = 8


def test_automatic_corrections_need_the_serial_coupling():
    assert HBPC(k_max="auto").coupling == "original"
    with pytest.raises(ValueError, match="needs coupling='original'"):
        HBPC(k_max="auto", coupling="star")


def test_the_papers_newton_is_not_ours_with_its_numbers():
    paper = Newton.paper()
    assert (paper.rtol, paper.atol, paper.max_iter) == (1e-6, 1e-14, 1000)
    assert paper != Newton(rtol=1e-6, atol=1e-14, max_iter=1000)


@pytest.mark.parametrize(
    ("kind", "name", "value", "error"),
    [
        (HBPC, "order", 7, ValueError),
        (HBPC, "order", 2, ValueError),
        (HBPC, "order", 1000, ValueError),
        (HBPC, "order", 8.0, TypeError),
        (HBPC, "k_max", -1, ValueError),
        (HBPC, "k_max", 10**9, ValueError),
        (HBPC, "k_max", True, TypeError),
        (HBPC, "coupling", 1, TypeError),
        (HBPC, "theta", 1, ValueError),
        (HBPC, "theta", (1, -1), ValueError),
        (HBPC, "theta", (1, np.nan), ValueError),
        (HBPC, "theta", (1, 1j), TypeError),
        (HBPC, "newton", "paper", TypeError),
        (Newton, "rtol", -1e-9, ValueError),
        (Newton, "atol", np.inf, ValueError),
        (Newton, "atol", "1e-9", TypeError),
        (Newton, "max_iter", 0, ValueError),
    ],
)
def test_a_bad_option_is_named(kind, name, value, error):
    with pytest.raises(error, match=f"^{name}"):
        kind(**{name: value})


@pytest.mark.parametrize(
    ("options", "meant"),
    [({"coupling": "Star"}, "star"), ({"theta": "tune"}, "tuned"), ({"kmax": 3}, "k_max")],
)
def test_a_misspelt_name_gets_the_nearest_right_one(options, meant):
    with pytest.raises((TypeError, ValueError), match=f"Did you mean '{meant}'"):
        HBPC(**options)
