"""The routes on which a DAE is tried."""

import contextlib
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest
from scipy import sparse

import hbpc_dask as hb
from hbpc_dask.stepping.route import KernelKind


class Route(NamedTuple):
    copies: int
    backend: str
    kind: KernelKind

    def problem(self, implicit, mass, y0, t_span=(0, 1), explicit=None, **more):
        """Some copies of a small system side by side. Its functions get each unknown as a row."""
        mass = sparse.kron(np.diag(mass) if np.ndim(mass) == 1 else mass, sparse.eye_array(self.copies))
        y0 = np.outer(y0, np.ones(self.copies))
        return hb.Problem(implicit=implicit, explicit=explicit, mass=mass, y0=y0, t_span=t_span, **more)

    def solve(self, problem, *method, **options):
        solution = hb.solve(problem, *method, backend=self.backend, **options)
        assert solution.stats.backend == self.backend, solution.stats.backend_reason
        return solution


ROUTES = {
    "slots": Route(1, "compiled", KernelKind.SLOTS),
    "loops": Route(17, "compiled", KernelKind.ROWS),
    "callbacks": Route(1, "numpy", KernelKind.ROWS),
    "reference": Route(1, "numpy", KernelKind.REFERENCE),
    "traced reference": Route(17, "compiled", KernelKind.REFERENCE),
}


@contextlib.contextmanager
def _taking(route):
    with mock.patch("hbpc_dask.api.route.kernel_for", lambda *_: route.kind):
        yield route


@pytest.fixture(params=["slots", "loops", "callbacks", "reference"])
def route(request):
    with _taking(ROUTES[request.param]) as taken:
        yield taken


@pytest.fixture(params=["slots", "loops", "traced reference"])
def traced_route(request):
    with _taking(ROUTES[request.param]) as taken:
        yield taken
