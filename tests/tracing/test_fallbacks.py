"""What cannot be compiled still runs, and the reason says where it is and what to write instead."""

import os
import re

import numpy as np
import pytest
from scipy import linalg

import hbpc_dask as hb
from hbpc_dask.tracing.program import Untraceable
from hbpc_dask.tracing.recording import tape
from hbpc_dask.tracing.trace import trace


def foreign(t, y):
    return -linalg.blas.dscal(1.0, y)


def dense_solve(t, y):
    return -np.linalg.solve(y * np.eye(20), y**2 * np.ones(20))[:1]


def shortened(t, y):
    return -y * len(y[y > 0])


def iterated(t, y):
    x = 0 * y
    while abs(x - y) > 1e-14:
        x = x + 0.999 * (y - x)
    return -x


def acting(t, y):
    if t > 5:
        os._exit(1)
    return -y


@pytest.mark.parametrize(
    ("function", "line", "words"),
    [
        (foreign, 1, "NumPy"),
        (dense_solve, 1, "numpy.linalg.solve"),
        (shortened, 1, "np.where"),
        (iterated, 2, "fixed length"),
        (acting, 2, "does more than compute"),
    ],
)
def test_the_reason_has_the_file_the_line_and_advice(function, line, words):
    solution = hb.solve(hb.Problem(implicit=function, y0=1, t_span=(0, 1)), n_steps=10, backend="compiled")
    assert solution.stats.backend == "numpy" and words in solution.stats.backend_reason
    place = rf"\(test_fallbacks.py, line {function.__code__.co_firstlineno + line}\)\. [A-Z]"
    assert re.search(place, solution.stats.backend_reason)
    assert solution.y[0, -1] == pytest.approx(np.exp(-1), abs=1e-9)


def test_a_guard_that_is_reached_raises_the_users_exception():
    def function(t, y):
        if y[0] < 0.5:
            raise LookupError(f"{y[0]:.1f} is off the chart")
        return -y

    assert hb.solve(hb.Problem(implicit=function, y0=1, t_span=(0, 0.5))).stats.backend == "compiled"
    with pytest.raises(LookupError, match="off the chart"):
        hb.solve(hb.Problem(implicit=function, y0=1, t_span=(0, 2)))


def endless(t, y):
    while True:
        y = y[0] + y


def many_branches_without_source():
    exec("def f(t, y):\n return [x if x > 0 else 0 for x in y]", names := {})
    return names["f"]


@pytest.mark.parametrize(
    ("function", "size", "words"),
    [
        (endless, 1, "more than 60,000 operations"),
        (lambda t, y: (y[:, None] * y).sum(axis=0), 100_000, "values"),
        (lambda t, y: np.convolve(y, np.ones(y.size), "same"), 100_000, "products"),
        (many_branches_without_source(), 50, "define the function in a file"),
    ],
)
def test_limits_refuse_before_memory_or_time_is_taken(function, size, words, monkeypatch):
    monkeypatch.setattr(tape, "MAX_OPERATIONS", 60_000)
    with pytest.raises(Untraceable, match=words):
        trace(hb.Problem(implicit=function, y0=np.ones(size), t_span=(0, 1)))
