import numpy as np
import pytest

import hbpc_dask as hb
from hbpc_dask.engine.slots.kernel import SlotKernel
from hbpc_dask.method.point import F_DOT, F
from hbpc_dask.method.stages.protocol import Accuracy
from hbpc_dask.tracing.evaluate import Values
from hbpc_dask.tracing.looped import Looped
from hbpc_dask.tracing.paths import check_paths
from hbpc_dask.tracing.trace import trace


def slope(function):
    """Of a function of one number at 0, and where two difference quotients agree on it, as they do off the kinks."""
    with np.errstate(all="ignore"):
        coarse, fine = ((function(h) - function(-h)) / (2 * h) for h in (1e-5, 1e-6))
        return fine, np.abs(coarse - fine) <= 1e-6 * (1 + np.abs(fine))


def assert_slope(found, function):
    expected, is_known = slope(function)
    np.testing.assert_allclose(found[is_known], expected[is_known], rtol=1e-5, atol=1e-5)


def _check(function, y0, args=(), times=(0.3, 1.7, 2.9), unrolled=True):
    problem = hb.Problem(implicit=function, y0=y0, t_span=(0, 3), args=args)
    traced, rng, n = trace(problem, unrolled=False), np.random.default_rng(0), problem.y0.nbytes // 8
    check_paths(problem, "implicit", function)
    code, small = Looped(traced), trace(problem)
    kernel = None
    if unrolled and small.program.is_unrolled:
        kernel = SlotKernel(problem, small, hb.HBPC(), Accuracy(1e-9, np.zeros(n), 9, False))

    @np.errstate(all="ignore")
    def real(t, y):
        return (
            np.array(function(np.float64(t), y.copy().view(problem.y0.dtype), *args), problem.y0.dtype)
            .reshape(-1)
            .view(float)
        )

    for t in times:
        y, v = problem.y0.view(float) + rng.normal(size=n), rng.normal(size=n)
        expected = real(t, y)
        close = {"rtol": 1e-10, "atol": 1e-11 * (1 + np.abs(expected[np.isfinite(expected)]).max(initial=0))}
        value, change = code.value_and_change("implicit", t, y, 1.0, v)
        with_numpy = Values(traced, np.array([t]), y[None])[traced.program.outputs[0]][:, 0]
        for found in (value, code.value("implicit", t, y), np.broadcast_to(with_numpy, n)):
            np.testing.assert_allclose(found, expected, **close)
        assert_slope(change, lambda h: real(t + h, y + h * v))  # noqa: B023
        full = code.jacobian(t, y).toarray()
        if np.isfinite(expected).all():
            jacobian = full[:n, :n] + full[:n, n:] @ np.linalg.solve(np.eye(len(full) - n) - full[n:, n:], full[n:, :n])
            assert_slope(jacobian @ v, lambda h: real(t, y + h * v))  # noqa: B023
        if kernel:
            point = kernel.point(t, y, 0.0)
            np.testing.assert_allclose(point[F], expected, **close)
            speed = 1 + np.abs(expected).max()
            assert_slope(point[F_DOT] / speed, lambda h: real(t + h / speed, y + h / speed * expected))  # noqa: B023
    return code


@pytest.fixture(scope="session")
def check():
    """Traces a function, and compares the values of each kind of code with its own, and the slopes with differences."""
    return _check
