"""Threads inside a block: what two of them gain here, and a forecast for a node of 36 cores."""

import concurrent.futures
import dataclasses
import functools
import math
import subprocess
import sys
import time
from pathlib import Path

from clusters import CLUSTERS
from timing import best_times, main, show

import hbpc_dask as hb
from hbpc_dask.api.arguments.steps import checked_steps
from hbpc_dask.api.prepare import prepare
from hbpc_dask.method.options import ADAPTIVE_METHOD
from hbpc_dask.planning import costs
from hbpc_dask.planning.grain import divisions, seconds_of
from hbpc_dask.planning.trial_run import NO_OUTPUT
from hbpc_dask.stepping.lane import Lane, NoNeighbours
from hbpc_dask.stepping.local import HANDING_IN_SHARE, MOST_WINDOW_SECONDS
from hbpc_dask.stepping.runners import whole_lane
from hbpc_dask.stepping.windows import close_window

sys.path.append(str(Path(__file__).with_name("pde")))
sys.path.append(str(Path(__file__).parents[1] / "graphs"))
import equations
from emulated import sleeping

ORIGINAL = dataclasses.replace(ADAPTIVE_METHOD, coupling="original")
STEPS, RUN_STEPS, RUN_REJECTIONS = 12, 135, 5
"""Those that are timed; and about those of the whole run, as on coarser grids."""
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


def message_seconds(job):
    """Of a block and a base together, between two workers' lanes: from a run whose blocks compute nothing."""
    problem = sleeping(0.0, size=job.size * (3 * 3 + 3) // (3 * 5 + 3))  # Its blocks are not condensed.
    with CLUSTERS["own"](2) as client:
        run = functools.partial(hb.solve, problem, hb.HBPC(8, 3), t_eval=[], backend="numpy", progress=False, threads=1)
        ways = {(grain, steps): functools.partial(run, n_steps=steps, grain=grain, client=client)
                for grain in ("fused", "lane") for steps in (16, 80)}  # fmt: skip
        seconds = best_times(ways, 2)
    lane, fused = ((seconds[grain, 80] - seconds[grain, 16]) / 64 for grain in ("lane", "fused"))
    return lane - fused / 2  # Two of its four blocks lie on the same cycle as the messages.


def node():
    """The steps of brusselator-512 from t = 1 on, where they have their usual size, as a worker computes them."""
    problem = warm("brusselator-512", 10)
    steps = checked_steps(problem, None, None, {"first_step": None, "max_step": None, **TOLERANCE})
    job = prepare(problem, ADAPTIVE_METHOD, steps, NO_OUTPUT, "compiled")
    runner = whole_lane(job, restart := job.start())
    while restart.progress.t < 1:
        restart = close_window([runner.run(4)]).restart
    job.threads, found = 1, {}
    for name, runner in (
        ("one process", whole_lane),
        ("a worker", lambda *given: Lane(*given, range(8), NoNeighbours())),
    ):
        (lane := runner(job, restart)).run(4)  # These steps pay for the factors.
        with costs.splitting(job, lane.kernel) as splits:
            effort = lane.run(STEPS).effort
            handing_in = time.time() - effort.ended
        split = splits[0].without(handing_in)
        found[name] = effort.seconds / effort.seconds.sum() * split.seconds / STEPS, split, handing_in
        detail = f"{split.seconds / STEPS:.3g} s a step; for 36 threads {split.paths[36] / split.seconds:.3g}"
        show(f"the critical path for 9 threads, in {name}", split.paths[9] / split.seconds, detail, unit=" of the work")
        show("  handing in a window", handing_in, "on one thread", unit=" s")
        del lane
    messages = message_seconds(job)
    show(
        "a step's messages between two lanes",
        messages,
        f"the model has {2 * costs._message_seconds(job):.3g}",
        unit=" s",
    )
    costs.BYTES_A_SECOND *= 2 * costs._message_seconds(job) / messages
    best = min(levels.sum() for levels, *_ in found.values())
    for way in divisions(36, 4):
        levels, split, handing_in = found["one process" if way.workers == 1 else "a worker"]
        timed = costs.Costs(RUN_STEPS * levels.sum(), levels, levels, RUN_STEPS, RUN_REJECTIONS, 1.0, split=split)
        seconds = seconds_of(job, timed, way, embedded=False)
        if way.workers == 1:
            windows = 1 + math.ceil(seconds / min(handing_in / HANDING_IN_SHARE, MOST_WINDOW_SECONDS))
        else:
            windows = RUN_STEPS / STEPS / way.workers  # Each lane hands in its own levels.
        gain = RUN_STEPS * best / (seconds + windows * handing_in)
        show(f"forecast for {way.workers} × {way.threads} threads", gain, "against the best run on one core")


if __name__ == "__main__":
    main([two_threads, busy_machine, node], __doc__)
