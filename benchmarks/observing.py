"""Adding a watcher of one's own to the runs of `solve`, or taking all away."""

from unittest import mock

from hbpc_dask.api import solve


def observed_by(watcher):
    usual = solve.watchers_for
    return mock.patch.object(solve, "watchers_for", lambda *given: [*usual(*given), watcher])


def unwatched():
    return mock.patch.object(solve, "watchers_for", lambda *given: [])
