"""The report, opened in Chromium with the network off."""

import re
import signal
import subprocess
import sys
import time
from unittest import mock

import numpy as np
import pytest
from click.testing import CliRunner
from playwright.sync_api import expect

import hbpc_dask as hb
from hbpc_dask import catalog
from hbpc_dask.api.ensemble import curves, solver
from hbpc_dask.cli import main
from hbpc_dask.dashboard.collecting.history import History
from hbpc_dask.dashboard.page import report_page


@pytest.fixture
def report(tmp_path):
    return tmp_path / "run é.html"


def decay(name="decay", y0=(1.0,), rate=-1, fault=None):
    def right_side(t, y):
        if fault and t > 0.5:
            fault()
        return rate * y

    return hb.Problem(implicit=right_side, y0=y0, t_span=(0, 1), name=name)


def test_a_run_without_a_cluster_is_reported_and_its_name_stays_text(open_tab, report):
    name = "</script><!--<script>window.ran=1</script> {{ 7*7 }} & é"
    solution = hb.solve(decay(name, y0=[1j, 2], rate=3j), n_steps=12, backend="numpy", report=report)
    assert solution.stats.dashboard is None
    tab = open_tab(report)
    tab.shows("steps", "12 of 12")
    assert (tab.text("problem"), tab.page.evaluate("window.ran")) == (name, None)
    assert tab.column("iterations", "total") == solution.stats.newton_iterations.tolist()
    assert tab.column("components", "ys") == [part.tolist() for y in solution.y for part in (y.real, y.imag)]
    distances = np.abs(np.diff(solution.levels, axis=0)).max(axis=1) / 2
    assert tab.column("corrections", "latest") == pytest.approx(distances, rel=1e-5, abs=2e-17)
    expect(tab.point_at("timeline", tab.column("workers", "right")[0] / 2, 0)).to_contain_text("0 (local)")


def test_the_command_reports_an_adaptive_run_over_many_decades(open_tab, report):
    result = CliRunner().invoke(main, ["run", "robertson", "--rtol", "1e-3", "--report", str(report)])
    steps = re.search(r"steps +([\d,]*\d)", result.stdout)[1]
    tab = open_tab(report)
    tab.shows("steps-note", f"{steps} accepted")
    assert tab.page.evaluate("model('steps x').axis_label") == "log₁₀ t"
    assert tab.column("components", "xs")[0][-1] == pytest.approx(11)


def test_the_command_keeps_the_report_from_overwriting_the_output(tmp_path):
    file = str(tmp_path / "run.npz")
    result = CliRunner().invoke(main, ["run", "power_law", "--output", file, "--report", file])
    assert (result.exit_code, "--report would overwrite the output file" in result.stderr) == (1, True)


def test_72_levels_and_a_million_steps_stay_small_and_legible(ideal, open_tab, report):
    report.write_text(report_page(ideal(k_max=71, n_steps=1_000_000).run(window=50_000)), encoding="utf-8")
    assert report.stat().st_size < 2_000_000
    tab = open_tab(report)
    tab.shows("steps", "1,000,000 of 1,000,000")
    assert len(set(tab.column("finished", "colour"))) == 36
    tab.page.select_option("#grid", "whole")
    tab.shows("wavefront-note", "A cell is 15,625 steps")
    assert len(tab.column("finished", "to")) == 64 * 72
    tip = tab.point_at("wavefront", 507_000, 40)
    expect(tip).to_contain_text("(500000 … 515624, 40), finished worker: 20 ")
    expect(tip).to_contain_text("base from (n − 1, 41) time: 1 s on average Newton: 41 iterations on average")


def test_a_large_system_shows_the_nearest_component_that_was_kept(ideal, open_tab, report):
    report.write_text(report_page(ideal(n_steps=10, size=5000).run(window=5)), encoding="utf-8")
    tab = open_tab(report)
    tab.page.fill("#components", "4000")
    tab.shows("solution-key", "y[3999] · one in 3 is kept")
    assert tab.column("components", "ys") == [[4000 * t for t in range(11)]]


def test_a_failure_is_reported(open_tab, report):
    problem = hb.Problem(implicit=lambda t, y: -y if t < 0.05 else y * np.nan, y0=[1.0], t_span=(0, 1))
    with pytest.raises(hb.IntegrationError) as caught:
        hb.solve(problem, n_steps=10, backend="numpy", report=report)
    open_tab(report).shows("failure", str(caught.value))


