"""The order of every level of "ho", on power_law."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

import hbpc_dask as hb
from hbpc_dask import catalog
from studies import drawing, reference
from studies.convergence import Curve, sweep
from studies.report import Report, listed


def run(report: Report) -> Figure:
    figure, grid = drawing.error_panels(2, 3, 'power_law: every level of "ho"')
    for row, k_max in zip(grid, (3, 9), strict=True):
        for axes, order in zip(row, (4, 6, 8), strict=True):
            levels = sweep(report, catalog.power_law(), reference.power_law(), hb.HBPC(order, k_max, "ho"), 2048)
            check(report, levels, order)
            for level, curve in enumerate(levels):
                drawing.against_steps(axes, *curve, f"level {level}", color=drawing.level_colour(level, 9))
            drawing.slopes(axes, sorted({2, 4, order}), (4, 1e-10))
            axes.set_title(f"q = {order}, k_max = {k_max}")
    drawing.legend(figure)
    return figure


def check(report: Report, levels: list[Curve], order: int) -> None:
    k_max = len(levels) - 1
    case = f"q = {order}, k_max = {k_max}"
    found = np.array([curve.final_order() for curve in levels])
    excess = found - np.minimum(np.arange(k_max + 1) + 2, min(order, k_max + 1))
    # High levels reach rounding before their slope settles, so only the lowest two are held closely.
    holds = (np.abs(excess[:2]) < 0.1).all() and (excess > -0.6).all() and (excess < 1).all()
    report.agrees(f"{case}: the order is 2, and each correction adds one up to q", holds, listed(found))
    last = [curve.final_order(2) for curve in levels[-2:]]
    report.agrees(f"{case}: the last two levels have one order", np.ptp(last) < 0.5, listed(last))
