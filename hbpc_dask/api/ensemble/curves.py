"""Solving a sample of the members again with more output times, for the page's band over time.

Giving those times to the first solve would be cheaper, but can change a member's last bits, or make it fail.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from hbpc_dask.api.arguments.request import checked_request
from hbpc_dask.api.ensemble.members import Members
from hbpc_dask.api.ensemble.solver import Solver
from hbpc_dask.core.checks import Array
from hbpc_dask.core.thread_warnings import filtered_here
from hbpc_dask.dashboard.ensemble.snapshot import MOST_MEMBERS, MOST_TIMES, shown_part
from hbpc_dask.stepping.ensemble.batches import Assignment, Batch

COST_SHARE, FREE_SECONDS = 0.1, 1.0
"""The sample has this share of the members, or as many as take so long if those are more."""
COMPILING_SECONDS = 10.0
"""A first batch in slots may take so long, however quick its members are."""
MOST_BYTES = 1 << 27
"""Of the whole sample's states."""


def curve_times(solver: Solver, members: Members) -> Array | None:
    """None if the members' own output times make a band, or if they have no span in common."""
    if members.times or len(solver.t_eval_of(members)) > 1:
        return None
    times = np.linspace(*solver.common.t_span, MOST_TIMES)
    fits = MOST_TIMES * solver.common.y0.nbytes <= MOST_BYTES
    return times if fits and np.diff(times).all() else None


class WithCurves:
    """Solves batches as its solver does, and adds their `curves`. Each worker has its own."""

    def __init__(self, solver: Solver, count: int, times: Array) -> None:
        request = checked_request(
            solver.common, solver.method, solver.steps, times, False, solver.options["events"], False
        )
        self._solver, self._share = solver, int(COST_SHARE * count)
        self._again = dataclasses.replace(
            solver,
            request=request,
            options=solver.options | {"t_eval": times, "sensitivities": None},
            shapes=None,
            template=solver.template and dataclasses.replace(solver.template, request=request),
        )
        most = min(count, MOST_MEMBERS, MOST_BYTES // (len(times) * solver.common.y0.nbytes))
        self._sample = np.random.default_rng(0).choice(count, most, replace=False)
        """In random order, so that each of its beginnings is a sample too."""
        self._seconds, self._solved = 0.0, 0

    def __call__(self, assignment: Assignment, members: Members, **where: Any) -> Batch:
        batch = self._solver(assignment, members, **where)
        succeeded = np.setdiff1d(batch.members, list(batch.messages))
        if not succeeded.size:
            return batch

        def again(chosen: Array) -> Batch:
            places = np.flatnonzero(np.isin(assignment.members, chosen))
            with filtered_here("ignore"):  # The first solve has given its warnings.
                second = self._again(
                    assignment._replace(members=assignment.members[places]), members.some(places), **where
                )
            batch.seconds += second.seconds
            return second

        seconds = batch.seconds
        if not self._solved and seconds < (COMPILING_SECONDS if self._solver.has_slots else FREE_SECONDS):
            # Most of a process's first batch may have gone into compiling, so one member is timed anew.
            seconds = min(seconds, again(succeeded[:1]).seconds * len(batch.members))
        self._seconds, self._solved = self._seconds + seconds, self._solved + len(batch.members)
        affordable = max(self._share, int(FREE_SECONDS * self._solved / (self._seconds or FREE_SECONDS)))
        if (chosen := np.intersect1d(succeeded, self._sample[:affordable])).size:
            second = again(chosen)
            states = second.y[~np.isin(second.members, list(second.messages))].view(self._solver.common.y0.dtype)
            batch.curves = shown_part(states.transpose(0, 2, 1), np.arange(len(states)))
        return batch
