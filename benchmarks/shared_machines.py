"""Speed on a plain Dask cluster, and beside another busy process. Every run has the default grain and backend."""

import contextlib
import subprocess
import sys
import time

from clusters import CLUSTERS
from tables import heading, row
from timing import in_rounds, main, spread

import hbpc_dask as hb
from hbpc_dask import catalog


def seconds(n_steps=250, **where):
    problem, started = catalog.brusselator(96), time.perf_counter()
    options = {"n_steps": n_steps, "t_eval": [problem.t_span[1]], "progress": False}
    stats = hb.solve(problem, hb.HBPC(8, 7, theta="tuned"), backend="numpy", **options, **where).stats
    assert stats.grain == ("lane" if where else "fused"), stats.grain_reason
    return time.perf_counter() - started


def on_cluster(kind):
    """Each has the machine to itself, since idle stock workers use some of it."""
    with CLUSTERS[kind](2) as client:
        seconds(100, client=client, grain="lane")
        return seconds(client=client)


def stock_workers():
    seconds(100)
    ways = {"serial": seconds, "stock": lambda: on_cluster("stock"), "own": lambda: on_cluster("own")}
    serial, stock, own = in_rounds(ways).values()
    heading("comparison", "ratio")
    row("two stock workers against serial", spread(serial / stock))
    row("their time over that of our own workers", spread(stock / own))


@contextlib.contextmanager
def busy_processes(count):
    with contextlib.ExitStack() as stack:
        for _ in range(count):
            stack.callback(stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"])).kill)
        yield


def busy_machine():
    def beside():
        with busy_processes(1):
            return seconds(100)

    seconds(100)
    alone, busy = in_rounds({"alone": lambda: seconds(100), "busy": beside}).values()
    heading("comparison", "ratio")
    row("serial beside a busy process, over alone", spread(busy / alone))


if __name__ == "__main__":
    main([stock_workers, busy_machine], __doc__)
