"""Narrow windows of the state, which no stage need fall into. Expected values are exact solutions."""

import math

import numpy as np
import plain
import pytest
from scipy.integrate import solve_ivp

import hbpc_dask as hb

CENTRE = 0.873


def by_mask(y, w):
    inside = np.zeros_like(y)
    inside[(y > CENTRE - w) & (y < CENTRE + w)] = 1
    return inside


def box(y, w):
    return np.where((y > CENTRE - w) & (y < CENTRE + w), 1.0, 0.0)


def hat(y, w):
    return np.maximum(0, 1 - abs(y - CENTRE) / w)


SHAPES = {
    "where": (box, 2),
    "mask": (by_mask, 2),
    "if": (lambda y, w: np.array([1.0 if CENTRE - w < x < CENTRE + w else 0.0 for x in y]), 2),
    "sign": (lambda y, w: np.sign(y - CENTRE + w) - np.sign(y - CENTRE - w), 4),
    "floor": (lambda y, w: np.floor((y - CENTRE + w) / 4) - np.floor((y - CENTRE - w) / 4), 2),
    "remainder": (lambda y, w: 1.0 * ((y - CENTRE + w) % 4 < 2 * w), 2),
    "product": (lambda y, w: np.heaviside((y - CENTRE + w) * (CENTRE + w - y), 0), 2),
    "hat": (hat, 1),
    "cap": (lambda y, w: np.maximum(0, 1 - ((y - CENTRE) / w) ** 2), 4 / 3),
    "table": (lambda y, w: np.interp(y, [CENTRE - w, CENTRE, CENTRE + w], [0, 1, 0]), 1),
}
"""Each of half width w, with its area in units of that."""


def slowed(t, y, w):
    """It takes ten times as long for the window as it would otherwise, so y(2) = 2 − 18 w."""
    return 1 - 0.9 * box(y, w)


def collecting(shape, w, cells):
    """The cells rise at the rate 1, and as many more add up what the window gives while they pass it."""
    return lambda t, y: np.concatenate([np.ones(cells), shape(y[:cells], w) / w])


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize(
    ("backend", "cells", "w"), [("compiled", 1, 1e-5), ("compiled", 17, 1e-5), ("numpy", 17, 5e-3)]
)
def test_a_window_is_seen_however_it_is_written(name, backend, cells, w):
    shape, area = SHAPES[name]
    problem = hb.Problem(implicit=collecting(shape, w, cells), y0=np.repeat([0, 1], cells), t_span=(0, 2))
    solution = hb.solve(problem, rtol=1e-5, backend=backend)
    assert solution.stats.backend == backend
    assert solution.y[cells:, -1] == pytest.approx(1 + area, rel=3e-4)


VARIANTS = {
    "plain": lambda n: {"implicit": slowed},
    "explicit": lambda n: {"explicit": slowed},
    "backwards": lambda n: {"implicit": lambda t, y, w: -slowed(t, y, w), "t_span": (2, 0)},
    "complex": lambda n: {"implicit": lambda t, y, w: 1j * slowed(t, y.imag, w), "y0": np.zeros(n, complex)},
    "mass": lambda n: {"implicit": lambda t, y, w: plain.mass(n) @ slowed(t, y, w), "mass": plain.mass(n)},
    "jac": lambda n: {"implicit": slowed, "jac": lambda t, y, w: np.zeros((n, n))},
}


@pytest.mark.parametrize(
    ("variant", "route", "n", "w"),
    [
        *[(variant, "compiled", n, 1e-4) for variant in VARIANTS for n in (2, 33)],
        *[(variant, "numpy", 33, 1e-2) for variant in ("plain", "explicit", "backwards", "mass")],
        *[(variant, "reference", 2, 1e-2) for variant in ("backwards", "mass")],
    ],
)
def test_a_window_is_seen_in_any_form_of_problem(variant, n, route, w):
    problem = hb.Problem(**{"y0": np.zeros(n), "t_span": (0, 2), "args": (w,)} | VARIANTS[variant](n))
    solution = plain.solve(problem, rtol=1e-4) if route == "reference" else hb.solve(problem, rtol=1e-7, backend=route)
    assert abs(solution.y[:, -1]) == pytest.approx(2 - 18 * w, abs=5e-3 if route == "reference" else 1e-5)


@pytest.mark.parametrize(("name", "backend"), [("where", "compiled"), ("hat", "compiled"), ("where", "numpy")])
def test_a_window_is_seen_in_one_cell_of_a_stiff_field_that_is_full_of_kinks(name, backend):
    """Diffusion and Burgers's flux keep the mean, so only the source changes it."""
    (shape, area), n = SHAPES[name], 100
    x = np.arange(n) / n

    def rates(t, y):
        u = y[:n]
        flux = np.maximum(u, 0) ** 2 + np.minimum(np.roll(u, -1), 0) ** 2 + 0.05 * n * (u - np.roll(u, -1))
        return np.append(n * (np.roll(flux, 1) - flux) + (x == 0.5) * 1e3 * shape(y[n], 5e-3), 1)

    problem = hb.Problem(implicit=rates, y0=np.append(np.sin(2 * np.pi * x), 0), t_span=(0, 2))
    assert hb.solve(problem, rtol=1e-4, backend=backend).y[:n, -1].mean() == pytest.approx(0.05 * area, rel=1e-2)


