"""The true speed-up curve of this node: one problem in lanes, on more and more workers, each bound to a core.

Nothing is emulated. With 36 cores the default is k_max = 71. The run on one worker is the baseline. A last run
takes the default k_max without a cluster, because that is what many corrections on many cores must beat.
"""

import math
import os
import sys
from typing import Any

import click
import numpy as np
from distributed import Client

import hbpc_dask as hb
from hbpc_dask.cli.messages import plain_messages
from hbpc_dask.cli.problems.loader import loaded_problem
from hbpc_dask.cluster.node.cores import allowed_cpus, physical_cores


@click.command(help=__doc__, context_settings={"show_default": True})
@click.argument("problem", default="brusselator")
@click.option("--param", "params", multiple=True, metavar="NAME=VALUE", help="As for `hbpc run`.")
@click.option("--workers", type=click.IntRange(1), help="By default one for each physical core.")
@click.option("--k-max", type=click.IntRange(1), help="By default two levels a worker, and order - 1 at least.")
@click.option("--order", type=click.IntRange(4), default=8)
@click.option("--steps", type=click.IntRange(1), default=400)
@click.option("--plot", type=click.Path(dir_okay=False), help="Draw the curve to this file. Needs matplotlib.")
@click.option("--scheduler", help="Measure this running cluster, such as one of stock workers, and start none.")
def main(problem: str, params: tuple[str, ...], scheduler: str | None, **flags: Any) -> None:
    workers = flags["workers"] or len(physical_cores(allowed_cpus()))
    with plain_messages():
        loaded = click.get_current_context().with_resource(loaded_problem(problem, params))
        method = hb.HBPC(flags["order"], flags["k_max"] or max(2 * workers, flags["order"]) - 1)
        if flags["plot"]:
            import matplotlib  # noqa: F401  Better to miss it now than after the runs.
    if scheduler is None:  # Start again, as the command of a node.
        options = ["--workers", str(workers)]
        node = [sys.executable, "-m", "hbpc_dask", "node", *options, "--port", "0", "--dashboard", "0", "--"]
        os.execv(
            sys.executable, [*node, sys.executable, __file__, *options, "--scheduler", "{scheduler}", *sys.argv[1:]]
        )
    with plain_messages(), Client(scheduler, set_as_default=False) as client:
        rows = measure(loaded, method, flags["steps"], client, min(workers, math.ceil((method.k_max + 1) / 2)))
    if flags["plot"]:
        draw(rows, f"{loaded.name}, order {method.order}, k_max = {method.k_max}, N = {flags['steps']}", flags["plot"])


def measure(problem: hb.Problem, method: hb.HBPC, steps: int, client: Client, most: int) -> list[tuple[float, ...]]:
    """Prints and returns workers, speed-up and bound."""
    levels, end = method.k_max + 1, problem.t_span[1]

    def solve(workers: int, n_steps: int = steps, problem: hb.Problem = problem) -> hb.Solution:
        options = {"grain": "lane" if workers > 1 else "fused", "placement": placement(levels, workers)}
        options |= {"backend": "numpy", "t_eval": [problem.t_span[1]], "progress": False}
        return hb.solve(problem, method, n_steps=n_steps, client=client, **options)

    start = problem.t_span[0]
    solve(most, 1, hb.Problem(**vars(problem) | {"t_span": (start, start + (end - start) / steps)}))  # Loads the code.
    print(f"\n{problem.name}, {problem.y0.size} unknowns, order {method.order}, k_max = {method.k_max}, {steps} steps")
    print("workers   wall time   speed-up   bound   difference from one worker", flush=True)
    rows, serial = [], solve(1)
    for workers in worker_counts(levels, most):
        run = serial if workers == 1 else solve(workers)
        speedup, longest = serial.stats.wall_time / run.stats.wall_time, max(np.bincount(placement(levels, workers)))
        rows.append((workers, speedup, bound := steps * levels / (longest * (steps - 1) + levels)))
        print(
            f"{workers:7} {run.stats.wall_time:9.2f} s {speedup:10.2f} {bound:7.2f}   {gap(run, serial):.1e}",
            flush=True,
        )
    plain = hb.solve(problem, hb.HBPC(method.order), n_steps=steps, t_eval=[end], progress=False)
    print(
        f"k_max = {method.order - 1} without a cluster ({plain.stats.backend}): {plain.stats.wall_time:.2f} s, "
        f"difference {gap(plain, serial):.1e}. "
        f"The last row is {plain.stats.wall_time / run.stats.wall_time:.2f} times as fast."
    )
    return rows


def placement(levels: int, workers: int) -> list[int]:
    """Pairs of levels stay together, and the high workers take what is left over."""
    pairs = math.ceil(levels / 2)
    return [workers - 1 - (pairs - 1 - level // 2) * workers // pairs for level in range(levels)]


def worker_counts(levels: int, most: int) -> list[int]:
    """Those at which the longest lane gets shorter."""
    pairs = math.ceil(levels / 2)
    return sorted({min(math.ceil(pairs / each), most) for each in range(1, pairs + 1)})


def gap(one: hb.Solution, other: hb.Solution) -> float:
    return np.abs(one.y - other.y).max() / (np.abs(other.y).max() or 1.0)


def draw(rows: list[tuple[float, ...]], title: str, path: str) -> None:
    from matplotlib.figure import Figure

    workers, speedup, bound = zip(*rows, strict=True)
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="workers", ylabel="speed-up over one worker", xticks=workers)
    axes.plot(workers, bound, "--", color="grey", label="bound for equal blocks")
    axes.plot(workers, speedup, "o-", label="measured")
    axes.set_title(title, parse_math=False)
    axes.legend()
    figure.savefig(path, dpi=150)


if __name__ == "__main__":
    main()
