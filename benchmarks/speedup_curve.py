"""The true speed-up curve of this node: one problem on more and more cores, divided into workers and threads.

Nothing is emulated. Each point runs on an `hbpc node` of its own, and has the planner's forecast beside it. The first
speed-up is against the default adaptive method on one core, at the tolerance that gives the same error. The second is
against the same method and steps on one core.
"""

import contextlib
import dataclasses
import functools
import subprocess
import sys

import click
import numpy as np
from distributed import Client
from equal_error import BEYOND, Solver, seconds_at, sweep

import hbpc_dask as hb
from hbpc_dask.api.forecast import forecast
from hbpc_dask.cli.messages import plain_messages
from hbpc_dask.cli.problems.loader import loaded_problem
from hbpc_dask.cluster.node.launch import usable_cores
from hbpc_dask.planning.grain import Division

REFERENCE_RTOL = 1e-12


@click.command(help=__doc__, context_settings={"show_default": True, "help_option_names": ["-h", "--help"]})
@click.argument("problem", default="brusselator")
@click.option("--param", "params", multiple=True, metavar="NAME=VALUE", help="As for `hbpc run`.")
@click.option(
    "--cores", "--workers", "cores", type=click.IntRange(1), help="The most cores. By default all physical ones."
)
@click.option("--k-max", type=click.IntRange(1), help="By default that of the default method.")
@click.option("--order", type=click.IntRange(4), default=8)
@click.option("--steps", type=click.IntRange(1), help="Fixed steps, in place of adaptive ones.")
@click.option("--rtol", type=float, default=1e-8, help="Of adaptive steps, and their atol too.")
@click.option("--plot", type=click.Path(dir_okay=False), help="Draw the curve to this file. Needs matplotlib.")
@click.option("--scheduler", help="Measure this running cluster, such as one of stock workers, and start none.")
def main(problem, params, cores, k_max, order, steps, rtol, plot, scheduler):
    with plain_messages(), loaded_problem(problem, params) as loaded:
        if plot:
            import matplotlib  # noqa: F401  Better to miss it now than after the runs.
        method = hb.HBPC(order, k_max or order - 1) if k_max or order != 8 else None
        options = {"n_steps": steps} if steps else {"rtol": rtol, "atol": rtol}
        rows = measure(loaded, method, options, cores or usable_cores(), scheduler)
    if plot:
        draw(rows, f"{loaded.name}, {loaded.y0.size:,} unknowns", plot)


def end_of(problem, method=None, **options):
    solution = hb.solve(problem, method, t_eval=problem.t_span[1:], progress=False, **options)
    return solution.y[..., -1], solution.stats.wall_time


def best_serial_seconds(problem, state, seconds):
    """For the error of `state`, which took so many seconds on one core."""
    serial = lambda rtol: end_of(problem, rtol=rtol, atol=rtol, threads=1)[0]  # noqa: E731
    reference = end_of(problem, rtol=REFERENCE_RTOL, atol=REFERENCE_RTOL)[0]
    error = lambda y: np.abs(y - reference).max() / np.abs(reference).max()  # noqa: E731
    target = max(error(state), 10 * REFERENCE_RTOL)
    points = []
    for point in sweep("the serial run", Solver(serial, target * np.geomspace(300, 0.3, 4)), error):
        points.append(point)
        if point.error < target / BEYOND:
            break
    return np.fmin(seconds_at(points, target), seconds)


@contextlib.contextmanager
def node(division):
    flags = f"node --workers {division.workers} --threads {division.threads} --port 0 --dashboard 0".split()
    with subprocess.Popen([sys.executable, "-m", "hbpc_dask", *flags], stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().split()[1]
        finally:
            process.terminate()


def timed(problem, method, options, division, levels, scheduler):
    start, end = problem.t_span
    brief = dataclasses.replace(problem, t_span=(start, start + 1e-6 * (end - start)))
    with contextlib.ExitStack() as stack:
        where = {"threads": division.threads}
        if division.workers > 1:
            client = stack.enter_context(Client(scheduler or stack.enter_context(node(division)), set_as_default=False))
            pairs = -(-levels // 2)
            placement = [division.workers - 1 - (pairs - 1 - k // 2) * division.workers // pairs for k in range(levels)]
            where |= {"client": client, "grain": "lane", "placement": placement}
        end_of(brief, method, **where, **({"n_steps": 1} if "n_steps" in options else {}))  # Loads the code.
        return end_of(problem, method, **options, **where)


def measure(problem, method, options, cores, scheduler):
    """Prints and returns each division's speed-up and forecast."""
    planned = forecast(problem, method, **options)
    run = functools.partial(timed, problem, method, options, levels=planned.job.k_max + 1, scheduler=scheduler)
    serial, seconds = run(Division(1, 1))
    best = seconds if method is None and "rtol" in options else best_serial_seconds(problem, serial, seconds)
    print(f"{problem.name}, {problem.y0.size} unknowns: {seconds:.3g} s on one core, the best serial run {best:.3g} s")
    print("workers  threads   wall time   speed-up  forecast   same k_max  forecast   difference", flush=True)
    rows, counts = {}, sorted({max(cores >> halvings, 1) for halvings in range(cores.bit_length())})
    for division, foreseen in {way: s for count in counts for way, s in planned.on_cores(count).items()}.items():
        state, taken = (serial, seconds) if division == (1, 1) else run(division)
        gain, difference = planned.serial_seconds / foreseen, np.abs(state - serial).max() / np.abs(serial).max()
        rows[division] = best / taken, gain * best / seconds
        speeds = f"{rows[division][0]:10.2f}{rows[division][1]:10.2f}{seconds / taken:13.2f}{gain:10.2f}"
        print(f"{division.workers:7}{division.threads:9}{taken:10.2f} s {speeds}{difference:13.1e}", flush=True)
    return rows


def draw(rows, title, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="cores", ylabel="speed-up over the best serial run")
    for colour, workers in enumerate(sorted({way.workers for way in rows})):
        points = sorted((way.workers * way.threads, *row) for way, row in rows.items() if way.workers == workers)
        cores, measured, foreseen = zip(*points, strict=True)
        axes.plot(cores, measured, f"oC{colour}-", label=f"{workers} worker{'s' * (workers > 1)}")
        axes.plot(cores, foreseen, f"xC{colour}--", label="forecast")
    axes.set_title(title, parse_math=False)
    axes.legend()
    figure.savefig(path, dpi=150)


if __name__ == "__main__":
    main()
