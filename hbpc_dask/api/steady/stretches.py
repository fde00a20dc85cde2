"""A run in ever longer stretches, until the state has come to rest. All constants are chosen."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.api.arguments.steps import tolerance_options
from hbpc_dask.api.prepare import with_fields
from hbpc_dask.api.solve import solve
from hbpc_dask.api.steady import rest
from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Problem, Reset, altered, changed, fields_of
from hbpc_dask.core.solution import IntegrationError, Solution
from hbpc_dask.functions.calls import reads_time
from hbpc_dask.functions.differences import scattered
from hbpc_dask.method.error_test import Tolerance
from hbpc_dask.method.stages.protocol import as_real

GROWTH, QUIET_GROWTH = 2 + math.sqrt(5), 64.0
"""A stretch is so many times as long as the last: the second, after a quiet one. No period divides two of the first."""
TOTALS_SHARE, MOST_DRIFT = 0.1, 30.0
"""Rounding may move a conserved total by the first number of tolerances in a stretch that could be shorter, and by the
second in any."""
FIRST_STEP_SHARE = 0.1
"""A later stretch begins with this share of the mean step before it."""
ATOL_SHARE, LAST_STATES = 0.01, 100
"""The steps have this share of `atol`: a concentration that they do not resolve can turn negative, and blow up. They
get all of it once a swing is within the tolerance in so many states, since only longer steps damp the rest."""
FURTHEST, BLOW_UP, SINGULAR = 1e40, 1e30, 1e3
"""The run lasts at most so many spans. It has blown up at the second multiple of the start, or fails at the third."""
MOST_KEPT, SAMPLES = 20_000_000, 48
"""A stretch keeps every step if that is likely to take fewer numbers than this, and otherwise so many states."""
MOST_WORK, MOST_STEPS, LEAST_STEPS = 200_000_000, 1_000_000, 20_000
"""An oscillation is given up once a stretch has this product of steps and unknowns, within the other two steps. Any
other motion gets a tenth."""
NOISY_STEPS = 2000
"""A stretch follows only noise if it takes so many steps for a motion that rounding explains."""
ROUNDING = "rounding in the fastest terms moves {} by more than the tolerance, so try a larger rtol; it stopped"


class Leg(NamedTuple):
    """What `solve` was given for a stretch, but for its output."""

    problem: Problem
    options: dict[str, Any]


def sample_times(start: float, end: float, count: int) -> Array:
    """Both ends, and so many times between them that no period lines up with."""
    shares = np.sort(np.append(2 * np.abs(scattered(count)) - 1, 0))
    return np.append(start + (end - start) * shares, end)


class Stretches:
    def __init__(self, problem: Problem, tolerance: Tolerance, options: dict[str, Any]) -> None:
        self.problem, self.tolerance, self.options = problem, tolerance, options
        self.t, self.y = problem.t_span[0], as_real(problem.y0)
        self.length = problem.t_span[1] - self.t or 1.0
        """That of the next stretch."""
        self.furthest = FURTHEST * abs(self.length)
        self.legs: list[Leg] = []
        self.stats: list[Any] = []
        self._resets: list[list[Array]] = []
        self.reach = 0.0
        """By how many tolerances the state has left its consistent start."""
        self.oscillates = False
        """Whether an oscillation has ended the run."""
        self._has_swung = False
        self._atol_share = ATOL_SHARE
        self._start, self._size = self.y, max(np.abs(self.y).max(), 1.0)

    def to_rest(self) -> Solution:
        """Return the stretch that ends at rest. A quiet one is followed by a far longer one, to show slow motions."""
        ratio, before, first_step = 1.0, None, None
        self.length = self._first_length()
        while True:
            stretch, states = self._stretch(ratio, first_step)
            self.t, self.y = float(stretch.t[-1]), states[-1]
            rates, change = rest.rates_at(self.problem, self.t, self.y, self.tolerance), np.ptp(states, axis=0)
            self._check(stretch, states, rates)
            is_moving = change > rest.QUIET * self._allowed + abs(self.length) * rates.noise
            has_died_down = self._has_swung and (np.ptp(states[-LAST_STATES:], axis=0) <= self._allowed).all()
            self._atol_share = 1.0 if has_died_down else ATOL_SHARE
            ratio, quiet = GROWTH, None
            if not is_moving.any():
                quiet = rest.Quiet(stretch, self.length, change, rates)
                if abs(self.length) > self.furthest or (before and self._is_at_rest(quiet, before)):
                    return self._least_drifted(quiet, before or quiet)
                ratio = float(np.clip(self._undrifted_time(rates) / abs(self.length), GROWTH, QUIET_GROWTH))
            elif abs(self.length) > self.furthest:
                raise _restless(f"there is still a change in {self._names(is_moving)}", stretch)
            first_step = FIRST_STEP_SHARE * abs(self.length) / stretch.stats.n_steps
            before, self.length = quiet, ratio * self.length

    def with_resets(self, last: Solution) -> Solution:
        """The `last` stretch, with the times of the resets in all."""
        return dataclasses.replace(last, t_resets=list(map(np.concatenate, zip(*self._resets, strict=True))) or None)

    def later_problem(self, t: float, length: float) -> Problem:
        """That of a stretch from the present state. The first has had all resets at given times."""
        y0 = self.y.copy().view(self.problem.y0.dtype)
        return changed(with_fields(self.problem, y0=y0, t_span=(t, t + length)), _without_given_resets)

    @property
    def _allowed(self) -> Array:
        return self.tolerance.atol + self.tolerance.rtol * np.abs(self.y)

    def _first_length(self) -> float:
        """The span holds the input's pulses. Without an input, a long one would only let the totals drift."""
        if self.problem.resets or any(
            reads_time(part) for part in (self.problem.implicit, self.problem.explicit) if part
        ):
            return self.length
        longest = self._undrifted_time(rest.rates_at(self.problem, self.t, self.y, self.tolerance))
        return math.copysign(min(abs(self.length), max(longest, abs(self.t))), self.length)

    def _undrifted_time(self, rates: rest.Rates) -> float:
        """That in which rounding moves a total by `TOTALS_SHARE` tolerances."""
        drift = (rates.noise / np.maximum(self._allowed, self.tolerance.rtol * np.abs(self.y).mean())).max()
        return TOTALS_SHARE / drift if drift else math.inf

    def _is_at_rest(self, now: rest.Quiet, before: rest.Quiet) -> bool:
        """A motion that may be the drift of a total is watched for as long as the totals can bear."""
        is_late, is_endless = rest.changes_with_time(self.problem, self.t, self.y, self.tolerance)
        if is_endless.any():
            raise _restless(f"the input to {self._names(is_endless)} keeps changing", now.stretch)
        can_wait = GROWTH * abs(now.length) < self._undrifted_time(now.rates)
        noise = now.rates.own_noise if can_wait else now.rates.noise
        return not is_late.any() and not rest.is_creeping(now, before, self.y, noise)

    def _least_drifted(self, now: rest.Quiet, before: rest.Quiet) -> Solution:
        """Of two stretches at rest the later, unless rounding has moved the state in it."""
        if (now.change <= rest.QUIET * self._allowed).all():
            return now.stretch
        if (is_off := before.change > MOST_DRIFT * self._allowed).any():
            raise _restless(ROUNDING.format(self._names(is_off)), before.stretch)
        return before.stretch

    def _stretch(self, ratio: float, first_step: float | None) -> tuple[Solution, Array]:
        """The next one, and its real states in rows."""
        span, y0 = (self.t, self.t + self.length), self.problem.y0
        problem = self.later_problem(self.t, self.length) if self.stats else altered(self.problem, t_span=span)
        expected = ratio * self.stats[-1].n_steps if self.stats else 1000
        t_eval = sample_times(*span, SAMPLES) if expected * self.y.size > MOST_KEPT else None
        tolerances = tolerance_options(problem, self.tolerance.rtol, self._atol_share * self.tolerance.atol)
        leg = Leg(problem, self.options | tolerances | {"first_step": first_step})
        try:
            stretch = solve(problem, t_eval=t_eval, **leg.options)
        except IntegrationError as error:
            if self._atol_share < 1:  # The finer tolerance may be out of reach.
                self._atol_share = 1.0
                return self._stretch(ratio, first_step)
            reached = np.abs(error.solution.levels[-1]).max()
            what = "the solution blows up" if reached > SINGULAR * self._size else "the run fails on the way"
            raise IntegrationError(f"No steady state was found: {what}. {error}", error.solution) from None
        except Exception as error:
            if self.stats:
                error.add_note(
                    f"steady_state had gone on past t_span, to t={span[0]:.3g}. The input must be defined there."
                )
            raise
        states = as_real(stretch.y.reshape(y0.size, -1).T)
        self._start = self._start if self.stats else states[0]
        self.legs.append(leg)
        self.stats.append(stretch.stats)
        self._resets.append(stretch.t_resets or [])
        self.reach = max(self.reach, (np.abs(states - self._start) / self._allowed).max())
        return stretch, states

    def _check(self, stretch: Solution, states: Array, rates: rest.Rates) -> None:
        """Raise if this stretch shows that the run will not come to rest."""
        if (is_huge := np.abs(self.y) > BLOW_UP * self._size).any():
            raise _restless(f"the solution blows up, with {self._names(is_huge)} beyond all bounds", stretch)
        n_steps, most_steps = stretch.stats.n_steps, np.clip(MOST_WORK // self.y.size, LEAST_STEPS, MOST_STEPS)
        way = np.abs(np.diff(states, axis=0)).sum(axis=0)
        is_moving = way > self._allowed
        if n_steps > NOISY_STEPS and is_moving.any() and (way <= abs(self.length) * rates.most_noise)[is_moving].all():
            raise _restless(ROUNDING.format(self._names(is_moving)), stretch)
        found = rest.oscillation_in(stretch.t, states, n_steps, self.tolerance)
        if found.is_lasting or (found.takes_part.any() and n_steps > most_steps):
            self.oscillates = True
            how = "without dying down" if found.is_lasting else f"and has not died down in {n_steps:,} steps"
            raise _restless(f"the solution oscillates in {self._names(found.takes_part)}, {how},", stretch)
        self._has_swung |= bool(found.takes_part.any())
        if not self._has_swung and len(self.stats) > 1 and n_steps > max(most_steps // 10, LEAST_STEPS):
            raise _restless(
                f"after {n_steps:,} more steps there is still a change in {self._names(is_moving)}", stretch
            )

    def _names(self, is_meant: Array) -> str:
        return fields_of(self.problem).unknowns(np.flatnonzero(is_meant.reshape(self.problem.y0.size, -1).any(axis=1)))


def _without_given_resets(problem: Problem) -> Problem:
    return altered(problem, resets=tuple(each if each.when else Reset(each.to, at=()) for each in problem.resets))


def _restless(how: str, stretch: Solution) -> IntegrationError:
    return IntegrationError(f"No steady state was found: {how} at t={stretch.t[-1]:.3g}.", stretch)
