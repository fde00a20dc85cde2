"""What the live page and the report cost a run.

`fields` and `long_run` need Playwright, and Chromium on the PATH.
"""

import contextlib
import functools
import json
import shutil
import tempfile
import threading
import time
import urllib.parse
import urllib.request
from pathlib import Path

from clusters import CLUSTERS, on_each_cluster
from observing import unwatched
from tables import heading, row
from timing import duration, in_rounds, main, once, spread, turn

import hbpc_dask as hb
from hbpc_dask import catalog

POLL_SECONDS = 0.5
SETTLING_SECONDS = 1
"""Opening or closing a page is not part of watching it."""
ROUNDS = 11
"""The cost is smaller than the scatter of a single run."""


@contextlib.contextmanager
def requests_alone(address):
    """All that the node sees of a page that is open on another machine."""
    stop = threading.Event()

    def poll():
        stamp = ""
        while not stop.wait(POLL_SECONDS):
            with urllib.request.urlopen(f"{address}/view.json?stamp={urllib.parse.quote(stamp)}") as answer:
                stamp = json.load(answer)["stamp"]

    (thread := threading.Thread(target=poll)).start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


@contextlib.contextmanager
def page_open(page, address):
    page.goto(address)
    page.wait_for_selector("#state.finished")
    try:
        yield
    finally:
        page.goto("about:blank")


def under(settings, measure):
    """What `measure` gives under each setting, in each round. All begin after the same pause."""

    def measured(setting):
        with setting():
            time.sleep(SETTLING_SECONDS)
            return measure()

    return in_rounds({name: functools.partial(measured, each) for name, each in settings.items()}, ROUNDS)


def spinning(block_seconds):
    """y' = −y, with blocks that keep a core busy for so long. All CPU time that watching takes is then missed."""

    def right_side(t, y):
        due = time.thread_time() + pause
        while time.thread_time() < due:
            pass
        return -y

    problem = hb.Problem(explicit=right_side, explicit_dot=lambda t, y: y, y0=[1.0], t_span=(0, 1))
    pause = 1e-3
    for _ in range(4):
        measured = hb.solve(problem, n_steps=10, backend="numpy").stats.wall_time / 80
        pause *= block_seconds / measured
    return problem, measured


@on_each_cluster
def long_run(start):
    problem, block = spinning(5e-3)
    print(f"8 levels on 2 workers, blocks of {block * 1e3:.1f} ms")
    compare(start, problem, n_steps=160, backend="numpy")


def fields():
    """Every step's fields are sampled."""
    print("gray_scott on 2 workers")
    compare(CLUSTERS["own"], catalog.gray_scott(end=8000))


def compare(start, problem, **options):
    from playwright.sync_api import sync_playwright

    with start(2) as client, sync_playwright() as playwright:
        run = functools.partial(hb.solve, problem, client=client, grain="lane", progress=False, **options)

        def wall_and_cpu():
            started = time.process_time()
            return once(run)[0], time.process_time() - started

        address = run().stats.dashboard
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1400, "height": 900})
        settings = {
            "unwatched": unwatched,
            "no page open": contextlib.nullcontext,
            "a page's requests alone": lambda: requests_alone(address),
            "Chromium on the same machine": lambda: page_open(page, address),
        }
        figures = under(settings, wall_and_cpu)
    plain, base = figures.pop("unwatched")
    heading(
        "setting", "extra CPU time of driver and scheduler, as a share of the run's", "time over an unwatched run's"
    )
    for name, (wall, cpu) in figures.items():
        row(name, spread(100 * (cpu - base) / plain, "%"), spread(wall / plain))
    print(f"\nAn unwatched run takes {duration(plain)}.")


@on_each_cluster
def short_runs(start):
    problem = catalog.van_der_pol()
    with start(2) as client:
        heading("10 steps with a client", "unwatched", "watched")
        for grain, backend in (("auto", "compiled"), ("lane", "numpy")):

            def run(grain=grain, backend=backend):
                hb.solve(problem, n_steps=10, client=client, grain=grain, backend=backend, progress=False)

            run()
            seconds = under({"unwatched": unwatched, "watched": contextlib.nullcontext}, functools.partial(turn, run))
            row(f"grain {grain}, backend {backend}", *map(duration, seconds.values()))


def report():
    with tempfile.TemporaryDirectory() as folder:
        file, problem, method = Path(folder) / "run.html", catalog.arenstorf(), hb.HBPC(k_max=71)
        hb.solve(problem, method, n_steps=10_000, backend="compiled")
        for which in ("first", "second"):
            started = time.perf_counter()
            stats = hb.solve(problem, method, n_steps=1_000_000, backend="compiled", report=file).stats
            writing = time.perf_counter() - started - stats.wall_time
            print(
                f"72 levels and a million steps: {stats.wall_time:.1f} s, and {writing:.2f} s for the process's "
                f"{which} report of {file.stat().st_size / 1e6:.1f} MB"
            )


if __name__ == "__main__":
    main([fields], __doc__, [long_run, short_runs, report])
