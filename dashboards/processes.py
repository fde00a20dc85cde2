"""For copies of an earlier node.py."""

from hbpc_dask.cluster.node.processes import GRACE_SECONDS, STOP_SIGNALS, Children, Stopped  # noqa: F401
