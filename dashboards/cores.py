"""For copies of an earlier node.py."""

from hbpc_dask.cluster.node.cores import TOPOLOGY, allowed_cpus, bindings, physical_cores  # noqa: F401
