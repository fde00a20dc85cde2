"""Every unit of compilation. jit/test_sources.py sees to it that none is missing."""

from unittest import mock

from hbpc_dask.engine import units
from hbpc_dask.jit import entry
from hbpc_dask.jit.threads.team import CHUNKS
from hbpc_dask.linalg import chebyshev, direct
from hbpc_dask.linalg.bicgstab import solver as bicgstab

UNITS = (
    *units.ALONG_ROWS,
    units.MEMBERS,
    units.EVENTS,
    units.DIRECTIONS,
    units.STATE_IN_SLOTS,
    units.STATE_ALONG_ROWS,
    *units.IN_SLOTS,
    *(solver.unit(is_single) for solver in (direct, chebyshev) for is_single in (True, False)),
    bicgstab.UNIT,
    CHUNKS,
)


def load_the_quick_way(wanted):
    """It fails for a unit that needs the slow way, and so leaves no code in the cache that would hide that later."""
    start = entry._Compilation._start

    def only_quickly(compilation, *, is_quick):
        assert is_quick, f"the quick way of jit/with_numba.py cannot compile {compilation.unit}"
        start(compilation, is_quick=True)

    with mock.patch.object(entry._Compilation, "_start", only_quickly):
        entry.load(wanted)
