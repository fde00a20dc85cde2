"""The speed-up of "star": real on the cores that there are, and emulated on one worker for each two levels."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import emulated
import numpy as np
from dask.system import CPU_COUNT
from matplotlib.figure import Figure

import hbpc_dask as hb
from hbpc_dask import catalog
from studies import drawing
from studies.convergence import solve
from studies.report import Report, listed

PROBLEMS = {"pareschi_russo": catalog.pareschi_russo(1), "van_der_pol": catalog.van_der_pol(1e-3)}
STAGE_SECONDS = 0.003
"""What an emulated stage takes on average. The levels share that as they share the real run's Newton iterations."""
MOST_REAL_BLOCKS = 1200
"""For each two cores."""
MOST_EMULATED_STEPS = 64


class Case(NamedTuple):
    problem: str
    order: int
    k_max: int
    n_steps: int

    @property
    def method(self) -> hb.HBPC:
        return hb.HBPC(self.order, self.k_max)

    @property
    def workers(self) -> int:
        return (self.k_max + 1) // 2

    @property
    def bound(self) -> float:
        return self.n_steps * (self.k_max + 1) / (2 * self.n_steps + self.k_max - 1)


def run(report: Report) -> Figure:
    sizes = ((8,), (3, 7), (4, 8)) if report.quick else ((4, 6, 8), (3, 7, 35, 71), (4, 16, 64, 256))
    cases = list(itertools.starmap(Case, itertools.product(PROBLEMS, *sizes)))
    most = max(case.workers for case in cases)
    cores = min(CPU_COUNT, most)
    with emulated.cluster(cores) as client:
        small = [case for case in cases if case.n_steps * (case.k_max + 1) <= MOST_REAL_BLOCKS * max(cores // 2, 1)]
        measure(Report("warming up", True), small[0], client)
        real = {case: measure(report, case, client) for case in small}
    emulations = {}
    if cores < most:
        with emulated.cluster(most) as client:
            emulated.emulate(cases[-1].method, 2, 0.0, client)  # The workers' first run imports the solver.
            emulations = {
                c: emulate(report, c, client) for c in cases if c.workers > cores and c.n_steps <= MOST_EMULATED_STEPS
            }
    check(report)
    for kind, speedups in ((f"real, on {cores} cores", real), ("emulated", emulations)):
        summarise(report, kind, speedups)
    return draw(cases, real, emulations, cores)


def measure(report: Report, case: Case, client: Any) -> float:
    serial, parallel = (
        solve(PROBLEMS[case.problem], case.method, case.n_steps, backend="numpy", **where)
        for where in ({}, {"client": client, "grain": "lane"})
    )
    speedup = serial.stats.wall_time / parallel.stats.wall_time
    workers, gap = len(set(parallel.stats.placement)), np.abs(parallel.y - serial.y).max()
    report.add(**case._asdict(), kind="real", workers=workers, speedup=speedup, bound=case.bound, gap=gap)
    return speedup


def emulate(report: Report, case: Case, client: Any) -> float:
    work = solve(PROBLEMS[case.problem], case.method, case.n_steps).stats.newton_iterations
    seconds = STAGE_SECONDS * (case.order // 2 - 1) * work / work.mean()
    emulation = emulated.emulate(case.method, case.n_steps, seconds, client)
    workers = len(set(emulation.solution.stats.placement))
    report.add(**case._asdict(), kind="emulated", workers=workers, speedup=emulation.speedup, bound=case.bound)
    return emulation.speedup


def check(report: Report) -> None:
    gap = max(row["gap"] for row in report.rows if row["kind"] == "real")
    report.agrees("the parallel runs give the serial answers", gap < 1e-10, f"to {gap:.1e}")
    bounds = {(row["k_max"], row["n_steps"]): row["bound"] for row in report.rows}
    gaps = [
        abs(hb.build_graph(PROBLEMS["van_der_pol"], hb.HBPC(4, k_max), n_steps=n_steps).best_speedup - bound)
        for (k_max, n_steps), bound in bounds.items()
    ]
    report.agrees("the graphs allow N (k_max + 1) / (2N + k_max − 1)", max(gaps) < 1e-12, f"in all {len(gaps)} cases")


def summarise(report: Report, kind: str, speedups: dict[Case, float]) -> None:
    if not speedups:
        return
    k_max, orders = max(case.k_max for case in speedups), sorted({case.order for case in speedups})
    counts = [case.n_steps for case in speedups if case.k_max == k_max]
    for problem, n_steps in itertools.product(PROBLEMS, (min(counts), max(counts))):
        numbers = listed((speedups[Case(problem, order, k_max, n_steps)] for order in orders), ".1f")
        report.timed(f"{kind}: {problem}, k_max = {k_max}, N = {n_steps}", f"{numbers}× at q = {listed(orders, 'd')}")


def draw(cases: list[Case], real: dict[Case, float], emulations: dict[Case, float], cores: int) -> Figure:
    orders, k_maxes = (sorted({getattr(case, name) for case in cases}) for name in ("order", "k_max"))
    title = f'"star": speed-up over a serial run, real on {cores} cores and emulated with sleeping blocks'
    figure, grid = drawing.panels(len(PROBLEMS), len(orders), title, "steps N", "speed-up")
    kinds = {
        "bound": ({case: case.bound for case in cases}, {"linestyle": ":", "marker": ""}),
        "real": (real, {}),
        "emulated": (emulations, {"linestyle": "--", "markersize": 6, "markerfacecolor": "white"}),
    }
    for axes, (problem, order) in zip(grid.flat, itertools.product(PROBLEMS, orders), strict=True):
        for (i, k_max), (kind, (speedups, style)) in itertools.product(enumerate(k_maxes), kinds.items()):
            if line := {case.n_steps: value for case, value in speedups.items() if case[:3] == (problem, order, k_max)}:
                label = f"k_max = {k_max}, {kind}"
                drawing.against_steps(axes, list(line), list(line.values()), label, color=f"C{i}", **style)
        axes.axhline(1, color="black", linewidth=0.8)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set_title(f"{problem}, q = {order}")
    drawing.legend(figure)
    return figure
