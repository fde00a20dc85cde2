"""Machine code is the user's function, or the run is made on the function itself."""

import contextlib
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import interp1d
from scipy.special import expi

import hbpc_dask as hb
from hbpc_dask.api import trust
from hbpc_dask.cluster import driver
from hbpc_dask.cluster.blocks.grain import run_blocks_here
from hbpc_dask.storage import checkpoint
from hbpc_dask.tracing.trace import trace


def table_or_zero(table, t):
    try:
        return table.__call__(t)  # Called like this, a table gets no stand-in.
    except ValueError:
        return 0.0


def infusion(on, off):
    table = interp1d([on, off], [5.0, 5.0])
    exact = 50 * (1 - math.exp(-0.1 * (off - on))) * math.exp(-0.1 * (24 - off))
    return hb.Problem(implicit=lambda t, y: table_or_zero(table, t) - 0.1 * y, y0=0, t_span=(0, 24)), exact


@pytest.mark.parametrize("times", [(0, 3), (13, 13.1)])
def test_an_exception_that_a_symbol_causes_is_noticed_though_it_is_caught(times):
    problem, exact = infusion(*times)
    solution = hb.solve(problem, rtol=1e-8)
    assert "catches an exception" in solution.stats.backend_reason
    assert "test_unfaithful_traces.py, line" in solution.stats.backend_reason
    assert solution.y[0, -1] == pytest.approx(exact, rel=1e-6)


def test_code_that_can_catch_is_followed_again_when_its_data_change():
    tables = [lambda t: 0.0]
    problem = hb.Problem(implicit=lambda t, y: table_or_zero(tables[0], t) - 0.1 * y, y0=0, t_span=(0, 24))
    assert hb.solve(problem).stats.backend == "compiled"
    tables[0] = interp1d([13, 13.1], [5.0, 5.0])
    assert hb.solve(problem, rtol=1e-8).y[0, -1] == pytest.approx(infusion(13, 13.1)[1], rel=1e-6)


def test_an_exception_that_numbers_cause_too_is_harmless():
    def decay(t, y):
        with contextlib.suppress(KeyError):
            return {}["rate"] * y
        return -y

    assert hb.solve(hb.Problem(implicit=decay, y0=1, t_span=(0, 1))).stats.backend == "compiled"


@pytest.mark.parametrize("is_number", [np.isscalar, lambda t: isinstance(t, float | complex)])
def test_a_test_of_type_gets_the_answer_for_a_number(is_number):
    problem = hb.Problem(explicit=lambda t, y: 1.0 if is_number(t) and 0.5 < t < 0.502 else 0.0, y0=0, t_span=(0, 1))
    solution = hb.solve(problem, rtol=1e-8)
    assert solution.stats.backend == "compiled" and solution.y[0, -1] == pytest.approx(0.002, rel=1e-12)


def test_a_line_that_only_numbers_reach_is_noticed():
    def decay(t, y):
        if y.__class__ is np.ndarray:
            return -y
        return -y

    assert "tests the type" in hb.solve(hb.Problem(implicit=decay, y0=1, t_span=(0, 1))).stats.backend_reason


def tank(t, h):
    """The trace does without `nan_to_num`."""
    return -np.nan_to_num(np.sqrt(h)) if h.__class__ is np.ndarray else -np.sqrt(h)


@pytest.fixture
def unnoticed(monkeypatch):
    """Nothing is noticed while tracing, which leaves it to the comparison of values."""
    monkeypatch.setattr(trust, "_TRUSTED", {})
    monkeypatch.setattr(trust, "check_paths", lambda *_: True)


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("steps", [{}, {"n_steps": 31}])
def test_a_failure_of_machine_code_alone_is_not_reported(unnoticed, steps):
    solution = hb.solve(hb.Problem(explicit=tank, y0=1, t_span=(0, 3)), backend="compiled", **steps)
    assert "disagrees" in solution.stats.backend_reason and solution.y[0, -1] == pytest.approx(0, abs=1e-2)


def floored(t, y):
    """The trace has no floor, which shows neither at the start nor near it."""
    return -np.maximum(y, 0.5) if y.__class__ is np.ndarray else -y


