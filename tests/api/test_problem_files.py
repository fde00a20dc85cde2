"""Every file in problems/ runs through the command and ends where SciPy does."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp

import hbpc_dask as hb

FILES = sorted((Path(__file__).parents[2] / "problems").glob("*.py"))


def scipys_end_value(problem):
    parts = [part for part in (problem.implicit, problem.explicit) if part]
    solve_mass = np.asarray
    if problem.mass is not None:
        solve_mass = sparse.linalg.factorized(sparse.csc_array(problem.mass, dtype=problem.y0.dtype))

    def right_side(t, y):
        return solve_mass(sum(np.ravel(part(t, y.reshape(problem.y0.shape), *problem.args)) for part in parts))

    return solve_ivp(right_side, problem.t_span, problem.y0.ravel(), method="DOP853", rtol=1e-10, atol=1e-12).y[:, -1]


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_the_file_runs_and_agrees_with_scipy(path, tmp_path):
    steps = ["--rtol", "1e-9", "--outputs", "1"] if path.stem in ("kinetics", "gray_scott") else ["--steps", "200"]
    smaller = {"n": 32, "end": 500} if path.stem == "gray_scott" else {}
    steps += [f"--param={name}={value}" for name, value in smaller.items()]
    command = [sys.executable, "-m", "hbpc_dask", "run", path, *steps, "--output", "result.npz"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert (done.returncode, done.stderr) == (0, "")

    problem = runpy.run_path(str(path))["problem"]
    expected = scipys_end_value(problem(**smaller) if callable(problem) else problem)
    np.testing.assert_allclose(
        hb.Solution.load(tmp_path / "result.npz").y[..., -1].ravel(), expected, rtol=0, atol=1e-6
    )


def test_the_fit_finds_the_rates_of_scipys_data():
    kinetics, times = runpy.run_path(str(FILES[0].with_name("kinetics.py"))), np.linspace(2, 30, 15)
    data = solve_ivp(kinetics["rates"], (0, 30), [1, 0.05, 0, 0], "LSODA", times, args=(2e3, 3), rtol=1e-11, atol=1e-14)
    np.testing.assert_allclose(np.exp(kinetics["fit"](times, data.y[3], 0.01, [1e3, 1])[0]), [2e3, 3], rtol=1e-6)
