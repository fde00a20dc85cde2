"""Each kind of table against NumPy's or SciPy's own values: at knots, beside them, outside them, and at NaN."""

import functools

import numpy as np
import pytest
from scipy import interpolate

import hbpc_dask as hb
from hbpc_dask.tracing.evaluate import Values
from hbpc_dask.tracing.looped import Looped
from hbpc_dask.tracing.trace import trace

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

KNOTS = np.array([-2, -1.3, -0.3, 0.4, 1, 2.0])
DATA = {
    "doubles": np.array([3, 1, 4, 1.5, 9, 3.0]),
    "truths": np.array([0, 1, 1, 0, 1, 0], bool),
    "bytes": np.array([5, 250, 3, 200, 0, 5], np.uint8),
    "small": np.array([-100, 100, -128, 127, 0, -100], np.int8),
    "complex": np.array([1j, 2, 3 - 1j, 0, 1, 1j]),
    "columns": np.array([[3, 1, 4, 1, 5, 3.0], [2, 7, 1, 8, 2, 2]]).T,
    "gaps": np.array([3, 1, np.nan, 2, 5, 3.0]),
    "infinite": np.array([3, np.inf, np.inf, 2, -np.inf, 3.0]),
}
BETWEEN = np.random.default_rng(0).uniform(-7, 7, 30)
POINTS = np.concatenate([BETWEEN, KNOTS, KNOTS + 1e-9, KNOTS - 1e-9, KNOTS[1:] / 2 + KNOTS[:-1] / 2, [np.nan]])


def interp(values, knots=KNOTS, **options):
    return lambda x: np.interp(x, knots, values, **options)


def interp1d(kind, fill, values):
    return interpolate.interp1d(KNOTS, values, kind, axis=0, bounds_error=False, fill_value=fill)


def called(make, values, **options):
    return functools.partial(make(KNOTS, values), **options)


def spline(degree, **options):
    return functools.partial(interpolate.make_interp_spline, k=degree, **options)


KINDS = ("linear", "nearest", "nearest-up", "previous", "next", "zero", "slinear", "quadratic", "cubic")
POLYNOMIALS = {
    **{f"BSpline {degree}": spline(degree) for degree in range(4)},
    **{f"periodic BSpline {degree}": spline(degree, bc_type="periodic") for degree in (1, 2, 3)},
    "CubicSpline": interpolate.CubicSpline,
    "periodic CubicSpline": functools.partial(interpolate.CubicSpline, bc_type="periodic"),
    "Pchip": interpolate.PchipInterpolator,
    "Akima": interpolate.Akima1DInterpolator,
    "steps": lambda x, y: interpolate.PPoly(y[None, 1:], x),
    "BPoly": lambda x, y: interpolate.BPoly(np.array([y[:-1], y[1:], y[1:]]), x),
}
OPTIONS = [{}, {"nu": 1}, {"extrapolate": False}, {"extrapolate": "periodic"}]
TABLES = {
    "interp": [interp, functools.partial(interp, left=7, right=True), functools.partial(interp, period=-4.7)],
    "interp of odd knots": [
        functools.partial(interp, knots=knots)
        for knots in (
            [-2, -2, 0.4, 0.4, 2, 2],
            np.array([0, 1, 2, 4, 5, 200], np.uint8),
            [-np.inf, *KNOTS[1:-1], np.inf],
        )
    ],
    **{kind: [functools.partial(interp1d, kind, fill) for fill in ("extrapolate", (7, 8))] for kind in KINDS},
    **{name: [functools.partial(called, make, **x) for x in OPTIONS] for name, make in POLYNOMIALS.items()},
    "repeated knots": [
        lambda y: interpolate.BSpline([-2, -2, -2, 0.4, 1, 2, 2, 2], y, 1),
        lambda y: interpolate.interp1d([-2, -1, 0.4, 0.4, 2, 2], y.real * 1.0, axis=0, bounds_error=False),
    ],
    "Univariate": [
        functools.partial(called, functools.partial(interpolate.InterpolatedUnivariateSpline, k=k), nu=nu, ext=ext)
        for k, nu in ((1, 0), (3, 0), (3, 1))
        for ext in (0, 1, 3)
    ],
}


def traced_table(table, size):
    def function(t, y):
        values = np.ravel(table(y[: POINTS.size]))
        return np.concatenate([values.real, values.imag])

    return trace(hb.Problem(explicit=function, y0=np.zeros(size), t_span=(0, 1)))


def flat(table, points):
    values = np.ravel(table(points))
    return np.concatenate([values.real, values.imag]).astype(float)


@pytest.mark.parametrize("name", TABLES)
def test_values_and_slopes(name):
    for make in TABLES[name]:
        for label, values in DATA.items():
            try:
                expected = flat(table := make(values), POINTS)
            except (ValueError, TypeError):  # SciPy does not take such data.
                assert label != "doubles"
                continue
            traced, y, what = traced_table(table, expected.size), np.resize(POINTS, expected.size), f"{make} {label}"
            found = Values(traced, np.zeros(1), y[None])[traced.program.outputs[1]][:, 0]
            if label == "infinite" and traced.may_raise:
                assert np.isnan(found).all()  # The run falls back.
                continue
            is_known = ~np.tile(np.isnan(expected[: expected.size // 2]), 2) | (np.arange(y.size) < y.size // 2)
            np.testing.assert_allclose(found[is_known], expected[is_known], rtol=1e-10, atol=1e-10, err_msg=what)
            if label in ("doubles", "gaps") and make is TABLES[name][0]:
                found, slopes = Looped(traced).value_and_change("explicit", 0, y, 0, np.ones(y.size))
                np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-10, err_msg=what)
                quotients = (flat(table, BETWEEN + 1e-6) - flat(table, BETWEEN - 1e-6))[: BETWEEN.size] / 2e-6
                is_known = np.isfinite(quotients)
                np.testing.assert_allclose(slopes[: BETWEEN.size][is_known], quotients[is_known], 1e-6, 1e-6)
