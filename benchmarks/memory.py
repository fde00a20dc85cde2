"""Peak memory with ten times the steps, keeping only the end value, and growth over 600 solves on one cluster.

Every run has a new driver, scheduler and workers. They are started as commands, so that none shares its pages.
"""

import contextlib
import gc
import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
from distributed import Client
from mortal import SETTINGS
from timing import main, show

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
    print(json.dumps({"workers": max(peaks.pop("worker 0"), peaks.pop("worker 1"))} | peaks))


def compare(grain):
    short, long = (
        json.loads(subprocess.check_output([sys.executable, __file__, "--one", grain, str(steps)]))
        for steps in (STEPS[grain], 10 * STEPS[grain])
    )
    for role in ("driver", "scheduler", "workers"):
        detail = f"{short[role]:.0f} MB with {STEPS[grain]} steps, {long[role]:.0f} MB with ten times as many"
        show(f"{grain}, {role}", long[role] / short[role], detail)


def block():
    compare("block")


def lane():
    compare("lane")


def fused():
    compare("fused")


def streaming():
    """Ten times the output to a Zarr store: by more steps, or by more times between the same steps."""
    program = """
import sys, numpy as np, psutil, hbpc_dask as hb
from memory import peak
count, way = int(sys.argv[1]), sys.argv[2]
options = {"n_steps": count} if way.endswith("steps") else {"t_eval": np.linspace(0, 500, count)}
options |= {"workers": 2, "grain": "lane"} if way.startswith("workers") else {}
hb.solve(hb.catalog.gray_scott(64, end=500), output=sys.argv[3], progress=False, **options)
print(peak(psutil.Process()))
"""
    for way in ("steps", "times", "workers and steps", "workers and times"):
        with tempfile.TemporaryDirectory() as folder:
            commands = ([sys.executable, "-c", program, str(count), way, folder] for count in (1000, 1000, 10_000))
            _, short, long = (float(subprocess.check_output(command, cwd=sys.path[0])) for command in commands)
        show(f"streaming, {way}", long / short, f"{short:.0f} MB for 66 MB of output, {long:.0f} MB for 655 MB")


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
    if sys.argv[1:2] == ["--one"]:
        one_run(sys.argv[2], int(sys.argv[3]))
    else:
        main([block, lane, fused, streaming, solves], __doc__)
