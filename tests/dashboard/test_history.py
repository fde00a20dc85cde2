"""Snapshots of runs whose every block is known beforehand."""

import json
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hbpc_dask.dashboard.collecting.history import corrections
from hbpc_dask.dashboard.collecting.samples import Sample
from hbpc_dask.dashboard.view import view_of
from hbpc_dask.dashboard.words import words_of
from hbpc_dask.stepping.watch import Effort


@pytest.mark.parametrize(
    ("hosts", "skews"), [(None, None), (["a", "a", "b", "c"], [0, 0, 3600, -77])], ids=["one clock", "three clocks"]
)
def test_the_front_is_the_diagonal_although_lanes_report_whole_windows(ideal, hosts, skews):
    run = ideal(hosts=hosts, skews=skews)
    run.window(range(20))
    grid = run.history.snapshot().front
    # At second 40, the blocks with 2n + k < 40 are finished, and those with 2n + k = 40 start.
    assert grid.front.tolist() == [20, 20, 19, 19, 18, 18, 17, 17]
    assert grid.running.tolist() == [True, False] * 4
    assert grid.workers[0].tolist() == [0, 0, 1, 1, 2, 2, 3, 3]


def test_only_the_first_block_runs_before_any_report(ideal):
    grid = ideal().history.snapshot().front
    assert (grid.front.tolist(), grid.running.tolist()) == ([0] * 8, [True] + [False] * 7)


def test_a_rejection_takes_every_level_back(ideal):
    run = ideal(k_max=3)
    run.window(range(10))
    run.now = 30
    blocks = np.array([[8, 0, 21, 9, 1]], float)  # Level 0 tries step 8 again, while the top finishes step 9.
    run.history.worked(Effort(range(2), range(8, 9), 21, 30, 0, np.array([9.0, 0]), np.array([1, 0]), blocks))
    grid = run.history.snapshot().front
    assert (grid.front.tolist(), grid.running.tolist()) == ([8] * 4, [True, False, False, False])


def test_an_ideal_run_reaches_the_bound(ideal):
    run = ideal().run(window=7)
    assert run.blocks_at_once == pytest.approx(100 * 8 / (2 * 100 + 7 - 1))
    words = words_of(run)
    assert (words["at-once"], words["at-once-detail"]) == ("3.88", "bound of star: 3.88")
    assert words["bottleneck"].startswith("The pipeline is full")
    assert run.levels.iterations.tolist() == [100 * (k + 1) for k in range(8)]
    assert [row.computing.sum() for row in run.rows] == pytest.approx([200] * 4)
    # The top worker is idle for the first 6 seconds.
    assert run.rows[-1].computing[: int(6 / run.bin_seconds)].sum() == 0


def test_time_left_follows_the_recent_pace(ideal):
    run = ideal(n_steps=1000)
    for first in range(0, 400, 10):
        run.window(range(first, first + 10))
    words = words_of(run.history.snapshot())
    assert (words["steps"], words["rate"], words["time"]) == ("400 of 1,000", "0.5", "20 min 0 s")


@pytest.mark.parametrize(
    ("loads", "said"),
    [
        ([0.5, 0.5, 0.98, 0.5], "Worker 2 (tcp://node:2, levels 4–5) holds the run back: it computes 98 %"),
        ([0.3, 0.2, 0.2, 0.2], "Messages, or too few cores, hold the run back: even the busiest worker, 0 "),
    ],
)
def test_the_bottleneck_is_whoever_is_slow_now(ideal, loads, said):
    run = ideal(n_steps=1000)
    run.window(range(500))
    for lane, load in enumerate(loads):
        started, run.now = 1000 + 2 * lane, 1200 + 2 * lane
        times = started, run.now, 200 * (1 - load), np.full(2, 100 * load)
        run.history.worked(Effort(range(2 * lane, 2 * lane + 2), range(500, 600), *times, np.ones(2), np.zeros((0, 5))))
    snapshot = run.history.snapshot()
    assert words_of(snapshot)["bottleneck"].startswith(said)
    assert [row.waiting.sum() for row in snapshot.rows] == pytest.approx([200 * (1 - load) for load in loads])


@pytest.mark.parametrize(
    ("lost", "said"), [((120, 0), "60 % of the blocks' time goes to the operating system"), ((0, 100), "For 50 % of")]
)
def test_occupied_workers_that_lose_time_are_not_called_full(ideal, lost, said):
    run = ideal()
    run.now = 200
    for lane in range(4):
        times = 0, 200, 0, np.full(2, 100.0), np.ones(2), np.zeros((0, 5))
        run.history.worked(Effort(range(2 * lane, 2 * lane + 2), range(100), *times, *lost))
    bottleneck = words_of(run.history.snapshot())["bottleneck"]
    assert said in bottleneck
    assert "full and even" not in bottleneck


