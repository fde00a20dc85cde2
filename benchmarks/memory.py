"""Peak memory with ten times the steps, keeping only the end value, and growth over 600 solves on one cluster.

Every run has a new driver, scheduler and workers. They are started as commands, so that none shares its pages.
"""

import contextlib
import gc
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil
from distributed import Client
from fresh import in_new_process
from mortal import SETTINGS
from tables import heading, row
from timing import chosen, main

import hbpc_dask as hb
from hbpc_dask import catalog

METHOD = hb.HBPC(order=4, k_max=3)
SIZE = 4000
STEPS = {"block": 100, "lane": 300, "fused": 300}
"""The shorter run. Keeping one state for each block would cost the longer one over 100 MB."""


@contextlib.contextmanager
def cluster():
    """A client, and the processes by role."""
    with contextlib.ExitStack() as stack:
        file = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "scheduler.json"

        def start(role, *options):
            command = [sys.executable, "-m", "dask", role, "--scheduler-file", file, "--host", "127.0.0.1", *options]
            command += ["--dashboard-address", "127.0.0.1:0"]
            process = stack.enter_context(subprocess.Popen(command, env=os.environ | SETTINGS))
            stack.callback(process.kill)
            return psutil.Process(process.pid)

        processes = {"driver": psutil.Process(), "scheduler": start("scheduler", "--port", "0")}
        processes |= {f"worker {i}": start("worker", "--no-nanny", "--nthreads", "1") for i in range(2)}
        client = stack.enter_context(Client(scheduler_file=file, set_as_default=False))
        client.wait_for_workers(2, timeout=120)
        yield client, processes


def peak(process):
    """In MB, from Linux's own record."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) / 1024


def one_run(grain, steps):
    problem = hb.Problem(explicit=lambda t, y: -y, y0=[1.0] * SIZE, t_span=(0, 1))
    with cluster() as (client, processes):
        hb.solve(
            problem, METHOD, n_steps=steps, t_eval=[1], client=client, grain=grain, backend="numpy", progress=False
        )
        peaks = {role: peak(process) for role, process in processes.items()}
    return peaks["driver"], peaks["scheduler"], max(peaks["worker 0"], peaks["worker 1"])


def _from_to(short, long):
    return f"{short:,.0f} → {long:,.0f}"


def grains():
    heading("grain", "steps", "driver", "scheduler", "each worker")
    for grain, steps in chosen(STEPS).items():
        short, long = ((count, *in_new_process(one_run, grain, count)) for count in (steps, 10 * steps))
        row(f"`{grain}`", *map(_from_to, short, long))


def _streamed(count, way, workers):
    options = {"n_steps": count} if way == "steps" else {"t_eval": np.linspace(0, 500, count)}
    options |= {"workers": workers, "grain": "lane"} if workers else {}
    with tempfile.TemporaryDirectory() as folder:
        hb.solve(catalog.gray_scott(64, end=500), output=folder, progress=False, **options)
    return peak(psutil.Process())


def streaming():
    """66 MB and then 655 MB of output to a Zarr store. A first run fills the cache."""
    heading("ten times the output, by", "in one process", "with two workers")
    for way, title in chosen({"steps": "more steps", "times": "more times between the same steps"}).items():
        peaks = ([in_new_process(_streamed, count, way, n) for count in (1000, 1000, 10_000)] for n in (0, 2))
        row(title, *(_from_to(short, long) for _, short, long in peaks))


def solves():
    problem, options = catalog.power_law(), {"n_steps": 3, "backend": "numpy", "progress": False}
    with cluster() as (client, processes):
        for count in range(1, 601):
            hb.solve(problem, METHOD, client=client, grain=("block", "lane", "fused")[count % 3], **options)
            if count in (50, 200, 400, 600):
                gc.collect()
                print(f"after {count} solves")
                for role, process in processes.items():
                    size, threads, files = process.memory_info().rss / 2**20, process.num_threads(), process.num_fds()
                    print(f"  {role}: {size:.1f} MB, {threads} threads, {files} files")


if __name__ == "__main__":
    main([grains, streaming], __doc__, [solves])
