"""A cluster started with Dask's own commands, a real browser, and runs made up of events alone."""

import contextlib
import json
import os
import re
import shutil
import subprocess
import sys
import time
import types

import numpy as np
import pytest
from distributed import Client
from playwright.sync_api import expect, sync_playwright

from hbpc_dask.dashboard.collecting.history import History
from hbpc_dask.stepping.watch import Advance, Effort, Outline

expect.set_options(timeout=60_000)

SKEWED = "import time; time.time = lambda: time.time_ns() / 1e9 + {}; from dask.__main__ import main; main()"


@contextlib.contextmanager
def dask_cluster(folder, *flags, workers=0, environment=None, skews=()):
    """A worker for each of `skews` passes for another host, whose clock is so many seconds ahead."""
    file, processes = folder / "scheduler.json", []

    def start(*words, host="127.0.0.1", program=("-m", "dask")):
        command = [sys.executable, *program, *words, "--host", host, "--scheduler-file", str(file)]
        command += ["--dashboard-address", "127.0.0.1:0"]
        with open(folder / f"{len(processes)}.log", "w") as log:
            processes.append(subprocess.Popen(command, stderr=log, cwd=folder, env=os.environ | (environment or {})))

    try:
        start("scheduler", "--port", "0", *flags)
        others = [{"host": f"127.0.0.{k + 2}", "program": ("-c", SKEWED.format(skew))} for k, skew in enumerate(skews)]
        for name, where in enumerate([{}] * workers + others):
            start("worker", "--no-nanny", "--no-dashboard", "--nthreads", "1", "--name", str(name), **where)
        with Client(scheduler_file=str(file), timeout=120, set_as_default=False) as client:
            if count := len(processes) - 1:
                client.wait_for_workers(count, timeout=120)
            root = f"http://127.0.0.1:{json.loads(file.read_text())['services']['dashboard']}"
            yield types.SimpleNamespace(client=client, root=root, processes=processes, log=folder / "0.log")
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A plain `dask scheduler` and two of `dask worker`."""
    with dask_cluster(tmp_path_factory.mktemp("cluster"), workers=2) as started:
        yield started


@pytest.fixture
def start_cluster(tmp_path):
    with contextlib.ExitStack() as stack:
        yield lambda *flags, **options: stack.enter_context(dask_cluster(tmp_path, *flags, **options))


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


class Tab:
    def __init__(self, page):
        self.page, self.errors, self.requests = page, [], []
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.on("console", lambda message: message.type == "error" and self.errors.append(message.text))
        page.on("request", lambda request: self.requests.append(request.url))

    def shows(self, element, text):
        expect(self.page.locator(f"#{element}")).to_contain_text(text)

    def text(self, element):
        return self.page.text_content(f"#{element}")

    def column(self, source, name):
        """What Bokeh holds to draw."""
        code = "([s, n]) => Array.from(model(s).data[n], (v) => (ArrayBuffer.isView(v) ? Array.from(v) : v))"
        return self.page.evaluate(code, [source, name])

    def ranges(self, figure):
        code = "(name) => [model(name).x_range, model(name).y_range].flatMap((range) => [range.start, range.end])"
        return self.page.evaluate(code, figure)

    def label(self, axis):
        """The axis's label as Bokeh draws it, or None if it takes that for mathematics."""
        code = """(name) => {
            const label = Bokeh.index.find_one(model(name))._axis_label_view.model;
            return label.type === "PlainText" ? label.text : null;
        }"""
        self.page.evaluate("async () => { for (const view of Bokeh.index.roots) await view.ready; }")
        return self.page.evaluate(code, axis)

    def seconds(self, element):
        """The durations that it names."""
        return [float(x) / (1e3 if milli else 1) for x, milli in re.findall(r"([\d.]+) (m?)s\b", self.text(element))]

    def zoom(self, figure):
        """Drag a small box in its middle."""
        (plot := self.page.locator(f"#{figure}-plot")).scroll_into_view_if_needed()
        box = plot.bounding_box()
        x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
        self.page.mouse.move(x, y)
        self.page.mouse.down()
        self.page.mouse.move(x + 30, y - 30, steps=3)
        self.page.mouse.up()

    def point_at(self, figure, x, y):
        """Move the mouse to these coordinates of the figure, and return the tooltip."""
        code = """([name, x, y]) => {
            const view = Bokeh.index.find_one(model(name)), box = view.el.getBoundingClientRect();
            return [box.left + view.frame.x_scale.compute(x), box.top + view.frame.y_scale.compute(y)];
        }"""
        tip, deadline = self.page.locator(".bk-tooltip-content"), time.monotonic() + 30
        self.page.mouse.move(0, 0)
        expect(tip).to_be_hidden()
        while not tip.is_visible() and time.monotonic() < deadline:  # The figure may not be laid out yet.
            self.page.mouse.move(*self.page.evaluate(code, [figure, x, y]))
            self.page.wait_for_timeout(100)
        return tip


