"""The manual and the import contract name the same layers, and heavy libraries wait until they are needed."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import tiers

ROOT = Path(__file__).parents[1]


def test_the_architecture_page_lists_the_contracts_layers_in_order():
    contract = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"][0]
    page = (ROOT / "docs" / "explanation" / "architecture.md").read_text()
    assert re.findall(r"^\| `(\w+)/` \|", page, re.MULTILINE) == contract["layers"]


def test_no_folder_has_over_twelve_modules():
    for folder in (path.parent for path in (ROOT / "hbpc_dask").rglob("__init__.py")):
        assert len(list(folder.glob("*.py"))) - 1 <= 12, folder


@pytest.mark.parametrize("module", ["hbpc_dask", "hbpc_dask.cli"])
def test_importing_loads_no_heavy_library(module):
    code = f"import sys, {module}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=60).split()
    assert module in loaded
    assert {"distributed", "bokeh", "sympy", "numba"}.isdisjoint(loaded)


@pytest.mark.parametrize("beginning", tiers.SLOW)
def test_the_list_of_slow_tests_names_tests_that_exist(beginning):
    path, _, test = beginning.partition("::")
    assert (ROOT / "tests" / path).exists()
    assert not test or f"def {test.partition('[')[0]}" in (ROOT / "tests" / path).read_text()
