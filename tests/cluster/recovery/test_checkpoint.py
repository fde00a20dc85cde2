"""Saving a run as it goes, resuming it, and refusing what must not be resumed."""

import contextlib
import dataclasses
import random
import shutil
import signal
import sqlite3
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from full_disk import space_for
from observing import observed_by

import hbpc_dask as hb
from hbpc_dask import catalog
from hbpc_dask.stepping import local
from hbpc_dask.stepping.watch import Watcher
from hbpc_dask.storage import checkpoint

METHOD = hb.HBPC(order=4, k_max=3)
FORMAT_1 = Path(__file__).parents[2] / "data" / "checkpoint_v1.hbpc"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a run é.hbpc"


@pytest.fixture
def every_step(monkeypatch):
    """Runs in this process have a window, and a save, for each try."""
    monkeypatch.setattr(local, "WINDOW_SECONDS", 1e-4)
    monkeypatch.setattr(checkpoint, "SAVE_SECONDS", 0)


@contextlib.contextmanager
def interrupted(is_due):
    class Interrupter(Watcher):
        def advanced(self, advance):
            if is_due(advance):
                signal.raise_signal(signal.SIGINT)

    with observed_by(Interrupter()), pytest.raises(KeyboardInterrupt):
        yield


def at_step(step):
    return interrupted(lambda advance: advance.n_steps >= step)


def rotation(rate=1.0, **changes):
    """The solution is exp(i rate t)."""
    return hb.Problem(**{"implicit": lambda t, y: 1j * rate * y, "y0": [1 + 0j], "t_span": (0, 4)} | changes)


def solve(problem, method=METHOD, **options):
    steps = {} if "rtol" in options or "dt" in options else {"n_steps": 24}
    return hb.solve(problem, method, **steps | {"backend": "numpy", "progress": False} | options)


@pytest.mark.parametrize("coupling", ["star", "ho", "lo", "original"])
def test_each_leg_of_a_run_may_have_another_grain_backend_and_cluster(client, path, every_step, coupling):
    method, output = hb.HBPC(4, 3, coupling), {"keep_levels": True, "dense_output": True, "n_steps": 80}
    output["events"] = lambda t, y: y[0].real
    whole = solve(rotation(), method, **output)
    legs = [{"grain": "block", "client": client}, {"grain": "lane", "client": client}, {"grain": "block"}, {}]
    for step, leg in zip((3, 5, 40, 50), legs, strict=True):
        with at_step(step):
            solve(rotation(), method, checkpoint=path, **output, **leg)
    resumed = solve(rotation(), method, checkpoint=path, backend="compiled", **output)
    assert 50 <= resumed.stats.resumed_from < resumed.stats.n_steps == 80
    for name in ("t", "y", "levels", "y_levels", "t_events", "y_events"):
        np.testing.assert_allclose(getattr(resumed, name), getattr(whole, name), rtol=0, atol=1e-12)
    times = np.linspace(0, 4, 50)
    np.testing.assert_allclose(resumed.sol(times), whole.sol(times), rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("grain", "backend", "on_cluster"),
    [("fused", "numpy", False), ("block", "numpy", True), ("lane", "numpy", True), ("fused", "compiled", False)],
)
def test_an_adaptive_run_resumes_from_just_after_each_rejection(client, path, every_step, grain, backend, on_cluster):
    # Not smooth at t = 1, and a first step far too long. The solution is known.
    problem = hb.Problem(implicit=lambda t, y: -y + 2 * np.abs(t - 1), y0=[4.0], t_span=(0, 2))
    times = np.linspace(0, 2, 21)
    exact = np.where(times < 1, 4 - 2 * times, 2 * times - 4 + 4 * np.exp(1 - times))
    options = {"rtol": 1e-6, "t_eval": times, "checkpoint": path, "events": lambda t, y: t - 0.95}
    legs, most = [0], 4

    def is_due(advance):
        if due := advance.n_rejected > legs[-1] and advance.t < 2:
            legs.append(advance.n_rejected)
        return due

    with contextlib.suppress(pytest.fail.Exception):  # It may finish in fewer legs.
        for _ in range(most):
            with interrupted(is_due):
                solve(problem, grain=grain, backend=backend, client=client if on_cluster else None, **options)
    solution = solve(problem, **options)
    assert solution.stats.resumed_from > 0
    assert solution.stats.n_rejected > 0
    assert len(legs) > 1 or backend == "compiled"
    np.testing.assert_allclose(solution.y[0], exact, rtol=1e-4)
    np.testing.assert_allclose(solution.t_events, [[0.95]])


