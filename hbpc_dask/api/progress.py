"""The progress bar."""

from __future__ import annotations

import time
from typing import Any

from hbpc_dask.stepping.watch import Advance, Outline, Watcher

QUIET_SECONDS = 0.5


class ProgressBar(Watcher):
    """Appears on standard error once a run turns out to be long, and leaves nothing behind."""

    def __init__(self, outline: Outline) -> None:
        self._span = outline.t_span
        self._started = time.monotonic()
        self._bar: Any = None

    def advanced(self, advance: Advance) -> None:
        if self._bar is None:
            if time.monotonic() - self._started < QUIET_SECONDS:
                return
            from rich.console import Console
            from rich.progress import Progress

            self._bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
            self._task = self._bar.add_task("", total=1.0)
            self._bar.start()
        start, end = self._span
        text = f"step {advance.n_steps:,}  t={advance.t:<11.5g}"
        self._bar.update(self._task, completed=(advance.t - start) / (end - start), description=text)

    def ended(self, wall_time: float, failure: str | None) -> None:
        if self._bar is not None:
            self._bar.stop()
