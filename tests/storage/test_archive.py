import dataclasses
import os
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

from hbpc_dask import Solution
from hbpc_dask.core.solution import Stats
from hbpc_dask.output.dense import DenseOutput
from hbpc_dask.storage.archive import read_solution, write_solution

STATS = Stats(
    problem='café "\n\0\udcff',
    method="HBPC(order=4)",
    n_steps=2,
    n_rejected=np.int64(1),
    newton_iterations=np.array([5, 2**40]),
    wall_time=0.1,
    grain="lane",
    backend="numpy",
    grain_reason="asked for",
    backend_reason="",
    placement=("local", "local"),
    recoveries=("lost a worker",),
)
PLAIN = Solution(t=np.arange(3.0), y=np.arange(6.0).reshape(2, 3) / 7, levels=np.eye(2), stats=STATS)
FULL = dataclasses.replace(
    PLAIN,
    y=PLAIN.y * (1 + 2j),
    levels=np.array([[np.nan, np.nan], [1j, 2]]),
    y_levels=np.arange(12).reshape(2, 2, 3) * 1j,
    sol=DenseOutput(np.arange(3.0), np.arange(16).reshape(2, 4, 2) * (1 - 1j)),
    t_events=[np.array([0.5]), np.zeros(0), np.zeros(0)],
    y_events=[np.array([[1j, 2]]), np.zeros(0), np.zeros((0, 2), complex)],
)
EMPTY = dataclasses.replace(PLAIN, t=np.zeros(0), y=np.zeros((2, 0)), t_events=[], y_events=[])


def contents(solution):
    return vars(solution) | {"stats": vars(solution.stats), "sol": solution.sol and vars(solution.sol)}


def rewrite(path, **changes):
    with np.load(path) as archive:
        arrays = dict(archive) | changes
    np.savez(path, **{name: array for name, array in arrays.items() if array is not None})


@pytest.fixture
def saved(tmp_path):
    FULL.save(tmp_path / "saved.npz")
    return tmp_path / "saved.npz"


@pytest.mark.parametrize("solution", [PLAIN, FULL, EMPTY], ids=["plain", "full", "empty"])
def test_a_solution_comes_back_whole(tmp_path, solution):
    solution.save(tmp_path / "no suffix")
    loaded = Solution.load(tmp_path / "no suffix")
    assert os.listdir(tmp_path) == ["no suffix"]
    assert_equal(contents(loaded), contents(solution))
    assert loaded.y.dtype == solution.y.dtype
    assert loaded.stats.placement == solution.stats.placement
    assert loaded.stats.newton_iterations.dtype == STATS.newton_iterations.dtype


def test_numpy_alone_reads_the_arrays(saved):
    with np.load(saved, allow_pickle=False) as archive:
        arrays = dict(archive)
    assert arrays["version"] == 5
    assert_equal([arrays["t"], arrays["y"], arrays["levels"]], [FULL.t, FULL.y, FULL.levels])


def test_any_plain_statistic_is_kept(tmp_path):
    stats = {"sizes": np.array([0.1, np.inf]), "pairs": ((1, "a"),), "by_name": {"a": None}, "flag": True}
    write_solution(tmp_path / "s.npz", vars(PLAIN) | {"stats": stats})
    assert_equal(read_solution(tmp_path / "s.npz")["stats"], stats)


def test_objects_are_never_pickled(tmp_path):
    with pytest.raises(TypeError, match="y must be an array of numbers"):
        dataclasses.replace(PLAIN, y=PLAIN.y.astype(object)).save(tmp_path / "s.npz")
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 6, "y": None}, "format version 6.*Upgrade"),
        ({"format": None}, "not a saved solution"),
        ({"levels": None}, "damaged: 'levels' is missing"),
        ({"y_events_2": None}, "damaged: 'y_events_2' is missing"),
        ({"t": np.arange(4.0)}, "damaged: 'y'.*does not fit"),
        ({"stats": "{"}, "damaged"),
        ({"y": FULL.y.astype(object)}, "not a saved solution: Object arrays"),
    ],
)
def test_an_archive_that_cannot_be_trusted_is_refused(saved, changes, message):
    rewrite(saved, **changes)
    with pytest.raises(ValueError, match=message):
        Solution.load(saved)


@pytest.mark.parametrize("data", [b"", b"t,y0\n0,1\n", b"\x93NUMPY"])
def test_another_kind_of_file_is_refused(saved, data):
    saved.write_bytes(data)
    with pytest.raises(ValueError, match=r"saved\.npz' is not a saved solution"):
        Solution.load(saved)


def test_a_file_cut_short_is_refused(saved):
    data = saved.read_bytes()
    for length in range(2, len(data), 97):
        saved.write_bytes(data[:length])
        with pytest.raises(ValueError, match="damaged"):
            Solution.load(saved)


def test_a_wrong_byte_never_changes_what_is_loaded(saved):
    data = saved.read_bytes()
    for place in range(0, len(data), 7):
        saved.write_bytes(data[:place] + bytes([data[place] ^ 0x55]) + data[place + 1 :])
        try:
            loaded = Solution.load(saved)
        except ValueError as error:
            assert "saved.npz" in str(error)
        else:
            assert_equal(contents(loaded), contents(FULL))


def test_a_file_of_version_1_still_opens():
    """It holds a run of y' = (i − 1) y from y = 1. Never write it again: it stands for users' files."""
    solution = Solution.load(Path(__file__).parents[1] / "data" / "solution_v1.npz")
    assert solution.stats.n_steps == 8
    assert_allclose(solution.t, np.linspace(0, 2, 9))
    assert_allclose(solution.y[0], np.exp((1j - 1) * solution.t), atol=1e-7)
    assert_allclose(solution.sol(0.6), np.exp((1j - 1) * 0.6), atol=1e-7)
    assert_allclose(solution.t_events[0], [np.pi / 2], atol=1e-6)
    assert [len(states) for states in solution.y_events] == [1, 0]
    assert_equal(solution.y_levels[-1], solution.y)
    assert_equal(solution.y_levels[:, :, -1], solution.levels)
