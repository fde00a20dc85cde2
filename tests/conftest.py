"""What all tests share: one copy of the package, a cache of their own, and a cluster of real worker processes."""

import compileall
import fcntl
import os
import signal
from pathlib import Path

import all_units
import pytest
import tiers
import waiting
from hypothesis import HealthCheck, settings

from hbpc_dask.cluster.clients import embedded

ROOT = Path(__file__).parents[1]

settings.register_profile("seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
settings.load_profile("seeded")
signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell starts background jobs with Ctrl-C ignored.


def pytest_configure():
    """The processes that tests start import the working tree's package, as pytest does, whatever is installed."""
    others = [path for path in os.environ.get("PYTHONPATH", "").split(os.pathsep) if path not in ("", str(ROOT))]
    os.environ["PYTHONPATH"] = os.pathsep.join([str(ROOT), *others])


@pytest.hookimpl(tryfirst=True)  # The marks must be there when -m selects.
def pytest_collection_modifyitems(items):
    for item in items:
        if tiers.is_slow(item.nodeid):
            item.add_marker("slow")


@pytest.fixture(scope="session", autouse=True)
def cache_folder():
    """One folder serves all of pytest's processes and runs. It is filled at once, so that no test waits for Numba."""
    folder = os.environ.setdefault("HBPC_CACHE_DIR", str(ROOT / ".hbpc_cache"))
    with open(__file__) as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        # The tests start hundreds of processes, which may be told to write no bytecode.
        compileall.compile_dir(ROOT / "hbpc_dask", quiet=2)
        all_units.fill_the_quick_way()
    return folder


@pytest.fixture
def engine_for_short_runs(monkeypatch):
    """A short run with fixed steps on callbacks takes the reference. A test of the engine on those asks for this."""
    monkeypatch.setattr("hbpc_dask.api.route.FEW_STAGES", 0)


@pytest.fixture(scope="session")
def client(cache_folder):
    """Two single-threaded worker processes. It is not Dask's current client."""
    with embedded(2) as client:
        yield client


@pytest.fixture
def eventually():
    return waiting.eventually
