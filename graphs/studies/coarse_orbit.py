"""Arenstorf's orbit with too few steps: the predictor and the top level of "ho" and "star"."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import hbpc_dask as hb
from hbpc_dask import catalog
from studies import drawing
from studies.convergence import solve
from studies.report import Report, listed


def run(report: Report) -> Figure:
    problem = catalog.arenstorf()
    figure, [row] = drawing.panels(1, 2, "arenstorf, q = 8, k_max = 7, N = 5,000", "y₁", "y₂")
    figure.set_size_inches(10.5, 5)
    true, gaps = true_orbit(problem), {}
    for axes, coupling in zip(row, ("ho", "star"), strict=True):
        solution = solve(problem, hb.HBPC(8, 7, coupling), 5000, keep_levels=True)
        predictor, top = solution.y_levels[[0, -1]]
        gaps[coupling] = [np.linalg.norm(orbit[:2, -1] - problem.y0[:2]) for orbit in (predictor, top)]
        report.add(method=solution.stats.method, t=solution.t[::5], predictor=predictor[:, ::5], top=top[:, ::5])
        axes.plot(*true, color="#cccccc", linewidth=4, label="true orbit")
        axes.plot(*top[:2], "o-", markevery=[-1], label="top level, and its end")
        axes.plot(*predictor[:2], "s--", markevery=[-1], markersize=4, label="predictor, and its end")
        drawing.earth_and_moon(axes)
        axes.set_title(f'"{coupling}"')
    numbers = {coupling: f"their positions end {listed(pair, '.2g')} from the start" for coupling, pair in gaps.items()}
    holds = gaps["ho"][0] > 1 and gaps["ho"][1] > 0.2
    report.agrees("with ho the predictor is far off, and the top level does not close", holds, numbers["ho"])
    report.agrees("with star both nearly close", max(gaps["star"]) < 0.03, numbers["star"])
    drawing.legend(figure)
    return figure


def true_orbit(problem: hb.Problem) -> np.ndarray:
    def whole(t: float, y: np.ndarray) -> np.ndarray:
        return np.add(problem.implicit(t, y), problem.explicit(t, y))

    times = np.linspace(*problem.t_span, 2000)
    return solve_ivp(whole, problem.t_span, problem.y0, "DOP853", times, rtol=1e-10, atol=1e-12).y[:2]
