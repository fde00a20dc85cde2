"""Levels are shared out by what they cost."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hbpc_dask as hb
from hbpc_dask.cluster import balance
from hbpc_dask.method.coupling import COUPLINGS
from hbpc_dask.stepping.layout import balanced_layout


@given(costs=st.lists(st.floats(0.01, 10), min_size=8, max_size=10), lanes=st.integers(2, 3))
def test_no_layout_has_a_lighter_heaviest_lane(costs, lanes):
    layout = balanced_layout(COUPLINGS["star"], np.array(costs), lanes)
    assert [level for levels in layout for level in levels] == list(range(len(costs)))
    assert len(layout) == lanes and len(layout[0]) >= 2 and all(layout)
    cuts = itertools.combinations(range(2, len(costs)), lanes - 1)
    best = min(max(map(sum, np.split(costs, cut))) for cut in cuts)
    assert max(sum(costs[k] for k in levels) for levels in layout) == pytest.approx(best)


@pytest.mark.parametrize(("placement", "lower_levels"), [(None, 2), ([0] * 4 + [1] * 4, 4)])
def test_an_expensive_predictor_gets_a_shorter_lane_unless_the_user_placed_it(
    client, monkeypatch, placement, lower_levels
):
    monkeypatch.setattr(balance, "FIRST_LOOK_SECONDS", 0.2)
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "graphs")
    from emulated import emulate

    solution = emulate(hb.HBPC(4, 7), 40, [0.03] + [0.006] * 7, client, placement=placement).solution
    assert solution.stats.placement.count(solution.stats.placement[0]) == lower_levels
    assert not solution.stats.recoveries
    np.testing.assert_allclose(solution.y[0], np.exp(-np.linspace(0, 1, 41)), rtol=1e-13)


@pytest.mark.parametrize(("steps", "sizes"), [({"rtol": 1e-4}, [3, 3, 2]), ({"n_steps": 4}, [2, 3, 3])])
def test_the_first_layout_allows_for_the_predictor_and_the_error_test(local_cluster, steps, sizes):
    problem = hb.Problem(implicit=lambda t, y: -y, y0=np.ones(40), t_span=(0, 1))
    placement = hb.solve(problem, client=local_cluster(n_workers=3), grain="lane", **steps).stats.placement
    assert [len(list(levels)) for _, levels in itertools.groupby(placement)] == sizes
