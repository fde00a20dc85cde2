"""Every solver of the comparison, as ``solve(equation, tolerance)``, which returns the end state."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable

import sundials
from clusters import CLUSTERS
from equations import to_the_end
from scipy import integrate, sparse
from scipy.sparse.linalg import splu

import hbpc_dask as hb
from hbpc_dask import catalog


@dataclasses.dataclass(frozen=True)
class Solver:
    ready: Callable
    """A context that yields the function, after whatever a user pays for once: imports, compilation, a cluster."""
    tighter: float
    """The tolerance, over the error that it roughly gives. This only places the points; errors are measured."""


@contextlib.contextmanager
def ours(workers=None, cluster="own"):
    """It gets no Jacobian."""
    with contextlib.ExitStack() as stack:
        where = (
            {"client": stack.enter_context(CLUSTERS[cluster](workers)), "grain": "lane"} if workers else {"threads": 1}
        )

        def solve(problem, tolerance):
            problem, end = dataclasses.replace(problem, jac=None), problem.t_span[1:]
            return hb.solve(problem, rtol=tolerance, atol=tolerance, t_eval=end, progress=False, **where).y[:, -1]

        solve(catalog.brusselator(32), 1e-3)
        yield lambda equation, tolerance: solve(equation.problem, tolerance)


@contextlib.contextmanager
def scipy(method, *, tuned=False):
    def solve(equation, tolerance):
        problem = equation.problem
        options = {"rtol": max(tolerance, 3e-14), "atol": tolerance}
        if method is not integrate.DOP853:
            stiff = equation.stiff_jacobian if equation.square else sparse.csc_array(equation.matrix)
            options["jac"] = stiff if tuned else equation.jacobian
        solver = method(equation.rates, problem.t_span[0], problem.y0, problem.t_span[1], **options)
        if tuned:  # SciPy has no option for the ordering, and this one halves the factors.
            solver.lu = lambda matrix: splu(matrix, "MMD_AT_PLUS_A", options={"SymmetricMode": True})
        return to_the_end(solver)

    yield solve


@contextlib.contextmanager
def in_c(**settings):
    sundials.library()
    yield functools.partial(sundials.solve, **settings)


@contextlib.contextmanager
def pysdc(**settings):
    import sdc

    yield functools.partial(sdc.solve, **settings)


def solver(tighter, context, *args, **settings):
    return Solver(functools.partial(context, *args, **settings), tighter)


SERIAL, PARALLEL = "hbpc", "hbpc-2"
LEADING = SERIAL, "cvode-gmres"
"""These are followed to the end, with tolerances that lie closer."""
SOLVERS = {
    SERIAL: solver(1, ours),
    "cvode-gmres": solver(5e-4, in_c, krylov=10),
    "cvode-gmres-gs": solver(5e-4, in_c, krylov=10, preconditions=1),
    "cvode-klu": solver(5e-4, in_c),
    "arkode": solver(0.04, in_c, order=5, hold=1.5),
}
# These run only when they are named.
ALTERNATIVES = {
    PARALLEL: solver(1, ours, workers=2),
    "hbpc-2-stock": solver(1, ours, workers=2, cluster="stock"),
    "radau": solver(10, scipy, integrate.Radau, tuned=True),
    "bdf": solver(1e-3, scipy, integrate.BDF, tuned=True),
    "pysdc": solver(0.25, pysdc, nodes=4, sweeps=6),
    "dop853": solver(0.3, scipy, integrate.DOP853),
    "radau-stock": solver(10, scipy, integrate.Radau),
    "bdf-stock": solver(1e-3, scipy, integrate.BDF),
    "cvode-klu-exact": solver(5e-4, in_c, exact_jacobian=1),
    "arkode-4": solver(0.04, in_c, order=4, hold=1.5),
    "pysdc-5": solver(0.02, pysdc, nodes=5, sweeps=8),
}
