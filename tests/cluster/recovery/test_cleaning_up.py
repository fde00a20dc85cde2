"""However a run ends, it leaves no lane, task, thread or process behind."""

import contextlib
import gc
import logging
import os
import signal
import subprocess
import sys
import threading
import time
import traceback

import numpy as np
import psutil
import pytest
from distributed import Client

import hbpc_dask as hb
from hbpc_dask import catalog

GRAINS = ["block", "lane", "fused"]


@pytest.fixture(scope="module")
def cluster(new_cluster):
    with contextlib.closing(new_cluster(3)) as cluster:
        yield cluster


def is_idle(cluster):
    def is_busy(dask_worker):
        names = [thread.name for thread in threading.enumerate()]
        return bool(dask_worker.state.tasks or dask_worker.data or "hbpc-links" in names)

    return not cluster.tasks() and not any(cluster.client.run(is_busy).values())


@pytest.mark.parametrize("grain", GRAINS)
@pytest.mark.parametrize("when", ["opening", "running"])
def test_ctrl_c_leaves_the_client_usable(cluster, script, run, eventually, grain, when):
    def interrupt(workers):
        threading.Timer(0.005, os.kill, (os.getpid(), signal.SIGINT)).start()

    if when == "opening":
        script.recovering("")
        script.in_recovery(interrupt)
    else:
        script.at_step(2, interrupt)
    with pytest.raises(KeyboardInterrupt) as kept_as_by_a_notebook:
        run(cluster.client, run.with_side_effect(lambda t: time.sleep(1e-3)))
    eventually(lambda: is_idle(cluster))
    assert kept_as_by_a_notebook.traceback
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert cluster.client.submit(abs, -1).result(timeout=30) == 1


def awkward_errors():
    class TwoArguments(Exception):
        def __init__(self, first, second):
            super().__init__(f"{first} {second}")

    class HoldsALock(Exception):
        def __init__(self, text):
            super().__init__(text)
            self.lock = threading.Lock()

    return {
        "plain": lambda: ZeroDivisionError("my fault"),
        "like a broken link": lambda: ConnectionError("my fault"),
        "stop iteration": lambda: StopIteration("my fault"),
        "two arguments": lambda: TwoArguments("my", "fault"),
        "holds a lock": lambda: HoldsALock("my fault"),
    }


@pytest.mark.parametrize(
    ("grain", "kind"), [*(("lane", kind) for kind in awkward_errors()), ("block", "plain"), ("fused", "plain")]
)
def test_the_users_exception_arrives_with_its_traceback(cluster, run, eventually, grain, kind):
    make = awkward_errors()[kind]

    def my_faulty_function(t, driver=os.getpid()):  # noqa: B008
        if t > 1 and os.getpid() != driver:
            raise make()

    with pytest.raises(Exception, match="my fault") as raised:
        run(cluster.client, run.with_side_effect(my_faulty_function))
    assert "in my_faulty_function" in "".join(traceback.format_exception(raised.value))
    assert kind == "holds a lock" or raised.type.__name__ == type(make()).__name__
    eventually(lambda: is_idle(cluster))


def test_a_hundred_solves_leave_nothing_behind(start_cluster, eventually):
    cluster, problem, method = start_cluster(2), catalog.power_law(), hb.HBPC(order=4, k_max=3)
    processes = [psutil.Process(pid) for pid in (os.getpid(), cluster.scheduler_pid, *cluster.pids.values())]

    def use_after(solves):
        for count in range(solves):
            grain = ("lane", "lane", "fused", "block")[count % 4]
            hb.solve(problem, method, n_steps=3, client=cluster.client, grain=grain, backend="numpy", progress=False)
        eventually(lambda: is_idle(cluster))
        gc.collect()
        return [(process.num_threads(), process.num_fds(), process.memory_info().rss) for process in processes]

    for before, after in zip(use_after(20), use_after(100), strict=True):
        # Dask's pools of threads and connections fill by chance. A leak would add 25 at least.
        assert after[0] <= before[0] + 4
        assert after[1] <= before[1] + 12
        assert after[2] <= before[2] + 8e6


