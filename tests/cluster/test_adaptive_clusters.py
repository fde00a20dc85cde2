"""Clusters that start workers on demand."""

import os
import signal
import time

import numpy as np
import pytest
from distributed import Client

import hbpc_dask as hb
from hbpc_dask.cluster.supervisor import Supervisor

EAGER = {"interval": "100ms", "wait_count": 3}


def solve_once_two_workers_are_there(client, **options):
    """The run crawls until the cluster has two workers, so that it cannot end before they have had time to start."""
    driver, address = os.getpid(), client.scheduler.address

    def implicit(t, y):
        from distributed import get_client

        is_alone = os.getpid() != driver and len(get_client(address).nthreads()) < 2
        time.sleep(0.05 if is_alone else 0.004)
        return -y

    problem = hb.Problem(implicit=implicit, jac=[[-1.0]], y0=[1.0], t_span=(0, 1))
    solution = hb.solve(problem, hb.HBPC(4, 3), n_steps=100, client=client, backend="numpy", progress=False, **options)
    np.testing.assert_allclose(solution.y[0], np.exp(-solution.t), rtol=1e-7)
    return solution


@pytest.mark.parametrize(("minimum", "grain"), [(0, "lane"), (1, "block")])
def test_a_run_gets_the_workers_that_it_can_use_and_gives_them_back(local_cluster, eventually, minimum, grain):
    client = local_cluster(n_workers=minimum)
    adaptive = client.cluster.adapt(minimum=minimum, maximum=6, **EAGER)
    solution = solve_once_two_workers_are_there(client, grain=grain)
    assert len(set(solution.stats.placement)) == 2
    assert max(advice.get("n", 0) for _, advice in adaptive.log) == 2
    eventually(lambda: len(client.nthreads()) == minimum)


def test_auto_counts_on_the_workers_that_the_cluster_would_start(local_cluster):
    client = local_cluster(n_workers=1)
    client.cluster.adapt(minimum=1, maximum=6, **EAGER)
    problem = hb.Problem(implicit=lambda t, y: time.sleep(0.005) or -y, jac=[[-1.0]], y0=[1.0], t_span=(0, 1))
    solution = hb.solve(problem, hb.HBPC(4, 3), n_steps=20, client=client, backend="numpy", progress=False)
    assert solution.stats.grain_reason.endswith("in 2 lanes")


def test_a_driver_that_disconnects_asks_for_nothing_more(local_cluster, eventually):
    client = local_cluster(n_workers=0)

    def target():
        return client.sync(client.scheduler.adaptive_target)

    driver = Client(client.scheduler.address, set_as_default=False)
    with Supervisor(driver).asking_for(5):
        assert target() == 5
        driver.close()
        eventually(lambda: target() == 0)


def test_a_jobqueue_cluster_serves_a_run(tmp_path, eventually):
    on_ctrl_c = signal.getsignal(signal.SIGINT)
    from dask_jobqueue.local import LocalCluster as QueueCluster

    signal.signal(signal.SIGINT, on_ctrl_c)  # The import replaces it.
    options = {"scheduler_options": {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}}
    options |= {"worker_extra_args": ["--host", "127.0.0.1"], "local_directory": str(tmp_path)}
    with (
        QueueCluster(cores=1, processes=1, memory="2GB", **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=0, maximum=4, **EAGER)
        assert len(set(solve_once_two_workers_are_there(client, grain="lane").stats.placement)) == 2
        eventually(lambda: not client.nthreads())


def test_an_ensemble_gets_a_worker_and_gives_it_back(local_cluster, eventually):
    client, rates = local_cluster(n_workers=0), np.linspace(1, 2, 100)[:, None]
    client.cluster.adapt(minimum=0, maximum=2, **EAGER)
    problem = hb.Problem(implicit=lambda t, y, k: -k * y, y0=[1.0], t_span=(0, 1))
    ensemble = hb.solve_many(problem, args=rates, client=client, progress=False)
    np.testing.assert_allclose(ensemble.y[:, 0], np.exp(-rates), rtol=1e-5)
    eventually(lambda: not client.nthreads())
