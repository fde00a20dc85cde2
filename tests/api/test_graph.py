"""The block graph: its edges, its tasks and its pinning."""

import time

import dask
import numpy as np
import pytest
from dask.core import get_deps
from dask.delayed import Delayed
from distributed import get_task_stream

import hbpc_dask as hb
from hbpc_dask import catalog

SOURCES = {
    "ho": [0, 2, 3, 4, 4],
    "star": [1, 2, 3, 4, 4],
    "original": [4, 4, 4, 4, 4],
    "lo": [0, 1, 2, 3, 4],
}
PROBLEM = catalog.pareschi_russo()


@pytest.mark.parametrize("coupling", SOURCES)
def test_the_edges_are_the_couplings(coupling):
    graph = hb.build_graph(PROBLEM, hb.HBPC(6, 4, coupling), n_steps=6)
    position = {graph[n, k].key: (n, k) for n in range(6) for k in range(5)}
    dependencies, _ = get_deps(dict(graph.result.__dask_graph__()))
    depth = {}
    for key, (n, k) in position.items():
        expected = {(n, k - 1), (n - 1, SOURCES[coupling][k])} & set(position.values())
        assert {position[other] for other in dependencies[key] if other in position} == expected
        assert set(graph.inputs(n, k)) == expected
        depth[n, k] = 1 + max((depth[block] for block in expected), default=0)
    assert graph.critical_path == max(depth.values())
    assert graph.best_speedup == 30 / graph.critical_path


@pytest.mark.parametrize("scheduler", ["sync", "threads", "processes"])
def test_any_block_computes_alone_on_any_scheduler(scheduler):
    method = hb.HBPC(6, 3)
    graph = hb.build_graph(PROBLEM, method, n_steps=20)
    serial = hb.solve(PROBLEM, method, n_steps=20, keep_levels=True, backend="compiled")
    assert isinstance(graph[3, 2], Delayed)
    stages = graph[3, 2].compute(scheduler=scheduler, num_workers=1 + (scheduler == "threads")).stages
    assert stages.shape == (3, 2)
    np.testing.assert_allclose(stages[[0, -1]], [serial.y_levels[3, :, 3], serial.y_levels[2, :, 4]], atol=1e-12)


def test_the_result_is_the_solution_and_has_the_same_bits_twice():
    graph = hb.build_graph(PROBLEM, hb.HBPC(6, 3), n_steps=8)
    first, second = graph.result.compute(), graph.result.compute()
    np.testing.assert_array_equal(first.y, second.y)
    np.testing.assert_allclose(first.y, hb.solve(PROBLEM, hb.HBPC(6, 3), n_steps=8).y, atol=1e-12)
    assert first.stats.newton_iterations.min() >= 16


def test_threads_do_not_mix_up_a_reused_output():
    buffer = np.zeros(1, complex)

    def function(t, y):
        buffer[:] = -y
        time.sleep(1e-5)
        return buffer

    graph = hb.build_graph(hb.Problem(implicit=function, y0=1j, t_span=(0, 0.1)), hb.HBPC(4, 5), n_steps=6)
    assert graph.result.compute(scheduler="threads", num_workers=3).y[0, -1] == pytest.approx(
        1j * np.exp(-0.1), abs=1e-9
    )


def ran_on(stream):
    return {task["key"][1:]: task["worker"] for task in stream.data if task["key"][0].startswith("hbpc-block")}


@pytest.mark.parametrize("route", ["graph", "solve"])
def test_each_block_runs_on_its_levels_worker(client, route):
    method = hb.HBPC(4, 7)
    with get_task_stream(client) as stream:
        if route == "graph":
            solution = hb.build_graph(PROBLEM, method, n_steps=5, client=client).result.compute(scheduler=client)
        else:
            solution = hb.solve(PROBLEM, method, n_steps=5, client=client, grain="block")
    placement = solution.stats.placement
    assert placement == (placement[0],) * 4 + (placement[-1],) * 4 and set(placement) == set(client.nthreads())
    assert ran_on(stream) == {(n, k): placement[k] for n in range(5) for k in range(8)}


def test_a_failure_in_the_graph_keeps_the_finished_steps():
    problem = hb.Problem(explicit=lambda t, y: np.sqrt(0.55 - t) * y, y0=1, t_span=(0, 1))
    graph = hb.build_graph(problem, hb.HBPC(4, 2), n_steps=10)
    with pytest.raises(hb.IntegrationError, match="step 5") as caught:
        graph.result.compute()
    assert caught.value.solution.stats.n_steps == 5
    with pytest.raises(hb.IntegrationError, match="step 5"):
        _ = dask.compute(graph[7, 0])[0].stages


def test_a_graph_refuses_what_it_cannot_hold():
    graph = hb.build_graph(PROBLEM, n_steps=3)
    with pytest.raises(IndexError, match="no block"):
        graph[3, 0]
    with pytest.raises(TypeError, match="its step and its level"):
        graph[3]
    with pytest.raises(TypeError, match="n_steps"):
        hb.build_graph(PROBLEM)
