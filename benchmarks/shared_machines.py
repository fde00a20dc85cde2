"""Speed on a plain Dask cluster, and beside another busy process. Every run has the default grain and backend."""

import contextlib
import subprocess
import sys
import time

from clusters import CLUSTERS
from timing import main, show

import hbpc_dask as hb
from hbpc_dask import catalog

ROUNDS = 3


def seconds(n_steps=250, **where):
    problem, started = catalog.brusselator(96), time.perf_counter()
    options = {"n_steps": n_steps, "t_eval": [problem.t_span[1]], "progress": False}
    stats = hb.solve(problem, hb.HBPC(8, 7, theta="tuned"), **options, **where).stats
    return time.perf_counter() - started, stats.grain_reason


def on_cluster(kind):
    """Each has the machine to itself, since idle stock workers use some of it."""
    with CLUSTERS[kind](2) as client:
        seconds(100, client=client, grain="lane")
        return seconds(client=client)


def stock_workers():
    seconds(100)
    rounds = [(seconds(), on_cluster("own"), on_cluster("stock")) for _ in range(ROUNDS)]
    (serial, _), (own, _), (stock, why) = map(min, zip(*rounds, strict=True))
    show("two stock workers against serial", serial / stock, 1.3, f"{stock:.1f} s against {serial:.1f} s; {why}")
    show("their time over that of our own workers", stock / own, 1.1, f"{own:.1f} s", at_most=True)


@contextlib.contextmanager
def busy_process():
    process = subprocess.Popen([sys.executable, "-c", "while True: pass"])
    try:
        yield
    finally:
        process.kill()
        process.wait()


def busy_machine():
    def beside():
        with busy_process():
            return seconds(100)[0]

    seconds(100)
    alone, busy = map(min, zip(*[(seconds(100)[0], beside()) for _ in range(ROUNDS)], strict=True))
    show("serial beside a busy process, over alone", busy / alone, 1.5, f"{busy:.1f} s, {alone:.1f} s", at_most=True)


if __name__ == "__main__":
    main([stock_workers, busy_machine], __doc__)
