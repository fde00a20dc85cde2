import shlex
import subprocess
import sys

import pytest
from click.testing import CliRunner

from hbpc_dask.cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """An empty current folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return tmp_path


@pytest.fixture
def hbpc():
    """Run a command line in this process."""
    return lambda line: CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)


@pytest.fixture
def hbpc_process():
    """Run a command line in a process of its own."""

    def run(line, **options):
        command = [sys.executable, "-m", "hbpc_dask", *shlex.split(line)]
        return subprocess.run(command, capture_output=True, text=True, timeout=200, **options)

    return run
