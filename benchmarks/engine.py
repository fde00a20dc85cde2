"""The compiled engine on systems of 33 to some thousands of unknowns, through `solve` and through `solve_ivp`.

Times are at equal achieved error, and warm. We get the right side alone; SciPy's solvers get its pattern or band.
"""

import dataclasses
import functools
import itertools
import os
import subprocess
import sys
import tempfile
import time
from unittest import mock

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.stats import gmean
from stiff_problems import DETEST, STANDARD
from stiff_problems.case import case
from stiff_problems.varied import banded
from threadpoolctl import threadpool_limits
from timing import at_equal_error, best_times, main, show

import hbpc_dask as hb
from hbpc_dask import catalog
from hbpc_dask.api.arguments.steps import checked_steps
from hbpc_dask.api.prepare import prepare
from hbpc_dask.core.factors.lu import sparse_lu
from hbpc_dask.jit.entry import entry
from hbpc_dask.jit.structs import address
from hbpc_dask.linalg import direct
from hbpc_dask.linalg.chebyshev import solver as chebyshev
from hbpc_dask.linalg.direct import elimination
from hbpc_dask.linalg.interface import FLUSH
from hbpc_dask.method.options import ADAPTIVE_METHOD
from hbpc_dask.output.request import Request
from hbpc_dask.stepping.runners import whole_lane

ERROR = 1e-7
TOLERANCES = np.geomspace(1e-4, 1e-11, 8)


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


def against(cases, peers, solve, repeats=2):
    ratios = []
    for each in cases:
        # LSODA has no use for a pattern but a band, and would take minutes on a grid.
        mine = [name for name in peers if name != "LSODA" or each.problem.y0.size <= 2000]
        rivals = {name: lambda rtol, name=name, each=each: each.scipy(name, rtol).y[:, -1] for name in mine}
        seconds = at_equal_error(
            ERROR, {"ours": functools.partial(solve, each)} | rivals, each.error, TOLERANCES, repeats
        )
        best = min(mine, key=lambda name: np.nan_to_num(seconds[name], nan=np.inf))
        ratios.append(seconds[best] / seconds["ours"])
        show(each.problem.name, ratios[-1], f"{seconds['ours']:.3g} s against {best}'s {seconds[best]:.3g} s")
    show("geometric mean", gmean(ratios), f"at error {ERROR:g}")


def middle_sizes():
    cases = [STANDARD[name]() for name in ("medakzo", "bruss1d", "robertson_70")] + [burgers(), cable()]
    against(cases, ("LSODA", "BDF", "Radau"), ours, 1)


def grid():
    against([STANDARD["allen_cahn_2d"]()], ("BDF", "Radau"), ours, 1)


def callbacks():
    """The first two cannot be compiled. The others are, although they use an FFT and float()."""
    against([STANDARD[name]() for name in ("gri30", "beam", "ks", "robertson_floats")], ("Radau",), ours, 1)


def calls():
    """What a run on callbacks costs beyond its calls."""
    for name in ("gri30", "ks", "bruss1d"):
        each, seconds = STANDARD[name](), []

        def timed(t, y, function=each.function, seconds=seconds):
            started = time.perf_counter()
            value = function(t, y)
            seconds.append(time.perf_counter() - started)
            return value

        problem = dataclasses.replace(each.problem, implicit=timed, explicit=None)
        for _ in range(2):
            seconds.clear()
            stats = hb.solve(problem, rtol=ERROR, atol=ERROR * each.floor, backend="numpy").stats
        show(name, stats.wall_time / sum(seconds), f"{stats.wall_time:.2g} s, {len(seconds):,} calls")


