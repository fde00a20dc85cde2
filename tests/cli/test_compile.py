"""``hbpc compile``, and what a user is told of a compilation. A tiny unit stands for the slow ones."""

import subprocess
import sys

import pytest
from click.testing import CliRunner
from full_disk import space_for

from hbpc_dask.cli import main
from hbpc_dask.engine import ahead
from hbpc_dask.jit.entry import Entry
from hbpc_dask.jit.unit import Unit

TINY = Unit("tiny", 4)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    (tmp_path / "tiny.py").write_text("def entry(address, task):\n    return 3 * task")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(ahead, "UNITS", (TINY,))
    monkeypatch.setenv("HBPC_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def compiled():
    return CliRunner().invoke(main, ["compile"])


def test_it_compiles_what_is_missing_or_damaged(cache, capsys):
    assert "Compiled in" in (first := compiled()).stdout and str(cache) in first.stdout and "Compiling" in first.stderr
    assert "Nothing is missing" in (second := compiled()).stdout and not second.stderr
    next(cache.glob("*.code")).write_bytes(b"damaged")
    assert "Compiled in" in compiled().stdout
    assert (tiny := Entry(TINY)).call(0, 14) == 42 and tiny.address and not capsys.readouterr().err


def test_a_cache_that_cannot_keep_the_code_is_an_error(cache):
    cache.write_text("a file")
    assert (refused := compiled()).exit_code == 1 and "HBPC_CACHE_DIR" in refused.stderr
    assert "Compiling" not in refused.stderr
    cache.unlink()
    with space_for(0):
        full = compiled()
    assert full.exit_code == 1 and "full disk" in full.stderr


def test_a_log_says_that_it_compiles(cache):
    program = (
        "import sys; sys.path.append(sys.argv[1])\n"
        "from hbpc_dask.jit import entry, unit\n"
        "entry.load([unit.Unit('tiny', 4)], 'a test')"
    )
    command = [sys.executable, "-c", program, cache.parent]
    first, second = (subprocess.run(command, capture_output=True, text=True, check=True) for _ in range(2))
    assert "Compiling the solver for a test" in first.stderr and "hbpc compile" in first.stderr
    assert first.stdout == second.stderr == ""
