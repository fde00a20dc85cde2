"""The live page and the HTML report. They see only what a run tells its watchers.

    driver      watcher -> collecting.history -> snapshot -> sender, or page for a report
    scheduler   store keeps the snapshots, and routes serves the page and their views
    browser     assets/page.js puts a view's numbers into the Bokeh figures, and its words into the text

Nothing here is public but `dask_setup`.
"""

from __future__ import annotations

from typing import Any


def dask_setup(scheduler: Any) -> None:
    """Serve the page before any run: ``dask scheduler --preload hbpc_dask.dashboard``."""
    from hbpc_dask.dashboard.routes import install

    install(scheduler)
