"""The form in which output travels and is stored."""

from __future__ import annotations

import collections
from collections.abc import Iterable

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.method.events.tables import KIND, STATE, TIME
from hbpc_dask.method.point import Y
from hbpc_dask.method.stages.protocol import repeated
from hbpc_dask.output.events.search import Found
from hbpc_dask.output.request import JobLike

Chunk = dict[str, Array]
"""Some steps' output. Chunks join along the first axis of each array:

t, y, y_levels                     the output times, and the states there
piece_ends, pieces                 dense output
event_ids, event_t, event_y        the events' roots
sensitivities                      those of y, with a column for each direction
event_sensitivities                those of each root's time, and then of its state
reset_ids, reset_t                 the resets that have applied
"""


def join(chunks: Iterable[Chunk]) -> Chunk:
    parts = collections.defaultdict(list)
    for chunk in chunks:
        for name, array in chunk.items():
            parts[name].append(array)
    return {name: np.concatenate(arrays) for name, arrays in parts.items()}


def first_chunk(job: JobLike, opening: Found | None) -> Chunk:
    """The output at the start, with every array that was asked for, even if it is empty."""
    request, t0, states = job.request, job.problem.t_span[0], job.y0[None]
    if opening and opening.restart:
        states = np.array([job.y0, opening.restart.point[Y]])
    if request.t_eval is not None:
        states = repeated(states[-1], int(np.count_nonzero(request.t_eval == t0)))
    chunk = {"t": np.array([t0] * len(states)), "y": states}
    if request.keep_levels:
        chunk["y_levels"] = np.broadcast_to(states[:, None], (len(states), job.k_max + 1, job.y0.size))
    if first := job.first_sensitivities:
        both = np.concatenate([first.values, first.after])
        chunk["sensitivities"] = both if request.t_eval is None else both[-1:].repeat(len(states), axis=0)
        chunk |= {} if request.events is None else {"event_sensitivities": first.events}
    if request.events is not None or job.triggers:
        chunk |= roots_chunk(job, opening.log if opening else np.zeros((0, STATE + job.y0.size)))
    return chunk


def roots_chunk(job: JobLike, log: Array) -> Chunk:
    kinds, n_events, chunk = log[:, KIND].astype(int), len(job.request.events or ()), Chunk()
    if job.request.events is not None:
        own = np.flatnonzero((kinds >= 0) & (kinds < n_events))
        chunk |= {"event_ids": kinds[own], "event_t": log[own, TIME], "event_y": log[own, STATE:]}
    if job.problem.resets:
        chunk |= {"reset_ids": kinds[kinds >= n_events] - n_events, "reset_t": log[kinds >= n_events, TIME]}
    return chunk
