"""The routes on which resets are tried."""

import contextlib
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest

import hbpc_dask as hb
from hbpc_dask.api import trust
from hbpc_dask.stepping.route import KernelKind


class Route(NamedTuple):
    copies: int = 1
    backend: str = "compiled"
    kind: KernelKind = KernelKind.SLOTS
    grain: str = "auto"
    on_workers: bool = False
    traces: tuple = (True, False)
    """Whether the triggers may be traced with their `to`, and then without."""
    client: object = None

    def problem(self, implicit, y0, t_span, *resets, **more):
        """Some copies of a small system side by side. Its functions get each unknown as a row."""
        y0 = np.outer(y0, np.ones(self.copies))
        return hb.Problem(implicit=implicit, y0=y0, t_span=t_span, resets=resets, **more)

    def solve(self, problem, *method, **options):
        options = options if {"n_steps", "dt"} & set(options) else {"rtol": 1e-9} | options
        solution = hb.solve(problem, *method, backend=self.backend, grain=self.grain, client=self.client, **options)
        assert solution.stats.backend == self.backend, solution.stats.backend_reason
        return solution


HERE = {
    "slots": Route(),
    "slots, resets in Python": Route(traces=(False,)),
    "slots, roots in Python": Route(traces=()),
    "loops": Route(33, kind=KernelKind.ROWS),
    "callbacks": Route(1, "numpy", KernelKind.ROWS),
    "reference": Route(1, "numpy", KernelKind.REFERENCE),
}
ELSEWHERE = {f"lanes of {name}": route._replace(grain="lane", on_workers=True) for name, route in HERE.items()}
ELSEWHERE |= {"blocks here": Route(grain="block"), "blocks on workers": Route(grain="block", on_workers=True)}
ELSEWHERE |= {"one worker": Route(grain="fused", on_workers=True)}


@contextlib.contextmanager
def _taking(route, request):
    def functions_of(triggers, *, with_resets, original=trust.functions_of):
        if with_resets not in route.traces:
            return {"event": lambda *_: open("/")}
        return original(triggers, with_resets=with_resets)

    with (
        mock.patch("hbpc_dask.api.route.kernel_for", lambda *_: route.kind),
        mock.patch.object(trust, "functions_of", functions_of),
    ):
        yield route._replace(client=request.getfixturevalue("client")) if route.on_workers else route


@pytest.fixture(params=HERE)
def route(request):
    with _taking(HERE[request.param], request) as taken:
        yield taken


@pytest.fixture(params=HERE | ELSEWHERE)
def any_route(request):
    with _taking((HERE | ELSEWHERE)[request.param], request) as taken:
        yield taken