def test_a_resumed_run_says_from_which_step_it_counts(ideal):
    run = ideal(first_step=40)
    run.window(range(40, 50))
    words = words_of(run.history.snapshot())
    assert words["correction-note"].startswith("Counted from step 40")
    assert words["newton-note"].startswith("Counted from step 40")


def test_a_stall_is_named(ideal):
    run = ideal()
    run.window(range(2))
    run.now += 120
    assert words_of(run.history.snapshot())["bottleneck"].startswith("No worker has reported for 2 min")


def test_a_recovery_drops_the_work_in_flight_and_keeps_who_did_the_rest(ideal):
    run = ideal(k_max=3)
    run.window(range(10))
    run.work(0, range(10, 20))
    run.history.recovering("step 10: lost tcp://node:0")
    run.history.placed(("tcp://node:1",) * 4)
    snapshot = run.history.snapshot()
    assert snapshot.front.front.tolist() == [10] * 4
    assert snapshot.front.workers[9:11].tolist() == [[0, 0, 1, 1], [1, 1, 1, 1]]
    assert [row.assigned for row in snapshot.rows] == [False, True]


def test_steps_from_a_checkpoint_count_for_progress_but_not_for_speed(ideal):
    run = ideal(first_step=60)
    run.window(range(60, 100))
    run.history.ended(run.now, None)
    snapshot = run.history.snapshot()
    assert snapshot.blocks_at_once == pytest.approx(40 * 8 / (2 * 40 + 7 - 1))
    assert (words_of(snapshot)["steps"], snapshot.trajectory.t[0]) == ("100 of 100", 61)


def test_corrections_are_the_distances_between_levels(ideal):
    sizes = ideal().run(window=50).levels.correction
    assert sizes[1:] == pytest.approx([9 * 10.0**-k for k in range(1, 8)], rel=1e-5)


def test_levels_that_a_step_did_not_need_have_no_correction():
    levels = np.array([[1.5], [1.25], [1.0], [7.0], [1.0]])
    np.testing.assert_equal(corrections(levels, settling=True), [np.nan, 0.25, 0.25, np.nan, np.nan])


@pytest.mark.parametrize(("k_max", "said"), [(3, "The last is still up to 9e-03"), (31, "At rounding from level 15")])
def test_k_max_is_called_too_small_or_wasted(ideal, k_max, said):
    assert words_of(ideal(k_max=k_max).run(window=50))["correction-note"].startswith(said)


@pytest.mark.parametrize(
    ("shape", "window", "most"),
    [
        ({"k_max": 71, "n_steps": 1_000_000}, 20_000, 300_000),
        ({"k_max": 1999, "n_steps": 200}, 100, 3_000_000),
        ({"k_max": 3, "n_steps": 1000, "size": 20_000}, 50, 2_200_000),
    ],
    ids=["a million steps", "2000 levels", "20000 unknowns"],
)
def test_what_is_kept_and_sent_is_bounded(ideal, shape, window, most):
    run = ideal(**shape)
    snapshot = run.run(window)
    assert snapshot.levels.blocks.tolist() == [shape["n_steps"]] * (shape["k_max"] + 1)
    assert len(pickle.dumps(snapshot)) < most
    assert len(json.dumps(view_of(snapshot, ["front"], []), allow_nan=False)) < most
    del run.history._clock
    assert len(pickle.dumps(run.history)) < 2 * most


def test_endless_recoveries_are_bounded(ideal):
    run, sizes = ideal(k_max=3), []
    for count in range(1, 201):
        run.history.recovering(f"step 0: lost tcp://node:{count:03}")
        run.history.placed((f"tcp://node:{count:03}",) * 4)
        if count % 100 == 0:
            sizes.append(len(pickle.dumps(run.history.snapshot())))
    assert sizes[1] == sizes[0]
    assert words_of(run.history.snapshot())["recoveries"].endswith("180 before these")


@given(st.lists(st.integers(0, 90), min_size=1, max_size=12), st.integers(2, 17))
def test_a_sample_is_even_and_keeps_both_ends(lengths, limit):
    sample, stream = Sample(limit, np.zeros(1)), np.arange(sum(lengths) + 1.0)
    for part in np.split(stream, np.cumsum(lengths)):
        sample.add(part[:, None])
    kept = sample.rows()[:, 0]
    assert (kept[0], kept[-1]) == (0, stream[-1])
    assert min(limit // 2, len(stream)) <= len(kept) <= limit + 1
    assert len(set(np.diff(kept[:-1]))) <= 1
