"""Fixtures for all tests: a cache of their own, and a cluster of real worker processes."""

import fcntl
import os
import signal
from unittest import mock

import pytest
import waiting
from hypothesis import HealthCheck, settings

from hbpc_dask.cluster.clients import embedded
from hbpc_dask.kernels.host import loading

settings.register_profile("seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
settings.load_profile("seeded")
signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell starts background jobs with Ctrl-C ignored.


@pytest.fixture(scope="session", autouse=True)
def cache_folder(tmp_path_factory):
    """One folder for all of pytest's processes. It is filled at once, so that no test waits for Numba."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"
    folder = os.environ.setdefault("HBPC_CACHE_DIR", str(folder))
    keys = [*loading.LOOPED, *loading.SMALL, loading.TEAM_KEY, loading.MEMBERS_KEY]
    keys += [loading.solver_key(name, is_single) for name in ("panels", "chebyshev") for is_single in (True, False)]
    with open(base.parent / "compiling", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        loading.load(keys)
    return folder


@pytest.fixture(scope="session", autouse=True)
def engine_for_short_runs():
    """Most tests are short. Those of the NumPy kernel ask for it, through plain.py."""
    with mock.patch("hbpc_dask.api.backend.FEW_STAGES", 0):
        yield


@pytest.fixture(scope="session")
def client(cache_folder):
    """Two single-threaded worker processes. It is not Dask's current client."""
    with embedded(2) as client:
        yield client


@pytest.fixture
def eventually():
    return waiting.eventually
