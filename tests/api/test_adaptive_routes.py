"""Adaptive steps on every route: the same answers, about the same steps, and the same error estimates.

Each problem is n copies of one scalar equation, so neither its solution nor its error norm depends on n.
"""

import contextlib
import functools
import math
from unittest import mock

import numpy as np
import plain
import pytest

import hbpc_dask as hb
from hbpc_dask.api.arguments.steps import checked_steps
from hbpc_dask.api.prepare import checked_problem, prepare
from hbpc_dask.method.options import ADAPTIVE_METHOD
from hbpc_dask.method.point import Y
from hbpc_dask.method.stages.protocol import Interval
from hbpc_dask.output.request import Request
from hbpc_dask.stepping.route import Functions, KernelKind

TOLERANCE = {"rtol": 1e-6, "atol": 1e-6}
WIDTH = 5e-3


def smooth(t, y):
    return 300 * (np.cos(t) ** 3 - y**3 + np.cos(t) - y) - np.sin(t)


def pulse(t, y):
    return np.exp(-(((t - 1.3) / WIDTH) ** 2)) / WIDTH - y


def window(t, y):
    return np.where((y > 0.5) & (y < 0.52), 0.1, 1.0)


PROBLEMS = {
    "smooth": (smooth, 1.0, math.cos(2)),
    "pulse": (pulse, 1.0, math.exp(-2) + math.sqrt(math.pi) * math.exp(-0.7 + WIDTH**2 / 4)),
    "window": (window, 0.0, 1.82),
}
"""Each has its right side, y(0) and the exact y(2)."""
MOST_ERROR = {"smooth": 1e-6, "pulse": 1e-6, "window": 1e-5}
"""Each of the window's two jumps may cost a few tolerances, which are 3e-6 at the end."""
ROUTES = {
    "unrolled, 2": (2, Functions.UNROLLED, KernelKind.SLOTS),
    "unrolled, 32": (32, Functions.UNROLLED, KernelKind.SLOTS),
    "loops, 33": (33, Functions.LOOPS, KernelKind.ROWS),
    "loops with a mass, 33": (33, Functions.LOOPS, KernelKind.ROWS),
    "callbacks, 2": (2, Functions.CALLBACKS, KernelKind.ROWS),
    "callbacks, 33": (33, Functions.CALLBACKS, KernelKind.ROWS),
    "reference, 2": (2, Functions.CALLBACKS, KernelKind.REFERENCE),
    "reference, 33": (33, Functions.CALLBACKS, KernelKind.REFERENCE),
}


@functools.cache
def problem_of(name, size, with_mass):
    rates, start, _ = PROBLEMS[name]
    mass = plain.mass(size) if with_mass else None
    implicit = (lambda t, y: mass @ rates(t, y)) if with_mass else rates
    return hb.Problem(implicit=implicit, mass=mass, y0=np.full(size, start), t_span=(0, 2))


@contextlib.contextmanager
def taking(route, name):
    """It yields the problem and the backend that lead to this route."""
    size, functions, kernel = ROUTES[route]
    reference = mock.patch("hbpc_dask.api.route.kernel_for", lambda *_: kernel)
    with reference if kernel is KernelKind.REFERENCE else contextlib.nullcontext():
        yield problem_of(name, size, "mass" in route), "numpy" if functions is Functions.CALLBACKS else "compiled"


def job_of(route, name):
    with taking(route, name) as (problem, backend):
        steps = checked_steps(problem, None, None, {"first_step": None, "max_step": None, **TOLERANCE})
        job = prepare(checked_problem(problem), ADAPTIVE_METHOD, steps, Request(), backend)
    assert (job.size, job.route.functions, job.route.kernel) == ROUTES[route]
    return job


@functools.cache
def solved(route, name, grain="fused", client=None):
    """Return the last state and the number of tries."""
    with taking(route, name) as (problem, backend):
        if grain == "ensemble":
            result = hb.solve_many(problem, y0=[problem.y0], backend=backend, **TOLERANCE)
        else:
            result = hb.solve(problem, backend=backend, grain=grain, client=client, **TOLERANCE)
            assert result.stats.grain == grain
    assert result.stats.backend == backend
    return result.y[..., -1].ravel(), np.sum(result.stats.n_steps + result.stats.n_rejected)