FLOORED = hb.Problem(implicit=floored, y0=1, t_span=(0, 2)), 0.5 - 0.5 * (2 - math.log(2))


@pytest.mark.parametrize("grain", ["fused", "lane", "block"])
def test_a_difference_along_the_run_has_it_made_again(unnoticed, grain, client):
    where = {} if grain == "fused" else {"grain": grain, "client": client}
    problem = hb.Problem(
        implicit=lambda t, y: -np.maximum(y, 0.5) if y.__class__ is np.ndarray else -y, y0=1, t_span=(0, 2)
    )
    for _ in range(2):
        solution = hb.solve(problem, rtol=1e-7, **where)
        assert solution.stats.backend == "numpy" and "disagrees" in solution.stats.backend_reason
        assert solution.y[0, -1] == pytest.approx(FLOORED[1], abs=1e-6)


def test_a_checkpoint_keeps_no_step_of_wrong_machine_code(unnoticed, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "SAVE_SECONDS", 0)
    monkeypatch.setattr(driver, "run_here", run_blocks_here)  # A window, and a save, for every step.
    solution = hb.solve(FLOORED[0], rtol=1e-7, checkpoint=tmp_path / "run")
    assert solution.stats.resumed_from == 0 and solution.y[0, -1] == pytest.approx(FLOORED[1], abs=1e-6)
    np.testing.assert_array_equal(hb.solve(FLOORED[0], rtol=1e-7, checkpoint=tmp_path / "run").y, solution.y)


@pytest.mark.parametrize("is_noticed", [True, False])
def test_traced_events_are_checked(is_noticed, request):
    if not is_noticed:
        request.getfixturevalue("unnoticed")
    table = interp1d([0.3, 2], [0.5, 0.5])
    events = lambda t, y: y[0] - table_or_zero(table, t)  # noqa: E731
    solution = hb.solve(hb.Problem(implicit=lambda t, y: -y, y0=1, t_span=(0, 1)), events=events, rtol=1e-9)
    assert solution.t_events[0] == pytest.approx([math.log(2)])
    assert (solution.stats.backend == "compiled") == is_noticed


@pytest.mark.parametrize("backend", ["auto", "numpy"])
def test_a_function_that_draws_random_numbers_is_refused_even_after_a_harmless_solve(backend):
    rng = np.random.default_rng(0)

    def solve(sigma, backend):
        problem = hb.Problem(implicit=lambda t, y, s: [s * rng.normal()], y0=0, t_span=(0, 100), args=(sigma,))
        return hb.solve(problem, n_steps=100, backend=backend)

    assert solve(0.0, "compiled").stats.backend == "compiled"
    with pytest.raises(ValueError, match="implicit does not repeat its values"):
        solve(1.0, backend)


def late_noise():
    rng = np.random.default_rng(0)
    return lambda t, y: -y + (1e-4 * rng.normal() if t > 0.5 else 0.0)


def thermostat():
    heating = [True]

    def rate(t, y):
        heating[0] = y[0] < 1.1 if heating[0] else y[0] < 0.9
        return [1.0 if heating[0] else -1.0]

    return rate


@pytest.mark.parametrize("make", [late_noise, thermostat])
def test_a_function_that_stops_repeating_later_is_refused(make):
    with pytest.raises(ValueError, match="does not repeat"):
        hb.solve(hb.Problem(implicit=make(), y0=1, t_span=(0, 1)))
    with pytest.raises(ValueError, match="does not repeat"):
        solve_ivp(make(), (0, 1), [1], hb.HBPCSolver, rtol=1e-6)


def test_differences_in_rounding_are_no_fault():
    rng, terms = np.random.default_rng(0), np.array([0.1, 0.2, 0.7, -2.0])
    problem = hb.Problem(implicit=lambda t, y: sum(rng.permutation(terms) * float(y[0])), y0=1, t_span=(0, 1))
    assert hb.solve(problem, rtol=1e-9).y[0, -1] == pytest.approx(1 / math.e, rel=1e-8)


def weighted_by_type(t, y):
    return isinstance(t, float | complex) * np.exp(-(((t - 0.33) / 2e-3) ** 2)) / math.sqrt(math.pi)


