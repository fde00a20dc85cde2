"""Clusters that were set up wrongly, or not at all."""

import socket
import sys

import pytest
from distributed import Client, LocalCluster

import hbpc_dask as hb
from hbpc_dask import catalog


@pytest.mark.parametrize(
    ("package", "message"),
    [
        ("raise ModuleNotFoundError(\"No module named 'hbpc_dask'\")", "does not have hbpc-dask installed"),
        ("__version__ = '0.0.1'", "has hbpc-dask 0.0.1"),
    ],
    ids=["missing", "another version"],
)
def test_a_worker_without_this_version_is_named(start, tmp_path, package, message):
    (tmp_path / "hbpc_dask.py").write_text(package)  # On the worker, it hides the real one.
    local = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, **local) as cluster, Client(cluster, set_as_default=False) as client:
        flags = ["--no-nanny", "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
        start(sys.executable, "-m", "dask", "worker", cluster.scheduler_address, *flags, PYTHONPATH=str(tmp_path))
        (worker,) = start.eventually(client.nthreads)
        for grain in ("lane", "block", "fused"):
            with pytest.raises(RuntimeError) as raised:
                hb.solve(catalog.van_der_pol(), n_steps=10, client=client, grain=grain, backend="numpy")
            assert f"{worker} {message}" in str(raised.value)
            assert hb.__version__ in str(raised.value)


@pytest.fixture(params=["closed", "silent"])
def nobody(request):
    """The address of a port of ours that refuses connections, or that takes them and says nothing."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        if request.param == "silent":
            held.listen()
        yield f"tcp://127.0.0.1:{held.getsockname()[1]}"


@pytest.mark.timeout(28)  # Dask by itself would wait for 30 s.
def test_an_unreachable_scheduler_is_an_error_within_seconds(start, nobody):
    command = start("hbpc", "run", "van_der_pol", "--steps", 10, "--backend", "numpy", "--scheduler", nobody)
    with pytest.raises(ConnectionError, match=f"No Dask scheduler answers at {nobody}"):
        hb.solve(catalog.van_der_pol(), n_steps=10, client=nobody, backend="numpy")
    assert command.status() == 1
    assert command.text.startswith(f"Error: No Dask scheduler answers at {nobody}")
    assert command.text.count("\n") == 1
