"""The live page and the HTML report. They see only what a run tells its watchers.

    driver      watcher -> record (wavefront, timeline, samples) -> snapshot -> courier, or page for a report
    scheduler   board keeps the snapshots, and routes serves the page and their views
    browser     assets/page.js puts a view's numbers into the Bokeh figures, and its words into the text

Nothing here is public but `dask_setup`.
"""

from __future__ import annotations

from typing import Any

from hbpc_dask.pipeline.watch import Outline, Watcher


def offer_watcher(outline: Outline) -> Watcher | None:
    """A watcher, if there is a scheduler to show the run on or a report to write."""
    if outline.client is None and outline.report is None:
        return None
    from hbpc_dask.dashboard.watcher import RunWatcher

    return RunWatcher(outline)


def dask_setup(scheduler: Any) -> None:
    """Serve the page before any run: ``dask scheduler --preload hbpc_dask.dashboard``."""
    from hbpc_dask.dashboard.routes import install

    install(scheduler)
