"""Writing the report, however the call that asked for it ends."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from hbpc_dask.core.signals import Terminated, held_back, terminating_by_exception
from hbpc_dask.dashboard.snapshot import FAILED, AnySnapshot
from hbpc_dask.stepping.watch import failure_in_words
from hbpc_dask.storage.atomic import atomic_write


class Report:
    snapshot: Callable[[], AnySnapshot] | None = None
    """The run's watcher sets it once the run is set up."""


@contextlib.contextmanager
def reporting(path: str | os.PathLike[str], before_the_run: Callable[[], AnySnapshot]) -> Iterator[Report]:
    """If a signal ends the set-up, the report shows what is known `before_the_run`. An error there leaves no report."""
    report, path = Report(), os.path.abspath(path)  # The user's functions may change the working directory.
    ending: dict[str, Any] = {}
    with terminating_by_exception():
        try:
            yield report
        except (KeyboardInterrupt, Terminated) as signal:
            report.snapshot = report.snapshot or before_the_run
            ending = {"state": FAILED, "failure": failure_in_words(signal)}
            raise
        finally:
            if report.snapshot:
                with held_back():
                    _write(path, report.snapshot, ending)


def _write(path: str, snapshot: Callable[[], AnySnapshot], ending: dict[str, Any]) -> None:
    try:
        run = dataclasses.replace(snapshot(), **ending)
        from hbpc_dask.dashboard.page import report_page

        html = report_page(run)
        with atomic_write(path) as file:
            file.write(html.encode())
    except Exception as error:  # The solution is worth more than its report.
        warnings.warn(f"The report could not be written to {path!r}: {error}", stacklevel=1)
