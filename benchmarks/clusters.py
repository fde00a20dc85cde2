"""The two kinds of cluster that the benchmarks run on: our own tuned workers, and Dask's with its default settings."""

import contextlib
import functools

from distributed import Client, LocalCluster

from hbpc_dask.cluster.clients import embedded


@contextlib.contextmanager
def stock(count):
    """What `Client()` makes on a small machine: a nanny and a single-threaded worker for each core."""
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=count, threads_per_worker=1, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


CLUSTERS = {"own": embedded, "stock": stock}


def on_each_cluster(benchmark):
    """Run ``benchmark(start)`` once for each kind, where ``start(count)`` is the context of its client."""

    @functools.wraps(benchmark)
    def run():
        results = []
        for kind, start in CLUSTERS.items():
            print(f"On {kind} workers:", flush=True)
            results.append(benchmark(start))
        return results

    return run
