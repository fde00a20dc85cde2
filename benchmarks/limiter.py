"""A flux limiter, on a sharp pulse that is carried through a periodic grid: our time over that of SciPy's best.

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

SHAPES, CENTRE, RADIUS, END = ((200,), (48, 48)), 0.3, 0.15, 0.5
ERRORS, TOLERANCES = (1e-2, 1e-5), 10.0 ** -np.arange(1, 10.1, 0.5)
PEERS = "RK45", "RK23", "DOP853"
TINY = 1e-30
"""It keeps van Leer's quotient finite where the state is flat."""


def minmod(left, right):
    return np.where(left * right > 0, np.sign(left) * np.minimum(np.abs(left), np.abs(right)), 0.0)


def van_leer(left, right):
    return (left * np.abs(right) + np.abs(left) * right) / (np.abs(left) + np.abs(right) + TINY)


def pulse(limiter, shape):
    """Unit speed along each axis of a periodic unit box, by upwind finite volumes with limited slopes."""

    def rates(t, y):
        u, change = y.reshape(shape), 0
        for axis, cells in enumerate(shape):
            flux = u + 0.5 * limiter(u - np.roll(u, 1, axis), np.roll(u, -1, axis) - u)
            change = change + cells * (np.roll(flux, 1, axis) - flux)
        return change.ravel()

    places = np.meshgrid(*((np.arange(cells) + 0.5) / cells for cells in shape))
    start = np.linalg.norm(np.subtract(places, CENTRE), axis=0) < RADIUS
    name = f"{limiter.__name__}, {' × '.join(map(str, shape))}"
    return case(name, rates, 1.0 * start.ravel(), END, 1.0, exact_by=("DOP853", 1e-12))


def _compare(each):
    def ours(problem):
        return lambda tol: hb.solve(problem, rtol=tol, atol=tol, t_eval=[END], progress=False).y[:, -1]

    explicit = dataclasses.replace(each.problem, implicit=None, explicit=each.function)
    sides = {"implicit": ours(each.problem), "explicit": ours(explicit)}
    peers = {peer: lambda tol, peer=peer: each.scipy(peer, tol).y[:, -1] for peer in PEERS}
    timed = at_equal_errors(ERRORS, sides | {"SciPy": peers}, error_of(each), TOLERANCES)
    for error in ERRORS:
        best = timed["SciPy", error]
        ratios = [spread(timed[side, error].seconds / best.seconds) for side in sides]
        row(each.problem.name, power(error, 1), f"{best.variant}, {duration(best.seconds)}", *ratios)


def advection():
    heading("limiter, cells", "error", "SciPy's best", "our time over that, as `implicit`", "as `explicit`")
    cases = [pulse(limiter, shape) for shape in SHAPES for limiter in (minmod, van_leer)]
    for each in chosen({each.problem.name: each for each in cases}).values():
        _compare(each)


if __name__ == "__main__":
    main([advection], __doc__)
