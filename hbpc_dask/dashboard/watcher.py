"""The watcher that feeds the live page and writes the report. Nothing that goes wrong in it fails the run."""

from __future__ import annotations

import contextlib
import os
import threading
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from hbpc_dask.dashboard.collecting.history import History
from hbpc_dask.dashboard.snapshot import Snapshot
from hbpc_dask.stepping.watch import Advance, Effort, Outline, Watcher
from hbpc_dask.storage.atomic import atomic_write

if TYPE_CHECKING:
    from hbpc_dask.dashboard.sender import Sender


class RunWatcher(Watcher):
    def __init__(self, outline: Outline) -> None:
        self._history = History(outline)
        # The user's functions may change the working directory.
        self._report = None if outline.report is None else os.path.abspath(outline.report)
        self._lock = threading.Lock()  # The sender takes its snapshots in the client's thread.
        self._warned = False
        self._sender: Sender | None = None
        if outline.client is not None:
            from hbpc_dask.dashboard import sender

            self._sender = sender.Sender(outline.client, self._snapshot, quiet=outline.quiet)

    @property
    def address(self) -> str | None:  # type: ignore[override]
        return None if self._sender is None else self._sender.address()

    def placed(self, placement: tuple[str, ...]) -> None:
        with self._recording():
            self._history.placed(placement)

    def worked(self, effort: Effort) -> None:
        with self._recording():
            self._history.worked(effort)

    def advanced(self, advance: Advance) -> None:
        with self._recording():
            self._history.advanced(advance)

    def recovering(self, message: str) -> None:
        with self._recording():
            self._history.recovering(message)

    def ended(self, wall_time: float, failure: str | None) -> None:
        with self._recording():
            self._history.ended(wall_time, failure)
        try:
            if self._sender is not None:
                self._sender.finish()
        finally:
            if self._report is not None:
                self._write_report(self._report)

    @contextlib.contextmanager
    def _recording(self) -> Iterator[None]:
        try:
            with self._lock, np.errstate(all="ignore"):
                yield
        except Exception as error:
            if not self._warned:
                self._warned = True
                warnings.warn(f"The live page and the report miss part of this run: {error!r}", stacklevel=1)

    def _snapshot(self) -> Snapshot:
        with self._lock, np.errstate(all="ignore"):
            return self._history.snapshot()

    def _write_report(self, path: str) -> None:
        try:
            from hbpc_dask.dashboard.page import report_page

            html = report_page(self._snapshot())
            with atomic_write(path) as file:
                file.write(html.encode())
        except Exception as error:  # The solution is worth more than its report.
            warnings.warn(f"The report could not be written to {path!r}: {error}", stacklevel=1)
