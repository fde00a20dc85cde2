"""Dask's own workers: what they do to a run, and what a run leaves behind on them."""

import os
import platform
import sys
import threading
import time
import traceback
import warnings

import dask
import numpy as np
import pytest
from distributed import get_client, worker_client

import hbpc_dask as hb
from hbpc_dask import catalog

QUIET = {"backend": "numpy", "progress": False}


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the nanny's setting is glibc's")
@pytest.mark.parametrize("grain", ["lane", "block"])
def test_a_nannys_malloc_setting_is_lifted_during_a_run_and_back_after_it(stock, grain):
    def faults_of_temporaries():
        import resource

        for _ in range(3):
            np.ones(1 << 19)
        before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
        for _ in range(5):
            np.ones(1 << 18)
        return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before

    def is_mapped_by_itself():
        """glibc puts a header of 16 bytes before a block that has its own mapping."""
        return np.empty(30 << 20, "u1").ctypes.data % 4096 == 16

    driver = os.getpid()

    def implicit(t, y):
        assert os.getpid() == driver or faults_of_temporaries() < 1000
        return -y

    problem = hb.Problem(implicit=implicit, jac=[[-1.0]], y0=[1.0], t_span=(0, 0.1))
    assert all(stock.run(is_mapped_by_itself).values())
    solution = hb.solve(problem, hb.HBPC(4, 3), n_steps=2, client=stock, grain=grain, **QUIET)
    assert solution.y[0, -1] == pytest.approx(np.exp(-0.1))
    assert all(stock.run(is_mapped_by_itself).values())


def test_a_worker_with_several_threads_keeps_its_settings(local_cluster):
    def settings():
        import scipy.linalg  # noqa: F401
        from threadpoolctl import threadpool_info, threadpool_limits

        before = {library["filepath"]: library["num_threads"] for library in threadpool_info()}
        with threadpool_limits(1):  # Other threads must still be able to set a limit.
            limited = {library["num_threads"] for library in threadpool_info()}
        errors = [entry for entry in warnings.filters if entry[0] == "error"]
        return before, limited, repr(errors), sys.getswitchinterval()

    def in_a_new_thread():
        seen = []
        (thread := threading.Thread(target=lambda: seen.append(settings()))).start()
        thread.join()
        return seen[0]

    def implicit(t, y):
        from threadpoolctl import threadpool_info

        assert not t > 0.9 or {library["num_threads"] for library in threadpool_info()} == {1}
        return [-float(y[0])]  # This warns of a complex step.

    two = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), 2)
    with dask.config.set({"distributed.nanny.pre-spawn-environ": two}), pytest.MonkeyPatch.context() as patch:
        for name in two:
            patch.setenv(name, "2")
        client = local_cluster(n_workers=1, threads_per_worker=3)
    before = client.run(in_a_new_thread)
    problem, errors = hb.Problem(implicit=implicit, y0=[1.0], t_span=(0, 2)), []

    def run(grain):
        try:
            hb.solve(problem, hb.HBPC(4, 1), n_steps=3, client=client, grain=grain, **QUIET)
        except Exception as error:
            errors.append(error)

    runs = [threading.Thread(target=run, args=(grain,)) for grain in ("lane", "block", "fused", "lane", "block")]
    for thread in runs:
        thread.start()
    for thread in runs:
        thread.join()
    assert errors == []
    assert client.run(in_a_new_thread) == before


def test_block_grain_keeps_its_kernels_when_dask_drops_replicas(stock, tmp_path):
    log, stop = tmp_path / "jacobians", threading.Event()

    def jac(t, y):
        with log.open("a") as file:
            file.write(".")
        return np.diag(-2 * y)

    def run():
        log.write_text("")
        problem = hb.Problem(implicit=lambda t, y: -y * y, jac=jac, y0=[1.0, 2.0], t_span=(0, 1))
        solution = hb.solve(problem, hb.HBPC(4, 39), n_steps=44, client=stock, grain="block", **QUIET)
        return solution.y.tobytes(), log.read_text()

    def drop_replicas():
        while not stop.wait(0.005):
            stock.amm.run_once()

    stock.amm.stop()
    undisturbed, manager = run(), threading.Thread(target=drop_replicas)
    stock.amm.start()
    manager.start()
    try:
        assert run() == undisturbed
    finally:
        stop.set()
        manager.join()


def test_a_solve_inside_a_task_ends_whatever_earlier_tasks_did(local_cluster):
    client = local_cluster(n_workers=1)

    def solve(**where):
        return hb.solve(catalog.pareschi_russo(), n_steps=10, grain="lane", **QUIET, **where)

    def within_worker_client():
        with worker_client() as own:
            return solve(client=own)

    client.submit(lambda: get_client().id).result()
    tasks = [solve, lambda: solve(client=get_client()), within_worker_client]
    tasks.append(lambda address=client.scheduler.address: solve(client=address))
    solutions = [client.submit(task, pure=False).result(60) for task in tasks]
    assert [solution.stats.placement[0] == "local" for solution in solutions] == [True, False, False, False]
    for solution in solutions:
        np.testing.assert_allclose(solution.y, solve().y, rtol=1e-12)


@pytest.mark.parametrize("grain", ["lane", "block"])
def test_a_traceback_from_a_worker_has_the_users_file_and_the_finished_steps(stock, grain):
    def implicit(t, y):
        if 0.55 < t.real < 0.9:
            raise KeyError("out of the table")
        return -y

    problem = hb.Problem(implicit=implicit, y0=[1.0], t_span=(0, 1))
    with pytest.raises(KeyError) as raised:
        hb.solve(problem, n_steps=10, client=stock, grain=grain, **QUIET)
    last = traceback.extract_tb(raised.tb)[-1]
    assert (last.filename, last.line) == (__file__, 'raise KeyError("out of the table")')
    part = raised.value.hbpc_solution
    np.testing.assert_allclose(part.y[0], np.exp(-np.arange(6) / 10), rtol=1e-9)


@pytest.mark.parametrize(("grain", "stays"), [("auto", False), ("lane", True)])
def test_a_run_leaves_a_cluster_that_is_slower_unless_its_grain_was_asked_for(stock, grain, stays):
    driver = os.getpid()

    def implicit(t, y):
        time.sleep(0.001 if os.getpid() == driver else 0.01)
        return -y

    problem, steps = hb.Problem(implicit=implicit, jac=[[-1.0]], y0=[1.0], t_span=(0, 1)), 60 if stays else 300
    solution = hb.solve(problem, hb.HBPC(4, 3), n_steps=steps, client=stock, grain=grain, **QUIET)
    np.testing.assert_allclose(solution.y[0], np.exp(-np.linspace(0, 1, steps + 1)), rtol=1e-7)
    assert ("local" not in solution.stats.placement) == stays
    assert solution.stats.grain == ("lane" if stays else "fused")
    assert ("left the cluster at step" in solution.stats.grain_reason) != stays


def test_a_run_returns_to_a_cluster_that_wins_its_serial_trial(stock):
    driver = os.getpid()

    def implicit(t, y):  # The first step makes this process look quicker than it is.
        time.sleep(0.005 if os.getpid() != driver else 0.001 if t.real < 0.01 else 0.02)
        return -y

    problem = hb.Problem(implicit=implicit, jac=[[-1.0]], y0=[1.0], t_span=(0, 1))
    solution = hb.solve(problem, hb.HBPC(4, 3), n_steps=250, client=stock, **QUIET)
    np.testing.assert_allclose(solution.y[0], np.exp(-solution.t), rtol=1e-7)
    assert set(solution.stats.placement) == set(stock.nthreads())
