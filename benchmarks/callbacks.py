"""Functions that are called back, beside SciPy's Radau: its time over ours at equal achieved error, and the calls.

Both get the right side, and the Jacobian's pattern if there is one. Times are warm, and those of one thread.
`beside_revision.py REVISION --groups callbacks` compares the same runs with a git revision's.
"""

import dataclasses
import functools

import numpy as np
from scipy.stats import gmean
from stiff_problems import DETEST, STANDARD
from threadpoolctl import threadpool_limits
from timing import best_times, main, seconds_at, show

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


def at_equal_error(case, error):
    """For each solver, the seconds and the calls. It goes on to finer tolerances until it is well below the error."""
    rows, waiting = {ours: [], radau: []}, [ours, radau]
    for rtol in TOLERANCES:
        for solver in waiting:
            counted = CountedFunction(case.function)
            rows[solver].append([max(error(solver(with_function(case, counted), rtol)), 1e-16), counted.calls])
        seconds = best_times({solver: functools.partial(solver, case, rtol) for solver in waiting})
        for solver in waiting:
            rows[solver][-1].append(seconds[solver])
        waiting = [solver for solver in waiting if not rows[solver][-1][0] < ERROR / 3]
    return [[seconds_at([(row[0], row[k]) for row in rows[solver]], ERROR) for k in (2, 1)] for solver in rows]


def against_radau(cases, floats_only=False):
    ratios = []
    for case in cases:
        given = with_function(case, FloatsOnly(case.function)) if floats_only else case
        with threadpool_limits(1):
            (seconds, calls), (its_seconds, its_calls) = at_equal_error(given, case.error)
        ratios.append(its_seconds / seconds)
        detail = f"{seconds:.3g} s and {calls:,.0f} calls, against {its_seconds:.3g} s and {its_calls:,.0f}"
        show(case.problem.name + " on floats" * floats_only, ratios[-1], detail)
    if len(ratios) > 1:
        show("geometric mean", gmean(ratios), f"at error {ERROR:g}")


def gri30():
    """It needs Cantera."""
    against_radau([STANDARD["gri30"]()])


def standard():
    """They could be compiled, and take a complex step if they are not."""
    against_radau(STANDARD[name]() for name in FIVE)


def floats():
    against_radau((STANDARD[name]() for name in FIVE), floats_only=True)


def detest():
    """Only `e5` was looked at in tuning."""
    against_radau(build() for build in DETEST.values())


def beam():
    against_radau([STANDARD["beam"]()])


if __name__ == "__main__":
    main([gri30, standard, floats, detest, beam], __doc__)
