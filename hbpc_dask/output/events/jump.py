"""All that happens at one time: the resets that coincide there, and the triggers that those carry across zero.

Resets apply in rounds. The first has those that are due, in their list's order. Each later one has those whose
functions the round before has carried across zero. A reset's own jump never counts for it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import ResetFailure
from hbpc_dask.core.problem import has_constraints
from hbpc_dask.functions.comparison import Mismatch
from hbpc_dask.functions.differences import scattered
from hbpc_dask.functions.mass.hidden import hidden_is_broken, off_hidden
from hbpc_dask.method import control
from hbpc_dask.method.events import rules
from hbpc_dask.method.events.tables import AFTER, COUNT, ENTRY, GIVEN, HELD, TRIGGER
from hbpc_dask.method.point import F_DOT, F, Y
from hbpc_dask.method.stages.protocol import Kernel, is_bare
from hbpc_dask.output.events.triggers import checked_value, reset_state, value_of
from hbpc_dask.output.request import JobLike

Row = tuple[int, float, Array]
"""One of the log, without its owner."""

PILING_UP = (
    "{} piles up at t={:.15g}: it occurs ever more often, {:,.0f} times so far, and the run cannot get past that time. "
    "Let the model come to rest there, with a mode that a reset switches on, or give a switch some hysteresis."
)


class Restart(NamedTuple):
    """Where all levels start again."""

    t: float
    h: float
    point: Array


class Jump:
    def __init__(self, job: JobLike, kernel: Kernel, t: float, h: float, tallies: Array, log: list[Row]) -> None:
        """It lies in a step of size h. The `tallies` and the `log` are brought up to date."""
        self._job, self._kernel, self._t, self._h, self._tallies, self._log = job, kernel, t, h, tallies, log
        self._rooted = [i for i, trigger in enumerate(job.triggers) if trigger.when]
        self._first = float(control.inside(control.fixed_steps(job.problem.t_span, 1, 0, 0), job.breakpoints, t, h))
        self._bands: dict[int, float] = {}
        """For each function that is on its root: the side that it came to, times how near to zero it still is there."""

    def at_start(self, point: Array | None) -> Restart | None:
        """A reset whose function starts at zero applies only if it has a direction, and the state leaves that way."""
        triggers, due, y = self._job.triggers, list[int](), self._job.y0
        values = self._values(y)
        for i in (i for i, value in values.items() if value == 0 and triggers[i].to):
            point = self._kernel.point(self._first, y, self._h).copy() if point is None else point
            side = self._departure(i, point, self._first_step(point))
            self._tallies[i, HELD] = self._bands[i] = math.copysign(self._rounding(i, y), side)
            due += [i] * (side * triggers[i].direction > 0)
        return self._rounds(y, values, due) if due or self._given() else None

    def in_step(self, y: Array, sides: Mapping[int, float], *, is_at_end: bool) -> Restart:
        """The functions of the triggers in `sides` have their roots here. The events among them are in the log."""
        values = self._values(y)
        if has_constraints(self._job.problem) and not is_at_end:
            y = self._consistent(y, "the root")[Y]
        for i in self._rooted:
            if side := sides.get(i, held := self._tallies[i, HELD]):
                band = max(abs(values[i]), abs(self._value(i, y))) + self._rounding(i, y)
                band = band if i in sides else max(band, abs(held))
                self._bands[i] = math.copysign(band, side)
        restart = self._rounds(y, values, sorted(i for i in sides if self._job.triggers[i].to))
        for i in (i for i, value in values.items() if value == 0 and i not in self._bands):
            self._let_return(i, restart)
        return restart

    def _let_return(self, i: int, restart: Restart) -> None:
        """Function i has reached zero exactly, against its direction. If it is sent back, that is a root."""
        trigger, point = self._job.triggers[i], restart.point
        if (
            trigger.to
            and self._value(i, point[Y]) == 0
            and self._departure(i, point, restart.h) * trigger.direction > 0
        ):
            self._tallies[i, HELD] = -trigger.direction * rules.LEAST_BAND

    def _rounds(self, y: Array, before: dict[int, float], due: list[int]) -> Restart:
        triggers, applied = self._job.triggers, sorted([(i, self._t) for i in due] + self._given())
        while True:
            point = self._applied(applied, y)
            y, after = point[Y], self._values(point[Y])
            free = [i for i in self._rooted if i not in due and not self._is_on_root(i, before[i])]
            carried = [i for i in free if rules.crosses(before[i], after[i], triggers[i].direction)]
            self._bands |= {i: math.copysign(self._rounding(i, y), -before[i]) for i in carried if after[i] == 0}
            due, before = [i for i in carried if triggers[i].to], after
            is_over = any(
                note_event(self._job, self._tallies, self._log, (i, self._t, y)) for i in carried if i not in due
            )
            if is_over or not due:
                break
            applied = [(i, self._t) for i in due]
        h = self._first_step(point)
        self._hold(point, h)
        self._log.append((AFTER, self._t, y))
        return Restart(self._t, h, point)

    def _given(self) -> list[tuple[int, float]]:
        """The triggers that the schedule has here, each with its own time."""
        job, found = self._job, []
        place, first = rules.first_due(job.schedule, self._t, self._h), len(job.triggers) - len(job.problem.resets)
        while rules.is_due(job.schedule, place, self._t):
            found.append((first + int(job.schedule[place + TRIGGER]), float(job.schedule[place + GIVEN])))
            place += ENTRY
        return found

    def _applied(self, resets: list[tuple[int, float]], y: Array) -> Array:
        """The point after these. In a DAE, each finds a consistent state."""
        cause = "the jump of the right side"
        for k, (i, t) in enumerate(resets):
            y = self._consistent(y, cause)[Y] if k and has_constraints(self._job.problem) else y
            self._count(i)
            self._log.append((i, t, y))
            y, cause = reset_state(self._job.problem, self._job.triggers[i], t, y), self._job.triggers[i].title
        return self._consistent(y, cause)

    def _count(self, i: int) -> None:
        trigger, tally = self._job.triggers[i], self._tallies[i]
        verdict = rules.note_root(tally, self._t, self._h, *self._job.problem.t_span) if trigger.when else None
        if verdict == rules.PILING_UP:
            raise ResetFailure(PILING_UP.format(trigger.title, self._t, tally[COUNT]))
        if verdict == rules.TOO_MANY:
            limit = f"the limit is {rules.MOST_RESETS:,}. Solve the span in parts"
            raise ResetFailure(f"{trigger.title} has occurred too often by t={self._t:.15g}: {limit}.")

    @np.errstate(all="ignore")
    def _consistent(self, y: Array, cause: str) -> Array:
        job, after = self._job, f"{cause} at t={self._t:.15g}"
        point = self._kernel.point(self._first, y, self._h).copy()
        if has_constraints(job.problem) and is_bare(point):
            raise ResetFailure(f"no state satisfies the constraints after {after}.")
        if not np.isfinite(point[F]).all():
            raise ResetFailure(f"the right side is not finite after {after}.")
        if job.trace and not np.isfinite(point).all():
            raise Mismatch(
                f"its derivatives are not finite after {after}. Move a root off zero, as in np.sqrt(y + 1e-12)"
            )
        if job.trace and job.trace.reduction:
            is_off = off_hidden(job.trace, self._first, point[None, Y], job.tolerance if job.adaptive else None)
            if is_off.any():
                raise ResetFailure(hidden_is_broken(job.problem, is_off[0], after))
        return point

    def _value(self, i: int, y: Array) -> float:
        return checked_value(self._job.problem, self._job.triggers[i], self._t, y)

    def _values(self, y: Array) -> dict[int, float]:
        return {i: self._value(i, y) for i in self._rooted}

    def _is_on_root(self, i: int, value: float) -> bool:
        return i in self._bands and abs(value) <= abs(self._bands[i])

    def _probe(self, i: int, shift: float, y: Array) -> float:
        """The value at a state that the solution need not pass through; NaN if the function rejects it."""
        try:
            with np.errstate(all="ignore"):
                return value_of(self._job.problem, self._job.triggers[i], self._t + shift, y)
        except (ArithmeticError, ValueError, AssertionError):
            return math.nan

    def _rounding(self, i: int, y: Array) -> float:
        """Of function i. A DAE's states are only as exact as Newton's iteration."""
        shift, accuracy = rules.STATE_ROUNDING * np.abs(y), self._job.accuracy
        if has_constraints(self._job.problem):
            shift += accuracy.atol + accuracy.rtol * np.abs(y)
        value, shift = self._value(i, y), scattered(y.size) * shift
        return rules.rounding_from(*(abs(self._probe(i, 0.0, y + k * shift) - value) for k in (1, rules.FURTHER)))

    def _departure(self, i: int, point: Array, h: float) -> float:
        """A number with the sign of function i's first change as the run goes on from `point`, or 0."""
        y, slope, rounding, share = point[Y], point[F], self._rounding(i, point[Y]), rules.FIRST_PROBE
        for _ in range(rules.PROBES):
            shift, share = (self._t + share * h) - self._t, share * rules.PROBE_GROWTH
            change = self._probe(i, shift, y + shift * slope) - self._probe(i, -shift, y - shift * slope)
            if abs(change) > rounding:
                return change
        change = self._probe(i, h, y + h * (slope + 0.5 * h * point[F_DOT])) - self._value(i, y)
        return change if abs(change) > rounding else 0.0

    def _hold(self, point: Array, h: float) -> None:
        """Keep the roots that functions are still on from being found again."""
        self._tallies[:, HELD] = 0.0
        for i, band in self._bands.items():
            if self._is_on_root(i, value := self._value(i, point[Y])):
                held = math.copysign(band, self._departure(i, point, h) or band)
                self._tallies[i, HELD] = held if rules.is_still_held(value, held) else 0.0

    def _first_step(self, point: Array) -> float:
        sizes = self._job.tolerance.norm(point[Y:], point[Y], point[Y]) if self._job.adaptive else np.zeros(3)
        return control.cautious_step(self._job.control, np.fmin(sizes, 1e300).tolist())


def note_event(job: JobLike, tallies: Array, log: list[Row], row: Row) -> bool:
    """Returns whether it ends the run."""
    log.append(row)
    tallies[row[0], COUNT] += 1
    return bool(tallies[row[0], COUNT] == job.triggers[row[0]].terminal)