def all_implicit():
    """A reaction in `implicit` too, against the split problem, at one tolerance."""
    for problem, tolerance in itertools.product(
        (catalog.brusselator(64), catalog.gray_scott(96, end=1000)), (1e-6, 1e-9)
    ):
        split = dataclasses.replace(problem, jac=None)
        whole = dataclasses.replace(
            split, implicit=lambda t, y, p=split: np.add(p.implicit(t, y), p.explicit(t, y)), explicit=None
        )
        solve = functools.partial(hb.solve, rtol=tolerance, atol=tolerance, t_eval=[problem.t_span[1]], threads=1)
        seconds = best_times({"split": functools.partial(solve, split), "whole": functools.partial(solve, whole)})
        show(f"{problem.name} at {tolerance:g}", seconds["whole"] / seconds["split"], f"split {seconds['split']:.2g} s")


def memory():
    program = """
import dataclasses, sys, psutil, hbpc_dask as hb
from memory import peak
from hbpc_dask.linalg.chebyshev import solver as chebyshev
from hbpc_dask.linalg.direct.solver import Factors
chebyshev.FAVOUR, made, allocate = 0, [], Factors.allocate
Factors.allocate = lambda self, *given: made.append(self.inverse_bytes) or allocate(self, *given)
problems = [dataclasses.replace(hb.catalog.brusselator(n), jac=None, t_span=(0, 0.01)) for n in (16, int(sys.argv[1]))]
hb.solve(problems[0])
before = psutil.Process().memory_info().rss
hb.solve(problems[1], t_eval=[0.01])
print(peak(psutil.Process()) * 2**20 - before, made[-1])
"""
    small, large = (
        np.array(subprocess.check_output([sys.executable, "-c", program, n], cwd=sys.path[0]).split(), float)
        for n in ("128", "512")
    )
    (peak, factors) = large / small
    show("peak memory from brusselator-128 to -512", peak, f"{large[0] / 1e6:.0f} MB; the factors grow {factors:.3g}×")


def as_scipys_method():
    def solve(each, rtol):
        options = {"rtol": rtol, "atol": rtol * each.floor}
        return solve_ivp(each.function, each.problem.t_span, each.problem.y0, hb.HBPCSolver, **options).y[:, -1]

    against([(STANDARD | DETEST)[name]() for name in ("pollution", "robertson", "d2", "e3")], ("Radau",), solve)


def minimum_degree(links):
    """SuperLU's."""
    return np.argsort(sparse_lu(sparse.diags_array(links.sum(axis=0) + 1.0) - links).perm_c)


def orderings():
    for sides in ((128, 128), (24, 24, 24)):
        lines = [sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) for n in sides]
        pattern = sparse.csr_array(functools.reduce(sparse.kronsum, lines))
        pattern.eliminate_zeros()
        new, old = (elimination.eliminate(pattern, np.inf, np.inf, way) for way in (None, minimum_degree))
        detail = f"{len(old.rows) / len(new.rows):.2f} times the entries"
        show(f"minimum degree against nested dissection on {sides}", old.products / new.products, detail)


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
        seconds = best_times({"solve": solve, "product": lambda: matrix @ matrix}, 30)
    rate, most = 2 * rows * 128 / seconds["solve"] / 1e9, 2 / seconds["product"]
    detail = f"{rate:.0f} against {most:.0f} billion operations a second; {64 * rows / seconds['solve'] / 1e9:.0f} GB/s"
    show("a solve for four right sides", rate / most, detail, unit=" of BLAS's rate")


def first_solve():
    program = "import hbpc_dask as hb, hbpc_dask.catalog as c; print(hb.solve(c.brusselator(32)).stats.wall_time)"
    with tempfile.TemporaryDirectory() as cache:
        seconds = subprocess.check_output([sys.executable, "-c", program], env=os.environ | {"HBPC_CACHE_DIR": cache})
    show("the first large solve", float(seconds), "an empty cache", unit=" s")


if __name__ == "__main__":
    beside_scipy = [middle_sizes, grid, callbacks, as_scipys_method]
    main([*beside_scipy, calls, all_implicit, memory, orderings, limit, first_solve], __doc__)
