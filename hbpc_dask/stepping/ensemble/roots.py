"""The roots of an ensemble's events, and the times of its resets."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.solution import Solution
from hbpc_dask.method.events.tables import KIND, OWNER, STATE, TIME
from hbpc_dask.method.stages.protocol import as_real

_NO_ROWS = np.zeros((0, STATE))


class Roots(NamedTuple):
    """Two logs, as in method/events/tables.py, whose owners are members. Each numbers its triggers from 0."""

    events: Array = _NO_ROWS
    """After its state, a row may have the sensitivities of its time and then those of the state."""
    resets: Array = _NO_ROWS
    """It has no states."""

    @classmethod
    def of_log(cls, log: Array, n_events: int) -> Roots:
        resets = log[log[:, KIND] >= n_events, :STATE]
        resets[:, KIND] -= n_events
        return cls(log[(log[:, KIND] >= 0) & (log[:, KIND] < n_events)], resets)

    @classmethod
    def of_solution(cls, member: int, solution: Solution) -> Roots:
        def rows(kind: int, t: Array, *states: Array) -> Array:
            return np.column_stack([np.full(len(t), member), np.full(len(t), kind), t, *states])

        found = enumerate(zip(solution.t_events or (), solution.y_events or (), strict=True))
        events = [rows(i, t, as_real(y.reshape(len(t), -1))) for i, (t, y) in found if len(t)]
        return cls(_joined(events), _joined([rows(i, t) for i, t in enumerate(solution.t_resets or ())]))

    @classmethod
    def joined(cls, parts: Iterable[Roots]) -> Roots:
        return cls(*map(_joined, zip(*parts, strict=True)))

    def renumbered(self, members: Array) -> Roots:
        """With this number for each owner. Those that get a negative one are left out."""
        if not any(map(len, self)):
            return self
        logs = [log.copy() for log in self]
        for log in logs:
            log[:, OWNER] = members[log[:, OWNER].astype(int)]
        return Roots(*(log[log[:, OWNER] >= 0] for log in logs))


def _joined(logs: Iterable[Array]) -> Array:
    return np.concatenate([log for log in logs if len(log)] or [_NO_ROWS])


def most_roots(log: Array, kind: int) -> int:
    return int(np.bincount(log[log[:, KIND] == kind, OWNER].astype(int)).max(initial=0))


def by_member(log: Array, kind: int, count: int, columns: int | slice = TIME, width: tuple[int, ...] = ()) -> Array:
    """One trigger's entries in some `columns`, by member and in order. NaN fills the rows up."""
    own = np.flatnonzero(log[:, KIND] == kind)
    own = own[np.argsort(log[own, OWNER], kind="stable")]
    members = log[own, OWNER].astype(int)
    table = np.full((count, most_roots(log, kind), *width), np.nan)
    table[members, np.arange(len(own)) - members.searchsorted(members)] = log[own, columns].reshape(len(own), *width)
    return table
