"""A test problem, its reference value, and the measure of error."""

import dataclasses
import functools
import itertools
import json
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import hbpc_dask as hb

PUBLISHED = json.loads(Path(__file__).with_name("published.json").read_text())
"""End values of some components, from the Bari Test Set and from Hairer's stiff test set."""


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    problem: hb.Problem
    floor: float
    """The ratio of atol to rtol that suits the problem."""
    exact_by: tuple[str, float] = ("Radau", 1e-13)
    """The SciPy method and rtol that compute the reference."""
    jumps: tuple[float, ...] = ()
    """Times at which the right side is not smooth. Only the reference is told of them."""

    @property
    def function(self):
        """The right side in one function, as other solvers take it."""
        implicit, explicit = self.problem.implicit, self.problem.explicit
        return implicit if explicit is None else lambda t, y: np.add(implicit(t, y), explicit(t, y))

    def scipy(self, method, rtol, span=None, y0=None, **options):
        problem, options = self.problem, options | {"rtol": rtol, "atol": rtol * self.floor}
        if problem.jac_sparsity is not None and method in ("Radau", "BDF"):
            options["jac_sparsity"] = problem.jac_sparsity
        elif problem.jac_sparsity is not None and method == "LSODA":
            band = int(np.abs(np.subtract(*problem.jac_sparsity.nonzero())).max())
            options |= {"lband": band, "uband": band} if 4 * band < problem.y0.size else {}
        start = problem.y0.copy() if y0 is None else y0
        with np.errstate(all="ignore"):  # An explicit method overflows in the steps that it rejects.
            return solve_ivp(self.function, span or problem.t_span, start, method, **options)

    def radau(self, rtol):
        """Where Radau steps over a pulse, it gets a `max_step` that lets it see it, as its user would give."""
        result = self.scipy("Radau", rtol)
        if len(self.jumps) > 1 and self.error(result.y[:, -1]) > 0.1:
            return self.scipy("Radau", rtol, max_step=np.diff(self.jumps).min())
        return result

    @functools.cached_property
    def reference(self):
        """The whole end state, by SciPy."""
        (start, end), y = self.problem.t_span, None
        for before, after in itertools.pairwise([start, *self.jumps, end]):
            inside = np.nextafter(before, after) if before in self.jumps else before, np.nextafter(after, before)
            y = self.scipy(*self.exact_by, inside, y).y[:, -1]
        return y

    def error(self, y):
        """The Test Set's mixed measure: the largest error relative to atol/rtol + |y|."""
        return self.distance(y, self.reference)

    def published_error(self, y):
        published = PUBLISHED[self.problem.name]
        return self.distance(y[published["components"]], np.array(published["values"]))

    def distance(self, y, right):
        return float(np.max(np.abs(y - right) / (self.floor + np.abs(right))))


def case(name, function, y0, end, floor, *, pattern=None, **options):
    """A problem as a SciPy user states it: all implicit, from t = 0, with at most the Jacobian's pattern."""
    problem = hb.Problem(name=name, implicit=function, y0=y0, t_span=(0, end), jac_sparsity=pattern)
    return Case(problem, floor, **options)
