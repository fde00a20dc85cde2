"""All that happens at one time: the resets that coincide there, and the triggers that those carry across zero.

Resets apply in rounds. The first has those that are due, in their list's order. Each later one has those whose
functions the round before has carried across zero. A reset's own jump never counts for it, and an event counts once.

A function that is on its root has the side to which it is about to leave, and none if it rests there. So a body that
touches another is carried across by a push.
"""

from __future__ import annotations

import dataclasses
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
from hbpc_dask.method.point import F, Y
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


@dataclasses.dataclass
class _Function:
    """What is known of a trigger's, since the last reset."""

    value: float
    direction: float
    """That of the jumps that count. Once it has occurred here, it has one."""
    side: float = 0.0
    """Its sign is the function's side."""
    band: float = 0.0
    """If it has had its root here, or is held: the side that it came to, times how near to zero it is still on it."""
    has_occurred: bool = False


class Jump:
    def __init__(self, job: JobLike, kernel: Kernel, t: float, h: float, tallies: Array, log: list[Row]) -> None:
        """It lies in a step of size h. The `tallies` and the `log` are brought up to date."""
        self._job, self._kernel, self._t, self._h, self._tallies, self._log = job, kernel, t, h, tallies, log
        self._last, self._first = (float(control.inside(job.control, job.breakpoints, t, side)) for side in (-h, h))
        """The times at which the right side is evaluated, before the jump and after it."""
        self._functions: dict[int, _Function] = {}
        self._y = self._before = job.y0
        self._known: Array | None = None
        """The point of the state, if it has been needed."""
        self._cause, self._is_over = "the start", False

    def at_start(self, point: Array | None) -> Restart | None:
        """A reset whose function starts on its root applies only if it has a direction, and leaves that way."""
        self._known, due = point, set()
        for i, function in self._begin().items():
            if self._job.triggers[i].to and abs(function.value) <= (rounding := self._rounding(i)):
                departure = self._departure(i)
                function.band = rules.band_at_start(rounding, departure, function.direction)
                due |= {i} if departure * function.direction > 0 else set()
            function.side = self._side(i)
        if due or self._given():
            return self._rounds(due)
        self._hold()
        return None

    def in_step(self, y: Array, sides: Mapping[int, float], last: Array | None) -> Restart:
        """The triggers in `sides` have their roots here, and the events among them are in the log.

        If the step ends here, it has that `last` point.
        """
        self._y, self._before, self._cause = y, y, "the root"
        self._known = None if last is None else np.vstack([last[:Y], y, last[F:]])
        for i, function in self._begin().items():
            held = float(self._tallies[i, HELD])
            if i in sides or held:
                band = max(abs(function.value), abs(self._value(i))) + self._rounding(i)
                function.band = math.copysign(band if i in sides else max(band, abs(held)), sides.get(i, held))
            function.value, function.has_occurred = self._value(i), i in sides
            function.side, function.direction = sides.get(i) or self._side(i), sides.get(i, function.direction)
        return self._rounds({i for i in sides if self._job.triggers[i].to})

    def _begin(self) -> dict[int, _Function]:
        """A DAE's state is then mended, so the values are those from before that."""
        rooted = ((i, trigger) for i, trigger in enumerate(self._job.triggers) if trigger.when)
        self._functions = {i: _Function(self._value(i), trigger.direction) for i, trigger in rooted}
        if has_constraints(self._job.problem):
            self._y = self._point()[Y]
        return self._functions

    def _rounds(self, due: set[int]) -> Restart:
        applied = sorted([(i, self._t) for i in due] + self._given())
        if not applied:
            self._move_to(self._y, "the jump of the right side")
            applied = [(i, self._t) for i in self._carried(None)]
        while applied and not self._is_over:
            due, waiting = set(), {i for i, _ in applied}
            for i, t in applied:
                waiting.discard(i)
                self._apply(i, t)
                due.update(j for j in self._carried(i) if j not in waiting)
            applied = [(i, self._t) for i in sorted(due)]
        self._hold()
        self._log.append((AFTER, self._t, self._point()[Y]))
        return Restart(self._t, self._first_step(), self._point())

    def _given(self) -> list[tuple[int, float]]:
        """The triggers that the schedule has here, each with its own time."""
        job, found = self._job, []
        place, first = rules.first_due(job.schedule, self._t, self._h), len(job.triggers) - len(job.problem.resets)
        while rules.is_due(job.schedule, place, self._t):
            found.append((first + int(job.schedule[place + TRIGGER]), float(job.schedule[place + GIVEN])))
            place += ENTRY
        return found

    def _apply(self, i: int, t: float) -> None:
        trigger = self._job.triggers[i]
        self._count(i)
        self._log.append((i, t, self._y))
        self._move_to(reset_state(self._job.problem, trigger, t, self._y), trigger.title)

    def _move_to(self, y: Array, cause: str) -> None:
        self._y, self._known, self._cause = y, None, cause
        if has_constraints(self._job.problem):
            self._y = self._point()[Y]

    def _carried(self, applied: int | None) -> list[int]:
        """The resets that the jump of the one `applied` has made due. The events go to the log."""
        due = []
        for i, function in self._functions.items():
            value, side = function.value, function.side
            function.value = self._value(i)
            if self._is_on_root(i) and not has_constraints(self._job.problem):
                function.band *= not rules.is_another_root(value, function.value, function.band, self._departure(i))
            function.side = self._side(i)
            to = rules.carried_to((value, function.value), (side, function.side), function.direction, function.band)
            if to and i != applied:
                function.direction, function.band = to, to * 2 * self._rounding(i)
                if self._job.triggers[i].to:
                    due.append(i)
                elif not function.has_occurred:
                    self._is_over |= note_event(self._job, self._tallies, self._log, (i, self._t, self._y))
                function.has_occurred = True
        return due

    def _count(self, i: int) -> None:
        trigger, tally = self._job.triggers[i], self._tallies[i]
        verdict = rules.note_root(tally, self._t, self._h, *self._job.problem.t_span) if trigger.when else None
        if verdict == rules.PILING_UP:
            raise ResetFailure(PILING_UP.format(trigger.title, self._t, tally[COUNT]))
        if verdict == rules.TOO_MANY:
            limit = f"the limit is {rules.MOST_RESETS:,}. Solve the span in parts"
            raise ResetFailure(f"{trigger.title} has occurred too often by t={self._t:.15g}: {limit}.")

    def _point(self) -> Array:
        if self._known is None:
            self._known = self._consistent()
        return self._known

    @np.errstate(all="ignore")
    def _consistent(self) -> Array:
        job, after = self._job, f"{self._cause} at t={self._t:.15g}"
        point = self._kernel.point(self._first, self._y, self._h).copy()
        if has_constraints(job.problem) and is_bare(point):
            raise ResetFailure(f"no state satisfies the constraints after {after}.")
        if not np.isfinite(point[F]).all():
            raise ResetFailure(f"the right side is not finite after {after}.")
        if job.trace and not np.isfinite(point).all():
            advice = "Move a root off zero, as in np.sqrt(y + 1e-12)"
            raise Mismatch(f"its derivatives are not finite after {after}. {advice}")
        if job.trace and job.trace.reduction:
            tolerance, before = job.tolerance if job.adaptive else None, (self._last, self._before[None])
            is_off = off_hidden(job.trace, self._first, point[None, Y], tolerance, before=before)
            if is_off.any():
                raise ResetFailure(hidden_is_broken(job.problem, is_off[0], after))
        return point

    def _value(self, i: int) -> float:
        return checked_value(self._job.problem, self._job.triggers[i], self._t, self._y)

    def _is_on_root(self, i: int) -> bool:
        """Whether function i is still on the root that it has had."""
        function = self._functions[i]
        return bool(function.band) and abs(function.value) <= abs(function.band)

    def _side(self, i: int) -> float:
        """A number with the sign of function i's side, or 0."""
        value = self._functions[i].value
        if self._is_on_root(i):
            return self._departure(i)
        if abs(value) > self._rounding(i):
            return value
        return (departure := self._departure(i)) and (value or departure)

    def _probe(self, i: int, shift: float, y: Array) -> float:
        """The value at a state that the solution need not pass through; NaN if the function rejects it."""
        try:
            with np.errstate(all="ignore"):
                return value_of(self._job.problem, self._job.triggers[i], self._t + shift, y)
        except (ArithmeticError, ValueError, AssertionError):
            return math.nan

    def _rounding(self, i: int) -> float:
        """Of function i. A DAE's states are only as exact as Newton's iteration."""
        y, accuracy = self._y, self._job.accuracy
        shift = rules.STATE_ROUNDING * np.abs(y)
        if has_constraints(self._job.problem):
            shift += accuracy.atol + accuracy.rtol * np.abs(y)
        value, shift = self._value(i), scattered(y.size) * shift
        return rules.rounding_from(*(abs(self._probe(i, 0.0, y + k * shift) - value) for k in (1, rules.FURTHER)))

    def _departure(self, i: int) -> float:
        """The sign of function i's first change as the run goes on, or 0."""
        (y, slope, curvature), h = self._point()[Y:], self._first_step()
        rounding, share = self._rounding(i), rules.FIRST_PROBE
        for _ in range(rules.PROBES):
            shift, share = (self._t + share * h) - self._t, share * rules.PROBE_GROWTH
            change = self._probe(i, shift, y + shift * slope) - self._probe(i, -shift, y - shift * slope)
            if abs(change) > rounding:
                return math.copysign(1, change)
        change = self._probe(i, h, y + h * (slope + 0.5 * h * curvature)) - self._value(i)
        return math.copysign(1, change) if abs(change) > rounding else 0.0

    def _hold(self) -> None:
        """Keep the roots that functions are still on from being found again."""
        for i, function in self._functions.items():
            held = math.copysign(function.band, function.side or function.band) if self._is_on_root(i) else 0.0
            self._tallies[i, HELD] = held if rules.is_still_held(function.value, held) else 0.0

    def _first_step(self) -> float:
        point = self._point()
        sizes = self._job.tolerance.norm(point[Y:], point[Y], point[Y]) if self._job.adaptive else np.zeros(3)
        return control.cautious_step(self._job.control, np.fmin(sizes, 1e300).tolist())


def note_event(job: JobLike, tallies: Array, log: list[Row], row: Row) -> bool:
    """Returns whether it ends the run."""
    log.append(row)
    tallies[row[0], COUNT] += 1
    return bool(tallies[row[0], COUNT] == job.triggers[row[0]].terminal)
