"""Adding a watcher of one's own to the runs of `solve`, or taking all away."""

import contextlib
from unittest import mock

from hbpc_dask.api import solve


def observed_by(watcher):
    usual = solve.watchers_for
    return mock.patch.object(solve, "watchers_for", lambda *given: [*usual(*given), watcher])


def unwatched():
    return mock.patch.object(solve, "watchers_for", lambda *given: [])


@contextlib.contextmanager
def in_short_windows(tries=3):
    """A short run on a cluster would be one window, and watchers would hear of it only when it is over."""
    with (
        mock.patch("hbpc_dask.cluster.lanes.grain.most_tries", lambda job, steps: tries),
        mock.patch("hbpc_dask.cluster.lanes.block_tasks.most_tries", lambda job, steps: tries),
    ):
        yield
