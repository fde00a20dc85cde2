"""How long the next window should be."""

from __future__ import annotations

from collections.abc import Iterator

from hbpc_dask.stepping.job import Job

MAX_OUTPUT_BYTES, MOST_TRIES = 1 << 23, 1 << 24
FEW_STEPS = 50
"""An adaptive run is taken to have so many still ahead."""
FIRST_SECONDS = 0.2
"""Lanes' windows double from this, so that the first costs and the first progress are soon known."""
USUAL_SECONDS, SECONDS_A_LANE = 0.8, 0.06
"""A lane's window takes the scheduler and the driver some 5 ms, in which lanes that share their cores stand still."""
RESTART_BYTES_A_SECOND, LONGEST_WINDOW = 5e6, 8.0
RESTART_BYTES_A_TRY, MOST_LEAST_TRIES = 1 << 21, 16
"""Every window sends its restart state through the scheduler, so large ones get longer windows."""


def window_seconds(job: Job, lanes: int) -> Iterator[float]:
    """Those of each window, from the lanes' opening on."""
    for_restart = min(job.restart_bytes / RESTART_BYTES_A_SECOND, LONGEST_WINDOW)
    return _doubling(max(FIRST_SECONDS, for_restart), max(USUAL_SECONDS, SECONDS_A_LANE * lanes, for_restart))


def _doubling(seconds: float, most: float) -> Iterator[float]:
    while True:
        yield seconds
        seconds = min(2 * seconds, most)


def least_tries(job: Job) -> int:
    return max(1, min(job.restart_bytes // RESTART_BYTES_A_TRY, MOST_LEAST_TRIES))


def most_tries(job: Job, steps_done: int) -> int:
    """So many keep a window's output small. The states at `t_eval` are taken to fall evenly among the steps."""
    request = job.request
    rows = (request.t_eval is None) * (1 + request.keep_levels * (job.k_max + 1))
    rows += request.dense * (job.method.order + 1)
    steps, listed = job.n_steps or steps_done + FEW_STEPS, 0 if request.t_eval is None else request.t_eval.size
    room = MAX_OUTPUT_BYTES / (8 * job.size)
    return max(int(min(room / max(rows, listed / steps, 1 / MOST_TRIES), MOST_TRIES)), 1)