def test_a_finished_run_is_returned_without_any_work(path):
    def stop(t, y):
        return y[0].real

    stop.terminal = True
    first = solve(rotation(), checkpoint=path, events=stop)
    content = path.read_bytes()
    again = solve(rotation(), checkpoint=path, events=stop, workers=2, grain="lane")
    assert again.t[-1] == pytest.approx(np.pi / 2, abs=1e-4)
    for name in ("t", "y", "levels", "t_events"):
        np.testing.assert_array_equal(getattr(again, name), getattr(first, name))
    assert (first.stats.resumed_from, again.stats.resumed_from) == (0, first.stats.n_steps)
    np.testing.assert_array_equal(again.stats.newton_iterations, first.stats.newton_iterations)
    assert (again.stats.grain, again.stats.dashboard, set(again.stats.placement)) == ("fused", None, {"local"})
    assert path.read_bytes() == content


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_a_run_goes_on_once_its_function_is_mended(path, monkeypatch, error):
    monkeypatch.setattr(local, "WINDOW_SECONDS", 1e-4)
    state = []

    def faulty(t, y):
        if state == ["broken"] or (state and t > 2.1):
            state[:] = ["broken"]
            raise error
        state[:] = ["running"] if 0.3 < t < 0.4 else state
        return 1j * y

    with pytest.raises(error):
        solve(rotation(implicit=faulty), checkpoint=path)
    solution = solve(rotation(), checkpoint=path)
    assert solution.stats.resumed_from == 12
    np.testing.assert_allclose(solution.y, solve(rotation()).y, rtol=0, atol=1e-12)


def pulse(height):
    return rotation(explicit=lambda t, y: [height * (2.2 < t < 2.6)])


OTHER_RUNS = {
    "functions give other": [
        {"problem": rotation(1 + 1e-8)},
        {"problem": pulse(1e-3)},
        {"problem": rotation(mass=[[2.0]])},
        {"problem": rotation(implicit=None, explicit=lambda t, y: 1j * y)},
    ],
    "y0": [{"problem": rotation(y0=[1j])}],
    "t_span": [{"problem": rotation(t_span=(-1, 4))}],
    "args": [{"problem": rotation(implicit=lambda t, y, a: 1j * y, args=(2,))}],
    "method": [{"method": dataclasses.replace(METHOD, coupling="ho")}, {"method": hb.HBPC(6, 3)}],
    "step size or tolerance": [{"n_steps": 25}, {"dt": 0.17}, {"rtol": 1e-6}],
    "dense_output": [{"dense_output": True}],
}


@pytest.mark.parametrize("t_eval", [None, [4]])
def test_another_runs_checkpoint_is_refused_and_kept(path, t_eval):
    same = {"problem": rotation(), "checkpoint": path, "t_eval": t_eval}
    solve(**same)
    content = path.read_bytes()
    for reason, changes in OTHER_RUNS.items():
        for change in changes:
            with pytest.raises(ValueError, match=f"checkpoint .* belongs to .*{reason}"):
                solve(**same | change)
    assert path.read_bytes() == content
    assert solve(**same | {"problem": pulse(0.0)}).stats.resumed_from == 24


