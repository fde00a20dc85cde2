"""An installed copy does the main job, away from the source tree."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from hbpc_dask import catalog

ROOT = Path(__file__).parents[1]
MAIN_JOB = "run gray_scott --param n=16 --param end=300 --rtol 1e-8 --grain lane --output result.npz"
SWEEP = "sweep power_law --vary alpha=0:1:5 --output sweep.npz"

MODELS = """
import json, numpy as np, hbpc_dask as hb
from scipy.optimize import least_squares

dae = hb.Problem(implicit=lambda t, y: [-y[1], y[1] - y[0] ** 2], mass=[1, 0], y0=[1, 0], t_span=(0, 1))

def swallow(t, y, k):
    return y + 1

times, doses = np.array([0.5, 1.5, 2.5]), np.array([0, 1, 2])
measured = [np.exp(-0.7 * (t - doses[doses < t])).sum() for t in times]

def patient(x):
    resets = hb.Reset(swallow, at=doses)
    dosed = hb.Problem(implicit=lambda t, y, k: -k * y, y0=[0], t_span=(0, 3), args=(x[0],), resets=resets)
    return hb.solve(dosed, t_eval=times, rtol=1e-9, sensitivities=["k"])

fit = least_squares(lambda x: patient(x).y[0] - measured, [0.2], lambda x: patient(x).sensitivities["k"].T)
print(json.dumps([*hb.solve(dae, rtol=1e-9).y[:, -1], fit.x[0], patient(fit.x).stats.sensitivities]))
"""
"""A DAE whose solution is 1 / (1 + t) and its square, and a fit with doses to data for k = 0.7."""

pytestmark = pytest.mark.timeout(600)


def run(*command, cwd):
    env = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHONPATH", "GIT_"))}
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, timeout=500)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    """A copy of the working tree, so that changes are tested before they are committed."""
    source = tmp_path / "source"
    shutil.copytree(ROOT / "hbpc_dask", source / "hbpc_dask", ignore=shutil.ignore_patterns("__pycache__"))
    for path in ROOT.iterdir():
        if path.is_file() and path.name != ".git":
            shutil.copy(path, source)
    return source


@pytest.fixture
def env(tmp_path):
    venv.create(tmp_path / "env", symlinks=True)
    yield tmp_path / "env"
    shutil.rmtree(tmp_path / "env")


def install(env, *arguments):
    pip = [sys.executable, "-m", "pip", "--python", env / "bin" / "python"]
    run(*pip, "install", "--no-compile", *arguments, cwd=env)


def check_main_job(env):
    folder = env.parent / "elsewhere"
    folder.mkdir()
    location = run(env / "bin" / "python", "-c", "import hbpc_dask; print(hbpc_dask.__file__)", cwd=folder)
    assert Path(location.strip()).is_relative_to(env)

    (folder / "models.py").write_text(MODELS)
    *numbers, way = json.loads(run(env / "bin" / "python", "models.py", cwd=folder))
    assert (numbers, way) == (pytest.approx([1 / 2, 1 / 4, 0.7], rel=1e-6), "exact")

    hbpc = env / "bin" / "hbpc"
    command = [hbpc, "node", "--workers", "2", "--port", "0", "--dashboard", "0"]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as node:
        try:
            address = next(line for line in node.stdout if line.startswith("scheduler ")).split()[1]
            summary = run(hbpc, *MAIN_JOB.split(), "--scheduler", address, cwd=folder)
            run(hbpc, *SWEEP.split(), "--scheduler", address, cwd=folder)
        finally:
            node.terminate()
    assert "lane" in summary
    assert "2 workers" in summary
    p = catalog.gray_scott(16, end=300)

    def rates(t, y):
        return np.ravel(p.implicit(t, state := y.reshape(p.y0.shape)) + p.explicit(t, state))

    expected = solve_ivp(rates, p.t_span, p.y0.ravel(), rtol=1e-9, atol=1e-9)
    with np.load(folder / "result.npz") as result, np.load(folder / "sweep.npz") as sweep:
        np.testing.assert_allclose(result["y"][..., -1].ravel(), expected.y[:, -1], atol=1e-5)
        np.testing.assert_allclose(sweep["y"].ravel(), [(1 / 8) ** (2 / 7)] * 5, rtol=1e-4)


def test_a_wheel_brings_all_that_the_main_job_needs(source, env):
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", "dist", ".", cwd=source)
    (wheel,) = source.glob("dist/*.whl")
    shutil.rmtree(source / "hbpc_dask")
    install(env, wheel)
    check_main_job(env)


def test_a_git_url_installs(source, env):
    git = ["git", "-c", "user.name=Test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false"]
    for step in (["init"], ["add", "."], ["commit", "--message", "Start"]):
        run(*git, *step, cwd=source)
    install(env, "--no-deps", f"git+{source.as_uri()}")
    shutil.rmtree(source)
    # The wheel's test shows that the dependencies install. Borrowing them here saves most of the time.
    (packages,) = env.glob("lib/python*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    check_main_job(env)
