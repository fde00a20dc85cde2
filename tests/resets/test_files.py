"""Resets in saved solutions, checkpoints, Zarr stores and pictures; and the files from before there were any."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray
from hybrid import bounce, decay, dose, dosed, fall, height, impacts
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import hbpc_dask as hb

DATA = Path(__file__).parents[1] / "data"
TIMES = [0, 1, 2]


def dosing(end=3, times=TIMES, to=dose):
    return hb.Problem(implicit=decay, y0=[2], t_span=(0, end), resets=[hb.Reset(to=to, at=times)])


def test_a_saved_solution_keeps_its_resets(tmp_path):
    hb.solve(dosing(2), rtol=1e-9, dense_output=True).save(tmp_path / "run.npz")
    loaded = hb.Solution.load(tmp_path / "run.npz")
    assert_array_equal(loaded.t_resets, [TIMES])
    assert_allclose(loaded.sol([0, 0.5, 1, 2])[0], dosed([0, 0.5, 1, 2], TIMES, 2), rtol=1e-8)


def test_a_solution_and_a_checkpoint_of_format_2_open_and_resume(tmp_path):
    """Release 0.4.0 made both, up to t = 5. The run has seen two of the three roots after which it stops."""

    def zero(t, y):
        return y[0]

    zero.terminal, roots = 3, np.pi * np.array([0.5, 1.5, 2.5])
    loaded = hb.Solution.load(DATA / "solution_v2.npz")
    assert loaded.t_resets is None
    assert_allclose(loaded.t_events, [roots[:2]], rtol=1e-6)
    assert_allclose(loaded.sol(1.1), [np.cos(1.1), -np.sin(1.1)], rtol=1e-6)
    problem = hb.Problem(implicit=lambda t, y: np.array([y[1], -y[0]]), y0=[1, 0], t_span=(0, 20))
    path = shutil.copy(DATA / "checkpoint_v2.hbpc", tmp_path)
    resumed = hb.solve(problem, hb.HBPC(8, 7), dt=0.25, events=zero, dense_output=True, checkpoint=path)
    assert resumed.stats.resumed_from == 20
    assert_allclose([*resumed.t_events[0], resumed.t[-1]], [*roots, roots[-1]], rtol=1e-6)


@pytest.mark.parametrize("steps", [{"rtol": 1e-9}, {"dt": 0.125, "method": hb.HBPC(8, 7)}], ids=["adaptive", "fixed"])
def test_a_later_end_goes_on_from_either_side_of_a_reset(route, tmp_path, steps):
    files = {"checkpoint": tmp_path / "doses", "output": tmp_path / "doses.zarr"}
    for end in (0.9, 1, 1.5, 2, 3):
        solution = route.solve(route.problem(decay, [2], (0, end), hb.Reset(to=dose, at=TIMES)), **files, **steps)
    assert solution.stats.resumed_from
    assert_array_equal(solution.t_resets, [TIMES])
    data = xarray.open_zarr(files["output"])
    before = np.append(np.diff(data.t) == 0, False)
    assert_array_equal(data.t[before], TIMES)
    assert_allclose(data.y[:, 0, 0] + before, dosed(data.t.values, TIMES, 2), rtol=1e-8)
    for end in impacts(0.8, 1)[0] + np.array([-1e-9, 1e-9, 2]):
        ball = route.solve(route.problem(fall, [1, 0], (0, end), bounce(0.8)), checkpoint=tmp_path / "ball", **steps)
    assert_allclose(ball.t_resets, [impacts(0.8, 4)], rtol=1e-9)
    assert_allclose(ball.y[0, 0], height(ball.t, 0.8), atol=1e-9)


SCRIPT = """
import os, sys, numpy as np, hbpc_dask as hb
from hbpc_dask.stepping import local, run_state
from hbpc_dask.storage import checkpoint
from hybrid import bounce, fall

local.WINDOW_SECONDS = checkpoint.SAVE_SECONDS = 0
add, speed = run_state.RunState.add, float(sys.argv[1])

def add_and_die(state, window):
    add(state, window)
    if state.progress.y[0] < 0.2 and state.progress.y[1] * speed > 0:
        os.kill(os.getpid(), 9)

run_state.RunState.add = add_and_die
problem = hb.Problem(implicit=fall, y0=[1, 0], t_span=(0, 2.5), resets=[bounce(0.8)])
times = np.linspace(0, 2.5, 51)
run = hb.solve(problem, n_steps=50, t_eval=times, backend="numpy", checkpoint="run", output="run.zarr", progress=False)
run.save("run.npz")
"""


@pytest.mark.slow
def test_a_run_that_is_killed_just_before_a_reset_and_just_after_it_resumes(tmp_path):
    environment = f"import sys; sys.path.append({str(DATA.parent)!r})"
    for speed, status in ((-1, -9), (1, -9), (0, 0)):
        assert (
            subprocess.run([sys.executable, "-c", environment + SCRIPT, str(speed)], cwd=tmp_path).returncode == status
        )
    solution, data = hb.Solution.load(tmp_path / "run.npz"), xarray.open_zarr(tmp_path / "run.zarr")
    assert solution.stats.resumed_from == 10
    assert_allclose(solution.t_resets, [impacts(0.8, 4)], rtol=1e-9)
    assert_allclose(data.y[:, 0], height(np.linspace(0, 2.5, 51), 0.8), atol=1e-9)


def test_a_checkpoint_is_refused_for_other_resets(tmp_path):
    hb.solve(dosing(), checkpoint=(path := tmp_path / "run"))
    others = [dosing(times=[0, 1.5]), dosing(4, [0, 1.5, 3.5]), dosing(to=lambda t, y: y + 1 + (t == 1))]
    for other in [*others, hb.Problem(implicit=decay, y0=[2], t_span=(0, 3))]:
        with pytest.raises(ValueError, match=r"another list of resets|its functions give other values at t=1"):
            hb.solve(other, checkpoint=path)
    assert_equal(hb.solve(dosing(4, [*TIMES, 3.5]), checkpoint=path).t_resets, [[0, 1, 2, 3.5]])


@pytest.mark.parametrize("dense", [False, True])
def test_a_plot_has_both_sides_of_each_jump(dense):
    [line] = hb.solve(dosing(2), rtol=1e-9, dense_output=dense).plot().axes[0].lines
    t, y = line.get_data()
    jumps = np.flatnonzero(np.diff(y) > 0.9)
    assert_allclose([t[jumps], t[jumps + 1]], [TIMES, TIMES], atol=2e-3)
    assert_allclose(y[jumps + 1] - y[jumps], 1, atol=1e-2)
