"""Ever more corrections of "ho" beside the limit method, on stiff pareschi_russo."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

import hbpc_dask as hb
from hbpc_dask import catalog
from studies import drawing, reference
from studies.convergence import solve, sweep, typical
from studies.report import Report, listed

EPS = 1e-3
COMPARED_AT = (4, 8, 16, 32, 64)


def run(report: Report) -> Figure:
    figure, grid = drawing.error_panels(1, 2, 'pareschi_russo, eps = 0.001: "ho" and the limit method')
    problem, true = catalog.pareschi_russo(EPS), reference.pareschi_russo(EPS)
    most = 64 if report.quick else 2048
    for axes, order, largest in zip(grid.flat, (6, 8), (1000, 2000), strict=True):
        methods = [hb.HBPC(order, k_max, "ho") for k_max in (2, 10, 100, 200, largest)]
        for method in methods:
            curve = sweep(report, problem, true, method, most, every_level=False)[-1]
            label = "k_max = 1000 (q = 6), 2000 (q = 8)" if method.k_max == largest else f"k_max = {method.k_max}"
            drawing.against_steps(axes, *curve, label.replace("), ", "),\n"))
        [limit] = sweep(report, problem, true, hb.LimitRK(order), most)
        drawing.against_steps(axes, *limit, "LimitRK", **drawing.LIMIT)
        drawing.slopes(axes, (2, 4, order), (4, 1e-10))
        axes.set_title(f"q = {order}")

        check_approach(report, problem, methods)
        ratios = curve.between(4, 256).over(limit)
        claim = f"q = {order}: k_max = {largest} has the limit method's errors"
        report.agrees(claim, (np.abs(np.log2(ratios)) < 1).all(), f"{listed(ratios)} times, from N = 4")
    drawing.legend(figure)
    return figure


def check_approach(report: Report, problem: hb.Problem, methods: list[hb.HBPC]) -> None:
    order = methods[0].order
    targets = {n: solve(problem, hb.LimitRK(order), n).y[:, -1] for n in COMPARED_AT}
    gaps = [
        typical(np.array([np.linalg.norm(solve(problem, method, n).y[:, -1] - y) for n, y in targets.items()]))
        for method in methods
    ]
    holds = (np.diff(gaps) < 0).all() and gaps[-1] < gaps[0] / 1000
    numbers = f"{listed(gaps, '.1e')}, in the geometric mean over N = 4 to 64"
    report.agrees(f"q = {order}: more corrections end nearer to the limit method", holds, numbers)