@pytest.mark.parametrize("grain", ["block", "lane"])
def test_workers_may_be_threads_or_have_several(start_cluster, run, monkeypatch, grain):
    monkeypatch.setattr("distributed.comm.inproc.get_ip", lambda: "127.0.0.1")  # It would look for a route outside.
    cluster, interval = start_cluster(0), sys.getswitchinterval()
    cluster.add(2, threads=3)
    run.check(run(cluster.client))
    options = {"n_workers": 2, "threads_per_worker": 2, "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, set_as_default=False, silence_logs=logging.ERROR, **options) as client:
        run.check(run(client))
    assert sys.getswitchinterval() == interval


@pytest.mark.parametrize("grain", ["block", "lane"])
def test_a_workers_threads_do_not_share_a_functions_buffer(start_cluster, run, grain):
    cluster, buffer = start_cluster(0), np.zeros(1, complex)
    cluster.add(1, threads=3)

    def decay(t, y):
        buffer[:] = -y
        time.sleep(1e-4)  # Lets another thread in.
        return buffer

    solution = run(cluster.client, hb.Problem(explicit=decay, y0=[1 + 0j], t_span=(0, 1)))
    np.testing.assert_allclose(solution.y[0], np.exp(-solution.t), rtol=1e-6)


NOTEBOOK = """
import asyncio, os, sys, time
import hbpc_dask as hb

def implicit(t, y, stall=len(sys.argv) > 1, driver=os.getpid()):
    if t > 0.5 and stall and os.getpid() != driver:
        print("computing")
        time.sleep(600)
    return -y

def solve():
    problem = hb.Problem(implicit=implicit, y0=[1.0], t_span=(0, 1))
    return hb.solve(problem, hb.HBPC(4), rtol=1e-6, workers=2, grain="lane", backend="numpy", progress=False)

async def cell():
    print(f"{solve().y[0, -1]:.5f}")

try:
    asyncio.new_event_loop().run_until_complete(cell())
except KeyboardInterrupt:
    import psutil
    print("left:", psutil.Process().children(), psutil.Process().net_connections())
"""


@pytest.fixture
def program(tmp_path):
    """A script without a main guard, which solves on embedded workers from a running event loop."""
    (tmp_path / "tmp").mkdir()
    (tmp_path / "program.py").write_text(NOTEBOOK)
    with contextlib.ExitStack() as stack:

        def start(*arguments):
            environment, pipe = os.environ | {"TMPDIR": str(tmp_path / "tmp")}, subprocess.PIPE
            command = [sys.executable, tmp_path / "program.py", *arguments]
            process = subprocess.Popen(command, stdout=pipe, stderr=pipe, text=True, env=environment)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield start
    assert not list((tmp_path / "tmp").glob("hbpc-*"))


def test_embedded_workers_serve_a_script_or_notebook_in_silence(program):
    assert program().communicate(timeout=120) == ("0.36788\n", "")


@pytest.mark.parametrize("when", ["starting", "computing"])
def test_ctrl_c_ends_an_embedded_cluster(program, eventually, when):
    process = program("stall")
    if when == "starting":
        eventually(psutil.Process(process.pid).children, 120)
    else:
        assert process.stdout.readline() == "computing\n"
    process.send_signal(signal.SIGINT)
    output, errors = process.communicate(timeout=60)
    assert output.endswith("left: [] []\n")
    assert errors == ""


def test_embedded_workers_end_with_a_driver_that_is_killed(program):
    process = program("stall")
    assert process.stdout.readline() == "computing\n"
    assert len(psutil.Process(process.pid).children()) == 2
    process.kill()
    process.communicate(timeout=20)  # The pipes close only when the workers have ended too.


def test_the_scheduler_keeps_no_record_for_each_run(cluster):
    def records(dask_scheduler):
        spans = dask_scheduler.extensions["spans"].spans.values()
        return len(spans) + sum(len(span.groups) for span in spans)

    counts = []
    for grain in GRAINS * 4:
        hb.solve(catalog.power_law(), n_steps=3, client=cluster.client, grain=grain, backend="numpy", progress=False)
        counts.append(cluster.client.run_on_scheduler(records))
    assert min(counts[-3:]) <= max(counts[3:6])
