"""Speed on a plain Dask cluster, and beside another busy process. Every run has the default grain and backend."""

import contextlib
import subprocess
import sys
import time

import numpy as np
from clusters import CLUSTERS
from timing import main, show

import hbpc_dask as hb
from hbpc_dask import catalog

ROUNDS = 5
"""The machine's speed drifts, so a figure is the median of the rounds' own ratios."""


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
    rounds = [(seconds(), on_cluster("stock"), on_cluster("own")) for _ in range(ROUNDS)]
    serial, stock, own = np.transpose(rounds)
    show("two stock workers against serial", np.median(serial / stock), f"{stock.round(1)}, {serial.round(1)} s")
    show("their time over that of our own workers", np.median(stock / own), f"{own.round(1)} s")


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
            return seconds(100)

    seconds(100)
    alone, busy = np.transpose([(seconds(100), beside()) for _ in range(ROUNDS)])
    detail = f"{busy.round(1)}, {alone.round(1)} s"
    show("serial beside a busy process, over alone", np.median(busy / alone), detail)


if __name__ == "__main__":
    main([stock_workers, busy_machine], __doc__)
