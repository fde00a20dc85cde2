"""The couplings "original", "ho" and "lo", on pareschi_russo from mild to stiff."""

from __future__ import annotations

import itertools

import numpy as np
from matplotlib.figure import Figure

import hbpc_dask as hb
from hbpc_dask import catalog
from studies import drawing, reference
from studies.convergence import Curve, sweep, typical
from studies.report import Report, listed

EPS, ORDERS = (1, 1e-2, 1e-3), (4, 6, 8)
Curves = dict[tuple[float, int], Curve]


def run(report: Report) -> Figure:
    figure, grid = drawing.error_panels(3, 3, "pareschi_russo, k_max = 9: three couplings")
    curves: dict[str, Curves] = {"original": {}, "ho": {}, "lo": {}}
    for axes, (eps, order) in zip(grid.flat, itertools.product(EPS, ORDERS), strict=True):
        problem, true = catalog.pareschi_russo(eps), reference.pareschi_russo(eps)
        for coupling, marker in zip(curves, "sov", strict=True):
            method = hb.HBPC(order, 9, coupling)
            curve = sweep(report, problem, true, method, 4096 if report.quick else 16384, every_level=False, eps=eps)[
                -1
            ]
            curves[coupling][eps, order] = curve
            drawing.against_steps(axes, *curve, coupling, marker=marker)
        drawing.slopes(axes, (2, order), (4, 1e-10))
        axes.set_title(f"eps = {eps:g}, q = {order}")
    check_couplings(report, **curves)
    check_order_reduction(report, curves["ho"])
    drawing.legend(figure)
    return figure


def check_couplings(report: Report, original: Curves, ho: Curves, lo: Curves) -> None:
    orders = np.array([curve.final_order() for curve in lo.values()])
    report.agrees("lo has order 2", (np.abs(orders - 2) < 0.25).all(), f"{orders.min():.2f} to {orders.max():.2f}")
    least = min(lo[case].over(other[case]).min() for case in lo for other in (ho, original))
    report.agrees("lo has the largest error", least > 1, f"at least {least:.1f} times the others'")
    gaps = {case: typical(ho[case].between(16).over(original[case])) for case in ho}
    worst, numbers = gaps.pop((1, 8)), "times its error from N = 16 on"
    holds = min(gaps.values()) > 0.5 and max(gaps.values()) < 4
    report.agrees("ho is close to original", holds, f"{min(gaps.values()):.1f} to {max(gaps.values()):.1f} {numbers}")
    report.differs("except at eps = 1, q = 8", worst > 10, f"{worst:.0f} {numbers}")
    ratios = [ho[case].over(original[case])[0] for case in ho]
    report.agrees(
        "ho is worse with few steps", min(ratios) > 1, f"{min(ratios):.1f} to {max(ratios):.0f} times at N = 4"
    )


def check_order_reduction(report: Report, ho: Curves) -> None:
    for order in ORDERS:
        mild, stiff = ho[1, order].between(16, 256).mean_order(), ho[1e-3, order].between(32, 256).mean_order()
        holds, numbers = mild > order - 0.1 and stiff < order - 1, f"{listed([mild, stiff])} at eps = 1, 1e-3"
        if order == 4:
            report.differs("stiffness reduces the order at q = 4 too", holds, numbers)
        else:
            report.agrees(f"stiffness reduces the order at q = {order}", holds, numbers)
