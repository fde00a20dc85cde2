"""Modules of earlier releases that users' pickles and copies of the scripts still name."""

from __future__ import annotations

import importlib
import sys
import types
from typing import Any

FORWARDS = {
    "_problem": ("core.problem", "Problem"),
    "_solution": ("core.solution", "IntegrationError Solution Stats"),
    "_dense": ("output.dense", "DenseOutput"),
    "_solve": ("api.solve", "solve"),
    "_graph": ("api.graph", "BlockGraph build_graph"),
    "_listing": ("api.listing", "generated_code"),
    "_scipy": ("api.scipy_solver", "HBPCSolver _StepOutput"),
    "kernels": ("functions", ""),
    "kernels.protocol": ("method.stages.protocol", "Accuracy Interval Y"),
    "kernels.failure": ("method.stages.failure", "Failure _unpickled"),
    "kernels.flattening": ("functions.flattening", "OfFlatState _RightSide _Solver"),
    "pipeline": ("cluster", ""),
    "pipeline.cluster": ("cluster.clients", "COMPUTING LESS_SELF_WATCHING connected embedded"),
    "pipeline.session": ("cluster.lanes.session", ""),
    "pipeline.job": ("stepping.job", "Job"),
}
"""For each old module: where it has gone, and the names that it still offers."""


def install() -> None:
    """Make the old modules importable. Each loads its successor only when one of its names is used."""
    for old, (new, names) in FORWARDS.items():
        parent, _, name = f"{__package__}.{old}".rpartition(".")
        module = sys.modules[f"{parent}.{name}"] = _Forward(f"{parent}.{name}", f"{__package__}.{new}", names.split())
        setattr(sys.modules[parent], name, module)


class _Forward(types.ModuleType):
    def __init__(self, name: str, successor: str, names: list[str]) -> None:
        super().__init__(name)
        self._successor, self.__all__ = successor, names

    def __getattr__(self, name: str) -> Any:
        if name not in self.__all__:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(self._successor), name)
