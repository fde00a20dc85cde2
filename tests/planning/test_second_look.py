"""A run that starts in this process moves to lanes once its steps show that those pay."""

import time
from unittest import mock

import numpy as np
import pytest

import hbpc_dask as hb
from hbpc_dask.cluster import serial_trial
from hbpc_dask.planning import costs
from hbpc_dask.stepping.watch import Effort


def waves(t, y):
    time.sleep(2e-4)
    return np.array([y[1], -y[0]])


@pytest.mark.parametrize(("end", "grain"), [(2, "fused"), (40, "lane")])
def test_a_run_moves_if_many_adaptive_steps_lie_ahead(client, monkeypatch, end, grain):
    monkeypatch.setattr(costs, "FEW_ADAPTIVE_STEPS", 1)
    problem = hb.Problem(explicit=waves, y0=[0.0, 1.0], t_span=(0, end))
    solution = hb.solve(problem, client=client, backend="numpy", first_step=0.25, max_step=0.25)
    assert solution.stats.grain == grain and ("local" in solution.stats.placement) == (grain == "fused")
    assert solution.stats.grain_reason.startswith("the first blocks") == (grain == "lane")
    np.testing.assert_allclose(solution.y[0], np.sin(solution.t), atol=1e-5)


@pytest.mark.parametrize("has_compiled", [False, True])
def test_workers_that_compile_are_no_slow_cluster(monkeypatch, has_compiled):
    """An iteration takes 1 ms here. The cluster's second window has taken 10 s for 100 of them."""
    works = iter([serial_trial.Work(0.0, 10, 100), serial_trial.Work(10.0, 20, 200)])
    monkeypatch.setattr(serial_trial, "work_so_far", lambda run_state: next(works))
    run_state = mock.Mock(job=mock.Mock(n_steps=None, share_in_one_process=1.0), progress=mock.Mock(n_steps=20))
    speeds, nothing = serial_trial.Speeds(1e-3), np.zeros(1)
    assert not speeds.calls_for_a_trial(run_state)
    speeds.note(Effort(range(1), range(1), 0.0, 10.0, 0.0, nothing, nothing, nothing, has_compiled=has_compiled))
    assert speeds.calls_for_a_trial(run_state) != has_compiled
