"""The cache's keys follow from the imports, so that no edit leaves stale machine code in use."""

import json
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import hbpc_dask as hb
from hbpc_dask.engine.ahead import UNITS
from hbpc_dask.engine.units import BLOCK_IN_SLOTS
from hbpc_dask.functions.compiled import linking
from hbpc_dask.jit import native, sources
from hbpc_dask.tracing.looped import LoopedCode
from hbpc_dask.tracing.trace import trace

PACKAGE = Path(hb.__file__).parent

START = f"""
import importlib, json, os, pickle, sys, types
sys.modules["hbpc_dask"] = types.ModuleType("hbpc_dask")  # Its own source is in no key: see jit/sources.py.
sys.modules["hbpc_dask"].__path__ = [{str(PACKAGE)!r}]

def report():
    print(json.dumps([name for name in sys.modules if name.startswith("hbpc_dask.")]), flush=True)
"""
FOR_UNITS = """
import numba
for fields in json.load(sys.stdin):
    if not os.fork():
        from hbpc_dask.jit import unit, with_numba
        unit.compiling = unit.Unit(*fields)
        importlib.import_module(unit.compiling.module).entry
        report()
        os._exit(0)
    assert os.wait()[1] == 0
"""
FOR_A_PROBLEM = """
from hbpc_dask.functions.compiled.linking import native, unrolled_code
library = native.Library
native.Library = lambda module, *more: print(json.dumps(module)) or library(module, *more)
unrolled_code(pickle.load(sys.stdin.buffer))
report()
"""


def reports(program, given, **variables):
    command, environment = [sys.executable, "-c", START + program], os.environ | variables
    return list(map(json.loads, subprocess.check_output(command, input=given, env=environment).splitlines()))


def in_key(module):
    return sources.imported_by(module) | sources.imported_by(native.COMPILER)


def test_the_tests_know_every_module_with_an_entry():
    files = [path for path in PACKAGE.rglob("*.py") if "\ndef entry(address" in path.read_text()]
    modules = {".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts) for path in files}
    assert modules == {unit.module for unit in UNITS}


def test_a_units_key_covers_all_that_it_imports():
    bound = [unit._replace(width=unit.width or native.vector_width()) for unit in UNITS]
    for unit, imported in zip(UNITS, reports(FOR_UNITS, json.dumps(bound).encode()), strict=True):
        assert unit.module in imported
        assert set(imported) - in_key(unit.module) == set(), unit


def test_a_small_problems_key_covers_all_that_writing_its_code_imports(tmp_path):
    program = pickle.dumps(trace(hb.catalog.van_der_pol()).program)
    module, imported = reports(FOR_A_PROBLEM, program, HBPC_CACHE_DIR=str(tmp_path))
    assert "hbpc_dask.tracing.code.emit" in imported
    assert set(imported) - in_key(module) == set()


def test_a_large_problems_key_is_its_whole_code(monkeypatch):
    asked, library = [], native.Library
    monkeypatch.setattr(native, "Library", lambda *given: asked.append(given) or library(*given))
    LoopedCode(trace(hb.Problem(implicit=lambda t, y: -y, y0=np.ones(40), t_span=(0, 1)), unrolled=False).program)
    [(_, key, make)] = asked
    assert key == make()


@pytest.fixture
def copy(tmp_path, monkeypatch):
    """A copy of the package, from which keys are made anew each time."""
    shutil.copytree(PACKAGE, tmp_path / PACKAGE.name, ignore=shutil.ignore_patterns("__pycache__", "assets"))
    monkeypatch.setattr(sources, "_ROOT", tmp_path)
    monkeypatch.setattr(sources, "_source", sources._source.__wrapped__)
    monkeypatch.setattr(native, "_toolchain", native._toolchain.__wrapped__)
    return tmp_path / PACKAGE.name


@pytest.mark.parametrize(
    ("module", "importer", "statement"),
    [
        (BLOCK_IN_SLOTS.module, "engine/newton/stage.py", "from hbpc_dask.core.helper import VALUE"),
        (BLOCK_IN_SLOTS.module, "jit/with_numba.py", "import hbpc_dask.core.helper"),
        (linking.__name__, "tracing/code/emit.py", "from hbpc_dask.core import (\n    errors,\n    helper,\n)"),
    ],
    ids=["of a unit", "of the compiler", "of a problem's code"],
)
def test_editing_a_new_helper_changes_the_key_and_other_edits_do_not(module, importer, statement, copy):
    def key_after(name, line):
        with open(copy / name, "a") as file:
            print(line, file=file)
        return native.cache_path(module, "", is_shared=True)

    first = native.cache_path(module, "", is_shared=True)
    assert key_after("core/helper.py", "VALUE = 1") == first
    imported, edited = key_after(importer, statement), key_after("core/helper.py", "VALUE = 2")
    assert len({first, imported, edited}) == 3
    assert key_after("storage/archive.py", "VALUE = 3") == edited


def test_a_module_without_its_source_has_no_key(copy):
    (copy / "engine" / "block.py").unlink()
    with pytest.raises(RuntimeError, match="without the source"):
        native.cache_path(BLOCK_IN_SLOTS.module, "", is_shared=True)
