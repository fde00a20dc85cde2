"""Threads inside a block: what two of them gain here, and a forecast for a node of 36 cores."""

import concurrent.futures
import dataclasses
import functools
import sys
import time
from pathlib import Path
from typing import NamedTuple

from shared_machines import busy_processes
from stiff_problems.varied import beam, bruss1d
from tables import heading, row
from timing import chosen, duration, in_rounds, main, spread, times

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
DIVISIONS = list(divisions(36, 4))
TOLERANCE = {"rtol": 1e-9, "atol": 1e-9}


def warm(name, end=None):
    problem = dataclasses.replace(equations.named(name).problem, jac=None)
    hb.solve(dataclasses.replace(problem, t_span=(0, 1e-7)), progress=False)
    return dataclasses.replace(problem, t_span=(0, end or problem.t_span[1]))


def solver(problem, method=None):
    return functools.partial(hb.solve, problem, method, t_eval=problem.t_span[1:], progress=False, **TOLERANCE)


def two_threads():
    """The `original` coupling leaves only space to share. Two runs side by side show what the machine allows."""
    heading("problem", "2 threads against 1", "two runs side by side", "one thread")
    for name, end in chosen({"brusselator-256": 1, "fisher-24": None, "fisher-48": None}).items():
        solve = solver(warm(name, end), ORIGINAL)
        with concurrent.futures.ThreadPoolExecutor(2) as pool:
            ways = {count: functools.partial(solve, threads=count) for count in (1, 2)}
            ways["both"] = lambda one=ways[1]: [run.result() for run in (pool.submit(one), pool.submit(one))]
            one, two, both = times(ways).values()
        row(f"`{name}`", spread(one / two, digits=3), spread(2 * one / both, digits=3), duration(one))


def busy_machine():
    solve = solver(warm("brusselator-128", 3))
    heading("busy processes", "the time of 2 threads over that of 1")
    for count in (1, 2):
        with busy_processes(count):
            one, two = times({threads: functools.partial(solve, threads=threads) for threads in (1, 2)}).values()
        row(count, spread(two / one))


class Timed(NamedTuple):
    problem: hb.Problem
    start: float
    """From here on, the steps have their usual size."""
    steps: int
    rejections: int
    """The whole run has about so many."""


def forecast_for_a_node(name, timed):
    steps = checked_steps(timed.problem, None, None, {"first_step": None, "max_step": None, **TOLERANCE})
    job = prepare(timed.problem, ADAPTIVE_METHOD, steps, NO_OUTPUT, "auto")
    runner = whole_lane(job, restart := job.start())
    while restart.progress.t < timed.start:
        restart = close_window([runner.run(4)]).restart
    job.threads = 1
    path, top, step, *gains = in_rounds({name: functools.partial(_forecasts, job, restart, timed)})[name]
    row(name, spread(path), *map(spread, gains), duration(step), spread(100 * top, "%"))


def _forecasts(job, restart, timed):
    """The critical path's share, that of the top two levels, the seconds of a step, and each division's speed-up.

    A level's share of a step is timed block by block, and the step itself in the compiled loop.
    """
    (runner := Lane(job, restart, range(8), NoNeighbours())).run(4)  # These steps pay for the factors.
    levels = runner.run(STEPS).effort.seconds
    (runner := whole_lane(job, restart)).run(4)
    with costs.splitting(job, runner.kernel) as splits:
        effort = runner.run(STEPS).effort
        handing_in = time.time() - effort.ended
    split = splits[0].without(handing_in) if splits else None
    serial = timed.steps * (split.seconds if split else effort.ended - effort.started) / STEPS
    levels *= serial / timed.steps / job.share_in_one_process / levels.sum()
    figures = [split.paths[9] / split.seconds if split else 1, levels[-2:].sum() / levels.sum(), serial / timed.steps]
    for way in DIVISIONS:
        way = within_limits(dataclasses.replace(job, threads=None), way)
        measured = costs.Costs(serial, levels, levels, timed.steps, timed.rejections, 1.0, split=split)
        seconds = seconds_of(job, measured, way, embedded=False)
        window = min(handing_in / HANDING_IN_SHARE, MOST_WINDOW_SECONDS) if way.workers == 1 else LONGEST_WINDOW
        seconds += (1 + seconds // window) * handing_in / way.workers  # Each lane hands in its own levels.
        figures.append(serial / seconds)
    return figures


def node():
    line = dataclasses.replace(bruss1d(5000).problem, jac_sparsity=None, t_span=(0, 400))
    cases = {
        "`brusselator-512`": lambda: Timed(warm("brusselator-512", 10), 1, 135, 5),
        "1-D Brusselator, 10,000 unknowns": lambda: Timed(line, 10, 2000, 100),
        "`beam`, called back": lambda: Timed(beam().problem, 0.02, 4000, 300),
    }
    titles = (f"forecast for {way.workers} × {way.threads} threads" for way in DIVISIONS)
    heading("problem", "critical path for 9 threads", *titles, "a step on one core", "the top two levels' share")
    for name, make in chosen(cases).items():
        forecast_for_a_node(name, make())


if __name__ == "__main__":
    main([two_threads, busy_machine, node], __doc__)
