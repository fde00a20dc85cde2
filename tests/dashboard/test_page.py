"""The live page in Chromium, on clusters started with Dask's own commands."""

import concurrent.futures
import contextlib
import gc
import json
import os
import re
import shlex
import signal
import subprocess
import sys
import threading
import time
import urllib.request

import numpy as np
import pytest
from click.testing import CliRunner
from distributed import Client
from playwright.sync_api import expect

import hbpc_dask as hb
from hbpc_dask import catalog
from hbpc_dask.cli import main
from hbpc_dask.dashboard.collecting.history import History
from hbpc_dask.dashboard.store import MAX_RUNS

METHOD = hb.HBPC(order=4, k_max=3)


def gated(folder):
    """y' = −y to t = 3, which stops before t = 1 and t = 2 until files of those names exist."""

    def right_side(t, y):
        while 1 <= t < 3 and not (folder / str(int(t))).exists():
            time.sleep(0.01)
        time.sleep(3e-3)  # So that a window is shorter than the way from one stop to the next.
        return -y

    return hb.Problem(explicit=right_side, explicit_dot=lambda t, y: y, y0=[1.0], t_span=(0, 3), name="gated")


@contextlib.contextmanager
def gated_run(folder, client, n_steps, **options):
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        try:
            yield pool.submit(
                hb.solve, gated(folder), METHOD, n_steps=n_steps, client=client, backend="numpy", **options
            )
        finally:
            (folder / "1").touch()
            (folder / "2").touch()


def quick(client, name="quick", **options):
    problem = hb.Problem(implicit=lambda t, y: -y, y0=[1.0], t_span=(0, 1), name=name)
    return hb.solve(problem, METHOD, n_steps=2, client=client, backend="numpy", **options)


def runs_on(address):
    with urllib.request.urlopen(f"{address}/view.json", timeout=60) as answer:
        return json.load(answer)["runs"]


def wait_for_front_beyond(tab, step):
    code = "(step) => shown.view?.state === 'running' && model('finished').data.to.some((to) => to > step)"
    tab.page.wait_for_function(code, arg=step, timeout=60_000)
    return max(tab.column("finished", "to"))


def assert_agrees(tab, solution):
    stats = solution.stats
    tab.shows("state", "finished")
    assert tab.text("steps").split()[0] == f"{stats.n_steps:,}"
    assert tab.column("iterations", "total") == stats.newton_iterations.tolist()
    assert f"{stats.grain} grain · {stats.backend} backend" in tab.text("setup")
    assert len(tab.column("workers", "top")) == len(set(stats.placement))
    assert tab.column("components", "ys") == solution.y.tolist()
    assert (max(tab.column("finished", "to")), tab.column("waiting", "to")) == (stats.n_steps, [])


def test_the_wavefront_advances_and_ends_with_the_numbers_of_stats(cluster, open_tab, tmp_path):
    address = quick(cluster.client).stats.dashboard
    assert address == f"{cluster.root}/hbpc"
    with gated_run(tmp_path, cluster.client, 150, grain="lane") as run:
        tab = open_tab(address)
        assert wait_for_front_beyond(tab, 0) <= 50
        tab.page.wait_for_function("model('running').data.to.length && model('waiting').data.to.length")
        (tmp_path / "1").touch()
        assert 50 < wait_for_front_beyond(tab, 50) <= 100
        assert re.fullmatch(r"[\d.]+ m?s|\d+ min \d+ s", tab.text("time"))
    assert_agrees(tab, run.result())
    assert len(set(tab.column("finished", "colour"))) == 2
    tip = tab.point_at("wavefront", 140, 2)
    expect(tip).to_contain_text(f"(140, 2), finished worker: 1 ({run.result().stats.placement[2]})")
    expect(tip).to_contain_text(
        re.compile(r"stages of \(140, 1\), base from \(139, 3\) time: [\d.]+ ms Newton: \d iter")
    )


