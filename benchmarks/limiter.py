"""A flux limiter, on a square pulse that is carried round a ring of cells: our time over that of SciPy's best.

The problem is not stiff, and its right side has a kink wherever the limiter switches, so it suits an explicit method of
low order. All solvers get the same plain NumPy. The error is the largest at the end, against DOP853 on the same cells.
"""

import dataclasses

import numpy as np
from equal_error import at_equal_errors
from references import error_of
from stiff_problems.case import case
from tables import heading, power, row
from timing import chosen, duration, main, spread

import hbpc_dask as hb

CELLS, END = 200, 0.5
ERRORS, TOLERANCES = (1e-2, 1e-3, 1e-5), 10.0 ** -np.arange(1, 10.1, 0.5)
PEERS = "RK45", "RK23", "DOP853"
TINY = 1e-30
"""It keeps van Leer's quotient finite where the state is flat."""


def minmod(left, right):
    return np.where(left * right > 0, np.sign(left) * np.minimum(np.abs(left), np.abs(right)), 0.0)


def van_leer(left, right):
    return (left * np.abs(right) + np.abs(left) * right) / (np.abs(left) + np.abs(right) + TINY)


def pulse(limiter):
    """u_t + u_x = 0 on the unit ring, by upwind finite volumes with limited slopes."""

    def rates(t, u):
        flux = u + 0.5 * limiter(u - np.roll(u, 1), np.roll(u, -1) - u)
        return CELLS * (np.roll(flux, 1) - flux)

    x = (np.arange(CELLS) + 0.5) / CELLS
    return case(limiter.__name__, rates, 1.0 * (abs(x - 0.25) < 0.125), END, 1.0, exact_by=("DOP853", 1e-12))


def _compare(each):
    def ours(problem, **options):
        return lambda tol: hb.solve(problem, rtol=tol, atol=tol, t_eval=[END], progress=False, **options).y[:, -1]

    explicit = dataclasses.replace(each.problem, implicit=None, explicit=each.function)
    sides = {
        "implicit": ours(each.problem),
        "explicit": ours(explicit),
        "called back": ours(each.problem, backend="numpy"),
    }
    peers = {peer: lambda tol, peer=peer: each.scipy(peer, tol).y[:, -1] for peer in PEERS}
    timed = at_equal_errors(ERRORS, sides | {"SciPy": peers}, error_of(each), TOLERANCES)
    for error in ERRORS:
        best = timed["SciPy", error]
        ratios = [spread(timed[side, error].seconds / best.seconds) for side in sides]
        row(f"`{each.problem.name}`", power(error, 1), f"{best.variant}, {duration(best.seconds)}", *ratios)


def advection():
    heading(
        "limiter",
        "error",
        "SciPy's best",
        "our time over that, as `implicit`",
        "as `explicit`",
        "as `implicit`, called back",
    )
    for limiter in chosen({limiter.__name__: limiter for limiter in (minmod, van_leer)}).values():
        _compare(pulse(limiter))


if __name__ == "__main__":
    main([advection], __doc__)