def test_ctrl_c_is_reported(open_tab, report):
    def interrupt():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        hb.solve(decay(fault=interrupt), n_steps=10, backend="numpy", report=report)
    open_tab(report).shows("failure", "Interrupted.")


@pytest.mark.parametrize(
    ("t_span", "method", "options"),
    [
        ((1, 1), None, {}),
        ((1, 0), hb.HBPC(k_max=0), {"n_steps": 5, "grain": "block"}),
        ((0, 1), hb.HBPC(k_max="auto", coupling="original"), {}),
        ((0, 1), hb.LimitRK(), {"n_steps": 5}),
        ((0, 1), hb.HBPC(order=4, k_max=200, coupling="lo"), {"n_steps": 2, "t_eval": []}),
        ((0, 1), None, {"events": type("Half", (), {"terminal": True, "__call__": lambda _, t, y: t - 0.5})()}),
    ],
    ids=["no span", "backwards predictor", "k_max auto", "limit", "sampled levels", "event"],
)
@pytest.mark.filterwarnings("error:The (live page|report)")
def test_unusual_runs_are_reported(open_tab, report, t_span, method, options):
    problem = hb.Problem(implicit=lambda t, y: -y, y0=[1.0], t_span=t_span, name="\udce9")
    stats = hb.solve(problem, method, backend="numpy", report=report, **options).stats
    tab = open_tab(report)
    tab.shows("state", "finished")
    assert tab.text("steps").split()[0] == str(stats.n_steps)
    assert sum(tab.column("iterations", "total")) == stats.newton_iterations.sum()
    assert not re.search(r"\b(nan|inf|undefined)\b", tab.page.inner_text("#run"), re.IGNORECASE)


def test_a_report_that_cannot_be_written_does_not_cost_the_solution(tmp_path):
    (folder := tmp_path / "gone").mkdir()
    problem = decay(fault=lambda: folder.exists() and folder.rmdir())
    with pytest.warns(UserWarning, match="The report could not be written"):
        solution = hb.solve(problem, n_steps=4, backend="numpy", report=folder / "run.html")
    assert solution.y[0, -1] == pytest.approx(np.exp(-1))


def test_a_fault_in_watching_does_not_cost_the_solution(monkeypatch, report):
    monkeypatch.setattr(History, "worked", lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match="miss part of this run"):
        solution = hb.solve(catalog.power_law(), n_steps=50, backend="numpy", report=report)
    assert solution.y[0, -1] == pytest.approx(0.125 ** (2 / 7))


@pytest.mark.parametrize("grid", [(30,), (3, 4, 5)])
def test_a_line_and_a_cube_are_drawn(open_tab, report, grid):
    y0 = np.arange(1.0, 1 + np.prod(grid)).reshape(1, *grid)
    hb.solve(hb.Problem(implicit=lambda t, y: -y, y0=y0, t_span=(0, 1), names=["u"]), n_steps=50, report=report)
    (tab := open_tab(report)).shows("field-0-name", "u")
    (image,) = tab.column("field 0 image", "image")
    expected = np.outer(y0, np.exp(-(np.arange(192) + 0.5) / 192)) if len(grid) == 1 else y0[0, 1].T / np.e
    np.testing.assert_allclose(image, expected.ravel(), rtol=1e-4)


@pytest.mark.filterwarnings("error:The live page")
def test_a_run_that_its_checkpoint_holds_whole_is_reported_as_it_ended(open_tab, report, tmp_path):
    for _ in range(2):
        solution = hb.solve(decay(), n_steps=12, checkpoint=tmp_path / "run", report=report)
    tab = open_tab(report)
    tab.shows("steps", "12 of 12")
    assert tab.column("components", "ys") == solution.y.tolist()


TERMINATED = """
import contextlib, os, signal
import hbpc_dask as hb

def problem(k=1.0):
    def right_side(t, y):
        if t >= {t} and k >= 1:
            with contextlib.suppress(SystemExit):  # The tracer does so around code that depends on t alone.
                os.kill(os.getpid(), signal.SIGTERM)
        return -k * y

    return hb.Problem(explicit=right_side, y0=[1.0], t_span=(0, 1), name="ended")
"""


