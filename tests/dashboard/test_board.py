"""Which runs the scheduler keeps, and which it takes for alive."""

from hbpc_dask.dashboard.board import MAX_RUNS, SILENT_SECONDS, Board


def hear(board, run, state):
    board.receive(run, "driver", "problem", 0.0, state, b"")


def test_short_runs_do_not_push_out_a_long_one():
    board = Board({"driver"})
    hear(board, "long", "running")
    for number in range(200):
        hear(board, f"short {number}", "finished")
    assert [entry.run for entry in board.entries()] == [f"short {199 - i}" for i in range(MAX_RUNS - 1)] + ["long"]
    assert board.choose("").run == board.choose("short 0").run == "long"
    assert board.choose("short 198").number == 200


def test_a_silent_driver_is_lost_until_it_speaks_again():
    now = [0.0]
    board = Board({"driver"}, clock=lambda: now[0])
    hear(board, "a", "running")
    hear(board, "b", "finished")
    now[0] += SILENT_SECONDS + 1
    assert [board.state(entry) for entry in board.entries()] == ["finished", "lost"]
    hear(board, "a", "running")
    assert board.state(board.choose("a")) == "running"


def test_a_late_snapshot_does_not_revive_a_run():
    board = Board({"driver"})
    hear(board, "a", "failed")
    hear(board, "a", "running")
    assert board.choose("a").state == "failed"
