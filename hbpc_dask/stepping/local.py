"""Running a job window by window in this process."""

from __future__ import annotations

import sys
import time

from hbpc_dask.stepping.job import Job
from hbpc_dask.stepping.lane import Runner
from hbpc_dask.stepping.run_state import RunState
from hbpc_dask.stepping.runners import whole_lane
from hbpc_dask.stepping.windows import close_window

HERE = "local"
"""In place of a worker's address."""
WINDOW_SECONDS, MOST_WINDOW_SECONDS = 0.2, 10.0
HANDING_IN_SHARE = 0.02
"""One thread copies every level's state after a window. So a large system's windows last until that is this share."""


def run_here(job: Job, run_state: RunState) -> None:
    runner, seconds = whole_lane(job, run_state.restart), 0.0
    while not run_state.progress.over:
        seconds = window_here(job, runner, run_state, sys.maxsize, seconds)


def window_here(job: Job, runner: Runner, run_state: RunState, tries: int, least_seconds: float = 0.0) -> float:
    """Returns the least seconds for the next."""
    outcome = runner.run(tries, max(WINDOW_SECONDS, least_seconds))
    handing_in = time.time() - outcome.effort.ended
    run_state.worked(outcome.effort)
    run_state.add(close_window([outcome]))
    holds_output = run_state.stream is not None and job.sink is None  # Only after the window does the stream get it.
    may_last = job.useful_threads > 1 and not holds_output
    return min(handing_in / HANDING_IN_SHARE, MOST_WINDOW_SECONDS) if may_last else 0.0
