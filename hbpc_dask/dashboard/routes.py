"""Adding the page to a running scheduler's dashboard.

The page is a fixed Bokeh document that asks for views. A Bokeh server session would build and update its models
on the scheduler's event loop, once for each open tab, and hold up the run's tasks meanwhile.
"""

from __future__ import annotations

import asyncio
import re
from collections.abc import Callable
from typing import Any

from tornado import web

from hbpc_dask.cluster import dask_internals
from hbpc_dask.dashboard.snapshot import Snapshot
from hbpc_dask.dashboard.store import SnapshotStore

PAGE, HANDLER = "hbpc", "hbpc_snapshot"
POLL_SECONDS = 0.05


def install(scheduler: Any) -> str | None:
    """The page's path, or None if the scheduler has no dashboard. A second call changes nothing."""
    if (prefix := dask_internals.dashboard_prefix(scheduler)) is None:
        return None
    path, store = f"{prefix}/{PAGE}", SnapshotStore(dask_internals.connected_clients(scheduler))
    if dask_internals.add_handler(scheduler, HANDLER, store.receive):
        navigation = dask_internals.add_to_navigation(scheduler, PAGE)
        routes = [
            (re.escape(path), _Page, {"navigation": navigation, "address": scheduler.address_safe}),
            (re.escape(f"{path}/"), web.RedirectHandler, {"url": f"../{PAGE}"}),
            (re.escape(f"{path}/view.json"), _View, {"store": store}),
        ]
        dask_internals.add_routes(scheduler, routes)
        dask_internals.await_before_closing(scheduler, PAGE, lambda: _end_is_seen(store))
    return path


async def _end_is_seen(store: SnapshotStore) -> None:
    """An open page gets to fetch the end of a run, even if the scheduler closes straight after it."""
    while store.has_unseen_end():
        await asyncio.sleep(POLL_SECONDS)


class _Page(web.RequestHandler):
    def initialize(self, navigation: dict[str, Any], address: str) -> None:
        self._navigation, self._address = navigation, address

    async def get(self) -> None:
        self.write(await asyncio.to_thread(self._render))  # The first time takes a while.

    def _render(self) -> str:
        from hbpc_dask.dashboard.page import live_page

        return live_page(self._navigation, self._address)


class _View(web.RequestHandler):
    """The list of runs and the view of one, unless the page has that view already."""

    def initialize(self, store: SnapshotStore) -> None:
        self._store = store

    def compute_etag(self) -> None:
        return None

    def _number(self, name: str, kind: Callable[[str], Any], default: Any) -> Any:
        try:
            return kind(self.get_query_argument(name, ""))
        except ValueError:
            return default

    def get(self) -> None:
        from hbpc_dask.dashboard.ensemble.view import ensemble_view
        from hbpc_dask.dashboard.field_view import LAST, Pick
        from hbpc_dask.dashboard.view import view_of

        store, argument = self._store, self.get_query_argument
        store.note_request()
        runs = [
            {"run": e.run, "number": e.number, "problem": e.problem, "began": e.began, "state": store.state(e)}
            for e in store.entries()
        ]
        answer: dict[str, Any] = {"runs": runs, "newest": (newest := store.choose("")) and newest.number}
        if entry := store.choose(argument("run", "")):
            answer |= {"run": entry.run, "stamp": f"{entry.run} {entry.heard} {store.state(entry)}"}
            if answer["stamp"] != argument("stamp", ""):
                picked = [int(number) for number in re.findall("[0-9]{1,15}", argument("components", ""))]
                grid = "whole" if argument("grid", "") == "whole" else "front"
                frame = Pick(self._number("frame", int, LAST.number), self._number("time", float, LAST.t))
                run = store.snapshot(entry)
                answer["view"] = (
                    view_of(run, [grid], picked, frame) if isinstance(run, Snapshot) else ensemble_view(run)
                )
        self.set_header("Cache-Control", "no-store")
        self.write(answer)
