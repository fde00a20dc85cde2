"""A disk that is full from the start refuses a run or stops it with the documented errors, and spoils nothing."""

import tempfile

import numpy as np
import pytest
from click.testing import CliRunner
from full_disk import space_for

import hbpc_dask as hb
from hbpc_dask.cli import main

DECAY = hb.Problem(implicit=lambda t, y: -y, y0=[1], t_span=(0, 1))

CALLS = {
    "checkpoint": lambda path: hb.solve(DECAY, checkpoint=path),
    "ensemble's checkpoint": lambda path: hb.solve_many(DECAY, y0=[[1], [2]], checkpoint=path),
    "report": lambda path: hb.solve(DECAY, report=path),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_file_without_room_is_refused_and_not_left_behind(name, tmp_path):
    with space_for(0), pytest.raises(ValueError, match="cannot be written"):
        CALLS[name](tmp_path / "file")
    assert list(tmp_path.iterdir()) == []


def test_a_finished_checkpoint_needs_no_room(tmp_path):
    first = hb.solve(DECAY, checkpoint=tmp_path / "run.hbpc")
    with space_for(0):
        again = hb.solve(DECAY, checkpoint=tmp_path / "run.hbpc")
    assert again.stats.resumed_from == first.stats.n_steps


def test_a_store_without_room_stops_the_run_and_serves_the_next(tmp_path):
    with space_for(0), pytest.raises(hb.IntegrationError, match=r"step 0.*cannot be written"):
        hb.solve(DECAY, output=tmp_path / "run.zarr")
    assert hb.solve(DECAY, output=tmp_path / "run.zarr").y[0, -1] == pytest.approx(np.exp(-1))


@pytest.mark.parametrize("is_chosen", [True, False], ids=["folder chosen", "folder to be found"])
def test_workers_without_room_for_their_files_are_refused(is_chosen, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path) if is_chosen else None)
    with space_for(0), pytest.raises(ValueError, match="temporary folder"):
        hb.solve(DECAY, workers=2, grain="lane")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    "words",
    [
        "run van_der_pol --output out.npz",
        "run van_der_pol --output out.zarr",
        "run van_der_pol --plot out.png",
        "sweep van_der_pol --vary eps=0.1,1 --output out.csv",
    ],
)
def test_the_command_says_so_before_it_solves(words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with space_for(0):
        result = CliRunner().invoke(main, words.split(), catch_exceptions=False)
    (line,) = result.output.splitlines()
    assert result.exit_code == 1
    assert "cannot be written" in line
