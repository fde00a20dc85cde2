"""Judging from one stretch of a run whether it has come to rest, or oscillates for good. All constants are chosen."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Problem
from hbpc_dask.functions.differences import scattered
from hbpc_dask.method.error_test import Tolerance
from hbpc_dask.method.stages.protocol import EPS

QUIET = 0.1
"""A stretch is quiet if no component moves by more than so many tolerances."""
ROUNDINGS = 100
"""A rate is zero if it is within so many roundings of its terms, and so is a change."""
PROBES, PROBE_SHARE = 3, 1e-7
"""The size of those terms is found by moving the state so often by this share."""
LATER_TIMES = 7.3 ** np.arange(1, 20)
"""The right side must be the same after so many times the time that has passed."""

LEAST_SWINGS, LEAST_TURNS = 50, 3
"""An oscillation is judged after so many periods. A component with fewer than the second does not take part in it."""
LASTING = 0.995
"""It lasts if the last quarter of those has this share of the first one's amplitude."""
STEPS_A_SWING = 20
"""Where not every step is kept, a period is taken to have so many."""


class Rates(NamedTuple):
    """The right side at one state."""

    values: Array
    terms: Array
    """The sizes of the terms that cancel in each."""
    is_algebraic: Array
    is_final: bool
    """Whether it stays as it is at all later times."""

    @property
    def are_balanced(self) -> Array:
        return self.is_algebraic | (np.abs(self.values) <= ROUNDINGS * EPS * self.terms)


@np.errstate(all="ignore")
def rates_at(problem: Problem, t: float, y: Array, tolerance: Tolerance) -> Rates:
    """Those of a problem that has been arranged, at the real state y."""
    from hbpc_dask.functions.terms import Terms  # It needs SciPy, which is slow to import.

    terms = Terms(problem)

    def right_side(t: float, y: Array) -> Array:
        implicit, explicit = (part.f.tentatively(t, y) if part else 0 * y for part in (terms.implicit, terms.explicit))
        return implicit + terms.times_mass(explicit)

    def largest_change(moves: Array) -> Array:
        signs = scattered(y.size + PROBES)
        changes = [right_side(t, y + PROBE_SHARE * moves * signs[k : k - PROBES]) - values for k in range(PROBES)]
        return np.nan_to_num(np.fmax.reduce(np.abs(changes))) / PROBE_SHARE

    values, start = right_side(t, y), problem.t_span[0]
    allowed = QUIET * tolerance.rtol * largest_change(np.abs(y) + tolerance.atol / tolerance.rtol)
    times = start + (t - start) * LATER_TIMES if any(part.f.reads_time for part in terms.parts) else np.zeros(0)
    is_final = not any((np.abs(right_side(time, y) - values) > allowed).any() for time in times.tolist())
    is_algebraic = ~terms.mass.is_differential if terms.mass else np.zeros(y.size, bool)
    return Rates(values, largest_change(y), is_algebraic, is_final)


class Quiet(NamedTuple):
    """A quiet stretch."""

    length: float
    change: Array
    rates: Rates
    """Those at its end."""


def is_creeping(now: Quiet, before: Quiet, y: Array) -> bool:
    """Whether two quiet stretches hide a slow motion. The second is the longer, and ends at y.

    Such a motion grows with the time. Or else it is too slow to show in the state, but its rate does not fade.
    """
    ratio, rounding, rates = now.length / before.length, ROUNDINGS * EPS * np.abs(y), np.abs(now.rates.values)
    grows = (now.change > ratio**0.5 * before.change) & (now.change > rounding)
    is_unseen = (abs(now.length) * rates < ratio * rounding) & (rates > 0.5 * np.abs(before.rates.values))
    return bool(((grows | is_unseen) & ~now.rates.are_balanced).any())


class Oscillation(NamedTuple):
    places: Array
    """The components that take part."""
    is_lasting: bool
    """Whether it has been watched long enough, does not weaken, and no other component is on its way anywhere."""


def oscillation_in(t: Array, states: Array, n_steps: int, tolerance: Tolerance) -> Oscillation:
    """That of real `states`, one a row, which are all of so many steps' or only some."""
    allowed, spread = tolerance.atol + tolerance.rtol * np.abs(states).max(axis=0), np.ptp(states, axis=0)
    is_moving = spread > allowed
    swings = np.abs(np.diff(states, axis=0)).sum(axis=0) / np.where(is_moving, 2 * spread, np.inf)
    takes_part = swings >= LEAST_TURNS
    count = swings.max() if len(t) > n_steps else n_steps / STEPS_A_SWING
    if not takes_part.any() or count < LEAST_SWINGS or (is_moving & ~takes_part).any():
        return Oscillation(np.flatnonzero(takes_part), False)
    shares = (t - t[0]) / (t[-1] - t[0])
    first, last = (np.ptp(states[some], axis=0) / allowed for some in (shares <= 0.25, shares >= 0.75))
    return Oscillation(np.flatnonzero(takes_part), bool(last.max() >= LASTING * first.max()))
