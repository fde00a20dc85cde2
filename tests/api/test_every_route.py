"""Each kernel reaches an exact solution at each grain and in an ensemble. These keep every route in the quick tier."""

import contextlib
from unittest import mock

import numpy as np
import plain
import pytest

import hbpc_dask as hb
from hbpc_dask.stepping.route import KernelKind

pytestmark = pytest.mark.usefixtures("engine_for_short_runs")

KERNELS = {
    "small, traced": (2, "compiled", KernelKind.SLOTS),
    "large, traced": (260, "compiled", KernelKind.ROWS),
    "large, traced, with a mass": (40, "compiled", KernelKind.ROWS),
    "callbacks": (40, "numpy", KernelKind.ROWS),
    "NumPy": (2, "numpy", KernelKind.REFERENCE),
}
"""Each has its number of unknowns, its backend and its kind."""


def logistic(size, with_mass=False):
    """The problem, whose solution is 1 / (1 + (1 / y0 - 1) exp(-t))."""
    mass = plain.mass(size) if with_mass else None
    weighed = (lambda v: mass @ v) if with_mass else np.positive
    return hb.Problem(
        implicit=lambda t, y: weighed(-y * y),
        explicit=lambda t, y: weighed(y),
        mass=mass,
        y0=np.linspace(0.2, 2, size),
        t_span=(0, 1),
    )


def exact_end(y0):
    return 1 / (1 + (1 / y0 - 1) / np.e)


@pytest.fixture(params=KERNELS)
def kernel(request):
    """A problem and the backend that bring this kernel into use."""
    size, backend, kind = KERNELS[request.param]
    reference = mock.patch("hbpc_dask.api.route.kernel_for", lambda *_: KernelKind.REFERENCE)
    with reference if request.param == "NumPy" else contextlib.nullcontext(), plain.only(kind):
        yield logistic(size, with_mass="mass" in request.param), backend


@pytest.mark.parametrize(
    ("grain", "steps"),
    [
        ("fused", {"n_steps": 8}),
        ("fused", {"rtol": 1e-7}),
        ("lane", {"n_steps": 8}),
        ("lane", {"rtol": 1e-7}),
        ("block", {"n_steps": 8}),
        ("block", {"rtol": 1e-7}),
    ],
    ids=str,
)
def test_each_kernel_at_each_grain(kernel, grain, steps, request):
    problem, backend = kernel
    client = None if grain == "fused" else request.getfixturevalue("client")
    solution = hb.solve(problem, **steps, backend=backend, grain=grain, client=client)
    assert (solution.stats.backend, solution.stats.grain) == (backend, grain)
    np.testing.assert_allclose(solution.y[:, -1], exact_end(problem.y0), rtol=1e-6)


@pytest.mark.parametrize("steps", [{"n_steps": 8}, {"rtol": 1e-7}], ids=str)
def test_each_kernel_in_an_ensemble(kernel, steps):
    problem, backend = kernel
    starts = np.outer([0.5, 1], problem.y0)
    ensemble = hb.solve_many(problem, y0=starts, **steps, backend=backend)
    assert ensemble.stats.backend == backend
    np.testing.assert_allclose(ensemble.y[..., -1], exact_end(starts), rtol=1e-6)


def test_the_limit_method():
    problem = logistic(2)
    np.testing.assert_allclose(hb.solve(problem, hb.LimitRK(), n_steps=8).y[:, -1], exact_end(problem.y0), rtol=1e-6)