def test_a_damaged_checkpoint_is_refused_and_kept_or_else_harmless(path, every_step):
    with at_step(2):
        solve(rotation(), checkpoint=path, n_steps=8)
    sound, rng, whole, refused = path.read_bytes(), random.Random(0), solve(rotation(), n_steps=8), 0
    damaged = [b"x", b"t,y\n0,1\n", bytes(len(sound)), *(sound[:end] for end in (1, 99, 4096, 8192, len(sound) - 1))]
    page_headers = [page + offset for page in range(0, 3 * 4096, 4096) for offset in (0, 3, 4, 9, 104)]
    for place in [*range(16, 72, 3), *page_headers, *rng.sample(range(len(sound)), 60)]:
        damaged.append(sound[:place] + bytes([0 if sound[place] else 255]) + sound[place + 1 :])
    for content in damaged:
        path.write_bytes(content)
        try:
            solution = solve(rotation(), checkpoint=path, n_steps=8)
        except ValueError as error:
            refused += 1
            assert "checkpoint" in str(error)
            assert path.read_bytes() == content
        else:
            assert solution.stats.resumed_from == 2
            np.testing.assert_allclose(solution.y, whole.y, rtol=0, atol=1e-12)
    assert refused > 30


@pytest.mark.parametrize(
    ("statement", "reason"),
    [
        ("PRAGMA user_version = 5", "format version 5"),
        ("PRAGMA application_id = 0", "is not a checkpoint"),
        ("DELETE FROM parts", "is damaged"),
        ("DELETE FROM parts WHERE record = 1", "is damaged"),
    ],
)
def test_a_database_that_is_not_a_whole_checkpoint_is_refused(path, statement, reason):
    solve(rotation(), checkpoint=path)
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.execute(statement)
    with pytest.raises(ValueError, match=reason):
        solve(rotation(), checkpoint=path)


def test_a_call_that_finishes_no_step_leaves_the_path_as_it_was(client, path):
    with pytest.raises(ValueError, match="placement"):
        solve(rotation(), checkpoint=path, client=client, placement=[7] * 4)
    assert list(path.parent.iterdir()) == []
    path.touch()  # As tempfile makes it.
    with pytest.raises(hb.IntegrationError):
        solve(rotation(explicit=lambda t, y: [np.nan if t > 1 else 0]), checkpoint=path, n_steps=1)
    assert [file.stat().st_size for file in path.parent.iterdir()] == [0]
    assert solve(rotation(), checkpoint=path).stats.resumed_from == 0


def test_a_path_that_cannot_be_written_is_found_before_the_run(tmp_path):
    for path in (tmp_path, tmp_path / "missing" / "run"):
        with pytest.raises(ValueError, match="checkpoint cannot be written"):
            solve(rotation(implicit=lambda t, y: pytest.fail("it ran")), checkpoint=path)


WIDE = rotation(y0=np.ones(300, complex), jac=1j * np.eye(300))


def test_a_full_disk_loses_neither_the_checkpoint_nor_the_run(path, every_step):
    with space_for(1000), pytest.raises(ValueError, match="cannot be written"):
        solve(WIDE, checkpoint=path)
    assert list(path.parent.iterdir()) == []
    with space_for(150_000), pytest.raises(hb.IntegrationError, match="still holds the run up to step") as raised:
        solve(WIDE, checkpoint=path)
    solution = solve(WIDE, checkpoint=path)
    assert 0 < solution.stats.resumed_from == raised.value.solution.stats.n_steps - 1
    np.testing.assert_allclose(solution.y[0], np.exp(1j * solution.t), atol=1e-4)


def test_a_disk_that_fills_at_the_end_only_warns(path, monkeypatch):
    monkeypatch.setattr(checkpoint, "SAVE_SECONDS", np.inf)
    with space_for(100_000), pytest.warns(RuntimeWarning, match="cannot be written"):
        assert solve(WIDE, checkpoint=path).t[-1] == 4


def test_a_save_writes_no_more_for_the_steps_before_it(path, every_step):
    written = []

    def note(advance):
        written.append(psutil.Process().io_counters().write_chars)
        return advance.n_steps == 199

    with interrupted(note):
        solve(rotation(), checkpoint=path, n_steps=200)
    saves = np.diff(written)
    assert 0 < np.median(saves[-30:]) < 1.5 * np.median(saves[10:40])


