"""What cannot be compiled still runs, and the reason says where it is and what to write instead."""

import os
import re

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats

import hbpc_dask as hb
from hbpc_dask.api import progress
from hbpc_dask.stepping import local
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


DAILY = pd.Series([1.0, 1.0])


def row_by_state(t, y):
    return -y * DAILY.iloc[int(y[0])]


def density_of_state(t, y):
    return -y * stats.uniform.pdf(y[0], -1, 3) * 3


def root_of_state(t, y):
    return [-optimize.brentq(lambda x: x - y[0], -9, 9, xtol=1e-15)]


def after_a_schedule(t, y):
    rate = {0: 1.0, 1: 1.0}[int(t)]
    return -linalg.blas.dscal(rate, y)


def each_dose(t, y):
    rate = -y
    for _ in range(int(DAILY.iloc[int(t)] * 50 * t)):
        rate = rate + 0 * y
    return rate


def caught(t, y):
    rate = {0: 1.0, 1: 1.0}[int(t)]
    try:
        return -rate * linalg.blas.dscal(1.0, y)
    except Exception:
        return -2 * y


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
        (row_by_state, 1, "to_numpy"),
        (density_of_state, 1, "scipy.stats, which"),
        (root_of_state, 1, "algebraic unknown"),
        (after_a_schedule, 2, "`return -linalg.blas.dscal(rate, y)`"),
        (each_dose, 2, "function of t alone"),
        (caught, 3, "plain numbers"),
        (acting, 2, "does more than compute"),
    ],
)
def test_the_reason_has_the_file_the_line_and_advice(function, line, words):
    solution = hb.solve(hb.Problem(implicit=function, y0=1, t_span=(0, 1)), n_steps=10, backend="compiled")
    assert solution.stats.backend == "numpy" and words in solution.stats.backend_reason
    place = rf"\(test_fallbacks.py, line {function.__code__.co_firstlineno + line}\)\. [A-Z]"
    assert re.search(place, solution.stats.backend_reason)
    assert solution.y[0, -1] == pytest.approx(np.exp(-1), abs=1e-9)


def test_a_value_that_is_kept_from_a_complex_step_is_blamed_on_the_users_file():
    class Rate:
        at = None

        def __call__(self, temperature):
            if temperature != self.at:
                self.at, self.value = temperature, 1 + temperature**2
            return self.value

    rate = Rate()
    problem = hb.Problem(implicit=lambda t, y: -rate(y[0]) * y, y0=[1.0, 0.5], t_span=(0, 3))
    for _ in range(2):
        assert "(test_fallbacks.py, line " in hb.solve(problem).stats.backend_reason


def test_a_function_without_source_is_told_that_a_file_would_serve():
    exec("def f(t, y):\n return -{0: 1, 1: 2}[int(t)] * y", names := {})
    solution = hb.solve(hb.Problem(implicit=names["f"], y0=1, t_span=(0, 1)))
    assert "Define the function in a file" in solution.stats.backend_reason


@pytest.mark.parametrize(
    ("options", "seconds", "notes"),
    [({}, 0, 1), ({}, 1e3, 0), ({"progress": False}, 0, 0), ({"backend": "numpy"}, 0, 0)],
)
def test_a_long_run_that_fell_back_says_so_once(options, seconds, notes, monkeypatch, capsys):
    monkeypatch.setattr(progress, "LONG_SECONDS", seconds)
    monkeypatch.setattr(local, "WINDOW_SECONDS", 1e-4)
    hb.solve(hb.Problem(implicit=foreign, y0=1, t_span=(0, 20)), rtol=1e-10, **options)
    assert capsys.readouterr().err.count("cannot be compiled: implicit hands") == notes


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
