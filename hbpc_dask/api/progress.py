"""The progress bar, and the note that a long run is not compiled."""

from __future__ import annotations

import sys
import time

from hbpc_dask.presenting.figures import in_notebook
from hbpc_dask.presenting.notebook import NotebookBar
from hbpc_dask.stepping.watch import Advance, Outline, Watcher

QUIET_SECONDS = 0.5
LONG_SECONDS = 3.0
"""After so long, a run that could not be compiled says why."""


def check_progress(progress: object) -> None:
    if progress not in (None, True, False):
        raise TypeError(f"progress must be True, False or None, not {progress!r:.80}")


def wants_bar(progress: bool | None) -> bool:
    return bool(progress) or (progress is None and ((sys.stderr is not None and sys.stderr.isatty()) or in_notebook()))


class _TerminalBar:
    def __init__(self) -> None:
        from rich.console import Console
        from rich.progress import Progress

        self._bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
        self._task = self._bar.add_task("", total=1.0)
        self._bar.start()

    def update(self, share: float, text: str) -> None:
        self._bar.update(self._task, completed=share, description=text)

    def close(self) -> None:
        self._bar.stop()


class Bar:
    """Appears on standard error or in the notebook once the work turns out to be long, and leaves nothing behind."""

    def __init__(self) -> None:
        self._started = time.monotonic()
        self._bar: _TerminalBar | NotebookBar | None = None

    def show(self, share: float, text: str) -> None:
        if self._bar is None:
            if time.monotonic() - self._started < QUIET_SECONDS:
                return
            self._bar = NotebookBar() if in_notebook() else _TerminalBar()
        self._bar.update(share, text)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


class ProgressBar(Watcher):
    def __init__(self, outline: Outline) -> None:
        self._span, self._bar = outline.t_span, Bar()

    def advanced(self, advance: Advance) -> None:
        start, end = self._span
        self._bar.show((advance.t - start) / (end - start or 1), f"step {advance.n_steps:,}  t={advance.t:<11.5g}")

    def ended(self, wall_time: float, failure: str | None) -> None:
        self._bar.close()


class NotCompiledNote(Watcher):
    """It goes to standard error, also where that is a batch job's log."""

    def __init__(self, reason: str) -> None:
        self._reason, self._started = reason, time.monotonic()

    def advanced(self, advance: Advance) -> None:
        if self._reason and time.monotonic() - self._started >= LONG_SECONDS and sys.stderr is not None:
            print(f"hbpc-dask: this run calls Python, which is slow. It {self._reason}", file=sys.stderr, flush=True)
            self._reason = ""
