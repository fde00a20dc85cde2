"""How the Newton iterations of 72 levels fall on 36 workers."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

import hbpc_dask as hb
from hbpc_dask import catalog
from studies import drawing
from studies.convergence import solve
from studies.report import Report, listed

PROBLEMS = {"pareschi_russo, eps = 1": catalog.pareschi_russo(1), "van_der_pol, eps = 0.001": catalog.van_der_pol(1e-3)}
NEWTONS = {"Newton.paper()": hb.Newton.paper(), "Newton()": hb.Newton()}


def run(report: Report) -> Figure:
    title = '"star", q = 8, k_max = 71: two levels a worker'
    figure, grid = drawing.panels(2, 2, title, "steps N", "Newton iterations a step")
    counts = 2 ** np.arange(2, 9 if report.quick else 13)
    excess = {}
    for row, (solver, newton) in zip(grid, NEWTONS.items(), strict=True):
        for axes, (name, problem) in zip(row, PROBLEMS.items(), strict=True):
            work = np.array([work_of(report, problem, newton, int(n)) for n in counts]).T / counts
            excess[solver, problem.name] = work[0] / work[-1]
            for worker in range(6):
                drawing.against_steps(axes, counts, work[worker], f"worker {worker}")
            drawing.against_steps(axes, counts, work[-1], "worker 35", **drawing.LIMIT)
            axes.set_title(f"{name}\n{solver}", fontsize=10)
    check(report, *excess.values())
    drawing.legend(figure)
    return figure


def work_of(report: Report, problem: hb.Problem, newton: hb.Newton, n_steps: int) -> np.ndarray:
    stats = solve(problem, hb.HBPC(8, 71, newton=newton), n_steps).stats
    work = stats.newton_iterations.reshape(-1, 2).sum(axis=1)
    report.add(problem=problem.name, method=stats.method, n_steps=n_steps, iterations_by_worker=work)
    return work


def check(report: Report, paper_mild: np.ndarray, paper_stiff: np.ndarray, mild: np.ndarray, stiff: np.ndarray) -> None:
    """Each argument is the first worker's iterations over the last's, from N = 4 up."""
    both = np.append(paper_mild[2:], paper_stiff[2:])
    claim = "with Newton.paper(), which starts from the base, the first worker does as much as the last"
    report.differs(claim, (np.abs(both - 1) < 0.25).all(), f"{both.min():.2f} to {both.max():.2f} times from N = 16 on")
    numbers = f"{listed(mild, '.1f')} times on pareschi_russo; {listed(stiff, '.1f')} on van_der_pol"
    claim = "with Newton(), which starts from the level below, the first worker does far more"
    report.agrees(claim, min(mild[:5].min(), stiff[:5].min()) > 1.5, numbers)
    numbers = f"at most {stiff.max():.1f} times when stiff, {mild.max():.1f} when not"
    report.differs("its excess is no larger on the stiff problem", stiff.max() <= mild.max(), numbers)
