"""Imports point one way, and the heavy libraries wait until they are needed."""

import ast
import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "hbpc_dask"

# A room imports only those after it. "solve" is every top-level module that is not named here.
ROOMS = [
    "__main__",
    "cli",
    "__init__",
    "dashboard",
    "solve",
    "pipeline",
    "_solution",
    "storage",
    "_version",
    "kernels",
    "method",
    "catalog",
    "_problem",
    "_dense",
    "_machine",
    "_warnings",
    "_checks",
]


def room(module):
    name = [*module.split("."), "__init__"][1]
    return name if name in ROOMS else "solve"


def is_module(name):
    path = PACKAGE.parent.joinpath(*name.split("."))
    return path.is_dir() or path.with_suffix(".py").is_file()


def imports():
    """Each (importer, imported), those inside functions too."""
    for path in sorted(PACKAGE.rglob("*.py")):
        importer = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from ((importer, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                relative = "." * node.level + (node.module or "")
                origin = importlib.util.resolve_name(relative, importer.rpartition(".")[0])
                for name in (f"{origin}.{alias.name}" for alias in node.names):
                    yield importer, name if is_module(name) else origin


def test_every_folder_is_a_room():
    assert {path.parent.name for path in PACKAGE.glob("*/*.py")} <= set(ROOMS)


def test_imports_point_only_down():
    own = [(a, b) for a, b in imports() if b.split(".")[0] == "hbpc_dask"]
    # These run on a worker or the scheduler, to find out whether the package is installed there.
    probes = [("hbpc_dask.pipeline.crew", "hbpc_dask"), ("hbpc_dask.dashboard.courier", "hbpc_dask")]
    own = [pair for pair in own if pair not in probes]
    assert ("hbpc_dask._problem", "hbpc_dask._checks") in own
    assert [(a, b) for a, b in own if ROOMS.index(room(a)) > ROOMS.index(room(b))] == []


def test_the_rooms_below_the_pipeline_know_no_dask():
    users = {room(a) for a, b in imports() if b.split(".")[0] in ("dask", "distributed")}
    assert "pipeline" in users
    assert users.intersection(ROOMS[ROOMS.index("pipeline") + 1 :]) == {"_machine"}  # It counts the cores.


@pytest.mark.parametrize("module", ["hbpc_dask", "hbpc_dask.cli"])
def test_importing_loads_no_heavy_library(module):
    code = f"import sys, {module}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=60).split()
    assert module in loaded
    assert {"distributed", "bokeh", "sympy", "numba"}.isdisjoint(loaded)
