"""Clusters whose processes may be killed, and ways to act at a chosen point of a run."""

import contextlib
import functools
import runpy
from pathlib import Path

import numpy as np
import pytest
from observing import in_short_windows, observed_by

import hbpc_dask as hb
from hbpc_dask import catalog
from hbpc_dask.stepping.watch import Watcher

MORTAL = runpy.run_path(str(Path(__file__).parents[3] / "benchmarks" / "mortal.py"))


@pytest.fixture(scope="session")
def new_cluster(cache_folder):
    with MORTAL["Nursery"]() as nursery:
        yield functools.partial(MORTAL["MortalCluster"], nursery)


@pytest.fixture
def start_cluster(new_cluster):
    with contextlib.ExitStack() as stack:
        yield lambda workers: stack.enter_context(contextlib.closing(new_cluster(workers)))


@pytest.fixture(autouse=True)
def short_windows():
    with in_short_windows():
        yield


class Script(Watcher):
    """Calls each action once, with the lanes' workers."""

    def __init__(self):
        self.workers, self._at_step, self._in_recovery, self._recovering = [], [], [], False

    def at_step(self, step, action):
        self._at_step.append((step, action))

    def in_recovery(self, action):
        """When the new workers are chosen, but have not been told."""
        self._in_recovery.append(action)

    def recovering(self, message):
        self._recovering = True

    def placed(self, placement):
        self.workers = list(dict.fromkeys(placement))
        if self._recovering and self._in_recovery:
            self._in_recovery.pop(0)(self.workers)

    def advanced(self, advance):
        if self._at_step and advance.n_steps >= self._at_step[0][0]:
            self._at_step.pop(0)[1](self.workers)


@pytest.fixture
def script():
    with observed_by(script := Script()):
        yield script


class Run:
    """A small run for three lanes, and its undisturbed answer."""

    problem, method = catalog.pareschi_russo(), hb.HBPC(order=4, k_max=5)

    def __init__(self, grain):
        self.grain, self.n_steps = grain, 16 if grain == "block" else 60

    def __call__(self, client, problem=None, **options):
        options |= {"n_steps": self.n_steps, "grain": self.grain, "backend": "numpy", "progress": False}
        return hb.solve(problem or self.problem, self.method, client=client, **options)

    def with_side_effect(self, effect):
        """The problem, whose implicit part first calls ``effect(t)``."""
        inner, problem = self.problem.implicit, self.problem

        def implicit(t, y):
            effect(t)
            return inner(t, y)

        return hb.Problem(implicit=implicit, explicit=problem.explicit, y0=problem.y0, t_span=problem.t_span)

    def check(self, solution, *, whole=True):
        expected = _undisturbed(self.n_steps)
        count = self.n_steps + 1 if whole else solution.stats.n_steps + 1
        np.testing.assert_array_equal(solution.t, expected.t[:count])
        np.testing.assert_allclose(solution.y, expected.y[:, :count], rtol=0, atol=1e-12)


@functools.cache
def _undisturbed(n_steps):
    return hb.solve(Run.problem, Run.method, n_steps=n_steps, backend="numpy")


@pytest.fixture
def run(request):
    """At lane grain, unless the test is parametrised by `grain`."""
    return Run(request.getfixturevalue("grain") if "grain" in request.fixturenames else "lane")
