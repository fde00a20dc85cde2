"""Which runs the scheduler keeps, and which it takes for alive."""

from hbpc_dask.dashboard.store import MAX_RUNS, SILENT_SECONDS, SnapshotStore


def hear(store, run, state):
    store.receive(run, "driver", "problem", 0.0, state, b"")


def test_short_runs_do_not_push_out_a_long_one():
    store = SnapshotStore({"driver"})
    hear(store, "long", "running")
    for number in range(200):
        hear(store, f"short {number}", "finished")
    assert [entry.run for entry in store.entries()] == [f"short {199 - i}" for i in range(MAX_RUNS - 1)] + ["long"]
    assert store.choose("").run == store.choose("short 0").run == "long"
    assert store.choose("short 198").number == 200


def test_a_silent_driver_is_lost_until_it_speaks_again():
    now = [0.0]
    store = SnapshotStore({"driver"}, clock=lambda: now[0])
    hear(store, "a", "running")
    hear(store, "b", "finished")
    now[0] += SILENT_SECONDS + 1
    assert [store.state(entry) for entry in store.entries()] == ["finished", "lost"]
    hear(store, "a", "running")
    assert store.state(store.choose("a")) == "running"


def test_a_late_snapshot_does_not_revive_a_run():
    store = SnapshotStore({"driver"})
    hear(store, "a", "failed")
    hear(store, "a", "running")
    assert store.choose("a").state == "failed"
