"""A lane takes its worker's threads, and sends condensed blocks."""

import dataclasses

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hbpc_dask as hb
from hbpc_dask import catalog
from hbpc_dask.cluster.clients import embedded
from hbpc_dask.core.machine import cores

PROBLEM = dataclasses.replace(catalog.brusselator(64), t_span=(0, 0.05))
OPTIONS = {"rtol": 1e-8, "atol": 1e-8, "t_eval": [0.05], "grain": "lane", "progress": False}


@pytest.mark.skipif(cores() < 2, reason="a worker uses no more threads than it has cores")
def test_lanes_use_nthreads_and_give_the_bits_of_one_thread(client, tmp_path):
    with embedded(2, threads=2) as wide:
        solution = hb.solve(PROBLEM, client=wide, report=tmp_path / "report.html", **OPTIONS)
        assert (solution.stats.threads, hb.solve(PROBLEM, client=wide, threads=1, **OPTIONS).stats.threads) == (2, 1)
    narrow = hb.solve(PROBLEM, client=client, **OPTIONS)
    assert narrow.stats.threads == 1 and "workers of 2 threads" in (tmp_path / "report.html").read_text()
    np.testing.assert_array_equal(solution.y, narrow.y)
    whole = lambda t, y: PROBLEM.implicit(t, y) + PROBLEM.explicit(t, y)  # noqa: E731
    exact = solve_ivp(whole, PROBLEM.t_span, PROBLEM.y0, "DOP853", rtol=1e-11, atol=1e-11).y[:, -1]
    np.testing.assert_allclose(solution.y[:, -1], exact, atol=1e-7)


@pytest.mark.parametrize("first", [2, 6, 7])
def test_any_level_can_be_the_one_that_gets_a_condensed_block(client, first):
    solution = hb.solve(PROBLEM, client=client, placement=[0] * first + [1] * (8 - first), **OPTIONS)
    alone = hb.solve(PROBLEM, **OPTIONS)
    np.testing.assert_allclose(solution.y, alone.y, atol=1e-7)
    assert solution.stats.n_steps < 1.2 * alone.stats.n_steps
