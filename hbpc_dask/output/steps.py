"""Accepted steps, and where they end once roots have cut them and resets have applied."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.method.events.tables import AFTER, CUT, KIND, OWNER, STATE, TIME
from hbpc_dask.method.point import Y

_NO_STEPS = np.zeros(0, int)


class Accepted(NamedTuple):
    """Consecutive accepted steps, one a row."""

    times: Array
    points: Array
    trails: Array | None

    def first(self, count: int) -> Accepted:
        return Accepted(self.times[:count], self.points[:count], None if self.trails is None else self.trails[:count])


class Ends(NamedTuple):
    t: Array
    before: Array
    after: Array
    """The states before and after any reset."""
    jumped: Array
    """The steps that end in one."""
    trails: Array | None
    is_cut: bool = False
    """Whether any step ends early."""


def ends_of(steps: Accepted, log: Array | None, n_events: int) -> Ends:
    """The owners in the `log` count these steps."""
    t, before, trails = steps.times[:, 2].copy(), steps.points[:, -1, Y].copy(), steps.trails
    if log is None or not len(cuts := log[log[:, KIND] == CUT]):
        return Ends(t, before, before, _NO_STEPS, trails)
    cut = cuts[:, OWNER].astype(int)
    shortened = cut[t[cut] != cuts[:, TIME]]
    t[cut], before[cut] = cuts[:, TIME], cuts[:, STATE:]
    if trails is not None:  # The lower levels have a state only where the step would have ended.
        trails = trails.copy()
        trails[shortened], trails[cut, -1] = np.nan, before[cut]
    has_reset = np.zeros(len(t), bool)
    has_reset[log[log[:, KIND] >= n_events, OWNER].astype(int)] = True
    after, restarts = before.copy(), log[(log[:, KIND] == AFTER) & has_reset[log[:, OWNER].astype(int)]]
    jumped = restarts[:, OWNER].astype(int)
    after[jumped] = restarts[:, STATE:]
    return Ends(t, before, after, jumped, trails, is_cut=bool(shortened.size))
