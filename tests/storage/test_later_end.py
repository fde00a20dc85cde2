"""Carrying a checkpoint on to a later end."""

import numpy as np
import pytest

import hbpc_dask as hb


def solved(path, end, **options):
    problem = hb.Problem(implicit=lambda t, y: -y + np.sin(3 * t) + 3 * np.cos(3 * t), y0=[0], t_span=(0, end))
    solution = hb.solve(problem, checkpoint=path / "run", **options)
    np.testing.assert_allclose(solution.y[0], np.sin(3 * solution.t), atol=1e-7)
    return solution


@pytest.mark.parametrize("backend", ["numpy", "compiled"])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "steps", [{"rtol": 1e-10}, {"dt": 0.05}, {"dt": 0.07}, {"dt": 0.07, "breakpoints": [-1, 1, 1.5]}]
)
@pytest.mark.usefixtures("engine_for_short_runs")
def test_the_steps_go_on_from_the_earlier_end(tmp_path, steps, sign, backend):
    before = solved(tmp_path, sign * 1.0, dense_output=True, backend=backend, **steps)
    for end in (1.01, 2.0, 2.0 + 1e-9):
        after = solved(tmp_path, sign * end, dense_output=True, backend=backend, **steps)
        assert (after.stats.resumed_from, after.t[-1]) == (before.stats.n_steps, sign * end)
        np.testing.assert_array_equal(after.t[: before.t.size], before.t)
        assert (sign * np.diff(after.t) > 0).all()
        before = after
    np.testing.assert_allclose(after.sol(t := sign * np.linspace(0, 2, 50))[0], np.sin(3 * t), atol=1e-7)
    with pytest.raises(ValueError, match="t_span"):
        solved(tmp_path, sign * 1.0, dense_output=True, **steps)


@pytest.mark.parametrize("t_eval", [np.linspace(0, 3, 31), np.linspace(0, 3, 16), [3.0]])
def test_the_output_times_may_be_any_that_were_kept(tmp_path, t_eval):
    solved(tmp_path, 1, t_eval=np.linspace(0, 1, 11), rtol=1e-10)
    with pytest.raises(ValueError, match="t_eval"):
        solved(tmp_path, 3, t_eval=[0.55, 3], rtol=1e-10)
    for _ in range(2):
        np.testing.assert_array_equal(solved(tmp_path, 3, t_eval=t_eval, rtol=1e-10).t, t_eval)


def test_fixed_steps_must_keep_their_size(tmp_path):
    solved(tmp_path, 1, n_steps=20)
    with pytest.raises(ValueError, match="step size"):
        solved(tmp_path, 2, n_steps=20)
    assert solved(tmp_path, 2, n_steps=40).stats.resumed_from == 20


def test_names_in_another_order_are_refused(tmp_path):
    def run(names, end):
        problem = hb.Problem(implicit=lambda t, y: -y, y0=[1, 100], names=names, t_span=(0, end))
        hb.solve(problem, checkpoint=tmp_path / "run", output=tmp_path / "run.zarr")

    run(["u", "v"], 1)
    with pytest.raises(ValueError, match="another list of names"):
        run(["v", "u"], 2)
