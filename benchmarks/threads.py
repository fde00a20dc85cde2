"""Threads inside a block: what two of them gain here, and a forecast for a node of 36 cores."""

import concurrent.futures
import dataclasses
import functools
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

from stiff_problems.varied import beam, bruss1d
from timing import best_times, main, show

import hbpc_dask as hb
from hbpc_dask.api.arguments.steps import checked_steps
from hbpc_dask.api.prepare import prepare
from hbpc_dask.cluster.lanes.window_size import LONGEST_WINDOW
from hbpc_dask.method.options import ADAPTIVE_METHOD
from hbpc_dask.planning import costs
from hbpc_dask.planning.grain import divisions, seconds_of, within_limits
from hbpc_dask.planning.trial_run import NO_OUTPUT
from hbpc_dask.stepping.lane import Lane, NoNeighbours
from hbpc_dask.stepping.local import HANDING_IN_SHARE, MOST_WINDOW_SECONDS
from hbpc_dask.stepping.runners import whole_lane
from hbpc_dask.stepping.windows import close_window

sys.path.append(str(Path(__file__).with_name("pde")))
import equations

ORIGINAL = dataclasses.replace(ADAPTIVE_METHOD, coupling="original")
STEPS = 12
"""So many are timed."""
TOLERANCE = {"rtol": 1e-9, "atol": 1e-9}


def warm(name, end=None):
    problem = dataclasses.replace(equations.named(name).problem, jac=None)
    hb.solve(dataclasses.replace(problem, t_span=(0, 1e-7)), progress=False)
    return dataclasses.replace(problem, t_span=(0, end or problem.t_span[1]))


def solver(problem, method=None):
    return functools.partial(hb.solve, problem, method, t_eval=problem.t_span[1:], progress=False, **TOLERANCE)


def two_threads():
    """The `original` coupling leaves only space to share. Two runs side by side show what the machine allows."""
    for name, end, repeats in (("brusselator-256", 1, 2), ("fisher-24", None, 7), ("fisher-48", None, 3)):
        solve = solver(warm(name, end), ORIGINAL)
        with concurrent.futures.ThreadPoolExecutor(2) as pool:
            ways = {count: functools.partial(solve, threads=count) for count in (1, 2)}
            ways["both"] = lambda one=ways[1]: [run.result() for run in (pool.submit(one), pool.submit(one))]
            seconds = best_times(ways, repeats)
        show(name, seconds[1] / seconds[2], f"{seconds[1]:.3g} s; side by side {2 * seconds[1] / seconds['both']:.3g}×")


def busy_machine():
    solve = solver(warm("brusselator-128", 3))
    for count in (1, 2):
        others = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(count)]
        try:
            seconds = best_times({threads: functools.partial(solve, threads=threads) for threads in (1, 2)})
        finally:
            for other in others:
                other.kill()
                other.wait()
        show(f"time of 2 threads over that of 1, beside {count} busy", seconds[2] / seconds[1], f"{seconds[1]:.3g} s")


class Timed(NamedTuple):
    problem: hb.Problem
    start: float
    """From here on, the steps have their usual size."""
    steps: int
    rejections: int
    """The whole run has about so many."""


def forecast_for_a_node(name, timed):
    """A level's share of a step is timed block by block, and the step itself in the compiled loop."""
    steps = checked_steps(timed.problem, None, None, {"first_step": None, "max_step": None, **TOLERANCE})
    job = prepare(timed.problem, ADAPTIVE_METHOD, steps, NO_OUTPUT, "auto")
    runner = whole_lane(job, restart := job.start())
    while restart.progress.t < timed.start:
        restart = close_window([runner.run(4)]).restart
    job.threads = 1
    (runner := Lane(job, restart, range(8), NoNeighbours())).run(4)  # These steps pay for the factors.
    levels = runner.run(STEPS).effort.seconds
    (runner := whole_lane(job, restart)).run(4)
    with costs.splitting(job, runner.kernel) as splits:
        effort = runner.run(STEPS).effort
        handing_in = time.time() - effort.ended
    split = splits[0].without(handing_in) if splits else None
    serial = timed.steps * (split.seconds if split else effort.ended - effort.started) / STEPS
    levels *= serial / timed.steps / job.share_in_one_process / levels.sum()
    detail = (
        f"{serial / timed.steps:.3g} s a step, of which the top two levels take {levels[-2:].sum() / levels.sum():.0%}"
    )
    show(f"{name}: the critical path for 9 threads", split.paths[9] / split.seconds if split else 1, detail, unit="")
    for way in divisions(36, 4):
        way = within_limits(dataclasses.replace(job, threads=None), way)
        measured = costs.Costs(serial, levels, levels, timed.steps, timed.rejections, 1.0, split=split)
        seconds = seconds_of(job, measured, way, embedded=False)
        window = min(handing_in / HANDING_IN_SHARE, MOST_WINDOW_SECONDS) if way.workers == 1 else LONGEST_WINDOW
        seconds += (1 + seconds // window) * handing_in / way.workers  # Each lane hands in its own levels.
        show(f"  forecast for {way.workers} × {way.threads} threads", serial / seconds, f"{serial:.3g} s on one core")


def node():
    line = dataclasses.replace(bruss1d(5000).problem, jac_sparsity=None, t_span=(0, 400))
    forecast_for_a_node("brusselator-512", Timed(warm("brusselator-512", 10), 1, 135, 5))
    forecast_for_a_node("1-D Brusselator, 10,000", Timed(line, 10, 2000, 100))
    forecast_for_a_node("beam, called back", Timed(beam().problem, 0.02, 4000, 300))


if __name__ == "__main__":
    main([two_threads, busy_machine, node], __doc__)
