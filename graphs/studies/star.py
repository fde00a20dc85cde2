"""Every level of "ho" beside "star", on pareschi_russo."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

import hbpc_dask as hb
from hbpc_dask import catalog
from studies import drawing, reference
from studies.convergence import Curve, solve, sweep
from studies.report import Report, listed

K_MAX = 9
COUPLINGS = ("ho", "star")


def run(report: Report) -> Figure:
    figure, grid = drawing.error_panels(2, 3, f"pareschi_russo, eps = 1, k_max = {K_MAX}: every level")
    problem, true = catalog.pareschi_russo(1), reference.pareschi_russo(1)
    for column, order in zip(grid.T, (4, 6, 8), strict=True):
        runs = [sweep(report, problem, true, hb.HBPC(order, K_MAX, coupling), 2048) for coupling in COUPLINGS]
        for axes, coupling, levels in zip(column, COUPLINGS, runs, strict=True):
            for level, curve in enumerate(levels):
                drawing.against_steps(axes, *curve, f"level {level}", color=drawing.level_colour(level, K_MAX))
            drawing.slopes(axes, sorted({2, 4, order}), (4, 1e-10))
            axes.set_title(f'"{coupling}", q = {order}')
        check_errors(report, *runs, order)
        check_iterations(report, problem, order)
    drawing.legend(figure)
    return figure


def check_errors(report: Report, ho: list[Curve], star: list[Curve], order: int) -> None:
    # At q = 6 and 8, the levels that have order q with both couplings reach rounding before their slope settles.
    levels = np.arange(K_MAX + 1 if order == 4 else order - 2)
    lifts = np.array([star[k].final_order() - ho[k].final_order() for k in levels])
    holds = (np.abs(lifts - (levels + 2 < order)) < 0.4).all()
    report.agrees(f"q = {order}: star lifts each level by one order, up to q", holds, listed(lifts))
    gain = ho[-1].over(star[-1])[0]
    report.agrees(f"q = {order}: star has a much smaller error at N = 4", gain > 4, f"{gain:.1f} times")


def check_iterations(report: Report, problem: hb.Problem, order: int) -> None:
    counts = {}
    for n_steps in (4, 16):
        for coupling in COUPLINGS:
            stats = solve(problem, hb.HBPC(order, K_MAX, coupling, newton=hb.Newton.paper()), n_steps).stats
            counts[n_steps, coupling] = stats.newton_iterations.sum()
            report.add(method=stats.method, n_steps=n_steps, newton_iterations=stats.newton_iterations)
    numbers = "; ".join(f"{counts[n, 'star']} against {counts[n, 'ho']} at N = {n}" for n in (4, 16))
    holds = counts[4, "star"] < 0.8 * counts[4, "ho"]
    report.agrees(f"q = {order}: star needs fewer Newton iterations at large steps", holds, numbers)
