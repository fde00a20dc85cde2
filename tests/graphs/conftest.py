"""Running the scripts in graphs/ as a user does."""

import subprocess
import sys
from pathlib import Path

import pytest

GRAPHS = Path(__file__).parents[2] / "graphs"


@pytest.fixture
def script(tmp_path):
    def run(name, *arguments, status=0):
        command = [sys.executable, GRAPHS / name, *arguments, "--output", tmp_path]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=280)
        assert done.returncode == status, done.stdout + done.stderr
        return done

    return run
