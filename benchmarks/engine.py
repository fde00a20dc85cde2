"""The compiled engine on systems of 33 to some thousands of unknowns, through `solve` and through `solve_ivp`.

Times are at equal achieved error, and warm. We get the right side alone; SciPy's solvers get its pattern or band.
"""

import dataclasses
import functools
import time
from unittest import mock

import numpy as np
import psutil
from equal_error import at_equal_error
from fresh import in_new_process
from memory import peak
from references import error_of
from scipy import sparse
from scipy.integrate import solve_ivp
from stiff_problems import DETEST, STANDARD
from stiff_problems.case import case
from stiff_problems.varied import banded
from tables import heading, number, power, row
from threadpoolctl import threadpool_limits
from timing import CHEAP_ROUNDS, chosen, duration, geometric_mean, in_rounds, main, spread, warm_times

import hbpc_dask as hb
from hbpc_dask import catalog
from hbpc_dask.api.arguments.steps import checked_steps
from hbpc_dask.api.prepare import prepare
from hbpc_dask.jit.entry import entry
from hbpc_dask.jit.structs import address
from hbpc_dask.linalg import direct
from hbpc_dask.linalg.chebyshev import solver as chebyshev
from hbpc_dask.linalg.direct import elimination
from hbpc_dask.linalg.direct.orderings import minimum_degree, nested_dissection
from hbpc_dask.linalg.direct.solver import Factors
from hbpc_dask.linalg.interface import FLUSH
from hbpc_dask.method.options import ADAPTIVE_METHOD
from hbpc_dask.output.request import Request
from hbpc_dask.stepping.runners import whole_lane

ERROR = 1e-7
TOLERANCES = np.geomspace(1e-4, 1e-11, 8)
MOST_FOR_LSODA = 2000
"""It has no use for a pattern but a band, and would take minutes on a grid with more unknowns."""


def burgers(n=600):
    """A viscous shock that forms from a sine, with fixed ends."""

    def rates(t, u):
        padded = np.pad(u, 1)
        return 5e-3 * (n + 1) ** 2 * np.diff(padded, 2) - (n + 1) / 4 * (padded[2:] ** 2 - padded[:-2] ** 2)

    return case("burgers", rates, np.sin(2 * np.pi * np.arange(1, n + 1) / (n + 1)), 1, 1.0, pattern=banded(n, 1))


def cable(n=100):
    """FitzHugh and Nagumo's pulse along a nerve."""

    def rates(t, y):
        v, w = y[0::2], y[1::2]
        dv = 1e-4 * n**2 * np.diff(np.pad(v, 1, "edge"), 2) + v * (1 - v) * (v - 0.1) - w
        return np.column_stack([dv, 0.005 * (v - 2 * w)]).ravel() * 100

    y0 = np.column_stack([np.exp(-((np.arange(n) / (0.1 * n)) ** 2)), np.zeros(n)]).ravel()
    return case("cable", rates, y0, 1.5, 1.0, pattern=banded(2 * n, 2))


def ours(each, rtol):
    problem = dataclasses.replace(each.problem, jac_sparsity=None)
    return hb.solve(problem, rtol=rtol, atol=rtol * each.floor, t_eval=problem.t_span[1:]).y[:, -1]


def against(builds, peers, solve):
    ratios = []
    heading("problem", "unknowns", "our time", "SciPy's over ours")
    for name, build in chosen(builds).items():
        size = (each := build()).problem.y0.size
        suited = [peer for peer in peers if peer != "LSODA" or size <= MOST_FOR_LSODA]
        variants = {peer: lambda rtol, peer=peer, each=each: each.scipy(peer, rtol).y[:, -1] for peer in suited}
        sides = {"ours": functools.partial(solve, each), "SciPy": variants}
        own, best = at_equal_error(ERROR, sides, error_of(each), TOLERANCES, CHEAP_ROUNDS).values()
        ratios.append(best.seconds / own.seconds)
        row(f"`{name}`", f"{size:,}", duration(own.seconds), f"{spread(ratios[-1])}, {best.variant}")
    row("geometric mean", "", "", geometric_mean(ratios))


def named(names):
    every = STANDARD | DETEST | {"burgers": burgers, "cable": cable}
    return {name: every[name] for name in names.split()}


def middle_sizes():
    against(named("cable robertson_70 medakzo burgers bruss1d allen_cahn_2d"), ("LSODA", "BDF", "Radau"), ours)


def callbacks():
    """The first two cannot be compiled. The others are, although they use an FFT and float()."""
    against(named("gri30 beam ks robertson_floats"), ("Radau",), ours)


def _over_its_calls(each, seconds):
    seconds.clear()
    stats = hb.solve(each.problem, rtol=ERROR, atol=ERROR * each.floor, backend="numpy").stats
    return stats.wall_time / sum(seconds)