@pytest.mark.parametrize(("grain", "backend"), [("block", "numpy"), ("fused", "numpy"), ("auto", "compiled")])
def test_a_page_opened_after_the_end_is_complete_at_every_grain(cluster, open_tab, grain, backend):
    solution = hb.solve(catalog.van_der_pol(), METHOD, n_steps=20, client=cluster.client, grain=grain, backend=backend)
    tab = open_tab(solution.stats.dashboard)
    assert_agrees(tab, solution)
    expect(tab.point_at("wavefront", 0, 0)).to_contain_text(re.compile(r"y0 as its base.*time: [\d.]+ .?s"))


def test_an_adaptive_run_shows_its_step_sizes_and_rejections(cluster, open_tab):
    options = {"rtol": 1e-4, "first_step": 2.0, "grain": "lane", "backend": "numpy"}
    solution = hb.solve(catalog.pareschi_russo(), METHOD, client=cluster.client, **options)
    tab = open_tab(solution.stats.dashboard)
    assert_agrees(tab, solution)
    expect(tab.page.locator("#steps-plot")).to_be_visible()
    assert tab.column("accepted", "h") == pytest.approx(np.diff(solution.t))
    assert len(tab.column("rejected", "h")) == solution.stats.n_rejected > 0


def test_recent_runs_can_be_chosen_with_their_failures_and_names_stay_text(cluster, open_tab):
    name = "<img src=x onerror=window.ran=1></script>{{ 7*7 }} $$x$$ é"

    def faulty(t, y):
        if t > 0.5:
            raise ArithmeticError("<b>no</b>")
        return -y

    with pytest.raises(ArithmeticError):
        problem = hb.Problem(implicit=faulty, y0=[1.0], t_span=(0, 1), name=name)
        hb.solve(problem, METHOD, n_steps=9, client=cluster.client, grain="lane", backend="numpy")
    quick(cluster.client, "later")
    tab = open_tab(f"{cluster.root}/status")
    tab.page.click(".navbar a[href='hbpc']")
    tab.shows("problem", "later")
    tab.page.select_option("#runs", index=2)
    tab.shows("failure", "ArithmeticError: <b>no</b>")
    assert (tab.text("problem"), tab.text("state"), tab.text("steps")) == (name, "failed", "4 of 9")
    assert tab.page.evaluate("window.ran") is None


def test_the_user_picks_components(cluster, open_tab):
    problem = hb.Problem(implicit=lambda t, y: -y, y0=np.arange(40.0), t_span=(0, 1))
    solution = hb.solve(problem, METHOD, n_steps=3, client=cluster.client, backend="numpy")
    tab = open_tab(solution.stats.dashboard)
    tab.page.fill("#components", "7, 38-39")
    tab.shows("solution-key", "y[7] y[38] y[39]")
    assert tab.column("components", "ys") == solution.y[[7, 38, 39]].tolist()
    tab.page.fill("#components", "40")
    expect(tab.page.locator("#components")).to_have_attribute("aria-invalid", "true")


def test_the_command_tells_the_address_and_a_run_whose_driver_died_is_not_alive(cluster, open_tab):
    words = (
        f"run pareschi_russo --steps 1e6 --backend numpy --grain lane --scheduler {cluster.client.scheduler.address}"
    )
    with subprocess.Popen([sys.executable, "-m", "hbpc_dask", *words.split()], stderr=subprocess.PIPE) as driver:
        try:
            assert driver.stderr.readline().decode() == f"Live page: {cluster.root}/hbpc\n"
            tab = open_tab(f"{cluster.root}/hbpc")
            wait_for_front_beyond(tab, 0)
        finally:
            driver.kill()
    tab.shows("state", "driver lost")
    assert tab.text("time-label") == "Stopped after"


def test_many_solves_leave_nothing_behind_and_flood_neither_terminal_nor_log(cluster, capsys):
    def records():
        gc.collect()
        return sum(type(thing) is History for thing in gc.get_objects())

    address = quick(cluster.client).stats.dashboard
    threads, kept, log = set(threading.enumerate()), records(), cluster.log.read_text()
    capsys.readouterr()
    for number in range(200):
        quick(cluster.client, f"run {number}")
    assert [run["problem"] for run in runs_on(address)] == [f"run {199 - i}" for i in range(MAX_RUNS)]
    assert set(threading.enumerate()) <= threads
    assert records() <= kept + 1
    assert "Live page" not in capsys.readouterr().err
    assert cluster.log.read_text().count("hbpc") == log.count("hbpc")


