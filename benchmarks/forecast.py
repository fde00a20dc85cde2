"""The forecasts of `hbpc plan` beside their runs: in one process, on two workers, and emulated on 36.

Each forecast is made before its run, and the run is left to choose its grain. The status is 1 if a grain is not the
one forecast, or if a time is off by more than a factor of 1.5.
"""

import contextlib
import dataclasses
import sys
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from clusters import on_each_cluster, stock
from lanes import ADAPTIVE, PAPER
from tables import heading, number, row
from timing import chosen, duration, in_rounds, main, spread

import hbpc_dask as hb
from hbpc_dask import catalog
from hbpc_dask.api.forecast import forecast
from hbpc_dask.cli.problems.loader import loaded_problem

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "graphs"))
from emulated import sleeping  # noqa: E402

GOAL = 1.5
BRIEF_SHARE, BRIEF_STEPS = 1e-4, 100
NUMPY = {"backend": "numpy"}
ORBIT, GRID = "`arenstorf`, numpy, 3,000 steps", "`brusselator`, n = 64, 400 steps"
missed = []
"""The runs whose forecasts missed."""


def compare(label: str, problem: hb.Problem, method: Any, options: dict[str, Any], count: int, client: Any) -> None:
    """Each round has a forecast and then its run. Without `client`, a run starts its workers."""
    where, grains, memory = {"client": client} if client else {"workers": count}, set(), [""]

    def measure():
        outlooks = forecast(problem, method, **options)
        outlook = next(o for o in (outlooks.on_cluster if client else outlooks.embedded) if o.workers == count)
        stats = hb.solve(problem, method, t_eval=[problem.t_span[1]], progress=False, **where, **options).stats
        grains.update({outlook.grain, stats.grain})
        if client and stats.grain == "lane":
            held = sum(client.run(lambda: psutil.Process().memory_info().rss).values())
            memory[0] = f"{number(outlook.memory / 1e9)} / {number((held + psutil.Process().memory_info().rss) / 1e9)}"
        return outlook.seconds, stats.wall_time

    foreseen, taken = in_rounds({label: measure})[label]
    row(label, ", ".join(sorted(grains)), duration(foreseen), duration(taken), spread(foreseen / taken), *memory)
    if len(grains) > 1 or not 1 / GOAL <= np.median(foreseen / taken) <= GOAL:
        missed.append(label)


def begin_table() -> None:
    heading("run", "grain", "forecast", "run", "forecast over run", "GB, forecast / held")


@contextlib.contextmanager
def short_cases():
    with loaded_problem(str(ROOT / "problems" / "fisher_front.py")) as front:
        yield {
            ORBIT: (catalog.arenstorf(), None, {"n_steps": 3000, **NUMPY}),
            "`van_der_pol`, compiled, 2,000,000 steps": (
                catalog.van_der_pol(),
                None,
                {"n_steps": 2_000_000, "backend": "compiled"},
            ),
            "`problems/fisher_front.py`, 1,500 steps": (front, None, {"n_steps": 1500}),
            "`brusselator`, n = 32, 600 steps": (catalog.brusselator(32), None, {"n_steps": 600}),
            "`brusselator`, n = 32, adaptive, rtol 1e-9": (catalog.brusselator(32), None, {"rtol": 1e-9}),
            GRID: (catalog.brusselator(64), None, {"n_steps": 400}),
        }


def long_cases() -> dict[str, tuple[hb.Problem, Any, dict[str, Any]]]:
    return {name: (case.problem(), case.method, case.steps()) for name, case in chosen(ADAPTIVE | PAPER).items()}


def alone() -> None:
    """In one process. A shorter run on callbacks stands in for the orbit."""
    begin_table()
    with short_cases() as cases:
        del cases[ORBIT]
        cases["`van_der_pol`, numpy, 1,500 steps"] = catalog.van_der_pol(), None, {"n_steps": 1500, **NUMPY}
        for label, (problem, method, options) in chosen(cases | long_cases()).items():
            hb.solve(problem, method, t_eval=[], progress=False, **options)  # This compiles.
            compare(label, problem, method, options, 1, None)


def briefly(client: Any, problem: hb.Problem, method: Any, options: dict[str, Any]) -> None:
    """Every process compiles, or loads what another has compiled."""
    brief = dataclasses.replace(problem, t_span=(0, BRIEF_SHARE * problem.t_span[1]))
    steps = {"n_steps": BRIEF_STEPS} if "n_steps" in options else {}
    for where in ({}, {"client": client, "grain": "lane"}):
        hb.solve(brief, method, progress=False, **where, **options | steps)


def on_two_workers(cases: dict[str, Any]) -> None:
    begin_table()
    with stock(2) as client:
        warm_up(client, catalog.brusselator(32), hb.HBPC(), 100)
        for label, case in chosen(cases).items():
            briefly(client, *case)
            compare(label, *case, 2, client)


def real() -> None:
    with short_cases() as cases:
        on_two_workers(cases)
    for label in chosen([f"{GRID}, with `workers=2`"]):
        compare(label, *cases[GRID], 2, None)


def long_runs() -> None:
    """Those of lanes.py."""
    on_two_workers(long_cases())


@on_each_cluster
def emulated(cluster: Any) -> None:
    method = hb.HBPC(order=4, k_max=71)
    cases = {
        "emulation, 50 ms, 300 steps": ([0.05], 300),
        "emulation, 50 ms, 40 steps": ([0.05], 40),
        "emulation, 120, 60, then 30 ms, 150 steps": ([0.12, 0.06, 0.03], 150),
    }
    begin_table()
    with cluster(36) as client:
        warm_up(client, sleeping(0.0), method, 2)
        for label, (seconds, steps) in chosen(cases).items():
            compare(label, sleeping(seconds), method, {"n_steps": steps, **NUMPY}, 36, client)


def warm_up(client: Any, problem: hb.Problem, method: hb.HBPC, steps: int) -> None:
    """Forecasts leave out what only a process's first run pays for."""
    hb.solve(problem, method, n_steps=steps, client=client, grain="lane", progress=False, **NUMPY)


if __name__ == "__main__":
    main([real, long_runs], __doc__, [alone, emulated])
    if missed:
        sys.exit(f"These forecasts missed: {'; '.join(missed)}.")
