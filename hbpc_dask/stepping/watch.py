"""What a run tells those who watch it: the progress bar, the live page and the report."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.fields import Fields
from hbpc_dask.core.signals import Terminated
from hbpc_dask.core.solution import IntegrationError

SHARED_MEMORY, SOCKETS = "shared memory", "sockets"


def links_in_words(links: Iterable[str]) -> str:
    """An addition to a count of workers; empty if there are no links."""
    kinds = " and ".join(sorted(set(links) - {""}))
    return kinds and f", linked by {kinds}"


def failure_in_words(error: BaseException) -> str:
    """What ended a run."""
    if isinstance(error, KeyboardInterrupt | Terminated):
        return "Terminated by SIGTERM." if isinstance(error, Terminated) else "Interrupted."
    return str(error) if isinstance(error, IntegrationError) else f"{type(error).__name__}: {error}".strip(": ")


NO_RESETS = np.zeros(0)

CRAWLING_REJECTIONS, CRAWLING_SHARE = 100, 0.1
"""A run may be getting nowhere once so many of its tries are rejected, and this share of them."""


class Outline(NamedTuple):
    """What is being solved, and how."""

    problem: str
    method: str
    k_max: int
    coupling: str
    t_span: tuple[float, float]
    y0: Array
    n_steps: int | None
    """None if the steps are adaptive."""
    grain: str
    backend: str
    first_step: int
    """Above 0 if the run takes up a checkpoint."""
    client: Any
    """The Dask client that the user gave or asked for, or None. The blocks need not run on its workers."""
    report: Any
    """The `dashboard.report.Report` that is to show the run, or None."""
    quiet: bool
    """Whether to print nothing."""
    fields: Fields | None = None
    """None stands for a vector without names. `y0` is flat, like all states here."""
    elapsed: float = 0.0
    """The seconds that the call of `solve` has taken so far."""
    resets: Array = NO_RESETS
    """The time of each that applies at the start."""


class Effort(NamedTuple):
    """One lane's work on one window. Lanes report as they finish, so the lowest is ahead of the others."""

    levels: range
    steps: range
    started: float
    ended: float
    """Both by the worker's own `time.time`."""
    waited: float
    """Seconds spent waiting for a neighbour."""
    seconds: Array
    iterations: Array
    """Both for each level."""
    blocks: Array
    """Rows of step, level, start time, seconds and iterations, for the window's first blocks. Empty if the blocks
    ran side by side in SIMD slots."""
    in_system: float = 0.0
    without_core: float = 0.0
    """The blocks' seconds that went to the operating system, and those in which their thread did not run."""
    threads: int = 1
    link: str = ""
    """How the lane exchanges blocks with the one below; empty if there is none."""
    has_compiled: bool = False
    """Whether its process may have spent some of the time on compiling."""


class Advance(NamedTuple):
    """A window that every level has finished."""

    n_steps: int
    n_rejected: int
    t: float
    levels: Array
    """Every level's state at t; NaN where a level has none."""
    times: Array
    states: Array
    """The output that the window added, one row for each of `times`; it may be empty."""
    tries: Array | None
    """For an adaptive run, a row for each step tested: its start, its size, and 1 if it was accepted."""
    resets: Array = NO_RESETS
    """The time of each that applied in the window."""


class Watcher:
    """Hears of one run, in the driver's thread. It must be quick, and must not change what it is shown."""

    address: str | None = None
    """Where the run can be seen."""

    def placed(self, placement: tuple[str, ...]) -> None:
        """From now on, these are the levels' workers. The lanes go on from the last `Advance`."""

    def worked(self, effort: Effort) -> None:
        pass

    def advanced(self, advance: Advance) -> None:
        pass

    def recovering(self, message: str) -> None:
        """Workers were lost."""

    def ended(self, wall_time: float, failure: str | None) -> None:
        """Always the last call, even after Ctrl-C."""