def test_a_recovery_is_shown(start_cluster, open_tab, tmp_path):
    cluster = start_cluster(workers=2)
    tab = open_tab(quick(cluster.client).stats.dashboard)
    with gated_run(tmp_path, cluster.client, 60, grain="lane") as run:
        wait_for_front_beyond(tab, 0)
        cluster.processes[-1].kill()
        tab.shows("recoveries", "Recovery after")
    tab.shows("state", "finished")
    assert run.result().stats.recoveries[0] in tab.text("recoveries")
    assert len(tab.column("recoveries", "x")) == len(run.result().stats.recoveries)


def test_a_preloaded_page_under_a_prefix_says_how_to_start_and_when_the_scheduler_is_gone(start_cluster, open_tab):
    cluster = start_cluster("--preload", "hbpc_dask.dashboard", "--dashboard-prefix", "my/node")
    tab = open_tab(f"{cluster.root}/my/node/hbpc/")
    expect(tab.page.locator("#welcome")).to_be_visible()
    assert f"--scheduler {cluster.client.scheduler.address}" in tab.text("welcome")
    assert quick(cluster.client).stats.dashboard == f"{cluster.root}/my/node/hbpc"
    tab.shows("state", "finished")
    expect(tab.page.locator("#welcome")).to_be_hidden()
    assert tab.errors == []
    cluster.client.close()
    cluster.processes[0].kill()
    expect(tab.page.locator("#offline")).to_be_visible()
    tab.page.close()
    tab.errors[:] = [error for error in tab.errors if "net::ERR_" not in error]


def test_an_open_page_sees_the_end_of_a_run_whose_workers_end_with_it(open_tab, tmp_path, capsys):
    with gated_run(tmp_path, None, 60, grain="lane", workers=1) as run:
        said = ""
        while not (told := re.search(r"Live page: (\S+)", said := said + capsys.readouterr().err)):
            assert not concurrent.futures.wait([run], 0.1).done
        tab = open_tab(told[1])
        wait_for_front_beyond(tab, 0)
    tab.shows("offline", "ended")
    assert_agrees(tab, run.result())
    assert "alarm" not in tab.page.get_attribute("#offline", "class")
    tab.page.close()
    tab.errors[:] = [error for error in tab.errors if "net::ERR_" not in error]


@pytest.mark.parametrize("lack", ["runs without its dashboard", "does not have hbpc-dask installed"])
def test_a_scheduler_that_cannot_show_the_page_is_named_once(start_cluster, capsys, lack):
    cluster = start_cluster(*["--no-dashboard"] * ("dashboard" in lack))
    if "installed" in lack:
        cluster.client.run_on_scheduler(lambda: __import__("sys").modules.update(hbpc_dask=None))
    assert [quick(cluster.client).stats.dashboard for _ in range(2)] == [None, None]
    assert (
        capsys.readouterr().err.count(f"No live page: the scheduler at {cluster.client.scheduler.address} {lack}") == 1
    )


@pytest.mark.parametrize("fate", ["SIGSTOP", "SIGKILL"])
def test_a_run_in_the_driver_outlives_its_scheduler(start_cluster, capsys, tmp_path, fate):
    cluster = start_cluster()
    pid = cluster.processes[0].pid
    quick(cluster.client, progress=False)
    assert "Live page" not in capsys.readouterr().err

    def right_side(t, y):
        if 0.4 < t < 0.6:
            os.kill(pid, getattr(signal, fate))
        return -y

    problem = hb.Problem(implicit=right_side, y0=[1.0], t_span=(0, 1))
    try:
        options = {"backend": "numpy", "report": tmp_path / "run.html"}
        solution = hb.solve(problem, METHOD, n_steps=10, client=cluster.client, **options)
    finally:
        os.kill(pid, signal.SIGCONT)
    assert solution.y[0, -1] == pytest.approx(np.exp(-1), rel=1e-5)
    assert (tmp_path / "run.html").exists()


