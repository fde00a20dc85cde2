"""Each level's order of convergence."""

import functools

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hbpc_dask as hb
from hbpc_dask import catalog

pytestmark = pytest.mark.usefixtures("engine_for_short_runs")


@functools.cache
def pareschi_russo_end(eps):
    p = catalog.pareschi_russo(eps)
    whole = lambda t, y: np.add(p.implicit(t, y), p.explicit(t, y))  # noqa: E731
    return solve_ivp(whole, p.t_span, p.y0, "DOP853", rtol=3e-14, atol=1e-16).y[:, -1]


def errors(problem, method, exact, steps, backend="compiled"):
    runs = [hb.solve(problem, method, n_steps=n, backend=backend) for n in steps]
    return np.array([np.linalg.norm(run.levels - exact, axis=1) for run in runs])


def table_order(coupling, level, k_max, order):
    gain = 2 if coupling == "ho" else 3
    return 2 if coupling == "lo" else min(level + gain - (level == k_max), order)


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
@pytest.mark.parametrize(("coupling", "expected"), [("ho", [2, 3, 4, 5, 5]), ("star", [3, 4, 5, 6, 6])])
def test_the_clean_case_shows_each_order(coupling, expected, backend):
    found = errors(catalog.pareschi_russo(1), hb.HBPC(8, 4, coupling), pareschi_russo_end(1), (160, 320), backend)
    np.testing.assert_allclose(np.log2(found[0] / found[1]), expected, atol=0.15)


@pytest.mark.parametrize("coupling", ["ho", "star", "original", "lo"])
@pytest.mark.parametrize(("order", "k_max"), [(4, 3), (6, 2), (6, 5), (8, 7)])
def test_no_level_falls_below_its_order(coupling, order, k_max):
    found = errors(catalog.power_law(), hb.HBPC(order, k_max, coupling), 0.125 ** (2 / 7), 20 * 2 ** np.arange(10))
    for level, error in enumerate(found.T):
        above_rounding = error[error > 2e-14]
        # An error that changes sign has a dip, after which it seems to fall slowly; so the whole line counts too.
        slopes = np.log2(above_rounding[:-1] / above_rounding[1:])
        slopes = np.append(slopes[-3:], slopes.mean())
        expected = table_order(coupling, level, k_max, order)
        assert slopes.max() > expected - (0.15 if len(above_rounding) == len(error) else 0.12 * expected), level


def test_lo_stays_at_second_order_when_stiff():
    found = errors(catalog.pareschi_russo(1e-3), hb.HBPC(8, 4, "lo"), pareschi_russo_end(1e-3), (80, 160))
    assert np.log2(found[0, -1] / found[1, -1]) == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
@pytest.mark.parametrize("parts", ["implicit", "explicit", "both"])
@pytest.mark.parametrize("rate", [-1.0, -0.5 + 2j])
def test_time_dependent_and_complex_problems_keep_the_order(rate, parts, backend):
    def growth(t, y):
        return rate * t * y

    def wave(t, y):
        return np.cos(3 * t) * y

    functions = (
        {"implicit": growth, "explicit": wave} if parts == "both" else {parts: lambda t, y: growth(t, y) + wave(t, y)}
    )
    problem = hb.Problem(y0=[1 + 0 * rate], t_span=(0, 1), **functions)
    found = errors(problem, hb.HBPC(4, 5), np.exp(rate / 2 + np.sin(3) / 3), (40, 80), backend)
    assert np.log2(found[0, -1] / found[1, -1]) == pytest.approx(4, abs=0.15)
