"""Linear invariants are kept at rough tolerances, where the engine solves in float32."""

import numpy as np
import pytest

import hbpc_dask as hb

CELLS = 200
STEP = 1.0 * (np.arange(CELLS) < 40)
WIDTHS = np.linspace(1, 5, CELLS)
SPIKE = np.pad([[1e4]], (5, 58))


def divergence(flux):
    return np.diff(np.concatenate([[0.0], flux, [0.0]]))


def laplacian(u):
    return sum(np.roll(u, shift, axis) for shift in (1, -1) for axis in (-1, -2)) - 4 * u


def advection(t, y):
    return 2e3 * (np.roll(y, 1) - y) + 400 * (np.roll(y, 1) + np.roll(y, -1) - 2 * y)


def dimerisation(t, y):
    made = 30 * y[0] ** 2 - y[1]
    return 200 * laplacian(y) + np.array([-2 * made, made])


CASES = {
    "advection": (advection, STEP, 1),
    "uneven cells": (lambda t, y: 1e5 * divergence(np.diff(y)) / WIDTHS, STEP, WIDTHS),
    "nonlinear diffusion": (lambda t, y: 4e4 * divergence(np.diff(y**3 + 0.01 * y)), STEP, 1),
    "a mean": (lambda t, y: 1e4 * divergence(np.diff(y)) + 30 * (np.mean(y * y) - y * y), STEP, 1),
    "a cumulative sum": (lambda t, y: 1e4 * divergence(np.diff(y) + 5e-5 * y[1:] * np.cumsum(y - 0.2)[:-1]), STEP, 1),
    "a spike on a grid": (lambda t, y: 300 * laplacian(y), SPIKE, 1),
    "two species": (dimerisation, np.random.default_rng(0).random((2, 24, 24)), np.reshape([1, 2], (2, 1, 1))),
}
"""Each has its right side, its start, and the weights of its total."""


@pytest.mark.parametrize("t_eval", [None, np.linspace(0, 2, 17)], ids=["steps", "t_eval"])
@pytest.mark.parametrize(("rates", "y0", "weights"), CASES.values(), ids=CASES)
def test_a_total_is_kept(rates, y0, weights, t_eval):
    for rtol in (1e-2, 1e-4):
        solution = hb.solve(hb.Problem(implicit=rates, y0=y0, t_span=(0, 2)), rtol=rtol, atol=rtol / 10, t_eval=t_eval)
        totals = [np.sum(weights * y) for y in np.moveaxis(solution.y, -1, 0)]
        np.testing.assert_allclose(totals, np.sum(weights * y0), rtol=1e-11)


def test_a_method_with_few_levels_keeps_the_total_of_two_species():
    def rates(t, y):
        made = 5 * y[0] ** 2 - y[1]
        return np.array([1e3 * laplacian(y[0]) - made, 3e2 * laplacian(y[1]) + made])

    y0 = np.random.default_rng(0).random((40, 40)) * np.reshape([1, 0], (2, 1, 1))
    solution = hb.solve(hb.Problem(implicit=rates, y0=y0, t_span=(0, 10)), hb.HBPC(4, 3), rtol=1e-3)
    np.testing.assert_allclose(solution.y.sum(axis=(0, 1, 2)), y0.sum(), rtol=1e-11)


def test_workers_keep_it(client):
    solution = hb.solve(hb.Problem(implicit=advection, y0=STEP, t_span=(0, 1)), rtol=1e-2, client=client, grain="lane")
    np.testing.assert_allclose(solution.y.sum(axis=0), STEP.sum(), rtol=1e-11)
