"""A graph is compiled by default, and falls back on the numpy backend wherever machine code does not serve."""

import math
import pickle

import cloudpickle
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import expit

import hbpc_dask as hb
from hbpc_dask.api import trust
from hbpc_dask.cluster.clients import embedded
from hbpc_dask.core.errors import CannotCompile
from hbpc_dask.engine.slots.kernel import SlotKernel

METHOD = hb.HBPC(6, 3)


@pytest.fixture(params=["sync", "threads", "processes", "distributed"])
def computed(request):
    """Builds a graph and computes its result on one of Dask's schedulers."""

    def compute(problem, *method, **options):
        if request.param != "distributed":
            return hb.build_graph(problem, *method, **options).result.compute(scheduler=request.param, num_workers=2)
        client = request.getfixturevalue("client")
        return hb.build_graph(problem, *method, client=client, **options).result.compute(scheduler=client)

    return compute


@pytest.fixture
def unnoticed(monkeypatch):
    """Nothing is noticed while tracing, which leaves it to the comparison of values."""
    monkeypatch.setattr(trust, "_TRUSTED", {})
    monkeypatch.setattr(trust, "check_paths", lambda *_: True)


def decay(size=1):
    return hb.Problem(implicit=lambda t, y: -y, y0=np.ones(size), t_span=(0, 1))


def floored(size=1):
    """The trace has no floor. From t = ln 2 on, the solution falls by a half in each unit of time."""
    return hb.Problem(
        implicit=lambda t, y: -np.maximum(y, 0.5) if y.__class__ is np.ndarray else -y, y0=np.ones(size), t_span=(0, 2)
    )


def steep():
    """The state runs into a steep switch, and rests there."""
    return hb.Problem(implicit=lambda t, y: 2 * expit(3000 * (0.5 - y)) - y, y0=1, t_span=(0, 2))


AT_REST = brentq(lambda y: 2 * expit(3000 * (0.5 - y)) - y, 0, 1)


@pytest.mark.parametrize("size", [1, 100])
def test_a_graph_is_compiled_by_default(computed, size):
    solution = computed(decay(size), METHOD, n_steps=8)
    assert solution.stats.backend == "compiled"
    np.testing.assert_allclose(solution.y, np.tile(np.exp(-solution.t), (size, 1)), rtol=1e-5)


@pytest.mark.parametrize("backend", ["numpy", "compiled"])
def test_a_backend_that_is_asked_for_is_used(backend):
    solution = hb.build_graph(decay(), n_steps=8, backend=backend).result.compute(scheduler="sync")
    assert (solution.stats.backend, solution.stats.backend_reason) == (backend, "asked for")
    assert solution.y[0, -1] == pytest.approx(math.exp(-1), rel=1e-8)


def test_a_function_that_cannot_be_traced_is_called():
    problem = hb.Problem(implicit=lambda t, y: -np.frombuffer(y.tobytes(), y.dtype), y0=1, t_span=(0, 1))
    solution = hb.build_graph(problem, n_steps=8).result.compute(scheduler="sync")
    assert solution.stats.backend == "numpy" and "cannot be compiled" in solution.stats.backend_reason
    assert solution.y[0, -1] == pytest.approx(math.exp(-1), rel=1e-8)


@pytest.mark.parametrize("size", [1, 100])
def test_a_trace_that_differs_along_the_run_is_given_up(unnoticed, computed, size):
    solution = computed(floored(size), METHOD, n_steps=20)
    assert solution.stats.backend == "numpy" and "step 6: its trace disagrees" in solution.stats.backend_reason
    np.testing.assert_allclose(solution.y[:, -1], 0.5 - 0.5 * (2 - math.log(2)), atol=1e-3)


def test_one_block_alone_notices_that_the_trace_differs(unnoticed):
    stages = hb.build_graph(floored(), METHOD, n_steps=20)[9, 2].compute(scheduler="sync").stages
    assert stages[-1, 0] == pytest.approx(0.5 - 0.5 * (1 - math.log(2)), abs=1e-3)  # The trace would give 0.02 more.


