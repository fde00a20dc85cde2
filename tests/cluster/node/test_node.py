import os
import runpy
import shutil
import signal
import socket
import sys
import urllib.request
from pathlib import Path

import numpy as np
import pytest
from distributed import Client

import hbpc_dask as hb
from hbpc_dask import catalog
from hbpc_dask.cluster.node.cores import groups, physical_cores
from hbpc_dask.cluster.node.launch import usable_cores
from hbpc_dask.jit import native
from hbpc_dask.jit.threads.team import CHUNKS

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="binding to cores needs Linux")

CORES = runpy.run_path(str(Path(__file__).parents[3] / "dashboards" / "cores.py"))


def cpus_of_workers(client):
    return client.run(lambda: os.sched_getaffinity(0))


def test_a_node_binds_its_workers_stays_on_loopback_and_leaves_nothing(start, serial):
    node = start.node("--workers", 2)
    cpus = [{int(cpu)} for cpu in node.row("workers").partition("CPUs")[2].split()]
    assert {host for host, _ in node.listening()} == {"127.0.0.1"}
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(node.row("live page")) as page:
        assert page.status == 200

    with Client(node.row("scheduler"), set_as_default=False) as client:
        assert list(client.nthreads().values()) == [1, 1]
        pids = client.run(os.getpid)
        crashed = min(pids)
        os.kill(pids[crashed], signal.SIGKILL)
        start.eventually(lambda: len(workers := client.nthreads()) == 2 and crashed not in workers)

        solution = hb.solve(catalog.van_der_pol(), n_steps=40, client=client, grain="lane", backend="numpy")
        bound = cpus_of_workers(client)
    np.testing.assert_allclose(solution.y, serial.y, rtol=1e-11)
    assert [bound[worker] for worker in solution.stats.placement] == [cpus[0]] * 4 + [cpus[1]] * 4

    children = node.children()
    assert len(children) == 3
    node.process.send_signal(signal.SIGINT)
    assert node.status() == 0
    assert start.all_end(children)
    assert list(node.scratch.iterdir()) == []
    assert "Traceback" not in node.text


def test_a_worker_gets_a_core_for_each_thread(start):
    node = start.node("--workers", 1, "--threads", "auto")
    cpus = {int(cpu) for cpu in node.row("workers").partition("CPUs")[2].split(",")}
    with Client(node.row("scheduler"), set_as_default=False) as client:
        assert (list(client.nthreads().values()), list(cpus_of_workers(client).values())) == ([len(cpus)], [cpus])
    assert len(cpus) == usable_cores()


def test_a_node_that_is_killed_takes_its_processes_with_it(start):
    node = start.node("--workers", 1)
    children = start.eventually(lambda: len(children := node.children()) == 2 and children)
    node.process.kill()
    assert start.all_end(children)


def test_a_node_hands_a_command_its_words_unchanged_and_returns_its_status(start):
    code = "import sys; print('given', sys.argv[1:]); sys.exit(3)"
    node = start.node("--workers", 1, "--", "python", "-c", code, "{scheduler}", "$HOME; {x}")
    assert node.status() == 3
    assert node.row("given") == repr([node.row("scheduler"), "$HOME; {x}"])


def test_a_port_that_is_taken_gets_one_message(start):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        node = start.node("--port", taken.getsockname()[1])
        assert node.status() == 1
    assert node.text.startswith("Error: Cannot listen on 127.0.0.1")
    assert node.text.count("\n") == 1


def test_the_slurm_script_solves_and_cleans_up(start, serial, lane_run, tmp_path):
    arguments, output = lane_run
    spooled = tmp_path / "slurm_script"  # SLURM runs a copy.
    spooled.write_bytes((start.dashboards / "slurm.sbatch").read_bytes())
    job = start("bash", spooled, *arguments, SLURM_CPUS_PER_TASK="2", SLURM_SUBMIT_DIR=str(start.dashboards.parent))
    assert job.row("workers").startswith("2,")
    children = job.children()
    assert job.status() == 0, job.text
    solution = hb.Solution.load(output)
    np.testing.assert_allclose(solution.y, serial.y, rtol=1e-11)
    assert len(set(solution.stats.placement)) == 2
    assert start.all_end(children)
    assert list(job.scratch.iterdir()) == []


@pytest.fixture
def two_sockets(tmp_path):
    """Six cores of two threads, numbered as many servers do: sockets take turns, and the twins come last."""
    for cpu in range(12):
        (folder := tmp_path / f"cpu{cpu}" / "topology").mkdir(parents=True)
        (folder / "physical_package_id").write_text(f"{cpu % 2}\n")
        (folder / "thread_siblings_list").write_text(f"{cpu % 6},{cpu % 6 + 6}\n")
    return tmp_path


@pytest.mark.parametrize(
    ("allowed", "workers", "expected"),
    [
        (range(12), 3, [0, 2, 4]),
        (range(12), 6, [0, 2, 4, 1, 3, 5]),
        (range(12), 8, [0, 2, 4, 1, 3, 9, 5, 11]),
        ([1, 2, 7, 10], 3, [2, 10, 1]),
        ([3], 2, [3, 3]),
    ],
)
def test_workers_fill_one_socket_first_and_share_a_core_last(two_sockets, allowed, workers, expected):
    assert CORES["bindings"](workers, CORES["physical_cores"](list(allowed), two_sockets)) == expected


@pytest.mark.parametrize(("workers", "expected"), [(2, [[0, 2], [1, 3]]), (3, [[0, 2], [4, 1], [3, 5]])])
def test_a_workers_threads_stay_on_one_socket_where_there_is_room(two_sockets, workers, expected):
    assert groups(workers, 2, physical_cores(list(range(12)), two_sockets), two_sockets) == expected


def test_a_node_compiles_once_before_its_workers_start(start, cache_folder, tmp_path):
    cache = shutil.copytree(
        cache_folder, tmp_path / "cache", ignore=lambda _, names: [n for n in names if "shared" not in n]
    )
    (missing := cache / native.cache_path(CHUNKS.module, repr(CHUNKS), is_shared=True).name).unlink()
    node = start.node("--workers", 2, HBPC_CACHE_DIR=str(cache))
    node.row("workers")
    assert node.text.count("Compiling") == 1 and len(workers := node.children()[1:]) == 2
    assert missing.stat().st_mtime < min(worker.create_time() for worker in workers) + 1  # psutil's clock is rough.


@pytest.mark.parametrize(("lacking", "status"), [("signal.SIGHUP", 0), ("signal.SIGHUP, os.killpg", 1)])
def test_a_platform_without_posix_names_runs_or_says_why(start, lacking, status):
    program = f"import os, signal; del {lacking}; from hbpc_dask.cli import main; main()"
    node = start(sys.executable, "-c", program, "node", "--workers", 1, "--port", 0, "--dashboard", 0, "--", "true")
    assert (node.status(), "Windows lacks" in node.text, "Traceback" in node.text) == (status, bool(status), False)