@pytest.mark.parametrize(
    ("words", "t", "progress"),
    [
        ("run", 0.55, {"steps": " of 10"}),
        ("run", 0, {"steps": "0 of 10", "time-detail": "including the set-up"}),
        ("sweep --vary k=0.5,1", 0.55, {"members": "1 of 2"}),
        ("sweep --vary k=1,2", 0, {"members": "0 of 2", "time-detail": "including the set-up"}),
    ],
    ids=["run", "run's set-up", "sweep", "sweep's set-up"],
)
def test_sigterm_is_reported(open_tab, report, tmp_path, words, t, progress):
    (model := tmp_path / "model.py").write_text(TERMINATED.format(t=t))
    options = [str(model), "--steps", "10", "--backend", "numpy", "--report", str(report)]
    done = subprocess.run([sys.executable, "-m", "hbpc_dask", *words.split(), *options], timeout=120)
    assert report.exists()
    assert done.returncode == 128 + signal.SIGTERM
    tab = open_tab(report)
    for element, text in (progress | {"failure": "Terminated by SIGTERM.", "state": "failed"}).items():
        tab.shows(element, text)


def test_a_sweeps_report_has_a_band_that_counts_members_until_their_event(open_tab, report, tmp_path):
    (model := tmp_path / "model.py").write_text(
        "import hbpc_dask as hb\n"
        "def problem(k=1.0):\n"
        "    return hb.Problem(explicit=lambda t, y: k + 0 * y, y0=[0.0], t_span=(0, 1), names=['$$x$$'])\n"
        "def full(t, y):\n"
        "    return y[0] - 3.5\n"
        "full.terminal = True\n"
    )
    words = ["sweep", str(model), "--vary", "k=1,2,3,4,5", "--event", "full", "--backend", "numpy"]
    plain, watched = (CliRunner().invoke(main, words + more).stdout for more in ([], ["--report", str(report)]))
    assert "2 ended at an event" in plain
    assert re.sub("time .*", "", watched) == re.sub("time .*", "", plain)
    (tab := open_tab(report)).shows("spread-note", "the 5 members that succeeded. By the last time, 2 of them had")
    tab.page.wait_for_function("model('quantiles')?.data.x.length > 1")
    t = np.array(tab.column("quantiles", "x"))
    np.testing.assert_allclose(tab.column("quantiles", "median"), t * (3 - 0.5 * (t > 0.7) - 0.5 * (t > 0.875)))
    assert tab.label("band y") == tab.label("histogram x") == "$$x$$"


@pytest.mark.parametrize(
    ("count", "again", "said"),
    [(30, 3, "Of a sample of 3 of the 30 members"), (9, 0, "no band. For one, keep more times with --outputs")],
)
def test_slow_members_are_solved_again_only_as_a_tenth(monkeypatch, open_tab, report, count, again, said):
    monkeypatch.setattr(curves, "FREE_SECONDS", 1e-9)
    monkeypatch.setattr(solver, "solve", solve := mock.Mock(wraps=hb.solve))
    hb.solve_many(decay(), y0=np.arange(count), n_steps=2, backend="numpy", report=report)
    assert solve.call_count == count + again
    (tab := open_tab(report)).shows("spread-note", said)
    expect(tab.page.locator("#band-plot")).to_be_visible(visible=again > 0)


def test_a_narrow_window_stacks_the_fields(open_tab, report):
    y0 = np.arange(200.0).reshape(2, 10, 10)
    hb.solve(decay(y0=y0), n_steps=3, backend="numpy", report=report)
    (tab := open_tab(report)).shows("state", "finished")
    tab.page.set_viewport_size({"width": 380, "height": 800})
    upper, lower = (tab.page.locator(f"#field-{place}-plot").bounding_box() for place in (0, 1))
    assert lower["y"] >= upper["y"] + upper["height"]
    for place in (0, 1):
        picture = f"Bokeh.index.find_one(model('field {place}')).frame.bbox"
        tab.page.wait_for_function(f"{picture}.width > 170 && Math.abs({picture}.width / {picture}.height - 1) < 0.15")
    tab.page.wait_for_function("document.documentElement.scrollWidth <= 380")


