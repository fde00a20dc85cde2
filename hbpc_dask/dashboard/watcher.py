"""The watcher that feeds the live page and the report. Nothing that goes wrong in it fails the run."""

from __future__ import annotations

import contextlib
import threading
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from hbpc_dask.dashboard.collecting.history import History
from hbpc_dask.dashboard.snapshot import Snapshot
from hbpc_dask.stepping.watch import Advance, Effort, Outline, Watcher

if TYPE_CHECKING:
    from hbpc_dask.dashboard.sender import Sender


class RunWatcher(Watcher):
    def __init__(self, outline: Outline) -> None:
        self._history = History(outline)
        self._lock = threading.Lock()  # The sender takes its snapshots in the client's thread.
        self._warned = False
        self._sender: Sender | None = None
        if outline.report is not None:
            outline.report.snapshot = self._snapshot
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
        if self._sender is not None:
            self._sender.finish()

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
