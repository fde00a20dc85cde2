"""Every file in problems/ runs through the command and ends where SciPy does."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.optimize import root

import hbpc_dask as hb

FOLDER = Path(__file__).parents[2] / "problems"
FILES = sorted(path for path in FOLDER.glob("*.py") if path.stem not in ("battery_pack", "slider_crank", "dosing"))
"""SciPy takes those DAEs and resets only in the forms of their own tests."""


def end_by_command(path, folder, *flags):
    command = [sys.executable, "-m", "hbpc_dask", "run", path, *flags, "--output", "result.npz"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=200)
    said = [line for line in done.stderr.splitlines() if "Compiling" not in line]
    assert (done.returncode, said) == (0, [])
    return hb.Solution.load(folder / "result.npz").y[..., -1]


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
    end = end_by_command(path, tmp_path, *steps)
    problem = runpy.run_path(str(path))["problem"]
    expected = scipys_end_value(problem(**smaller) if callable(problem) else problem)
    np.testing.assert_allclose(end.ravel(), expected, rtol=0, atol=1e-6)


def test_the_dosing_model_agrees_with_a_restart_loop_round_scipy(tmp_path):
    model = runpy.run_path(str(FOLDER / "dosing.py"))
    problem, threshold = model["problem"](), model["side_effect"]
    threshold.terminal, threshold.direction = True, 1
    y, rescues, options = problem.y0.copy(), [], {"args": problem.args, "rtol": 1e-11, "atol": 1e-11}
    for t, end in zip(range(0, 168, 24), range(24, 169, 24), strict=True):
        y[0] += 100
        while t < end:
            part = solve_ivp(problem.implicit, (t, end), y, "LSODA", events=threshold, **options)
            t, y, rescues = part.t[-1], part.y[:, -1].copy(), [*rescues, *part.t_events[0]]
            y[5] /= 1 + part.status
    np.testing.assert_allclose(end_by_command(FOLDER / "dosing.py", tmp_path, "--rtol=1e-9"), y, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(hb.Solution.load(tmp_path / "result.npz").t_resets[1], rescues, rtol=1e-8)
    assert len(rescues) == 2


def test_the_battery_pack_agrees_with_currents_that_scipy_solves_for(tmp_path):
    problem = runpy.run_path(str(FOLDER / "battery_pack.py"))["problem"]()
    y, weights = problem.y0[:2].ravel(), problem.mass.diagonal()[:8]

    def rates(t, y, load_at):
        def right_side(current):
            return np.ravel(problem.implicit(load_at, np.append(y, current).reshape(3, 4)))

        return right_side(root(lambda current: right_side(current)[8:], np.ones(4), tol=1e-12).x)[:8] / weights

    for span in ((0, 60), (60, 1260), (1260, 3600)):
        y = solve_ivp(rates, span, y, "DOP853", args=(np.mean(span),), rtol=1e-10, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(
        end_by_command(FOLDER / "battery_pack.py", tmp_path, "--rtol=1e-9")[:2].ravel(), y, atol=1e-8
    )
    left = (weights[:4] @ problem.y0[0] - 12 * 1200) / weights[:4].sum()
    np.testing.assert_allclose(end_by_command(FOLDER / "battery_pack.py", tmp_path, "--steady")[0], left, rtol=1e-6)


def test_the_slider_crank_agrees_with_lagranges_equation_for_its_angle(tmp_path):
    def slider(angle):
        return 0.1 * np.cos(angle) + np.sqrt(0.3**2 - (0.1 * np.sin(angle)) ** 2)

    def slope(angle):
        return slider(angle + 1e-20j).imag / 1e-20

    def turning(t, y):
        """The second unknown is the momentum that belongs to the angle."""
        angle, bend = y[0], (slope(y[0] + 1e-5) - slope(y[0] - 1e-5)) / 2e-5
        rate = y[1] / (0.5 * 0.1**2 + 2 * slope(angle) ** 2)
        return [rate, 0.5 - 5 * slope(angle) ** 2 * rate + 2 * slope(angle) * bend * rate**2]

    angle = solve_ivp(turning, (0, 2), [0, 0], "DOP853", rtol=1e-11, atol=1e-13).y[0, -1]
    end = end_by_command(FOLDER / "slider_crank.py", tmp_path, "--rtol=1e-9")
    np.testing.assert_allclose(end[:3], [0.1 * np.cos(angle), 0.1 * np.sin(angle), slider(angle)], atol=1e-8)


def test_the_fit_finds_the_rates_of_scipys_data():
    kinetics, times = runpy.run_path(str(FOLDER / "kinetics.py")), np.linspace(2, 30, 15)
    data = solve_ivp(kinetics["rates"], (0, 30), [1, 0.05, 0, 0], "LSODA", times, args=(2e3, 3), rtol=1e-11, atol=1e-14)
    np.testing.assert_allclose(np.exp(kinetics["fit"](times, data.y[3], 0.01, [1e3, 1])[0]), [2e3, 3], rtol=1e-6)
