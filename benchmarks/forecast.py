"""The forecasts of `hbpc plan` beside their runs: in one process, on two workers, and emulated on 36.

Each forecast is made before its run, and the run is left to choose its grain. The status is 1 if a grain is not the
one forecast, or if a time is off by more than a factor of 1.5.
"""

import sys
from pathlib import Path
from statistics import median
from typing import Any

import click
import psutil
from clusters import on_each_cluster, stock
from lanes import ADAPTIVE, PAPER, chosen

import hbpc_dask as hb
from hbpc_dask import catalog
from hbpc_dask.api.forecast import forecast
from hbpc_dask.cli.problems.loader import loaded_problem

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "graphs"))
from emulated import sleeping  # noqa: E402

GOAL = 1.5
NUMPY = {"backend": "numpy"}


def compare(
    label: str, problem: hb.Problem, method: Any, options: dict[str, Any], count: int, client: Any, repeats: int = 3
) -> bool:
    """Forecasts and runs take turns, and their medians are compared. Without `client`, a run starts its workers."""
    where, foreseen, taken, grains = {"client": client} if client else {"workers": count}, [], [], set()
    for _ in range(repeats):
        outlooks = forecast(problem, method, **options)
        outlook = next(o for o in (outlooks.on_cluster if client else outlooks.embedded) if o.workers == count)
        stats = hb.solve(problem, method, t_eval=[problem.t_span[1]], progress=False, **where, **options).stats
        foreseen.append(outlook.seconds)
        taken.append(stats.wall_time)
        grains |= {outlook.grain, stats.grain}
    error, memory = median(foreseen) / median(taken) - 1, ""
    if client and stats.grain == "lane":
        held = sum(client.run(lambda: psutil.Process().memory_info().rss).values()) + psutil.Process().memory_info().rss
        memory = f"{outlook.memory / 1e9:.2f} / {held / 1e9:.2f} GB"
    times = f"{median(foreseen):5.1f} / {median(taken):4.1f} s"
    print(f"{label:<52}{', '.join(sorted(grains)):<15}{times} {error:+6.0%}   {memory}", flush=True)
    return len(grains) == 1 and 1 / GOAL <= 1 + error <= GOAL


def real_cases() -> dict[str, tuple[hb.Problem, Any, dict[str, Any]]]:
    front = click.get_current_context().with_resource(loaded_problem(str(ROOT / "problems" / "fisher_front.py")))
    return {
        "arenstorf, numpy, 3000 steps": (catalog.arenstorf(), None, {"n_steps": 3000, **NUMPY}),
        "van_der_pol, compiled, 2e6 steps": (
            catalog.van_der_pol(),
            None,
            {"n_steps": 2_000_000, "backend": "compiled"},
        ),
        "fisher_front, 1500 steps": (front, None, {"n_steps": 1500}),
        "brusselator(32), 600 steps": (catalog.brusselator(32), None, {"n_steps": 600}),
        "brusselator(64), 400 steps": (catalog.brusselator(64), None, {"n_steps": 400}),
        "brusselator(32), rtol 1e-9": (catalog.brusselator(32), None, {"rtol": 1e-9}),
    } | {name: (case.problem(), case.method, case.steps()) for name, case in chosen(ADAPTIVE | PAPER).items()}


def alone() -> list[list[bool]]:
    """In one process. A shorter run on callbacks stands in for the orbit."""
    held, cases = [], real_cases()
    del cases["arenstorf, numpy, 3000 steps"]
    cases["van_der_pol, numpy, 1500 steps"] = catalog.van_der_pol(), None, {"n_steps": 1500, **NUMPY}
    for label, (problem, method, options) in cases.items():
        hb.solve(problem, method, t_eval=[], progress=False, **options)  # This compiles.
        held.append(compare(label, problem, method, options, 1, None, repeats=2))
    return [held]


def real() -> list[list[bool]]:
    cases = real_cases()
    with stock(2) as client:
        warm_up(client, catalog.brusselator(32), hb.HBPC(), 100)
        held = [compare(label, *case, 2, client, repeats=1) for label, case in cases.items()]
    label = "brusselator(64), 400 steps"
    return [[*held, compare(f"{label}, workers=2", *cases[label], 2, None, repeats=1)]]


@on_each_cluster
def emulated(cluster: Any) -> list[bool]:
    method = hb.HBPC(order=4, k_max=71)
    cases = {
        "emulation, 50 ms, 300 steps": ([0.05], 300),
        "emulation, 50 ms, 40 steps": ([0.05], 40),
        "emulation, 120, 60, then 30 ms, 150 steps": ([0.12, 0.06, 0.03], 150),
    }
    with cluster(36) as client:
        warm_up(client, sleeping(0.0), method, 2)
        return [
            compare(label, sleeping(seconds), method, {"n_steps": steps, **NUMPY}, 36, client, repeats=1)
            for label, (seconds, steps) in cases.items()
        ]


def warm_up(client: Any, problem: hb.Problem, method: hb.HBPC, steps: int) -> None:
    """Forecasts leave out what only a process's first run pays for."""
    hb.solve(problem, method, n_steps=steps, client=client, grain="lane", progress=False, **NUMPY)


@click.command(help=__doc__)
@click.argument("part", type=click.Choice(["alone", "real", "emulated"]), required=False)
def main(part: str | None) -> None:
    print(f"{'forecast / run':<52}{'grain':<15}{'wall time':>14} {'error':>6}   memory")
    runs = [run for run in (alone, real, emulated) if part in (None, run.__name__)]
    held = [verdict for run in runs for kind in run() for verdict in kind]
    if not all(held):
        sys.exit(f"{held.count(False)} of {len(held)} forecasts missed.")


if __name__ == "__main__":
    main()