def test_steps_at_which_machine_code_gives_up_are_made_without_it(computed):
    solution = computed(steep(), n_steps=20)
    assert solution.stats.backend == "numpy" and "did not converge" in solution.stats.backend_reason
    assert solution.y[0, -1] == pytest.approx(AT_REST, abs=1e-6)


def test_a_graph_that_was_asked_to_be_compiled_does_not_fall_back(unnoticed):
    with pytest.raises(hb.IntegrationError, match="did not converge"):
        hb.build_graph(steep(), n_steps=20, backend="compiled").result.compute(scheduler="sync")
    with pytest.raises(RuntimeError, match="disagrees"):
        hb.build_graph(floored(), n_steps=20, backend="compiled").result.compute(scheduler="sync")


def test_the_fallback_keeps_the_jumps_that_the_trace_found(unnoticed):
    def dosed(t, y):
        return (-np.maximum(y, 0.5) if y.__class__ is np.ndarray else -y) + np.where(t < 1.5, 0.0, 1.0)

    solution = hb.build_graph(hb.Problem(implicit=dosed, y0=1, t_span=(0, 2)), n_steps=20).result.compute()
    assert "disagrees" in solution.stats.backend_reason
    assert solution.y[0, -1] == pytest.approx(1 - 0.5 * (2 - math.log(2)), abs=1e-3)


def test_a_run_that_machine_code_has_led_astray_is_made_again(monkeypatch):
    def astray(kernel, level, step, base, below, block=SlotKernel.block):
        points, iterations = block(kernel, level, step, base, below)
        return -points if level == 3 and step.start == 0 else points, iterations

    problem = hb.Problem(implicit=lambda t, y: -np.sqrt(y), y0=1, t_span=(0, 1))
    graph = hb.build_graph(problem, METHOD, n_steps=8)
    monkeypatch.setattr(SlotKernel, "block", astray)
    with np.errstate(invalid="ignore"):
        solution = graph.result.compute(scheduler="sync")
    assert "all steps were then made again" in solution.stats.backend_reason
    np.testing.assert_allclose(solution.y[0], (1 - solution.t / 2) ** 2, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 100])
@pytest.mark.parametrize("broken", [0, 1])
def test_a_worker_that_cannot_compile_does_without(size, broken):
    def break_the_compiler():
        from hbpc_dask.engine import kernel

        def refuse(unit):
            raise CannotCompile("no room for Numba")

        kernel.entry = refuse

    problem = hb.Problem(implicit=lambda t, y: -(y**2) + np.sin(t), y0=np.ones(size), t_span=(0, 1))
    with embedded(2) as client:
        graph = hb.build_graph(problem, METHOD, n_steps=10, client=client)
        client.run(break_the_compiler, workers=[graph.placement[-broken]])
        solution = graph.result.compute(scheduler=client)
    assert solution.stats.backend == "numpy" and "no room for Numba" in solution.stats.backend_reason
    expected = solve_ivp(problem.implicit, (0, 1), problem.y0, rtol=1e-10, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(solution.y[:, -1], expected, rtol=1e-5)


def test_a_pickled_graph_still_falls_back_and_gives_the_same_bits():
    graph = hb.build_graph(steep(), n_steps=20)
    first, second = (g.result.compute(scheduler="sync") for g in (graph, pickle.loads(cloudpickle.dumps(graph))))
    assert first.y[0, -1] == pytest.approx(AT_REST, abs=1e-6)
    np.testing.assert_array_equal(first.y, second.y)


def test_what_the_function_raises_is_raised():
    def bounded(t, y):
        if y[0] < 0.5:
            raise ValueError("too low")
        return -y

    with pytest.raises(ValueError, match="too low"):
        hb.build_graph(hb.Problem(implicit=bounded, y0=1, t_span=(0, 1)), n_steps=8).result.compute(scheduler="sync")
