"""Tanks that relax, get doses and overflow into each other, against a simulation from root to root in closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hbpc_dask as hb

TANKS, END = 3, 6.0


def drawn(seed):
    """The rates are from mild to stiff. A tank overflows at 1, which its level of rest may exceed."""
    rng = np.random.default_rng(seed)
    rates, rests = 10 ** rng.uniform(-0.5, 4, TANKS), rng.uniform(0, 0.9, TANKS)
    rates[0], rests[0] = rng.uniform(0.5, 2), rng.uniform(1.1, 3)
    return rates, rests, rng.uniform(0, 0.9, TANKS), rng.uniform(0, END, 4).round(1)


def overflow(k):
    def spill(t, y, rates, rests, spills, times):
        y[k] = 0.1
        if k + 1 < TANKS:
            y[k + 1] += spills[k]
        return y

    return hb.Reset(to=spill, when=lambda t, y, *args: y[k] - 1, direction=1)


RESETS = [
    *map(overflow, range(TANKS)),
    hb.Reset(to=lambda t, y, *args: y + np.array([0.4, 0, 0]), at=lambda *args: args[-1]),
]


def problem(args):
    def relax(t, y, rates, rests, *others):
        return rates * (rests - y)

    return hb.Problem(implicit=relax, y0=np.zeros(TANKS), t_span=(0, END), args=args, resets=RESETS)


def exactly(rates, rests, spills, times):
    """The last state, and the times at which each tank overflows."""
    t, y, found = 0.0, np.zeros(TANKS), [[] for _ in range(TANKS)]
    for stop in [*np.unique(times), None]:
        while t < (end := END if stop is None else stop) or t == stop:
            root = t + np.log((rests[0] - y[0]) / (rests[0] - 1)) / rates[0]
            y, t = rests + (y - rests) * np.exp(-rates * (min(root, end) - t)), min(root, end)
            y[0] = 1 if root <= end else y[0] + 0.4 * np.count_nonzero(times == stop)
            for k in (k for k in range(TANKS) if y[k] >= 1):
                y[k], y[k + 1 : k + 2] = 0.1, y[k + 1 : k + 2] + spills[k]
                found[k].append(t)
            if root > end:
                break
    return y, found


@pytest.mark.parametrize(("backend", "seeds"), [("compiled", range(60)), ("numpy", range(60, 63))])
def test_single_runs(backend, seeds):
    for args in map(drawn, seeds):
        solution, (y, found) = hb.solve(problem(args), rtol=1e-9, backend=backend), exactly(*args)
        assert_allclose(solution.y[:, -1], y, rtol=1e-6)
        for times, exact in zip(solution.t_resets, found, strict=False):
            assert_allclose(times, exact, rtol=1e-7)


def test_members():
    rows = list(map(drawn, range(300)))
    ensemble = hb.solve_many(problem(()), args=rows, rtol=1e-9)
    for k, (y, found) in enumerate(exactly(*args) for args in rows):
        assert_allclose(ensemble.y[k, :, -1], y, rtol=1e-6)
        for times, exact in zip(ensemble.t_resets, found, strict=False):
            assert_allclose(times[k][np.isfinite(times[k])], exact, rtol=1e-7)
    assert np.isfinite(ensemble.t_resets[2]).any()
