"""A short run does not wait for the engine to compile."""

import numpy as np
import pytest

import hbpc_dask as hb
from hbpc_dask.api import route
from hbpc_dask.api.arguments.steps import checked_steps
from hbpc_dask.api.prepare import prepare
from hbpc_dask.api.route import FEW_STAGES, FIRST_COMPILATION_SECONDS, NUMPY_STAGE_SECONDS, UNKNOWNS_A_STAGE
from hbpc_dask.output.request import Request
from hbpc_dask.stepping.route import KernelKind

METHOD, STAGES_A_STEP = hb.HBPC(6, 1), 4
FEW_STEPS = FEW_STAGES // STAGES_A_STEP
PAYING_STEPS = round(FIRST_COMPILATION_SECONDS / NUMPY_STAGE_SECONDS / STAGES_A_STEP)


def route_of(size, n_steps, backend):
    problem = hb.Problem(explicit=lambda t, y: -y, y0=np.ones(size), t_span=(0, 1))
    adaptive = {} if n_steps else dict.fromkeys(("rtol", "atol", "first_step", "max_step"))
    return prepare(problem, METHOD, checked_steps(problem, n_steps, None, adaptive), Request(), backend).route


@pytest.mark.parametrize(
    ("size", "n_steps", "backend", "kernel"),
    [
        (2, FEW_STEPS, "numpy", KernelKind.REFERENCE),
        (2, FEW_STEPS + 1, "numpy", KernelKind.ROWS),
        (UNKNOWNS_A_STAGE - 1, FEW_STEPS, "numpy", KernelKind.REFERENCE),
        (UNKNOWNS_A_STAGE, FEW_STEPS // 2, "numpy", KernelKind.REFERENCE),
        (UNKNOWNS_A_STAGE, FEW_STEPS // 2 + 1, "numpy", KernelKind.ROWS),
        (2, None, "numpy", KernelKind.ROWS),
        (40, 1, "compiled", KernelKind.ROWS),
    ],
)
def test_only_few_fixed_stages_on_callbacks_run_in_the_reference(size, n_steps, backend, kernel):
    assert route_of(size, n_steps, backend).kernel is kernel


@pytest.fixture
def nothing_compiled(monkeypatch):
    monkeypatch.setattr(route, "is_trusted", lambda *_: False)
    monkeypatch.setattr("hbpc_dask.jit.entry.is_cached", lambda unit: False)
    monkeypatch.setattr(route._Machine, "compiled", False)
    monkeypatch.setattr(route._Machine, "seconds_without", 0.0)


@pytest.mark.parametrize(
    ("n_steps", "backend", "pays"),
    [(PAYING_STEPS - 1, "auto", False), (PAYING_STEPS + 1, "auto", True), (None, "auto", True), (1, "compiled", True)],
)
def test_a_small_problem_is_first_compiled_when_that_pays(nothing_compiled, n_steps, backend, pays):
    found = route_of(2, n_steps, backend)
    assert found.is_unrolled == pays
    assert ("shorter than compiling" in found.reason) != pays


def test_short_runs_add_up_until_it_pays_and_then_all_are_compiled(nothing_compiled):
    steps = [PAYING_STEPS // 2 - 1, PAYING_STEPS // 2 - 1, 3]
    assert [route_of(2, count, "auto").is_unrolled for count in steps] == [False, False, True]
    route._Machine.seconds_without = 0.0
    assert route_of(2, 1, "auto").is_unrolled


def test_it_pays_at_once_if_the_cache_has_the_engine(nothing_compiled, monkeypatch):
    monkeypatch.setattr("hbpc_dask.jit.entry.is_cached", lambda unit: True)
    assert route_of(2, 1, "auto").is_unrolled
