"""Assignments in expressions, generators and handlers of exceptions act in a trace as they do in Python."""

import contextlib
import math
import warnings

import numpy as np
import pytest
from faithful import assert_faithful

import hbpc_dask as hb

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

POINTS = [np.float64(x) for x in (-1.5, 0.0, 0.5, 1.5, 2.5)]


def walrus_in_a_branch(x):
    product = 1.0
    if x > 1:
        {product := product * k for k in (2.0, 3.0)}
    return product


def walrus_behind_a_filter(x):
    last = -1.0
    [last := k for k in (0, 1, 2) if k < x]
    return last


def walrus_in_a_search(x):
    any((found := k) > x for k in (0, 1, 2))
    return found


def walrus_on_an_outer_variable(x):
    total = 0.0

    def add():
        nonlocal total
        [total := total + k for k in (1, 2)]

    if x > 0:
        add()
    return total


def walrus_in_a_default(x):
    gain = 0.0
    if x > 1:
        _ = lambda factor=(gain := 4.0): factor  # noqa: E731
    return gain


def search_that_keeps_a_list(x):
    seen = []
    all(seen.append(k) or k < x for k in (0, 1, 2))
    return len(seen)


def generator_used_in_a_branch(x):
    rates = (k * x for k in (1.0, 2.0, 3.0))
    if x > 0:
        for _ in rates:
            break
    return sum(rates)


def iterator_used_in_both_branches(x):
    pairs = zip((x, 2.0), (3.0, x), strict=True)
    return sum(a * b for a, b in pairs) if x > 0 else sum(a + b for a, b in pairs)


def iterator_given_to_a_helper(x):
    def signed_sum(terms):
        total = sum(terms)
        return total if x > 0 else -total

    return signed_sum(iter([1.0, x]))


@pytest.mark.parametrize(
    "function",
    [
        walrus_in_a_branch,
        walrus_behind_a_filter,
        walrus_in_a_search,
        walrus_on_an_outer_variable,
        walrus_in_a_default,
        search_that_keeps_a_list,
        generator_used_in_a_branch,
        iterator_used_in_both_branches,
        iterator_given_to_a_helper,
    ],
)
def test_what_a_branch_changes_stays_in_that_branch(function):
    assert {assert_faithful(function, x, is_typed=False) for x in POINTS} == {"same"}


def reciprocal(x):
    try:
        return min(1 / float(x), 5)
    except ZeroDivisionError:
        return 0


def logistic(x):
    try:
        return 1 / (1 + math.exp(400 * x))
    except OverflowError:
        return 7


def suppressed_root(x):
    with contextlib.suppress(ValueError):
        return min(3, math.sqrt(x))
    return 7


def warning_as_error(x):
    try:
        with warnings.catch_warnings(action="error"), np.errstate(all="warn"):
            return min(3, np.sqrt(x))
    except RuntimeWarning:
        return 7


def complex_power(x):
    return abs(float(x) ** 0.5) > 1


def text_in_a_branch(x):
    return len(f"{x}") if x > 2 else 0


@pytest.mark.parametrize(
    "function", [reciprocal, logistic, suppressed_root, warning_as_error, complex_power, text_in_a_branch]
)
def test_a_way_that_the_trace_does_not_follow_gives_nan_only_where_it_is_taken(function):
    assert {assert_faithful(function, x, is_typed=False) for x in POINTS} == {"same", "unknown"}


@pytest.mark.parametrize("size", [1, 40])
def test_a_run_that_reaches_a_handler_gets_its_value(size):
    def capped_root(x):
        try:
            return min(1.0, math.sqrt(x))  # Past its domain, `min` would hide the NaN of machine code.
        except ValueError:
            return 3.0

    def filling(t, y):
        return [capped_root(4 - 1e9 * (t > 1) + 0 * x) for x in y]

    early, late = (hb.solve(hb.Problem(implicit=filling, y0=np.zeros(size), t_span=(0, end))) for end in (0.5, 2))
    assert early.stats.backend == "compiled"
    np.testing.assert_allclose([early.y[:, -1] / 0.5, late.y[:, -1] / (1 + 3)], 1, rtol=1e-5)
