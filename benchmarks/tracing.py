"""What tracing gains and what it costs: branches and tables against LSODA, a stencil, and ever more unknowns."""

import functools
import itertools
import tempfile
import time
import tracemalloc

import numpy as np
from equal_error import at_equal_error
from fresh import in_new_process
from references import error_of
from scipy.integrate import solve_ivp
from stiff_problems import STANDARD
from stiff_problems.case import case
from tables import heading, number, power, row
from timing import CHEAP_ROUNDS, duration, in_rounds, main, spread, warm_times

import hbpc_dask as hb
from hbpc_dask.tracing.looped import Looped
from hbpc_dask.tracing.trace import trace

ERROR = 1e-7
SIDES = 224, 707
"""These grids have 100,000 and a million unknowns."""


def forced():
    """A quick relaxation towards 100 noisy measurements."""
    knots = np.linspace(0, 10, 100)
    values = np.sin(knots) + 0.1 * np.random.default_rng(0).normal(size=100)
    return case(
        "forced", lambda t, y: -50 * (y - np.interp(t, knots, values)), [0.0], 10, 1.0, jumps=tuple(knots[1:-1])
    )


def branches():
    heading("work", "LSODA's time over ours", "our time")
    for each in (STANDARD["hodgkin_huxley"](), forced()):
        problem = each.problem

        def ours(rtol, problem=problem, each=each):
            return hb.solve(problem, rtol=rtol, atol=rtol * each.floor).y[:, -1]

        def lsoda(rtol, problem=problem, each=each):
            options = {"rtol": rtol, "atol": rtol * each.floor}
            return solve_ivp(each.function, problem.t_span, problem.y0.copy(), "LSODA", **options).y[:, -1]

        sides, tolerances = {"ours": ours, "LSODA": lsoda}, np.geomspace(1e-3, 1e-11, 17)
        own, peer = at_equal_error(ERROR, sides, error_of(each), tolerances, CHEAP_ROUNDS).values()
        row(f"`{problem.name}` at error {power(ERROR, 1)}", spread(peer.seconds / own.seconds), duration(own.seconds))


def gray_scott(n, feed=0.04):
    def laplacian(a):
        return np.roll(a, 1, 0) + np.roll(a, -1, 0) + np.roll(a, 1, 1) + np.roll(a, -1, 1) - 4 * a

    def rates(t, y):
        u, v = y.reshape(2, n, n)
        gain = u * v**2
        du = 2e-5 * n**2 * laplacian(u) - gain + feed * (1 - u)
        return np.stack([du, 1e-5 * n**2 * laplacian(v) + gain - (feed + 0.06) * v]).ravel()

    return hb.Problem(implicit=rates, y0=np.random.default_rng(0).uniform(size=2 * n * n), t_span=(0, 1))


def seconds_to_code(problem):
    """The trace, the Jacobian's pattern and machine code."""
    started = time.perf_counter()
    code = Looped(trace(problem))
    assert code.code.jacobian is not None
    return time.perf_counter() - started


def _twice():
    return [seconds_to_code(gray_scott(128, feed)) for feed in (0.04, 0.05)]


def _from_an_empty_cache():
    """The seconds of the first time, of the second in the same process, and of the first in another."""
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (in_new_process(_twice, HBPC_CACHE_DIR=cache) for _ in range(2))
    return *cold, warm[0]


def stencil():
    first, again, anew = in_rounds({"": _from_an_empty_cache}, CHEAP_ROUNDS)[""]
    heading("work", "figure")
    row("the stencil on 128 × 128: trace, pattern and machine code, with an empty cache", duration(first))
    row("the same again, with other numbers", duration(again))
    row("the same in a new process", duration(anew))
    problem = gray_scott(128)
    code, y = Looped(trace(problem)), problem.y0
    rivals = {"ours": lambda: code.value_and_change("implicit", 0, y, 1, y), "NumPy": lambda: problem.implicit(0, y)}
    seconds = warm_times(rivals, CHEAP_ROUNDS)
    row("its value and time derivative, against NumPy's value alone", spread(seconds["NumPy"] / seconds["ours"]))


def _megabytes(side):
    problem = gray_scott(side)
    tracemalloc.start()
    seconds_to_code(problem)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most / 1e6


def _at_a_new_size(side, offsets):
    """Each round has another size, above or below `side`, so that nothing is found in a cache."""
    offset = next(offsets)
    return seconds_to_code(gray_scott(side + (-1) ** offset * (offset // 2)))


def growth():
    seconds_to_code(gray_scott(128))
    short, long = in_rounds({x: functools.partial(_at_a_new_size, x, itertools.count(2)) for x in SIDES}).values()
    little, much = map(_megabytes, SIDES)
    heading("from 100,000 to a million unknowns", "growth", "to")
    row("time", spread(long / short), duration(long))
    row("memory", number(much / little), f"{number(much)} MB")


if __name__ == "__main__":
    main([branches, stencil, growth], __doc__)
