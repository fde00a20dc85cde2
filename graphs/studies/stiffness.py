"""Order reduction of "ho" and of the limit method, on van_der_pol as it stiffens."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

import hbpc_dask as hb
from hbpc_dask import catalog
from studies import drawing, reference
from studies.convergence import ROUNDING, Curve, solve, sweep, typical
from studies.report import Report, listed

EPS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
LADDER = [71 * 2**i for i in range(8)]
"""From a small k_max, doubling can stop too early: on a very stiff problem each correction changes little."""


def run(report: Report) -> Figure:
    figure, grid = drawing.error_panels(2, 5, 'van_der_pol: "ho" at q = 6 (above), and the limit method (below)')
    most = 32 if report.quick else 2048
    gains, ratios, orders = [], [], []
    for (upper, lower), eps in zip(grid.T, EPS, strict=True):
        problem, true = catalog.van_der_pol(eps), reference.van_der_pol(eps)
        fixed = {
            k_max: sweep(report, problem, true, hb.HBPC(6, k_max, "ho"), most, every_level=False, eps=eps)[-1]
            for k_max in (5, 35, 71)
        }
        limits = {order: sweep(report, problem, true, hb.LimitRK(order), most, eps=eps)[0] for order in (4, 6, 8)}
        converged = Curve(limits[6].counts, np.array([converged_error(report, eps, int(n)) for n in limits[6].counts]))
        gains.append(typical(fixed[5].over(fixed[71])))
        ratios.append(converged.over(limits[6], floor=1e-12))
        orders.append([curve.between(4, 128).mean_order() for curve in limits.values()])

        for k_max, curve in fixed.items():
            drawing.against_steps(upper, *curve, f"k_max = {k_max}")
        drawing.against_steps(upper, *converged, "k_max doubled")
        for (order, curve), colour in zip(limits.items(), ("C4", "black", "C9"), strict=True):
            drawing.against_steps(lower, *curve, f"LimitRK({order})", **drawing.LIMIT | {"color": colour})
        drawing.against_steps(upper, *limits[6], "LimitRK(6)", **drawing.LIMIT)
        drawing.slopes(upper, (2, 4, 6), (most / 8, 1e-4))
        drawing.slopes(lower, (4, 6, 8), (most / 8, 1e-4))
        upper.set_title(f"eps = {eps:g}")
    check(report, gains, ratios, np.array(orders))
    drawing.legend(figure)
    return figure


def converged_error(report: Report, eps: float, n_steps: int) -> float:
    """The error once doubling k_max changes it by under 1 %."""
    error = np.inf
    for k_max in LADDER:
        solution = solve(catalog.van_der_pol(eps), hb.HBPC(6, k_max, "ho"), n_steps)
        error, before = float(np.linalg.norm(solution.y[:, -1] - reference.van_der_pol(eps))), error
        if settled := abs(error - before) < 0.01 * error or max(error, before) < ROUNDING:
            break
    report.add(eps=eps, method=solution.stats.method, n_steps=n_steps, errors=[error], settled=settled)
    return error


def check(report: Report, gains: list[float], ratios: list[np.ndarray], orders: np.ndarray) -> None:
    each = "for eps = 1e-1 to 1e-5"
    claim = "corrections cure order reduction in part"
    numbers = f"k_max = 71 divides the error of k_max = 5 by {listed(gains, '.3g')} {each}"
    report.agrees(claim, min(gains[:2]) > 100 and gains[2] > 3 and gains[-1] < 2, numbers)
    gaps = [np.abs(ratio - 1).max() for ratio in ratios]
    numbers = f"errors over 1e-12 differ by at most {listed(gaps, '.1%')} {each}"
    report.agrees("the converged run agrees with the limit method", max(gaps) < 0.05, numbers)
    holds = (np.abs(orders[:, 0] - 4) < 0.2).all()
    report.agrees("the limit method keeps order 4", holds, f"{listed(orders[:, 0])} {each}")
    for order, found in zip((6, 8), orders.T[1:], strict=True):
        holds = found[0] > order - 0.5 and (found[2:] < order - 1).all()
        report.agrees(f"the limit method loses order at q = {order}", holds, f"{listed(found)} {each}")
