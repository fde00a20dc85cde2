"""Solve stiff differential equations in parallel across time."""

from hbpc_dask import catalog
from hbpc_dask._graph import BlockGraph, build_graph
from hbpc_dask._listing import generated_code
from hbpc_dask._problem import Problem
from hbpc_dask._solution import IntegrationError, Solution
from hbpc_dask._solve import solve
from hbpc_dask._version import __version__
from hbpc_dask.dashboard import offer_watcher as _offer_watcher
from hbpc_dask.method.options import HBPC, LimitRK, Newton
from hbpc_dask.method.stability import Stability, stability
from hbpc_dask.pipeline.watch import WATCHERS as _WATCHERS

_WATCHERS.append(_offer_watcher)

__all__ = [
    "HBPC",
    "BlockGraph",
    "HBPCSolver",
    "IntegrationError",
    "LimitRK",
    "Newton",
    "Problem",
    "Solution",
    "Stability",
    "__version__",
    "build_graph",
    "catalog",
    "generated_code",
    "solve",
    "stability",
]


def __getattr__(name: str) -> object:
    if name == "HBPCSolver":  # It needs scipy.integrate, which is slow to import.
        from hbpc_dask._scipy import HBPCSolver

        return HBPCSolver
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
