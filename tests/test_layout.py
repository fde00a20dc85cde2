"""The manual and the import contract name the same layers, and heavy libraries wait until they are needed."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import tiers

from hbpc_dask.jit.sources import imported_by

ROOT = Path(__file__).parents[1]


def test_the_architecture_page_lists_the_contracts_layers_in_order():
    contract = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"][0]
    page = (ROOT / "docs" / "explanation" / "architecture.md").read_text()
    assert re.findall(r"^\| `(\w+)/` \|", page, re.MULTILINE) == re.findall(r"\w+", " ".join(contract["layers"]))


def test_the_manual_names_only_files_that_exist():
    pages = [ROOT / "CONTRIBUTING.md", *(ROOT / "docs" / "explanation").glob("*.md")]
    named = {name for page in pages for name in re.findall(r"\b(?:\w+/)+\w+\.py", page.read_text())}
    folders = "hbpc_dask", "tests", "graphs", "benchmarks"
    files = [path.as_posix() for folder in folders for path in (ROOT / folder).rglob("*.py")]
    assert named
    assert [name for name in named if not any(file.endswith(f"/{name}") for file in files)] == []


def test_no_modules_of_the_core_import_each_other_in_a_circle():
    folders = "jit", "tracing", "functions", "linalg", "engine", "reference", "stepping", "method"
    paths = [path for folder in folders for path in (ROOT / "hbpc_dask" / folder).rglob("[!_]*.py")]
    modules = [".".join(path.relative_to(ROOT).with_suffix("").parts) for path in paths]
    reached = {module: imported_by(module) - {module} for module in modules}
    assert len(reached) > 100
    assert [(a, b) for a in modules for b in reached[a] if a in reached.get(b, ())] == []


def test_no_folder_has_over_twelve_modules():
    for folder in (path.parent for path in (ROOT / "hbpc_dask").rglob("__init__.py")):
        assert len(list(folder.glob("*.py"))) - 1 <= 12, folder


@pytest.mark.parametrize("module", ["hbpc_dask", "hbpc_dask.cli"])
def test_importing_loads_no_heavy_library(module):
    code = f"import sys, {module}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=60).split()
    assert module in loaded
    assert {"distributed", "bokeh", "sympy", "numba", "scipy"}.isdisjoint(loaded)


@pytest.mark.parametrize("beginning", tiers.SLOW)
def test_the_list_of_slow_tests_names_tests_that_exist(beginning):
    path, _, test = beginning.partition("::")
    assert (ROOT / "tests" / path).exists()
    assert not test or f"def {test.partition('[')[0]}" in (ROOT / "tests" / path).read_text()
