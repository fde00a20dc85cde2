"""Solve stiff differential equations in parallel across time."""

from hbpc_dask import _forwards, catalog
from hbpc_dask._version import __version__
from hbpc_dask.api.ensemble.solve_many import solve_many
from hbpc_dask.api.graph import BlockGraph, build_graph
from hbpc_dask.api.listing import generated_code
from hbpc_dask.api.solve import solve
from hbpc_dask.api.steady.steady_state import steady_state
from hbpc_dask.core.ensemble import Ensemble
from hbpc_dask.core.problem import Problem, Reset
from hbpc_dask.core.solution import IntegrationError, Solution
from hbpc_dask.method.options import HBPC, LimitRK, Newton
from hbpc_dask.method.stability import Stability, stability

_forwards.install()

__all__ = [
    "HBPC",
    "BlockGraph",
    "Ensemble",
    "HBPCSolver",
    "IntegrationError",
    "LimitRK",
    "Newton",
    "Problem",
    "Reset",
    "Solution",
    "Stability",
    "__version__",
    "build_graph",
    "catalog",
    "generated_code",
    "solve",
    "solve_many",
    "stability",
    "steady_state",
]


def __getattr__(name: str) -> object:
    if name == "HBPCSolver":  # It needs scipy.integrate, which is slow to import.
        from hbpc_dask.api.scipy_solver import HBPCSolver

        return HBPCSolver
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
