"""One test for each thing that we use of Dask's and that Dask does not promise to keep."""

import ast
import asyncio
import concurrent.futures
import inspect
import urllib.request
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster, get_client, get_worker, secede
from distributed.comm import connect
from tornado import web

import hbpc_dask as hb
from hbpc_dask import catalog
from hbpc_dask.cluster import dask_internals as internals

PUBLIC = {
    "dask": None,
    "distributed": None,
    "dask.delayed": {"Delayed"},
    "dask.highlevelgraph": {"HighLevelGraph", "MaterializedLayer"},
    "dask.system": {"cpu_count"},
    "dask.task_spec": None,
    "dask.utils": {"parse_timedelta"},
    "distributed.comm": {"Comm", "connect", "listen", "parse_address", "get_address_host"},
}


@pytest.fixture(scope="module")
def client():
    """In this process, so that a test can reach the scheduler and the worker."""
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def scheduler(client):
    return client.cluster.scheduler


def test_no_other_module_imports_from_dasks_insides():
    for path in Path(hb.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())) if path != Path(internals.__file__) else ():
            if isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] in ("dask", "distributed"):
                assert node.module in PUBLIC, path
                names = {alias.name for alias in node.names}
                assert names <= (PUBLIC[node.module] or names), path


def test_every_function_has_a_test_of_its_name():
    tests = "_and_".join(name.removeprefix("test_") for name in globals() if name.startswith("test_")).split("_and_")
    own = [name for name, f in vars(internals).items() if inspect.isfunction(f) and f.__module__ == internals.__name__]
    assert [name for name in own if not name.startswith("_") and name not in tests] == []


def test_event_loop_and_describe_workers(client):
    workers = asyncio.run_coroutine_threadsafe(internals.describe_workers(client), internals.event_loop(client))
    ((address, worker),) = workers.result(10).items()
    assert [address] == list(client.nthreads())
    assert (worker["host"], worker["name"], worker["status"]) == ("127.0.0.1", 0, "running")
    assert worker["last_seen"] > 0


def test_add_handler_and_call_scheduler(client, scheduler):
    assert internals.add_handler(scheduler, "double", lambda x: 2 * x)
    assert not internals.add_handler(scheduler, "double", lambda x: 3 * x)
    assert client.sync(internals.call_scheduler, client, "double", x=4) == 8


def test_adaptive_maximum(client):
    assert internals.adaptive_maximum(client) == 0
    adaptive = client.cluster.adapt(minimum=1, maximum=7, interval="1h")
    assert internals.adaptive_maximum(client) == 7
    adaptive.stop()
    assert internals.adaptive_maximum(client) == 0


def test_await_before_closing():
    statuses = []

    async def ask_the_dashboard():
        with await asyncio.to_thread(urllib.request.urlopen, cluster.dashboard_link, timeout=60) as answer:
            statuses.append(answer.status)

    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        internals.await_before_closing(cluster.scheduler, "asking", ask_the_dashboard)
        assert statuses == []
    assert statuses == [200]


def test_belongs_to_a_worker(stock):
    assert not internals.belongs_to_a_worker(stock)
    assert stock.submit(lambda: internals.belongs_to_a_worker(get_client())).result()


def test_status_link():
    assert internals.status_link("node", 1234) == "http://node:1234/status"


def test_run_worker_command(capsys):
    with pytest.raises(SystemExit):
        internals.run_worker_command(["--help"])
    assert "--nthreads" in capsys.readouterr().out


def test_interface_address():
    with pytest.raises(ValueError, match="no-such-interface"):
        internals.interface_address("no-such-interface")


def test_release_test(client, eventually):
    def task():
        get_worker().is_released = internals.release_test(get_worker())

    (future := client.submit(task)).result()
    is_released = client.cluster.workers[0].is_released
    assert not is_released()
    future.release()
    eventually(is_released)


def test_profiler_paused(client, eventually):
    sampler = client.cluster.workers[0].periodic_callbacks["profile"]
    with internals.profiler_paused(client.cluster.workers[0]):
        eventually(lambda: not sampler.is_running())
    eventually(sampler.is_running)


def test_as_this_task(stock):
    def task():
        with concurrent.futures.ThreadPoolExecutor() as pool:
            return pool.submit(internals.as_this_task(get_worker)).result() is get_worker()

    assert stock.submit(task).result()


def test_holds_a_worker_thread(client):
    def task():
        return internals.holds_a_worker_thread(), secede(), internals.holds_a_worker_thread()

    assert not internals.holds_a_worker_thread()
    assert client.submit(task).result() == (True, None, False)


def test_is_forwarded(client, monkeypatch):
    worker = client.cluster.workers[0]
    assert not internals.is_forwarded(worker)
    monkeypatch.setattr(worker, "_address", "tcp://127.0.0.2:1")
    assert internals.is_forwarded(worker)


def test_serve_on_workers_port_and_opening_and_serialize_in_place_and_to_be_pickled_and_unpickled(client):
    worker = client.cluster.workers[0]

    async def echo(comm):
        (part,) = await comm.read()
        await comm.write([internals.unpickled(part).tolist()])

    async def ask():
        comm = await connect(worker.address)
        assert comm.allow_offload
        internals.serialize_in_place(comm)
        await comm.write(internals.opening("echo"))
        await comm.write([internals.to_be_pickled(np.arange(3))])
        (answer,) = await comm.read()
        comm.abort()
        return list(answer)

    stop = internals.serve_on_workers_port(worker, "echo", echo)
    assert client.sync(ask) == [0, 1, 2]
    stop()
    assert "echo" not in worker.handlers


def test_connected_clients(client, scheduler):
    assert client.id in internals.connected_clients(scheduler)


def test_dashboard_prefix_and_dashboard_listener_and_add_routes_and_add_to_navigation(scheduler):
    class Hello(web.RequestHandler):
        def get(self):
            self.write("hello")

    assert internals.dashboard_prefix(scheduler) == ""
    internals.add_routes(scheduler, [("/hello", Hello)])
    navigation, (host, port) = internals.add_to_navigation(scheduler, "hello"), internals.dashboard_listener(scheduler)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        assert opener.open(f"http://{host}:{port}/hello").read() == b"hello"
        assert b'href="hello"' in opener.open(f"http://{host}:{port}/status").read()
    finally:
        navigation["pages"].remove("hello")


def test_set_demand(client):
    before = client.sync(client.scheduler.adaptive_target)
    for wanted, expected in ((9, 9), (0, before)):
        client.run_on_scheduler(internals.set_demand, client.id, "run", wanted)
        assert client.sync(client.scheduler.adaptive_target) == expected


def test_span_annotation_and_forget_finished_runs(client, scheduler, eventually):
    for _ in range(3):
        hb.solve(catalog.power_law(), n_steps=3, client=client, grain="lane", backend="numpy", progress=False)
    eventually(lambda: not scheduler.tasks)
    client.run_on_scheduler(lambda dask_scheduler: internals.forget_finished_runs(dask_scheduler))
    records = scheduler.extensions["spans"]
    assert len(records.spans["hbpc"].groups) == 1
    assert all(group.name != internals.SCATTERED for span in records.spans.values() for group in span.groups)
