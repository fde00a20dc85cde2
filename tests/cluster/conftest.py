"""Clusters as users make them, with Dask's own settings."""

import contextlib

import pytest
from distributed import Client, LocalCluster

LOOPBACK = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}


@pytest.fixture
def local_cluster():
    with contextlib.ExitStack() as stack:

        def start(**options):
            cluster = stack.enter_context(LocalCluster(**LOOPBACK | {"threads_per_worker": 1} | options))
            return stack.enter_context(Client(cluster, set_as_default=False))

        yield start


@pytest.fixture(scope="module")
def stock(cache_folder):
    """Two workers of one thread under nannies, which is what `Client()` makes on two cores."""
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
