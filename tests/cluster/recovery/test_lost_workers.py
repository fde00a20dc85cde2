"""Workers and schedulers that die, freeze, pause and come back."""

import ctypes
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import dask
import pytest
from distributed.core import Status
from observing import in_short_windows

import hbpc_dask as hb


def killing(cluster, places, victims, number=signal.SIGKILL):
    def kill(workers):
        for place in places:
            victims.append(workers[place])
            cluster.send(workers[place], number)

    return kill


def named(solution, cluster):
    return {worker for worker in cluster.pids if any(worker in line for line in solution.stats.recoveries)}


@pytest.mark.parametrize(
    ("grain", "places"),
    [("lane", [0]), ("lane", [1]), ("lane", [2]), ("lane", [0, 2]), ("block", [1]), ("block", [0, 2]), ("fused", [0])],
)
def test_a_run_outlives_its_workers_and_names_them(start_cluster, script, run, eventually, grain, places):
    cluster, victims = start_cluster(3), []
    script.at_step(2, killing(cluster, places, victims))
    solution = run(cluster.client)
    run.check(solution)
    assert named(solution, cluster) == set(victims)
    assert len(solution.stats.recoveries) == 1
    assert set(solution.stats.placement).isdisjoint(victims)
    eventually(lambda: not cluster.tasks())


@pytest.mark.parametrize("grain", ["block", "lane"])
def test_a_worker_may_die_during_recovery(start_cluster, script, run, eventually, grain):
    cluster, victims = start_cluster(3), []

    def kill_and_let_the_scheduler_notice(workers):
        killing(cluster, [0], victims)(workers)
        eventually(lambda: workers[0] not in cluster.client.nthreads())

    script.at_step(2, killing(cluster, [1], victims))
    script.in_recovery(kill_and_let_the_scheduler_notice)
    solution = run(cluster.client)
    run.check(solution)
    assert [line.split(": ")[1] for line in solution.stats.recoveries] == [f"lost {worker}" for worker in victims]


def test_a_given_placement_yields_when_its_worker_dies(start_cluster, script, run):
    cluster = start_cluster(2)
    script.at_step(2, killing(cluster, [0], []))
    run.check(run(cluster.client, placement=[1, 1, 1, 1, 0, 0]))


def test_a_frozen_worker_is_given_up_and_used_again_when_it_thaws(start_cluster, script, run):
    cluster, victims, used = start_cluster(2), [], []

    def thaw(workers):
        used.extend(workers)
        cluster.send(victims[0], signal.SIGCONT)

    script.at_step(2, killing(cluster, [1], victims, signal.SIGSTOP))
    script.in_recovery(thaw)
    script.at_step(12, lambda workers: time.sleep(1.5))  # The run must not be over before it is heard.
    with dask.config.set({"hbpc.worker-timeout": "2s"}):
        solution = run(cluster.client, run.with_side_effect(lambda t: time.sleep(2e-4)))
    run.check(solution)
    assert f"lost {victims[0]} (silent)" in solution.stats.recoveries[0]
    assert victims[0] not in used
    assert victims[0] in solution.stats.placement


def test_a_paused_worker_is_given_up(start_cluster, script, run):
    cluster = start_cluster(2)

    def pause(dask_worker):
        dask_worker.status = Status.paused

    script.at_step(2, lambda workers: cluster.client.run(pause, workers=workers[:1]))
    with dask.config.set({"hbpc.worker-timeout": "2s"}):
        solution = run(cluster.client)
    run.check(solution)
    assert "(paused)" in solution.stats.recoveries[0]


def test_a_function_may_hold_the_gil_for_longer_than_the_time_out(start_cluster, run):
    cluster, held = start_cluster(1), []

    def hold_the_gil_once_a_try(t, driver=os.getpid()):  # noqa: B008
        if t > 1 and os.getpid() != driver and not held:  # Each try gets a copy of the empty list.
            held.append(t)
            ctypes.PyDLL(None).sleep(3)

    with dask.config.set({"hbpc.worker-timeout": "1.5s", "hbpc.wait-for-workers": "1s"}):
        solution = run(cluster.client, run.with_side_effect(hold_the_gil_once_a_try))
    run.check(solution)
    assert len(solution.stats.recoveries) == 1


def test_a_run_waits_for_a_new_worker_but_not_for_one_of_another_version(start_cluster, script, run):
    cluster, new = start_cluster(1), []

    def age():
        hb.__version__ = "0.0"

    def replace(workers):
        cluster.send(workers[0], signal.SIGKILL)
        new.extend(cluster.add(2))
        cluster.client.run(age, workers=new[:1])

    script.at_step(2, replace)
    solution = run(cluster.client)
    run.check(solution)
    assert set(solution.stats.placement) == {new[1]}


@pytest.mark.parametrize(
    ("grain", "victim", "number", "message"),
    [
        ("lane", "worker", signal.SIGKILL, "It lost tcp.* no worker for 1 s"),
        ("block", "worker", signal.SIGSTOP, "silent or paused"),
        ("lane", "scheduler", signal.SIGKILL, "scheduler is gone"),
        ("block", "scheduler", signal.SIGKILL, "scheduler is gone"),
        ("lane", "scheduler", signal.SIGSTOP, "scheduler has not answered"),
    ],
)
def test_a_lost_cluster_is_an_error_with_the_finished_steps(start_cluster, script, run, grain, victim, number, message):
    cluster = start_cluster(1)
    pid = cluster.scheduler_pid if victim == "scheduler" else next(iter(cluster.pids.values()))
    script.at_step(2, lambda workers: os.kill(pid, number))
    settings = {"hbpc.worker-timeout": "1.5s" if number == signal.SIGSTOP else "20s", "hbpc.wait-for-workers": "1s"}
    with dask.config.set(settings), pytest.raises(hb.IntegrationError, match=message) as raised:
        run(cluster.client)
    assert 2 <= raised.value.solution.stats.n_steps < run.n_steps
    run.check(raised.value.solution, whole=False)


@pytest.mark.parametrize("grain", ["block", "lane"])
def test_a_block_that_keeps_killing_its_worker_ends_the_run(start_cluster, script, run, grain):
    cluster = start_cluster(2)

    def crash(t, driver=os.getpid()):  # noqa: B008
        if t > 1 and os.getpid() != driver:
            os._exit(1)

    for _ in range(20):
        script.in_recovery(lambda workers: cluster.add(1))
    # The first window must have reached the driver before the lowest lane gets to the crash.
    with (
        in_short_windows(1),
        pytest.raises(hb.IntegrationError, match=r"lost workers 5 times in a row.*crash") as raised,
    ):
        run(cluster.client, run.with_side_effect(crash))
    run.check(raised.value.solution, whole=False)
    assert 0.3 < raised.value.solution.t[-1] <= 1
    assert len(raised.value.solution.stats.recoveries) < 12


@pytest.mark.parametrize("value", ["soon", 0, None])
def test_a_bad_time_out_is_named(client, run, value):
    with dask.config.set({"hbpc.worker-timeout": value}), pytest.raises(ValueError, match=r"hbpc\.worker-timeout"):
        run(client)


def test_a_few_random_kills_change_no_answer():
    soak = Path(__file__).parents[3] / "benchmarks" / "soak.py"
    result = subprocess.run([sys.executable, soak, "--kills", "5"], capture_output=True, text=True, timeout=250)
    assert result.returncode == 0, result.stdout + result.stderr
    assert " 0 wrong answers\n0 tasks, rings or files left" in result.stdout