@pytest.mark.parametrize("members", [None, 3], ids=["run", "ensemble"])
def test_the_times_fit_together_after_a_long_set_up(open_tab, report, members):
    naps = [1.0]

    def right_side(t, y):
        time.sleep(naps.pop() if naps else 1e-3)
        return -y

    problem = hb.Problem(explicit=right_side, y0=[1.0], t_span=(0, 1))
    options = {"method": hb.HBPC(order=4, k_max=1), "n_steps": 5, "backend": "numpy", "report": report}
    result = hb.solve_many(problem, y0=np.ones(members), **options) if members else hb.solve(problem, **options)
    (tab := open_tab(report)).shows("state", "finished")
    (whole,), (set_up, work, *rest) = tab.seconds("time"), tab.seconds("time-detail")
    assert set_up >= 1 and whole == pytest.approx(result.stats.wall_time, abs=0.2)
    assert set_up + work + sum(rest) == pytest.approx(whole, abs=0.2)
    rate = "member-rate" if members else "rate"
    assert float(tab.text(rate)) == pytest.approx((members or 5) / work, rel=0.06)
    assert "leaves out the set-up" in tab.page.inner_text("#run")
    if not members:
        assert tab.ranges("timeline")[:2] == pytest.approx([0, work], rel=0.06)
        assert tab.label("timeline x") == "seconds after the set-up"


@pytest.mark.parametrize(("count", "said"), [(4, "4 resets"), (1000, "1,000 resets, of which one in 8 is marked")])
def test_resets_are_marked_on_the_solution(open_tab, report, count, said):
    doses = hb.Reset(lambda t, y: y + 1, at=np.arange(count))
    problem = hb.Problem(implicit=lambda t, y: -y, y0=[0.0], t_span=(0, count), resets=[doses])
    hb.solve(problem, hb.HBPC(order=4, k_max=1), n_steps=count, t_eval=[count], backend="numpy", report=report)
    (tab := open_tab(report)).shows("state", "finished")
    assert said in tab.text("solution-key")
    assert tab.column("resets", "x") == sorted({*range(0, count, 1 if count == 4 else 8), count - 1})


@pytest.mark.parametrize(
    ("coords", "labels", "note"),
    [
        ({"$$x$$": np.geomspace(1, 100, 150), "<b>z": np.linspace(0, -40, 21)}, ["$$x$$", "<b>z"], "from 150 × 21"),
        ({"<i>lat": [5, 7.5, 9], "x": [-3, 1, 2, 8], "one": [1], "z": None}, ["x", "z (index)"], "at <i>lat = 7.5."),
        ({r"\(p\)": 1000 - np.linspace(0, 30, 40) ** 2}, ["t", r"\(p\)"], ""),
    ],
    ids=["uneven and falling", "slice", "line"],
)
def test_fields_are_drawn_at_their_coordinates(open_tab, report, coords, labels, note):
    """Each of the two fields holds a coordinate, so a pixel's value must be where the pixel is."""
    axes = [np.arange(5.0) if values is None else np.array(values, float) for values in coords.values()]
    shown = [grid for grid, axis in zip(np.meshgrid(*axes, indexing="ij"), axes, strict=True) if len(axis) > 1][-2:]
    fields = {"y0": np.array([shown[0], shown[-1]]), "names": ["u", "v"], "coords": coords}
    problem = hb.Problem(explicit=lambda t, y: 0 * y, t_span=(0, 1), **fields)
    hb.solve(problem, hb.HBPC(order=4, k_max=1), n_steps=1, backend="numpy", report=report)
    (tab := open_tab(report)).shows("state", "finished")
    assert note in tab.text("field-note")
    assert [tab.label("field 0 x"), tab.label("field 0 y")] == labels
    for place in (0, 1)[-len(shown) :]:
        source, true = f"field {place} image", np.unique(fields["y0"][place])
        image = np.reshape(tab.column(source, "image"), tab.page.evaluate(f"model('{source}').data.image[0].shape"))
        (start,), (length,) = (tab.column(source, name) for name in (("x", "dw"), ("y", "dh"))[place])
        assert tab.ranges(f"field {place}")[2 * place :][:2] == pytest.approx([start, start + length])
        values = image[:, 0] if place else image[0]
        middles, kept = start + (np.arange(len(values)) + 0.5) / len(values) * length, np.unique(values)
        assert (values == kept[np.abs(middles[:, None] - kept).argmin(axis=1)]).mean() > 0.99
        assert (kept[0], kept[-1]) == pytest.approx((true[0], true[-1]), rel=0.08)
        assert len(kept) > min(len(true), 64) * 0.8
