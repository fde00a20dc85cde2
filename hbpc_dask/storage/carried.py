"""The sensitivities in a checkpoint's restart record, and telling whether a run can go on from them.

A parameter may have been given another part in the functions and leave their values as they were, as when it is 0.
So the record also has a fingerprint of their derivatives by the parameters.
"""

from __future__ import annotations

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.functions.differences import scattered
from hbpc_dask.output.request import Progress
from hbpc_dask.output.sensitivities.directions import CannotFollow, Carried
from hbpc_dask.stepping.job import Job
from hbpc_dask.storage.journal import Record
from hbpc_dask.tracing.tangents import tangents

PREFIX, FINGERPRINT, AT_BREAKPOINT = "carried_", "derivatives", "at_breakpoint"
TIMES, AGREEMENT = 5, 1e-7
"""The derivatives are taken at so many times of the run so far. Those of a maker's formulas come from quotients."""


def carried_entries(job: Job, progress: Progress) -> Record:
    if not (carried := progress.sensitivities):
        return {}
    entries = {PREFIX + name: np.asarray(value) for name, value in carried._asdict().items()}
    return entries | {FINGERPRINT: _fingerprint(job, progress), AT_BREAKPOINT: _is_at_breakpoint(job, progress)}


def carried_in(record: Record, job: Job, progress: Progress) -> Carried:
    """Raises `CannotFollow` if exact sensitivities cannot go on from there. Differences need only the states."""
    if not progress.n_steps and job.first_sensitivities:
        return job.first_sensitivities.carried
    if any(PREFIX + name not in record for name in Carried._fields):
        raise CannotFollow("the checkpoint holds no exact ones")
    if _is_at_breakpoint(job, progress) and not record[AT_BREAKPOINT]:
        raise CannotFollow("the checkpoint's run has ended just before a jump")
    saved, now = record[FINGERPRINT], _fingerprint(job, progress)
    if saved.shape != now.shape or (np.abs(saved[0] - now[0]) > AGREEMENT * (saved[1] + now[1])).any():
        raise CannotFollow("the checkpoint holds those of other functions")
    entries = (record[PREFIX + name] for name in Carried._fields)
    return Carried._make(entry if entry.ndim else entry.item() for entry in entries)


def _is_at_breakpoint(job: Job, progress: Progress) -> Array:
    """With ``t <= end`` in the right side, only a run with a later end sees that jump."""
    return np.asarray(progress.t in job.breakpoints[1::2])


@np.errstate(all="ignore")
def _fingerprint(job: Job, progress: Progress) -> Array:
    """For the start, the right side and any triggers, in each direction: a mix of their rates, and its terms' size."""
    assert job.directions is not None
    directions, times = job.directions, np.linspace(job.first_time, progress.t, TIMES).tolist()
    mixes = [_mixed(directions.start)]
    for traced, seeds in (job.trace, directions.seeds), (directions.trigger_trace, directions.trigger_seeds):
        if traced and seeds:
            mixes.append(mix := np.zeros_like(mixes[0]))
            outputs = tuple(x for x in traced.program.outputs if x is not None)
            is_read = seeds.rates.any(axis=0)
            own = seeds._replace(rates=seeds.rates[:, is_read])
            still = np.zeros((job.size + 1, own.rates.shape[1]))
            for t in times if is_read.any() else ():
                mix[:, is_read] += _mixed(np.vstack(tangents(traced, own, outputs, t, progress.y, still)[1]))
    return np.stack(mixes, axis=1)


def _mixed(rates: Array) -> Array:
    rates = np.nan_to_num(rates, posinf=0, neginf=0)
    return np.array([scattered(len(rates)) @ rates, np.abs(rates).sum(axis=0)])
