"""Saved ensembles, and checkpoints."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import hbpc_dask as hb
from hbpc_dask.stepping.ensemble.batches import Results

DATA = Path(__file__).parents[1] / "data"
RATES = np.linspace(0.5, 3, 100)[:, None]
TIMES = [0.5, 1]


def solved(factor=1.0, rates=RATES, **options):
    problem = hb.Problem(implicit=lambda t, y, k: -factor * k * y, y0=[1], t_span=(0, 1), name="decay")
    return hb.solve_many(problem, args=rates, **{"t_eval": TIMES, "rtol": 1e-9} | options)


def check(ensemble):
    np.testing.assert_allclose(ensemble.y[:, 0], np.exp(-RATES * TIMES), rtol=1e-8)
    np.testing.assert_array_equal(ensemble.parameters["k"], RATES[:, 0])


def interrupted(path, monkeypatch):
    add = Results.add

    def interrupting(*arguments):
        add(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(Results, "add", interrupting)
        solved(checkpoint=path)
    return caught.value.hbpc_ensemble


def test_a_saved_ensemble_comes_back_whole(tmp_path):
    with pytest.warns(RuntimeWarning):
        before = solved(rates=[(1.0,), (np.nan,)])
    before.save(tmp_path / "ensemble.npz")
    after = hb.Ensemble.load(tmp_path / "ensemble.npz")
    np.testing.assert_equal(vars(after) | {"stats": vars(after.stats)}, vars(before) | {"stats": vars(before.stats)})
    with pytest.raises(ValueError, match="not a saved solution"):
        hb.Solution.load(tmp_path / "ensemble.npz")


def test_files_of_version_1_open_and_resume(tmp_path):
    check(hb.Ensemble.load(DATA / "ensemble_v1.npz"))
    check(resumed := solved(checkpoint=shutil.copy(DATA / "ensemble_checkpoint_v1.hbpc", tmp_path)))
    assert resumed.stats.resumed == 32


def test_files_of_version_2_open_and_resume(tmp_path):
    path = shutil.copy(DATA / "ensemble_checkpoint_v2.hbpc", tmp_path)
    resumed = solved(checkpoint=path, events=lambda t, y, k: y[0] - 0.5)
    assert resumed.stats.resumed == 100
    for ensemble in (resumed, hb.Ensemble.load(DATA / "ensemble_v2.npz")):
        check(ensemble)
        np.testing.assert_allclose(ensemble.t_events[0], np.where(np.log(2) < RATES, np.log(2) / RATES, np.nan), 1e-7)
        assert ensemble.sensitivities is None


def test_an_interrupted_run_keeps_its_finished_members_and_goes_on(tmp_path, monkeypatch):
    part = interrupted(tmp_path / "run", monkeypatch)
    assert 0 < (done := part.success.sum()) < 100 and np.isnan(part.y[~part.success]).all()
    check(resumed := solved(checkpoint=tmp_path / "run"))
    assert (resumed.stats.resumed, solved(checkpoint=tmp_path / "run").stats.resumed) == (done, 100)
    np.testing.assert_array_equal(resumed.y, solved().y)


@pytest.mark.parametrize("change", [{"factor": 1.01}, {"rates": RATES + 1}, {"rtol": 1e-5}, {"t_eval": [1]}])
def test_another_ensemble_is_refused_and_leaves_the_checkpoint_alone(tmp_path, change):
    solved(checkpoint=tmp_path / "run")
    before = (tmp_path / "run").read_bytes()
    with pytest.raises(ValueError, match="another"):
        solved(checkpoint=tmp_path / "run", **change)
    assert (tmp_path / "run").read_bytes() == before


def test_threads_share_a_checkpoint(tmp_path):
    rates = np.linspace(0.5, 3, 5000)[:, None]
    solved(rates=rates, checkpoint=tmp_path / "run", threads=2)
    assert solved(rates=rates, checkpoint=tmp_path / "run").stats.resumed == 5000


def test_a_change_that_spares_the_first_member_is_noticed(tmp_path):
    def run(factor):
        problem = hb.Problem(implicit=lambda t, y, k: -(factor if k > 5 else 1) * y, y0=[1], t_span=(0, 1))
        return hb.solve_many(problem, args=[(1.0,), (9.0,)], checkpoint=tmp_path / "run")

    run(1.0)
    with pytest.raises(ValueError, match="member 1"):
        run(2.0)
