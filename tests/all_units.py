"""Filling the tests' cache."""

from unittest import mock

from hbpc_dask.engine.ahead import fill_cache
from hbpc_dask.jit import entry


def fill_the_quick_way():
    """It fails for a unit that needs the slow way, and so leaves no code in the cache that would hide that later."""
    start = entry._Compilation._start

    def only_quickly(compilation, *, is_quick):
        assert is_quick, f"the quick way of jit/with_numba.py cannot compile {compilation.unit}"
        start(compilation, is_quick=True)

    with mock.patch.object(entry._Compilation, "_start", only_quickly):
        fill_cache()