def calls():
    """What a run on callbacks costs beyond its calls."""
    heading("problem", "the run's time over that of its calls", "calls")
    for name in chosen(("gri30", "ks", "bruss1d")):
        each, seconds = STANDARD[name](), []

        def timed(t, y, function=each.function, seconds=seconds):
            started = time.perf_counter()
            value = function(t, y)
            seconds.append(time.perf_counter() - started)
            return value

        each = dataclasses.replace(each, problem=dataclasses.replace(each.problem, implicit=timed, explicit=None))
        (measure := functools.partial(_over_its_calls, each, seconds))()
        row(f"`{name}`", spread(in_rounds({name: measure})[name]), f"{len(seconds):,}")


def all_implicit():
    """A reaction in `implicit` too: its time over that of the split problem, at one tolerance."""
    problems = {
        "`brusselator`, n = 64": catalog.brusselator(64),
        "`gray_scott`, n = 96": catalog.gray_scott(96, end=1000),
    }
    tolerances = 1e-6, 1e-9
    heading("problem", *(f"rtol {power(tolerance, 1)}" for tolerance in tolerances))
    for name, problem in chosen(problems).items():
        split, cells = dataclasses.replace(problem, jac=None), []
        whole = dataclasses.replace(
            split, implicit=lambda t, y, p=split: np.add(p.implicit(t, y), p.explicit(t, y)), explicit=None
        )
        for tolerance in tolerances:
            solve = functools.partial(hb.solve, rtol=tolerance, atol=tolerance, t_eval=[problem.t_span[1]], threads=1)
            seconds = warm_times({"split": functools.partial(solve, split), "whole": functools.partial(solve, whole)})
            cells.append(spread(seconds["whole"] / seconds["split"]))
        row(name, *cells)


def _bytes_of(side):
    """The rise of the peak, and the size of the factors."""
    chebyshev.FAVOUR, made, allocate = 0, [], Factors.allocate
    Factors.allocate = lambda self, *given: made.append(self.inverse_bytes) or allocate(self, *given)
    small, problem = (dataclasses.replace(catalog.brusselator(n), jac=None, t_span=(0, 0.01)) for n in (16, side))
    hb.solve(small)
    before = psutil.Process().memory_info().rss
    hb.solve(problem, t_eval=[0.01])
    return peak(psutil.Process()) * 2**20 - before, int(made[-1])


def memory():
    """The first process fills the cache, so that the compiler's memory is not counted."""
    _, small, large = (in_new_process(_bytes_of, side) for side in (128, 128, 512))
    heading("MB", "`brusselator-128`", "`brusselator-512`", "growth")
    for title, little, much in zip(("peak memory", "the factors"), small, large, strict=True):
        row(title, number(little / 1e6), number(much / 1e6), number(much / little))


def as_scipys_method():
    def solve(each, rtol):
        options = {"rtol": rtol, "atol": rtol * each.floor}
        return solve_ivp(each.function, each.problem.t_span, each.problem.y0, hb.HBPCSolver, **options).y[:, -1]

    against(named("pollution robertson d2 e3"), ("Radau",), solve)


def orderings():
    heading("grid", "minimum degree's multiplications over nested dissection's", "its entries")
    for sides in ((128, 128), (24, 24, 24)):
        lines = [sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) for n in sides]
        pattern = sparse.csr_array(functools.reduce(sparse.kronsum, lines))
        pattern.eliminate_zeros()
        ways = nested_dissection, minimum_degree
        dissected, by_degree = (elimination.eliminate(pattern, np.inf, np.inf, way) for way in ways)
        row(
            " × ".join(map(str, sides)),
            number(by_degree.products / dissected.products, 3),
            number(len(by_degree.rows) / len(dissected.rows), 3),
        )


def limit():
    """A stage's solve with the factors of brusselator-128, beside BLAS's product of float32 matrices, on one core."""
    problem = dataclasses.replace(catalog.brusselator(128), jac=None)
    steps = checked_steps(problem, None, None, dict.fromkeys(("rtol", "atol", "first_step", "max_step")))
    job = prepare(problem, ADAPTIVE_METHOD, steps, Request(), "compiled")
    job.threads, matrix = 1, np.ones((1000, 1000), np.float32)
    with mock.patch.object(chebyshev, "FAVOUR", 0):
        (lane := whole_lane(job, job.start())).run(50)
    factors = next(solver for solver in lane.kernel._selection.solvers if solver.struct.is_direct)
    rows, call = len(factors.structure.tables["rows"]), entry(direct.unit(is_single=True)).call

    def solve():
        factors.panels.items = 4  # The run's last right sides wait again.
        call(address(factors.struct), FLUSH)

    with threadpool_limits(1):
        seconds = warm_times({"solve": solve, "product": lambda: matrix @ matrix}, CHEAP_ROUNDS)
    rate, most = 2 * rows * 128 / seconds["solve"] / 1e9, 2 / seconds["product"]
    heading("a solve for four right sides", "figure")
    row("billions of operations a second", spread(rate))
    row("the same for BLAS", spread(most))
    row("the share of BLAS's rate", spread(100 * rate / most, "%"))
    row("memory read", spread(64 * rows / seconds["solve"] / 1e9, "GB/s"))


if __name__ == "__main__":
    main([middle_sizes, as_scipys_method, all_implicit, memory, orderings, limit], __doc__, [callbacks, calls])