def test_the_address_names_the_interface_that_the_dashboard_listens_on():
    # This scheduler's own address holds the machine's outer interface, though nothing listens there.
    options = {"processes": False, "n_workers": 0, "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(**options) as client:
        address = quick(client).stats.dashboard
        assert address.startswith("http://127.0.0.1:")
        assert [run["state"] for run in runs_on(address)] == ["finished"]


def test_an_ensemble_shows_its_members_loads_and_spread(cluster, open_tab):
    rates, times = np.append(np.linspace(1, 3, 201), np.nan), np.linspace(0, 1, 11)
    problem = hb.Problem(implicit=lambda t, y, k: -k * y, y0=[1.0], t_span=(0, 1), name="many")
    with pytest.warns(RuntimeWarning):
        ensemble = hb.solve_many(problem, args=rates[:, None], t_eval=times, client=cluster.client)
    tab = open_tab(ensemble.stats.dashboard)
    tab.shows("members", "202 of 202")
    tab.shows("failed-detail", "Member 201")
    tab.page.wait_for_function("model('quantiles')?.data.x.length > 1")
    np.testing.assert_allclose(tab.column("quantiles", "median"), np.exp(-2 * times), rtol=1e-5)
    assert len(tab.column("loads", "busy")) == 2 and sum(tab.column("bins", "top")) == pytest.approx(1)


def test_a_field_advances_during_the_run_and_agrees_with_the_solution(cluster, open_tab, tmp_path):
    gate, rates = str(tmp_path / "gate"), np.linspace(1, 3, 2 * 6 * 5).reshape(2, 6, 5)

    def held(t, y):
        while 0.6 < t < 0.65 and not os.path.exists(gate):
            time.sleep(0.05)
        time.sleep(2e-3)
        return -rates * y

    def shown_time():
        t, image = tab.page.evaluate("[shown.view.field.t.at(-1), Array.from(model('field 1 image').data.image[0])]")
        np.testing.assert_allclose(image, np.exp(-t * rates[1]).T.ravel(), rtol=1e-5)
        return t

    problem = hb.Problem(implicit=held, y0=np.ones((2, 6, 5)), t_span=(0, 1), names=["u", "<b>v"], name="fields")
    tab, options = open_tab(quick(cluster.client).stats.dashboard), {"client": cluster.client, "grain": "lane"}
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        run = pool.submit(hb.solve, problem, METHOD, n_steps=40, backend="numpy", **options)
        try:
            tab.page.wait_for_function("shown.view?.field?.t.at(-1) > 0")
            assert 0 < shown_time() < 0.65
        finally:
            open(gate, "w").close()
    tab.page.wait_for_function("shown.view.state === 'finished'")
    assert (shown_time(), tab.text("field-1-name")) == (1, "u<b>v")
    np.testing.assert_allclose(tab.column("components", "ys"), run.result().y.mean(axis=(1, 2)))
    tab.page.locator("#frame").fill("20")
    tab.shows("frame-time", "t = 0.5")


def test_a_time_that_was_picked_stays_while_the_frames_are_thinned(cluster, open_tab, tmp_path):
    gate, rates = str(tmp_path / "gate"), np.linspace(1, 3, 16).reshape(1, 4, 4)

    def held(t, y):
        while 0.3 < t < 0.4 and not os.path.exists(gate):
            time.sleep(0.05)
        time.sleep(2e-3 * (t < 0.05))  # So that a window ends before the gate.
        return -rates * y

    problem = hb.Problem(explicit=held, y0=np.ones((1, 4, 4)), t_span=(0, 1), names=["u"], name="thinned")
    tab, options = open_tab(quick(cluster.client).stats.dashboard), {"client": cluster.client, "grain": "lane"}
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        pool.submit(hb.solve, problem, hb.HBPC(order=4, k_max=1), n_steps=625, backend="numpy", **options)
        try:
            tab.page.wait_for_function("shown.view?.field?.t.length > 4")
            tab.page.locator("#frame").fill("3")
            tab.shows("frame-time", "t = 0.0048")
        finally:
            open(gate, "w").close()
    tab.page.wait_for_function("shown.view.state === 'finished'")
    assert tab.page.evaluate("shown.view.field.t[1]") == pytest.approx(0.0064)  # The run has dropped that frame.
    assert tab.text("frame-time") == "t = 0.0048"
    np.testing.assert_allclose(tab.column("field 0 image", "image")[0], np.exp(-0.0048 * rates[0]).T.ravel(), 1e-6)
    tab.page.locator("#frame").press("End")
    tab.shows("frame-time", "t = 1")


def test_a_zoom_ends_with_the_choice_of_another_run(cluster, open_tab):
    problem = hb.Problem(implicit=lambda t, y: -y, y0=[500.0], t_span=(10, 12), name="far away")
    hb.solve(problem, METHOD, n_steps=4, client=cluster.client, backend="numpy")
    tab = open_tab(quick(cluster.client, "zoomed").stats.dashboard)
    tab.shows("problem", "zoomed")
    tab.page.wait_for_function("model('solution').y_range.start > 0.2")
    tab.zoom("solution")
    tab.page.wait_for_function("model('solution').x_range.start > 0.2")
    tab.page.select_option("#grid", "whole")
    tab.page.wait_for_function("shown.view.grids.whole")
    assert tab.ranges("solution")[0] > 0.2  # A new view of the same run keeps the zoom.
    tab.page.select_option("#runs", index=2)
    tab.page.wait_for_function("model('solution').x_range.start === 10", timeout=20_000)
    _, right, bottom, top = tab.ranges("solution")
    assert right == 12 and bottom < 500 * np.exp(-2) and top > 500


def test_a_reload_keeps_the_chosen_run(cluster, open_tab):
    quick(cluster.client, "chosen")
    tab = open_tab(address := quick(cluster.client, "newest").stats.dashboard)
    tab.shows("problem", "newest")
    tab.page.select_option("#runs", index=2)
    tab.shows("problem", "chosen")
    tab.page.reload()
    tab.shows("state", "finished")
    assert tab.text("problem") == "chosen"
    assert "chosen" in tab.page.locator("#runs option:checked").text_content()
    assert f"Follow the newest (run {runs_on(address)[0]['number']})" in tab.text("runs")
    tab.page.goto(f"{address}?run=forgotten")
    tab.shows("problem", "newest")
    assert tab.page.url == address


def test_the_example_of_the_empty_page_shows_fields_on_a_grid(cluster, open_tab):
    tab = open_tab(quick(cluster.client).stats.dashboard)  # A run installs the page.
    command, script = tab.page.locator("#welcome pre").all_text_contents()
    assert CliRunner().invoke(main, shlex.split(command)[1:]).exit_code == 0
    exec(script, {})
    for run in runs_on(f"{cluster.root}/hbpc")[:2]:
        tab.page.select_option("#runs", run["run"])
        tab.page.wait_for_function("(run) => shown.run === run", arg=run["run"])
        assert (tab.text("state"), tab.text("field-0-name")) == ("finished", "uv")
        assert tab.page.evaluate("model('field 0 image').data.image[0].shape") == [64, 64]
        assert int(tab.page.get_attribute("#frame", "max")) > 10


def test_a_sweep_has_a_band_and_the_output_that_it_has_unwatched(cluster, open_tab, tmp_path):
    (model := tmp_path / "model.py").write_text(
        "import hbpc_dask as hb\n"
        "def problem(k=1.0):\n"
        "    return hb.Problem(implicit=lambda t, y, k: -k * y, y0=[1.0], t_span=(0, 1), args=(k,))\n"
    )
    for name, where in (("alone", []), ("watched", ["--scheduler", cluster.client.scheduler.address])):
        words = ["sweep", str(model), "--vary", "k=1:3:41", "--output", str(tmp_path / f"{name}.csv"), *where]
        assert CliRunner().invoke(main, words).exit_code == 0
    assert (tmp_path / "alone.csv").read_bytes() == (tmp_path / "watched.csv").read_bytes()
    tab = open_tab(f"{cluster.root}/hbpc")
    tab.shows("members", "41 of 41")
    expect(tab.page.locator("#band-plot")).to_be_visible(timeout=20_000)
    t = np.array(tab.column("quantiles", "x"))
    assert (t[0], t[-1], len(t)) == (0, 1, 64)
    for name, rate in (("lowest", 2.9), ("median", 2), ("high", 1.5)):
        np.testing.assert_allclose(tab.column("quantiles", name), np.exp(-rate * t), rtol=1e-5)


@pytest.mark.parametrize(("failed", "state"), [(21, "finished"), (40, "failed")])
def test_members_that_fail_are_not_counted_in_the_band(cluster, open_tab, failed, state):
    rates = np.where(np.arange(40) < failed, np.nan, 2.0)[:, None]
    problem = hb.Problem(implicit=lambda t, y, k: -k * y, y0=[1.0], t_span=(0, 1))
    with pytest.warns(RuntimeWarning):
        tab = open_tab(hb.solve_many(problem, args=rates, t_eval=[0.5, 1], client=cluster.client).stats.dashboard)
    tab.shows("members", "40 of 40")
    assert (tab.text("state"), tab.text("failed")) == (state, str(failed))
    assert tab.page.locator("#runs option").nth(1).text_content().endswith(state)
    if state == "failed":
        assert (tab.text("failure"), tab.text("spread-note")) == ("Every member failed.", "No member has succeeded.")
    else:
        assert tab.text("spread-note") == "Of the 19 members that succeeded, without the 21 that failed."
        assert tab.text("spread-note") in tab.text("bins-note")


def slow_decay():
    def right_side(t, y):
        time.sleep(1e-3)
        return -y

    return hb.Problem(explicit=right_side, y0=[1.0], t_span=(0, 1))


def test_hosts_whose_clocks_are_ahead_and_behind_are_drawn_in_step(start_cluster, open_tab):
    client = start_cluster(skews=[3600, -3600]).client
    offsets = [moment - time.time() for moment in client.run(lambda: time.time()).values()]
    assert sorted(offsets) == pytest.approx([-3600, 3600], abs=100)
    solution = hb.solve(slow_decay(), METHOD, n_steps=20, client=client, grain="lane", backend="numpy")
    tab = open_tab(solution.stats.dashboard)
    assert_agrees(tab, solution)
    rows = tab.page.evaluate("shown.view.timeline.rows.map((row) => [row.until, sum(row.computing)])")
    assert [40e-3 < computing < 1.01 * until < solution.stats.wall_time for until, computing in rows] == [True] * 2
    assert 0 < float(tab.text("at-once")) < 4
    assert sum(tab.seconds("time-detail")) == pytest.approx(tab.seconds("time")[0], abs=0.2)
    tab.page.close()


def test_dozens_of_workers_each_have_a_row_and_a_colour(open_tab):
    problem, count = slow_decay(), 36
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    options["memory_limit"] = 0  # Each worker would take this whole process's memory for its own, and pause.
    with Client(processes=False, n_workers=count, threads_per_worker=1, set_as_default=False, **options) as client:
        method = hb.HBPC(order=4, k_max=2 * count - 1)
        solution = hb.solve(problem, method, n_steps=12, client=client, grain="lane", backend="numpy")
        tab = open_tab(solution.stats.dashboard)
        assert_agrees(tab, solution)
        assert len(set(solution.stats.placement)) == len(set(tab.column("finished", "colour"))) == count
        assert f"mean of {count} workers" in tab.text("load-detail")
        tip = tab.point_at("timeline", tab.column("workers", "right")[0] / 2, 20)
        expect(tip).to_contain_text(f"20 ({solution.stats.placement[40]}), 1 thread has: levels 40–41")
        tab.page.close()
