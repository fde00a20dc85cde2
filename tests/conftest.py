"""Fixtures for all tests: a cache of their own, and a cluster of real worker processes."""

import os

import pytest
import waiting
from hypothesis import HealthCheck, settings

from hbpc_dask.cluster.clients import embedded

settings.register_profile("seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def cache_folder(tmp_path_factory):
    """One folder for all of pytest's processes, so that the slow first compilation is shared."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"
    return os.environ.setdefault("HBPC_CACHE_DIR", str(folder))


@pytest.fixture(scope="session")
def client(cache_folder):
    """Two single-threaded worker processes. It is not Dask's current client."""
    with embedded(2) as client:
        yield client


@pytest.fixture
def eventually():
    return waiting.eventually
