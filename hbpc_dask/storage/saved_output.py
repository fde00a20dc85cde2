"""Fitting a checkpoint's output to the run that takes it up, which may end later than the one that saved it."""

from __future__ import annotations

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.output.chunks import Chunk, join
from hbpc_dask.stepping.job import Job

BY_TIME = ("t", "y", "y_levels", "sensitivities")
EXACT = ("sensitivities", "event_sensitivities")
"""A run that takes its sensitivities from differences has no use for these."""


def times_up_to(job: Job, t: float) -> Array:
    """Those of the job's `t_eval` that a run has passed at time t."""
    assert job.request.t_eval is not None
    return job.request.t_eval[: job.request.outputs_up_to(t, job.problem.t_span)]


def are_the_same(job: Job, saved: Array, wanted: Array) -> bool:
    """But for rounding, as `np.linspace` gives them for another span."""
    rounding = 1e-14 * np.maximum(np.abs(wanted), abs(job.problem.t_span[0]))
    return saved.shape == wanted.shape and bool((np.abs(saved - wanted) <= rounding).all())


def at_t_eval(job: Job, chunks: list[Chunk], t: float) -> list[Chunk] | None:
    """The output after the start and up to t, with only the times that the job wants; None if it lacks some."""
    wanted, saved = times_up_to(job, t), np.concatenate([np.zeros(0), *(chunk.get("t", ()) for chunk in chunks)])
    wanted = wanted[wanted != job.problem.t_span[0]]
    if are_the_same(job, saved, wanted):
        return chunks
    sign = np.sign(t - job.problem.t_span[0])
    rows = np.searchsorted(sign * (saved[1:] + saved[:-1]) / 2, sign * wanted)
    if not saved.size or not are_the_same(job, saved[rows], wanted):
        return None
    return [{name: array[rows] if name in BY_TIME else array for name, array in join(chunks).items()}]