def estimated_errors(job, step, points):
    """Return the block's error in tolerances, and then the sizes of the four estimates that it is made of."""
    kernel = job.kernel()
    base = kernel.point(step.first, points[0, Y], step.h)
    kernel.block(1, step, base, points)  # The estimates use the matrix of the last block.
    error = kernel.step_error(step, points, 0.0)
    if job.route.kernel is KernelKind.REFERENCE:
        estimates = kernel.estimates(step, points)
    else:
        estimates = kernel.by_unknown(kernel._arrays["estimates"])[::2, :, 0]
    return np.array([error, *job.tolerance.norm(estimates, points[0, Y], points[-1, Y]), 0.0][:5])


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("route", ROUTES)
def test_each_route_reaches_the_exact_solution_in_about_the_same_steps(route, name):
    job_of(route, name)
    (y, tries), (_, first_tries) = solved(route, name), solved("unrolled, 2", name)
    np.testing.assert_allclose(y, PROBLEMS[name][2], rtol=0, atol=MOST_ERROR[name])
    # Small traced systems choose each step size freely, and the others hold theirs to keep their factors.
    assert tries == pytest.approx(first_tries, rel=0.3)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("routes", [("unrolled, 2", "unrolled, 32"), ("reference, 2", "reference, 33")], ids=str)
def test_the_number_of_copies_does_not_change_the_steps(routes, name):
    (y, tries), (other_y, other_tries) = (solved(route, name) for route in routes)
    assert tries == other_tries
    np.testing.assert_allclose(other_y, y[0], rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("grain", ["lane", "block", "ensemble"])
@pytest.mark.parametrize(
    "route", ["unrolled, 32", "loops, 33", "loops with a mass, 33", "callbacks, 33", "reference, 2"]
)
def test_each_grain_takes_the_steps_of_one_process(route, grain, name, request):
    y, tries = solved(route, name, grain, request.getfixturevalue("client") if grain == "lane" else None)
    np.testing.assert_allclose(y, PROBLEMS[name][2], rtol=0, atol=MOST_ERROR[name])
    if (route, grain, name) == ("reference, 2", "lane", "window"):  # Its levels share a matrix; jumps magnify rounding.
        assert tries == pytest.approx(solved(route, name)[1], rel=0.1)
    elif (route, grain) == ("loops, 33", "ensemble"):  # Its members run in slots, whose step sizes are not held.
        assert tries == pytest.approx(solved(route, name)[1], rel=0.25)
    else:
        assert tries == solved(route, name)[1]
        np.testing.assert_allclose(y, solved(route, name)[0], rtol=0, atol=1e-8)


BLOCKS = {"smooth": (0.5, 0.6, math.cos(0.5)), "pulse": (1.1, 0.5, 0.3), "window": (0.3, 0.5, 0.3)}
"""Each has a step's start, size and base. The last two pass the pulse and the window between two stages."""


def allowed_factor(route, name):
    """By how much its estimates may differ from those of the smallest traced system."""
    if name == "window" and ROUTES[route][1] is Functions.CALLBACKS:
        return 1.5  # Callbacks sample the path, where a trace also gives the crossings.
    if (route, name) == ("reference, 33", "smooth"):
        return 3.0  # It filters with the Jacobian that Newton has kept, which is three times too stiff here.
    return 1.001


@functools.cache
def errors_of_the_same_block(route, name):
    t, h, y = BLOCKS[name]
    step, kernel, points = Interval(t, h, t + h, t, t + h), job_of("unrolled, 2", name).kernel(), None
    for level in range(ADAPTIVE_METHOD.k_max + 1):
        points = kernel.block(level, step, kernel.point(t, np.full(2, y), h), points)[0].copy()
    return estimated_errors(job_of(route, name), step, np.repeat(points[..., :1], ROUTES[route][0], axis=-1))


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("route", list(ROUTES)[1:])
def test_each_kernel_estimates_the_same_error_of_the_same_block(route, name):
    found, expected = (errors_of_the_same_block(each, name) for each in (route, "unrolled, 2"))
    np.testing.assert_array_less(
        np.abs(np.log((found + 1e-5) / (expected + 1e-5))), np.log(allowed_factor(route, name))
    )


@pytest.mark.parametrize("name", ["pulse", "window"])
@pytest.mark.parametrize("route", ROUTES)
def test_each_kernel_rejects_a_step_whose_stages_miss_something(route, name):
    assert errors_of_the_same_block(route, name)[0] > 1e4