@pytest.mark.parametrize("name", ["where", "hat"])
def test_each_of_many_cells_is_seen_to_cross_at_its_own_time(name):
    (shape, area), cells = SHAPES[name], 60
    y0 = np.append(np.linspace(0, 0.3, cells), np.ones(cells))
    solution = hb.solve(hb.Problem(implicit=collecting(shape, 1e-4, cells), y0=y0, t_span=(0, 2)), rtol=1e-6)
    assert solution.y[cells:, -1] == pytest.approx(1 + area, rel=1e-3)


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
@pytest.mark.parametrize("order", [4, 10])
def test_a_window_is_seen_on_a_curved_path_at_any_order(order, backend):
    problem = hb.Problem(
        implicit=lambda t, y: np.append(-y[:40], y[3] * box(y[3], 5e-3) / 5e-3), y0=np.ones(41), t_span=(0, 3)
    )
    assert hb.solve(problem, hb.HBPC(order, order - 1), backend=backend).y[-1, -1] == pytest.approx(3, rel=1e-4)


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
def test_a_large_oscillation_that_only_grazes_a_threshold(backend):
    problem = hb.Problem(
        implicit=lambda t, y: np.concatenate([y[20:40], -y[:20], [y[0] > 0.995]]),
        y0=np.repeat([0, 1, 0], [20, 20, 1]),
        t_span=(0, 4 * math.pi),
    )
    assert hb.solve(problem, backend=backend).y[-1, -1] == pytest.approx(4 * math.acos(0.995), rel=1e-3)


@pytest.mark.parametrize(("backend", "cells"), [("compiled", 1), ("compiled", 17), ("numpy", 1)])
@pytest.mark.parametrize("name", ["where", "hat"])
def test_every_member_sees_its_own_window(name, backend, cells):
    (shape, area), widths = SHAPES[name], np.geomspace(1e-5, 1e-2, 10) if backend == "compiled" else np.full(2, 5e-3)
    starts = np.repeat(np.column_stack([np.linspace(0, 1, widths.size), np.ones(widths.size)]), cells, axis=1)
    problem = hb.Problem(
        implicit=lambda t, y, w: collecting(shape, w, cells)(t, y), y0=starts[0], t_span=(0, 2), args=(0.1,)
    )
    members = hb.solve_many(problem, y0=starts, args=widths[:, None], rtol=1e-5, backend=backend)
    assert members.y[:, -1, -1] == pytest.approx(1 + area * (starts[:, 0] < CENTRE), rel=3e-4)


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
def test_workers_see_a_window(backend, client):
    problem = hb.Problem(implicit=lambda t, y: np.where(abs(y - 0.51) < 0.01, 0.1, 1), y0=np.zeros(33), t_span=(0, 2))
    solution = hb.solve(problem, rtol=1e-4, backend=backend, grain="lane", client=client)
    assert solution.y[:, -1] == pytest.approx(1.82, abs=5e-3)


@pytest.mark.slow
def test_threads_see_a_window_with_the_same_bits():
    problem = hb.Problem(implicit=slowed, y0=np.zeros(8000), t_span=(0, 2), args=(1e-4,))
    one, two = (hb.solve(problem, t_eval=[2], threads=threads).y for threads in (1, 2))
    assert np.array_equal(one, two) and abs(one - (2 - 18e-4)).max() < 1e-4


def test_the_complex_step_is_not_trusted_inside_a_narrow_hat():
    """It gives abs no slope, and the steps would crawl."""
    problem = hb.Problem(implicit=collecting(hat, 5e-3, 1), y0=[0, 1], t_span=(0, 2))
    solution = hb.solve(problem, rtol=1e-9, backend="numpy")
    assert solution.y[1, -1] == pytest.approx(2, rel=1e-7) and solution.stats.n_steps < 200


def test_hbpcsolver_sees_a_window():
    result = solve_ivp(slowed, (0, 2), np.zeros(33), hb.HBPCSolver, args=(1e-2,), rtol=1e-6)
    assert result.y[:, -1] == pytest.approx(1.82, abs=1e-4)


@pytest.mark.parametrize("route", ["engine", "reference"])
def test_looking_between_the_stages_costs_a_smooth_stiff_problem_no_step(route, monkeypatch):
    def robertson(t, y):
        slow, back, fast = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [back - slow, slow - back - fast, fast]

    def times():
        solve = hb.solve if route == "engine" else plain.solve
        return solve(hb.Problem(implicit=robertson, y0=[1, 0, 0], t_span=(0, 1e7)), rtol=1e-4, backend="numpy").t

    looking = times()
    monkeypatch.setattr("hbpc_dask.api.prepare.SPACING", math.inf)
    np.testing.assert_array_equal(looking, times())