PROBLEM_FILE = """
import os, time
import hbpc_dask as hb

def implicit(t, y):
    if t > 0.2 and "SLOW" in os.environ:
        time.sleep(0.002)
    return -y

problem = hb.Problem(implicit=implicit, y0=[1.0], t_span=(0, 1))
"""


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 143), (signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_the_command_resumes_after_a_signal_and_locks_the_file_till_then(path, monkeypatch, eventually, number, status):
    source, output = path.with_name("decay.py"), path.with_name("out.npz")
    source.write_text(PROBLEM_FILE)
    command = [sys.executable, "-m", "hbpc_dask", "run", source, "--steps", "400", "--order", "4", "--backend", "numpy"]
    command += ["--checkpoint", path, "--output", output]
    with monkeypatch.context() as patch:
        patch.setenv("SLOW", "1")
        process = subprocess.Popen(command)
    with process, contextlib.ExitStack() as stack:
        stack.callback(process.kill)
        for _ in range(2):  # The first size is that of no steps, and the next save has ended before the one after it.
            size = eventually(lambda: path.exists() and path.stat().st_size, 120)
            eventually(lambda size=size: path.stat().st_size > size)
        with pytest.raises(ValueError, match="in use by another run"):
            solve(rotation(), checkpoint=path)
        process.send_signal(number)
        assert process.wait(60) == status
    subprocess.run(command, check=True, timeout=120)
    solution = hb.Solution.load(output)
    assert 0 < solution.stats.resumed_from < 400
    np.testing.assert_allclose(solution.y[0], np.exp(-np.linspace(0, 1, 401)), rtol=1e-10)


def test_sigterm_saves_the_steps_since_the_last_save(path, monkeypatch, script):
    monkeypatch.setattr(local, "WINDOW_SECONDS", 1e-4)
    monkeypatch.setattr(checkpoint, "SAVE_SECONDS", np.inf)
    script.at_step(7, lambda workers: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(SystemExit, match="143"):
        solve(rotation(), checkpoint=path)
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert solve(rotation(), checkpoint=path).stats.resumed_from == 7


def test_a_checkpoint_of_format_1_resumes(path):
    shutil.copyfile(FORMAT_1, path)
    solution = hb.solve(catalog.power_law(), hb.HBPC(order=6, k_max=5), n_steps=100, checkpoint=path)
    assert solution.stats.resumed_from == 40
    np.testing.assert_allclose(solution.y[0], (1 - 3.5 * np.linspace(0, 0.25, 101)) ** (2 / 7), rtol=1e-8)


@pytest.mark.parametrize(("name", "rtol"), [("rough", 1e-5), ("fine", 1e-9)])
def test_a_checkpoint_of_an_earlier_default_method_resumes(path, name, rtol):
    shutil.copyfile(FORMAT_1.with_stem(f"checkpoint_v1_{name}"), path)
    options = {"rtol": rtol, "max_step": 0.01, "checkpoint": path}
    with pytest.raises(ValueError, match="another method"):
        hb.solve(catalog.power_law(), hb.HBPC(8, 7, predictor="chained"), **options)
    solution = hb.solve(catalog.power_law(), **options)
    assert solution.stats.resumed_from == 12
    np.testing.assert_allclose(solution.y[0], (1 - 3.5 * solution.t) ** (2 / 7), rtol=10 * rtol)


@pytest.mark.parametrize("backend", ["numpy", "compiled"])
@pytest.mark.parametrize(("name", "rtol"), [("rough", 1e-5), ("fine", 1e-9)])
def test_a_checkpoint_of_the_first_releases_defaults_resumes_with_its_dense_output(path, name, rtol, backend):
    shutil.copyfile(FORMAT_1.with_stem(f"checkpoint_v1_chained_{name}"), path)
    options, t = {"rtol": rtol, "max_step": 0.01, "dense_output": True, "backend": backend}, np.linspace(0, 0.25, 99)
    for is_first in (True, False):
        solution = hb.solve(catalog.power_law(), checkpoint=path, **options)
        assert solution.stats.resumed_from == (12 if is_first else solution.stats.n_steps)
        np.testing.assert_allclose(solution.sol(t)[0], (1 - 3.5 * t) ** (2 / 7), rtol=10 * rtol)
