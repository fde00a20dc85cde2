"""Running a job window by window in this process."""

from __future__ import annotations

import sys

from hbpc_dask.stepping.job import Job
from hbpc_dask.stepping.lane import Runner, whole_lane
from hbpc_dask.stepping.run_state import RunState
from hbpc_dask.stepping.windows import close_window

HERE = "local"
"""In place of a worker's address."""
WINDOW_SECONDS = 0.2


def run_here(job: Job, run_state: RunState) -> None:
    runner = whole_lane(job, run_state.restart)
    while not run_state.progress.over:
        window_here(runner, run_state, sys.maxsize)


def window_here(runner: Runner, run_state: RunState, tries: int) -> None:
    outcome = runner.run(tries, WINDOW_SECONDS)
    run_state.worked(outcome.effort)
    run_state.add(close_window([outcome]))
