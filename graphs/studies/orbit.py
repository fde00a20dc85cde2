"""One period of Arenstorf's orbit, with 100,000 steps of 72 levels."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

import hbpc_dask as hb
from hbpc_dask import catalog
from studies import drawing, reference
from studies.convergence import solve
from studies.report import Report

N_STEPS = 100_000
PAPERS_GAP = 1.7818e-9


def run(report: Report) -> Figure:
    problem = catalog.arenstorf()
    solution = solve(problem, hb.HBPC(8, 71), N_STEPS)
    gap, error = (np.linalg.norm(solution.y[:, -1] - y) for y in (problem.y0, reference.ARENSTORF))
    report.add(method=solution.stats.method, gap=gap, error=error, t=solution.t[::50], y=solution.y[:, ::50])
    numbers = f"{gap:.2e}, of which {np.linalg.norm(reference.ARENSTORF - problem.y0):.2e} is the true orbit's own gap"
    report.agrees(f"the orbit closes to about {PAPERS_GAP}", error < 1e-9 and 0.5 < gap / PAPERS_GAP < 1.5, numbers)
    if not report.quick:
        check_papers_newton(report, problem)
        time_runs(report, problem)

    title = f'arenstorf, "star", q = 8, k_max = 71, N = {N_STEPS:,}: closed to {gap:.1e}'
    figure, [[axes]] = drawing.panels(1, 1, title, "y₁", "y₂")
    figure.set_size_inches(7.5, 5.5)
    axes.plot(*solution.y[:2], label="top level")
    drawing.earth_and_moon(axes)
    drawing.legend(figure)
    return figure


def check_papers_newton(report: Report, problem: hb.Problem) -> None:
    solution = solve(problem, hb.HBPC(8, 71, newton=hb.Newton.paper()), N_STEPS)
    gap = np.linalg.norm(solution.y[:, -1] - problem.y0)
    report.add(method=solution.stats.method, gap=gap)
    report.differs("Newton.paper() stops too early for that", gap > 1e-6, f"{gap:.1e}")


def time_runs(report: Report, problem: hb.Problem) -> None:
    def seconds(k_max: int, threads: int | None) -> float:
        runs = [solve(problem, hb.HBPC(8, k_max), N_STEPS, threads=threads, t_eval=problem.t_span) for _ in range(3)]
        best, gap = min(run.stats.wall_time for run in runs), np.linalg.norm(runs[0].y[:, -1] - problem.y0)
        report.add(method=runs[0].stats.method, threads=threads, seconds=best, gap=gap)
        return best

    serial, parallel, few = seconds(71, 1), seconds(71, None), seconds(7, 1)
    report.timed(
        "k_max = 71 on one thread and on all cores", f"{serial:.2f} s, {parallel:.2f} s: {serial / parallel:.1f}×"
    )
    report.timed("k_max = 7 on one thread", f"{few:.2f} s, so all cores with k_max = 71 give {few / parallel:.2f}×")
