"""The examples in the manual run, and its links lead somewhere."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import click
import pytest

from hbpc_dask.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
NO_QUEUE = """
import functools, dask_jobqueue.local
loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
dask_jobqueue.SLURMCluster = lambda walltime, **asked: dask_jobqueue.local.LocalCluster(
    **asked | {"cores": 1, "processes": 1}, scheduler_options=loopback, worker_extra_args=["--host", "127.0.0.1"]
)
"""


def examples(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def commands(page):
    lines = [line for example in examples(page, "sh") for line in example.splitlines()]
    return list(filter(None, (shlex.split(line, comments=True) for line in lines)))


def run(folder, *words):
    done = subprocess.run([sys.executable, *words], cwd=folder, capture_output=True, text=True, timeout=250)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("page", [page for page in PAGES if "```" in page.read_text()], ids=lambda page: page.stem)
def test_the_examples_run(page, tmp_path):
    """A command that needs a node or a running scheduler only has its options checked."""
    shutil.copytree(ROOT / "problems", tmp_path / "problems")
    shutil.copy(ROOT / "problems" / "forced.py", tmp_path / "model.py")
    for program, *words in commands(page):
        if program == "hbpc" and words[0] in ("run", "plan", "sweep") and "--scheduler" not in words:
            run(tmp_path, "-m", "hbpc_dask", *words)
        elif program == "hbpc":
            main.get_command(click.Context(main), words[0]).make_context(words[0], words[1:])
        elif program in ("python", "sbatch", "pytest"):
            files = [word for word in words if re.match("(benchmarks|dashboards|graphs|tests)/", word)]
            assert all((ROOT / file).exists() for file in files)
    if script := "\n".join(examples(page, "python")):
        (tmp_path / "example.py").write_text(NO_QUEUE * ("SLURMCluster" in script) + script)
        printed = run(tmp_path, "example.py").splitlines()
        assert len(set(printed)) == len(printed), "workers that import the script have run it again"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not os.path.exists(page.parent / target)] == []
