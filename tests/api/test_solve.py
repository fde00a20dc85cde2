"""`solve` with fixed steps: where it runs, what it keeps, and how it fails."""

import os
import pty
import subprocess
import sys
import traceback

import numpy as np
import psutil
import pytest
from distributed import get_worker

import hbpc_dask as hb
from hbpc_dask import catalog

PROBLEM = catalog.pareschi_russo(0.1)
GRAINS = ["fused", "lane", "block"]


def test_an_embedded_cluster_solves_a_pde_and_leaves_nothing_behind():
    problem, before = catalog.brusselator(6), set(psutil.Process().children())
    solution = hb.solve(problem, hb.HBPC(4, 5), n_steps=200, workers=3, grain="lane")
    assert len(set(solution.stats.placement)) == 3
    assert all(worker.startswith("tcp://127.0.0.1:") for worker in solution.stats.placement)
    assert set(psutil.Process().children()) <= before
    np.testing.assert_allclose(solution.y, hb.solve(problem, hb.HBPC(4, 5), n_steps=200).y, atol=1e-11)


def test_a_cluster_is_reached_by_address_or_as_the_current_client(client):
    by_address = hb.solve(PROBLEM, n_steps=10, client=client.scheduler.address, grain="lane")
    with client.as_current():
        current = hb.solve(PROBLEM, n_steps=10, grain="lane")
    assert set(by_address.stats.placement) == set(current.stats.placement) == set(client.nthreads())


def test_each_lane_computes_on_the_worker_that_stats_names(client, tmp_path):
    def implicit(t, y):
        if os.getpid() != driver:
            (tmp_path / get_worker().address.rsplit(":")[-1]).touch()
        return -y

    driver, second = os.getpid(), sorted(client.nthreads())[1]
    problem = hb.Problem(implicit=implicit, y0=1, t_span=(0, 1))
    solution = hb.solve(problem, hb.HBPC(4, 2), n_steps=4, client=client, placement=[second] * 3, backend="numpy")
    assert solution.stats.placement == (second,) * 3
    assert [path.name for path in tmp_path.iterdir()] == [second.rsplit(":")[-1]]


def test_auto_does_without_a_cluster_that_would_slow_the_run():
    before = set(psutil.Process().children())
    stats = hb.solve(PROBLEM, n_steps=10, workers=2, backend="numpy").stats
    assert (stats.grain, set(stats.placement)) == ("fused", {"local"}) and "block" in stats.grain_reason
    assert set(psutil.Process().children()) <= before


def test_auto_uses_lanes_for_long_blocks(client):
    def slow(t, y):
        import time

        time.sleep(0.002)
        return -y

    stats = hb.solve(
        hb.Problem(implicit=slow, y0=1, t_span=(0, 1)), hb.HBPC(4, 3), n_steps=30, client=client, backend="numpy"
    ).stats
    assert (stats.grain, len(set(stats.placement))) == ("lane", 2)


@pytest.mark.parametrize("grain", GRAINS)
@pytest.mark.usefixtures("engine_for_short_runs")
def test_the_same_plan_gives_the_same_bits(client, grain):
    runs = [hb.solve(PROBLEM, hb.HBPC(4, 3), n_steps=20, client=client, grain=grain, backend="numpy") for _ in range(2)]
    np.testing.assert_array_equal(runs[0].y, runs[1].y)
    np.testing.assert_array_equal(runs[0].stats.newton_iterations, runs[1].stats.newton_iterations)


@pytest.mark.parametrize("backend", ["numpy", "compiled"])
@pytest.mark.parametrize("grain", GRAINS)
def test_t_eval_and_keep_levels_pick_from_the_steps(client, grain, backend):
    method, options = hb.HBPC(4, 3), {"n_steps": 10, "backend": backend, "keep_levels": True}
    whole = hb.solve(PROBLEM, method, **options)
    some = hb.solve(PROBLEM, method, t_eval=np.linspace(0, 5, 11)[[0, 3, 10]], client=client, grain=grain, **options)
    assert whole.y_levels.shape == (4, 2, 11)
    np.testing.assert_array_equal(whole.y_levels[-1], whole.y)
    np.testing.assert_array_equal(whole.y_levels[..., -1], whole.levels)
    np.testing.assert_allclose(some.y_levels, whole.y_levels[..., [0, 3, 10]], atol=1e-12)


@pytest.mark.parametrize("backend", ["numpy", "compiled"])
@pytest.mark.parametrize("grain", GRAINS)
@pytest.mark.parametrize("coupling", ["star", "lo"])
@pytest.mark.usefixtures("engine_for_short_runs")
def test_a_state_that_is_not_finite_keeps_the_finished_steps(client, grain, backend, coupling):
    problem = hb.Problem(
        implicit=lambda t, y: -y,
        explicit=lambda t, y: 0 * np.sqrt(0.55 - t) * y + 1e-30 * np.log(0.55 - t),
        y0=1,
        t_span=(0, 1),
    )
    with pytest.raises(hb.IntegrationError, match=r"t=0.5 \(step 5, level 0\).*finite") as caught:
        hb.solve(problem, hb.HBPC(4, 5, coupling), n_steps=10, client=client, grain=grain, backend=backend)
    kept = caught.value.solution
    np.testing.assert_allclose(kept.t, np.arange(6) / 10)
    np.testing.assert_allclose(kept.y[0], np.exp(-kept.t), atol=1e-4)


@pytest.mark.parametrize("backend", ["numpy", "compiled"])
@pytest.mark.parametrize("grain", GRAINS)
@pytest.mark.usefixtures("engine_for_short_runs")
def test_newton_that_does_not_converge_is_an_error(client, grain, backend):
    method = hb.HBPC(newton=hb.Newton(max_iter=1))
    with pytest.raises(hb.IntegrationError, match="did not converge") as caught:
        hb.solve(catalog.van_der_pol(), method, n_steps=2, client=client, grain=grain, backend=backend)
    assert caught.value.solution.t.tolist() == [0]


@pytest.mark.parametrize("grain", GRAINS)
@pytest.mark.usefixtures("engine_for_short_runs")
def test_the_users_exception_arrives_with_its_traceback(client, grain):
    def fragile(t, y):
        if t > 0.5:
            raise KeyError("no table past one half")
        return -y

    with pytest.raises(KeyError, match="no table") as caught:
        hb.solve(hb.Problem(implicit=fragile, y0=1, t_span=(0, 1)), n_steps=10, client=client, grain=grain)
    assert "fragile" in [frame.name for frame in traceback.extract_tb(caught.tb)]


def test_levels_that_end_far_apart_give_a_warning():
    with pytest.warns(RuntimeWarning, match="not accurate"):
        hb.solve(hb.Problem(implicit=lambda t, y: y**2, y0=1, t_span=(0, 2)), n_steps=20, backend="compiled")


@pytest.mark.parametrize("on_terminal", [True, False])
def test_a_long_run_shows_a_bar_on_a_terminal_only(on_terminal):
    program = (
        "import time, hbpc_dask as hb\n"
        "problem = hb.Problem(implicit=lambda t, y: time.sleep(0.002) or -y, y0=1, t_span=(0, 1))\n"
        "hb.solve(problem, hb.HBPC(4, 1), n_steps=100, backend='numpy')"
    )
    reader, writer = pty.openpty() if on_terminal else os.pipe()
    subprocess.run([sys.executable, "-c", program], stderr=writer, env=os.environ | {"TERM": "xterm"}, check=True)
    os.write(writer, b".")
    assert (b"step " in os.read(reader, 1 << 16)) == on_terminal
    os.close(reader)
    os.close(writer)