def caught_for_a_while(t, y):
    try:
        with np.errstate(all="raise"):
            return 0 * np.sqrt(np.abs(np.real(t) - 0.33) - 1e-3)
    except FloatingPointError:
        return 1.0


@pytest.mark.parametrize("function", [weighted_by_type, caught_for_a_while])
def test_code_that_asks_for_types_or_catches_is_compared_at_all_times(function):
    solution = hb.solve(hb.Problem(explicit=function, y0=0, t_span=(0, 1)), rtol=1e-7)
    assert solution.y[0, -1] == pytest.approx(2e-3, rel=1e-4)


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("function", [lambda t, y: -np.sqrt(y - 0.5), lambda t, y: -np.real(np.sqrt(y - 0.5 + 0j))])
def test_machine_code_does_not_crawl_along_the_edge_of_a_domain(function):
    assert hb.solve(hb.Problem(implicit=function, y0=1, t_span=(0, 3))).y[0, -1] == pytest.approx(0.5, abs=1e-6)


def test_an_event_that_does_not_repeat_its_values_is_refused():
    rng, problem = np.random.default_rng(0), hb.Problem(implicit=lambda t, y: -y, y0=1, t_span=(0, 9))
    with pytest.raises(ValueError, match="event 0 does not repeat"):
        hb.solve(problem, events=lambda t, y: y[0] - 0.5 + 0.01 * rng.normal())


@pytest.mark.parametrize(("size", "rate"), [(3, 1e8), (400, 1e6), (400, 1e8)])
def test_rounding_in_terms_that_always_cancel_is_no_difference(size, rate):
    def floored(t, u):
        return size * (np.roll(u, 1) - u) - rate * u + rate * np.maximum(u, 0.1) - u * u

    solution = hb.solve(hb.Problem(implicit=floored, y0=np.ones(size), t_span=(0, 8)))
    assert solution.stats.backend == "compiled", solution.stats.backend_reason
    np.testing.assert_allclose(solution.y[:, -1], 1 / 9, rtol=1e-5)


def test_a_trace_is_trusted_only_for_the_types_and_tables_that_it_was_checked_with():
    def problem(gain, table):
        return hb.Problem(implicit=lambda t, y, k, f: k * f(t) - y, y0=1, t_span=(0, 1), args=(gain, table))

    def is_trusted(*args):
        return trust.is_trusted(problem(*args), trace(problem(*args)))

    hb.solve(problem(2.0, interp1d([0, 1], [1.0, 2.0], "previous")))
    assert is_trusted(3.0, interp1d([0, 2], [5.0, 4.0], "previous"))
    assert not is_trusted(3, interp1d([0, 1], [1.0, 2.0], "previous"))
    assert not is_trusted(2.0, interp1d([0, 1], [1.0, 2.0], "nearest-up"))


CORNERS = {
    "abs": (lambda t, x: abs(t), 0.5),
    "abs at the end": (lambda t, x: abs(1 - t), 0.5),
    "norm": (lambda t, x: np.linalg.norm([3 * x, 4 * t]), 2.5),
    "root": (lambda t, x: np.sqrt(x * x), 0.5),
    "limit": (lambda t, x: np.expm1(t) / t if t else 1.0, expi(1) - np.euler_gamma),
}
"""Integrands in t and in x = t that have a corner at an end, and their integrals from 0 to 1."""


@pytest.mark.parametrize("size", [2, 40])
@pytest.mark.parametrize("name", CORNERS)
def test_fixed_steps_keep_their_order_with_a_corner_at_an_end(name, size):
    integrand, integral = CORNERS[name]
    problem = hb.Problem(implicit=lambda t, y: [integrand(t, y[1]), 1, *-y[2:]], y0=np.zeros(size), t_span=(0, 1))
    solution, ensemble = (
        hb.solve(problem, n_steps=10, backend="compiled"),
        hb.solve_many(problem, y0=[problem.y0], n_steps=10),
    )
    assert solution.stats.backend == "compiled"
    np.testing.assert_allclose([solution.y[0, -1], ensemble.y[0, 0, 0]], integral, rtol=1e-9)
