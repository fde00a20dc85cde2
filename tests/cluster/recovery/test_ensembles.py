"""Ensembles on workers that are lost."""

import os
import signal

import numpy as np
import pytest

import hbpc_dask as hb
from hbpc_dask.stepping.ensemble.batches import Results

RATES = np.linspace(0.5, 3, 3000)[:, None]
DECAY = hb.Problem(implicit=lambda t, y, k: -k * y, y0=[1], t_span=(0, 1))


def test_a_killed_worker_costs_no_finished_batch(start_cluster, monkeypatch):
    cluster, add, added = start_cluster(2), Results.add, []

    def killing(results, order, batch, worker):
        add(results, order, batch, worker)
        if not added:
            cluster.send(worker, signal.SIGKILL)
        added.extend(batch.members.tolist())

    monkeypatch.setattr(Results, "add", killing)
    ensemble = hb.solve_many(DECAY, args=RATES, client=cluster.client, rtol=1e-9, progress=False)
    np.testing.assert_allclose(ensemble.y[:, 0], np.exp(-RATES), rtol=1e-8)
    assert sorted(added) == list(range(3000)) and len(ensemble.stats.recoveries) == 1


def test_a_member_that_crashes_its_workers_fails_alone(start_cluster, monkeypatch, eventually):
    monkeypatch.setattr("hbpc_dask.cluster.ensemble.batches.MOST_LOSSES", 2)
    cluster, driver = start_cluster(3), os.getpid()

    def rate(t, y, k):
        if k == 2 and os.getpid() != driver:
            os._exit(1)
        return -k * y

    problem, rows = hb.Problem(implicit=rate, y0=[1], t_span=(0, 1)), [(1,), (2,), (3,)]
    with pytest.warns(RuntimeWarning, match="may crash them"):
        ensemble = hb.solve_many(problem, args=rows, client=cluster.client, backend="numpy", progress=False)
    np.testing.assert_allclose(ensemble.y[:, 0, 0], [np.exp(-1), np.nan, np.exp(-3)], rtol=1e-5)
    eventually(lambda: not cluster.tasks())


def test_large_members_each_get_a_share_of_the_workers(start_cluster, monkeypatch):
    monkeypatch.setattr("hbpc_dask.core.sizes.LEAST_SURELY_PARALLEL", 300)
    placements, solve = [], hb.solve

    def noting(*arguments, **options):
        placements.append(set((solution := solve(*arguments, **options)).stats.placement))
        return solution

    monkeypatch.setattr("hbpc_dask.api.ensemble.solver.solve", noting)
    problem = hb.Problem(implicit=lambda t, y, k: -k * y, y0=np.ones(300), t_span=(0, 1))
    client = start_cluster(4).client
    ensemble = hb.solve_many(problem, args=[(1,), (2,)], t_eval=[0.5, 1], client=client, progress=False)
    np.testing.assert_allclose(ensemble.y[:, 0, -1], np.exp([-1, -2]), rtol=1e-5)
    assert [len(each) for each in placements] == [2, 2] and placements[0].isdisjoint(placements[1])
