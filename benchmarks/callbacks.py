"""Functions that are called back, beside SciPy's Radau: its time over ours at equal achieved error, and the calls.

Both get the right side, and the Jacobian's pattern if there is one. Times are warm, and those of one thread.
`beside_revision.py REVISION --groups callbacks` compares the same runs with a git revision's.
"""

import dataclasses
import functools

import numpy as np
from equal_error import at_equal_error
from references import error_of
from stiff_problems import DETEST, STANDARD
from tables import heading, number, row
from threadpoolctl import threadpool_limits
from timing import chosen, duration, geometric_mean, main, spread

import hbpc_dask as hb
from hbpc_dask.functions.calls import CountedFunction

ERROR = 1e-6
TOLERANCES = 10 ** -np.arange(3, 9.1, 0.5)
FIVE = "pollution", "hodgkin_huxley", "robertson", "medakzo", "bruss1d"


def ours(case, rtol):
    problem = dataclasses.replace(case.problem, jac=None)
    options = {"t_eval": problem.t_span[1:], "backend": "numpy", "threads": 1, "progress": False}
    return hb.solve(problem, rtol=rtol, atol=rtol * case.floor, **options).y[:, -1]


def radau(case, rtol):
    return case.scipy("Radau", rtol).y[:, -1]


def with_function(case, function):
    problem = dataclasses.replace(case.problem, implicit=function, explicit=None)
    return dataclasses.replace(case, problem=problem)


@dataclasses.dataclass
class FloatsOnly:
    """A function that rejects complex numbers, as foreign code does. It mentions t, so it is sampled for forcing."""

    function: object

    def __call__(self, t, y):
        return self.function(t, y.astype(float, casting="safe"))


def calls_at(timed, solver, case):
    def calls(rtol):
        counted = CountedFunction(case.function)
        solver(with_function(case, counted), rtol)
        return counted.calls

    return number(timed.interpolated(calls))


def against_radau(case, error):
    """Radau's time over ours, and the cells of a table's row."""
    solvers = ours, radau
    with threadpool_limits(1):
        sides = {solver.__name__: functools.partial(solver, case) for solver in solvers}
        timed = at_equal_error(ERROR, sides, error, TOLERANCES)
        calls = [calls_at(timed[solver.__name__], solver, case) for solver in solvers]
    ratio = timed["radau"].seconds / timed["ours"].seconds
    return ratio, [spread(ratio), *calls, duration(timed["ours"].seconds)]


def table(builds, *, on_floats=False):
    """With `on_floats`, a last column has the ratio for a function that rejects complex numbers."""
    ratios, float_ratios = [], []
    heading("problem", "ratio", "our calls", "Radau's", "our time", *["ratio on real numbers only"] * on_floats)
    for name, build in chosen(builds).items():
        error = error_of(case := build())
        ratio, cells = against_radau(case, error)
        ratios.append(ratio)
        if on_floats:
            float_ratios.append(against_radau(with_function(case, FloatsOnly(case.function)), error)[0])
            cells.append(spread(float_ratios[-1]))
        row(f"`{name}`", *cells)
    if len(ratios) > 1:
        row("geometric mean", geometric_mean(ratios), "", "", "", *[geometric_mean(float_ratios)] * on_floats)


def standard():
    """They could be compiled, and take a complex step if they are not."""
    table({name: STANDARD[name] for name in FIVE}, on_floats=True)


def detest():
    """Only `e5` was looked at in tuning."""
    table(DETEST)


def gri30():
    """It needs Cantera, which takes only real numbers."""
    table({"gri30": STANDARD["gri30"]})


def beam():
    table({"beam": STANDARD["beam"]})


if __name__ == "__main__":
    main([standard, detest, gri30, beam], __doc__)
