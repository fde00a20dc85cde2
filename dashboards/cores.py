"""For copies of an earlier node.py."""

from hbpc_dask.pipeline.node.cores import TOPOLOGY, allowed_cpus, bindings, physical_cores  # noqa: F401
