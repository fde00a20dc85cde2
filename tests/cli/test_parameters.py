import math

import numpy as np
import pytest

from hbpc_dask.cli.problems.parameters import keyword_arguments


def problem(eps=1.0, n=8, z=1j, wall="open", periodic=False, start=(1, 2), free=None, mu: float = 1):
    """One parameter of each type."""


@pytest.mark.parametrize(
    ("typed", "expected"),
    [
        *[(f"eps={text}", 1e-3) for text in ["1e-3", "1E-03", ".001", "1.d-3", "1/1000", "10^-3", "10⁻³"]],
        *[(f"eps={text}", 1e-3) for text in ["1e−3", "1×10**-3", "'0.001'", "“1e-3”", "\xa0+0.001\r"]],
        (" eps = 2 ", 2.0),
        ("'eps=2'", 2.0),
        ("eps=−2*Pi", -2 * math.pi),
        ("eps=100.005", 100.005),
        ("eps=inf", math.inf),
        ("eps=None", None),
        *[(f"n={text}", 100) for text in ["100", "0100", "1e2", "100.0", "1_00", "10^2", "１００"]],
        ("n=0.5", 0.5),
        ("mu=2", 2.0),
        ("z=1-2i", 1 - 2j),
        ("z=2", 2 + 0j),
        ("wall=007", "007"),
        ("wall=a=b, c", "a=b, c"),
        ("periodic=False", False),
        ("periodic=no", False),
        ("periodic=TRUE", True),
        ("start=[1, 1/2]", [1, 0.5]),
        ("free=3", 3),
        ("free='3'", "3"),
        ("free=data/table.txt", "data/table.txt"),
        ("free=print('hello')", "print('hello')"),
    ],
)
def test_a_value_is_read_as_its_parameters_type(typed, expected):
    (value,) = keyword_arguments("model.py", problem, [typed]).values()
    assert (value, type(value)) == (expected, type(expected))


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("eps", "NAME=VALUE"),
        ("eps=", "NAME=VALUE"),
        ("=1", "NAME=VALUE"),
        ("esp=1", "no parameter 'esp'. Did you mean 'eps'"),
        ("eps=0,5", "comma"),
        ("n=1,000", "comma"),
        ("free=0,5", "comma"),
        ("eps=1½", "mixed fraction"),
        *[(f"eps={text}", "not a number") for text in ["small", "nan", "5%", "1 000", "true", "[1]", "abs(1)"]],
        *[(f"eps={text}", "not finite") for text in ["1/0", "1e999", "9^9^9^9"]],
        ("periodic=maybe", "neither true nor false"),
        ("start=1", "not a list"),
    ],
)
def test_a_value_in_doubt_is_refused(typed, message):
    with pytest.raises(ValueError, match=message):
        keyword_arguments("model.py", problem, [typed])


def test_a_parameter_is_given_once():
    with pytest.raises(ValueError, match="eps is given twice"):
        keyword_arguments("model.py", problem, ["eps=1", "eps=2"])


def test_a_parameter_without_a_default_is_asked_for():
    with pytest.raises(ValueError, match="needs --param eps=VALUE"):
        keyword_arguments("model.py", lambda eps: None, [])


def test_a_function_may_take_any_names():
    assert keyword_arguments("model.py", lambda **anything: None, ["a=1"]) == {"a": 1}


def test_an_array_stays_an_array():
    default = np.zeros(2)
    value = keyword_arguments("model.py", lambda y0=default: None, ["y0=[1, 2]"])["y0"]
    np.testing.assert_array_equal(value, np.array([1.0, 2.0]), strict=True)