@pytest.fixture
def open_tab(browser):
    """Each tab must end with no error in its console, and must have asked for nothing from elsewhere."""
    tabs = []

    def open_(address):
        home = "/".join(address.split("/")[:3]) + "/" if isinstance(address, str) else address.as_uri()
        context = browser.new_context(viewport={"width": 1400, "height": 1300}, offline=home.startswith("file"))
        tabs.append((Tab(context.new_page()), home))
        tabs[-1][0].page.goto(address if isinstance(address, str) else home)
        return tabs[-1][0]

    yield open_
    for tab, home in tabs:
        errors = list(tab.errors)
        tab.page.context.close()
        assert errors == []
        assert [url for url in tab.requests if not url.startswith((home, "data:", "blob:"))] == []


class Ideal:
    """A star run of equal blocks, two levels a worker: block (n, k) takes from second 2n + k to the next."""

    def __init__(self, k_max=7, n_steps=100, size=2, hosts=None, skews=None, **changes):
        self.k_max, self.n_steps, self.size, self.now = k_max, n_steps, size, 0.0
        self.lanes = range((k_max + 1) // 2)
        self.skews = skews or [0] * len(self.lanes)
        outline = Outline(
            *("ideal", "HBPC()", k_max, "star", (0.0, float(n_steps)), np.zeros(size), n_steps),
            *("lane", "numpy", 0, None, None, True),
        )
        self.history = History(outline._replace(**changes), clock=lambda: self.now)
        hosts = hosts or ["node"] * len(self.lanes)
        self.history.placed(tuple(f"tcp://{hosts[k // 2]}:{k // 2}" for k in range(k_max + 1)))

    def work(self, lane, steps):
        n, k = np.array(steps[:2048]).repeat(2), np.tile([2 * lane, 2 * lane + 1], len(steps[:2048]))
        skew, ended = self.skews[lane], 2.0 * (steps.stop + lane)
        blocks = np.column_stack([n, k, 2.0 * n + k + skew, np.ones(len(n)), k + 1])
        self.now = max(self.now, ended)
        times = 2.0 * (steps.start + lane) + skew, ended + skew, 0.0
        sums = np.full(2, float(len(steps))), len(steps) * (k[:2] + 1)
        self.history.worked(Effort(range(2 * lane, 2 * lane + 2), steps, *times, *sums, blocks))

    def window(self, steps):
        """Component i of the solution is (i + 1) t, and level k is off by the share 10^−k of it."""
        for lane in self.lanes:
            self.work(lane, steps)
        t = np.arange(steps.start + 1.0, steps.stop + 1)
        states = t[:, None] * np.arange(1, self.size + 1)
        levels = states[-1] * (1 + 10.0 ** -np.arange(self.k_max + 1))[:, None]
        self.history.advanced(Advance(steps.stop, 0, t[-1], levels, t, states, None))

    def run(self, window):
        for first in range(0, self.n_steps, window):
            self.window(range(first, min(first + window, self.n_steps)))
        self.history.ended(self.now, None)
        return self.history.snapshot()


@pytest.fixture
def ideal():
    return Ideal
