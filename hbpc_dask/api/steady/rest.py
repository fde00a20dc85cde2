"""Judging from one stretch of a run whether it has come to rest, or oscillates for good. All constants are chosen."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Problem
from hbpc_dask.core.solution import Solution
from hbpc_dask.functions.differences import scattered_directions
from hbpc_dask.method.error_test import Tolerance
from hbpc_dask.method.stages.protocol import EPS

QUIET = 0.1
"""A stretch is quiet if no component moves by more than so many tolerances."""
NOISE, ROUNDINGS = 8, 100
"""A rate errs by the first number of roundings of its terms. A rate or a change within the second counts as zero."""
PROBES, PROBE_SHARE = 4, 1e-7
"""The size of those terms is found by moving the state so often by this share."""
LATER_TIMES, LAST_TIMES = 7.3 ** np.arange(1, 20), 4
"""The right side must be the same after so many times the time that has passed. It never settles if it differs among
the last few of those."""

LEAST_SWINGS, LEAST_TURNS = 50, 3
"""An oscillation is judged after so many periods. A component with fewer than the second does not take part in it."""
LASTING = 0.995
"""It lasts if the last quarter of those has this share of the first one's amplitude."""
STEPS_A_SWING = 20
"""Where not every step is kept, a period is taken to have so many."""


class RightSide:
    """That of a problem that has been arranged, on real states. Each row is divided by the size of its mass."""

    def __init__(self, problem: Problem) -> None:
        from hbpc_dask.functions.terms import Terms  # It needs SciPy, which is slow to import.

        self.terms = Terms(problem)
        mass = self.terms.mass
        self.is_algebraic = ~mass.is_differential if mass else np.False_
        self.inertia = np.where(self.is_algebraic, 1.0, abs(mass.real).sum(axis=1)) if mass else 1.0

    def __call__(self, t: float, y: Array) -> Array:
        parts = self.terms.implicit, self.terms.explicit
        implicit, explicit = (part.f.tentatively(t, y) if part else 0 * y for part in parts)
        return (implicit + self.terms.times_mass(explicit)) / self.inertia

    def largest_change(self, t: float, y: Array, moves: Array) -> Array:
        """By its slopes, where the state is moved by so much in any direction."""
        directions, values = scattered_directions(y.size, PROBES), self(t, y)
        changes = [self(t, y + PROBE_SHARE * moves * signs) - values for signs in directions]
        return np.nan_to_num(np.fmax.reduce(np.abs(changes)), posinf=0.0) / PROBE_SHARE


class Rates(NamedTuple):
    """The sizes of the state's rates at one point."""

    values: Array
    own_noise: Array
    """How fast the rounding of its own terms may move each component."""
    most_noise: Array
    """The same if it shared a conserved total with the fastest."""
    noise: Array
    """The second where a component's terms are in balance, so that it may only follow a total, and else the first."""


@np.errstate(all="ignore")
def rates_at(problem: Problem, t: float, y: Array, tolerance: Tolerance) -> Rates:
    right_side = RightSide(problem)
    values, terms = (
        np.where(right_side.is_algebraic, 0.0, x)
        for x in (np.abs(right_side(t, y)), right_side.largest_change(t, y, y))
    )
    fastest = (terms / (np.abs(y) + tolerance.atol)).max()
    most = NOISE * EPS * np.maximum(terms, np.minimum(terms.max(), fastest * np.abs(y)))
    own = np.where(right_side.is_algebraic, most, NOISE * EPS * terms)
    return Rates(values, own, most, np.where(values <= QUIET * tolerance.rtol * terms, most, own))


@np.errstate(all="ignore")
def fastest_drift(problem: Problem, t: float, y: Array, tolerance: Tolerance) -> float:
    """How fast rounding may move a total of small deviations from the state y, as a share of their size."""
    right_side, sizes = RightSide(problem), np.abs(y) + tolerance.atol / tolerance.rtol
    rates = np.where(right_side.is_algebraic, 0.0, right_side.largest_change(t, y, sizes))
    return float(NOISE * EPS * min((rates / sizes).max(), rates.max() / sizes.mean()))


@np.errstate(all="ignore")
def changes_with_time(problem: Problem, t: float, y: Array, tolerance: Tolerance) -> tuple[Array, Array]:
    """For each equation, whether its right side will change at all, and whether it will go on changing."""
    right_side, start = RightSide(problem), problem.t_span[0]
    if not any(part.f.reads_time for part in right_side.terms.parts):
        return np.zeros(y.size, bool), np.zeros(y.size, bool)
    allowed = QUIET * right_side.largest_change(t, y, tolerance.rtol * np.abs(y) + tolerance.atol)
    later = np.array([right_side(time, y) for time in (start + (t - start) * LATER_TIMES).tolist()])
    return (np.abs(later - right_side(t, y)) > allowed).any(axis=0), np.ptp(later[-LAST_TIMES:], axis=0) > allowed


class Quiet(NamedTuple):
    """A quiet stretch."""

    stretch: Solution
    length: float
    change: Array
    rates: Rates
    """Those at its end."""


def is_creeping(now: Quiet, before: Quiet, y: Array, noise: Array) -> bool:
    """Whether two quiet stretches hide a motion that is faster than `noise`. The second is the longer, and ends at y.

    Such a motion grows with the time. Or else it is too slow to show in the state, but its rate does not fade.
    """
    ratio, rounding, rates = now.length / before.length, ROUNDINGS * EPS * np.abs(y), now.rates.values
    grows = (now.change > ratio**0.5 * before.change) & (now.change > rounding + abs(now.length) * noise)
    is_unseen = (abs(now.length) * rates < ratio * rounding) & (rates > 0.5 * before.rates.values)
    return bool((grows | (is_unseen & (rates > ROUNDINGS / NOISE * noise))).any())


class Oscillation(NamedTuple):
    takes_part: Array
    """For each component."""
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
        return Oscillation(takes_part, False)
    shares = (t - t[0]) / (t[-1] - t[0])
    first, last = (np.ptp(states[some], axis=0) / allowed for some in (shares <= 0.25, shares >= 0.75))
    return Oscillation(takes_part, bool(last.max() >= LASTING * first.max()))
