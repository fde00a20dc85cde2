"""Speed of the compiled backend's fused grain: SIMD slots, threads, repeated calls and first calls."""

import concurrent.futures
import dataclasses
import os
import subprocess
import sys
import tempfile
import time

from timing import best_times, main, show

import hbpc_dask as hb
from hbpc_dask import catalog
from hbpc_dask.jit.native import vector_width

LONG_RUN = """
import hbpc_dask as hb
from hbpc_dask import catalog
problem = catalog.{name}()
runs = [hb.solve(problem, hb.HBPC(8, 71), n_steps=100_000, threads=1, backend="compiled") for _ in range(3)]
print(min(run.stats.wall_time for run in runs))
"""


def in_new_process(program, **environment):
    return subprocess.run(
        [sys.executable, "-c", program], env=os.environ | environment, check=True, capture_output=True
    ).stdout


def slots():
    for name in ("arenstorf", "pareschi_russo"):
        turns = [float(in_new_process(LONG_RUN.format(name=name), NUMBA_LOOP_VECTORIZE=on)) for on in "01" * 4]
        scalar, vector = min(turns[::2]), min(turns[1::2])
        detail = f"{scalar:.2f} s against {vector:.2f} s, {1e9 * vector / 72e5:.0f} ns a block"
        show(f"{name}, k_max = 71, {vector_width()} slots against 1", scalar / vector, detail)


def threads():
    def run(threads=1, method=(8, 71)):
        hb.solve(catalog.arenstorf(), hb.HBPC(*method), n_steps=100_000, threads=threads, backend="compiled")

    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        rivals = {"one": run, "two": lambda: run(2), "serial": lambda: run(1, (8, 7, "original"))}
        seconds = best_times(rivals | {"side by side": lambda: list(pool.map(run, [1, 1]))}, 10)
    show("arenstorf, k_max = 71, 2 threads against 1", seconds["one"] / seconds["two"], f"{seconds['two']:.2f} s")
    print(f"  the ceiling, from two runs side by side: {2 * seconds['one'] / seconds['side by side']:.2f}×")
    serial = seconds["serial"]
    print(f"  k_max = 7, one block after another: {serial:.2f} s, {serial / seconds['two']:.2f}× that")


def calls():
    """Runs of one step, so nearly all of the time is overhead."""
    for problem in (catalog.van_der_pol(), catalog.hires()):
        short = dataclasses.replace(problem, t_span=(0, 1e-9))
        best = best_times({"call": lambda p=short: hb.solve(p, rtol=1e-8, first_step=1e-9)}, 2000)["call"]
        show(f"a repeated solve of {problem.name}", 1e3 * best, "one step", unit=" ms")


def first_call():
    program = "import hbpc_dask as hb, hbpc_dask.catalog as c; hb.solve(c.hires(), rtol=1e-9, backend='compiled')"
    with tempfile.TemporaryDirectory() as folder:
        for cache in ("an empty", "a full"):
            started = time.perf_counter()
            in_new_process(program, HBPC_CACHE_DIR=folder)
            show(
                f"hires with {cache} cache",
                time.perf_counter() - started,
                "whole process",
                unit=" s",
            )


if __name__ == "__main__":
    main([slots, threads, calls, first_call], __doc__)
