"""The sensitivities at the roots of events, and across resets.

Where a time τ moves by dτ, the state there moves by S + V dτ, with V its rate. A reset maps that move by its own
derivatives. The sensitivities after it are the result, less the new rate times dτ.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.method.control import smallest_step
from hbpc_dask.method.events.tables import KIND, STATE, TIME
from hbpc_dask.output.events.triggers import compare_log, value_of
from hbpc_dask.output.request import JobLike
from hbpc_dask.output.sensitivities.directions import CannotFollow, Directions
from hbpc_dask.output.sensitivities.switches import BOTH_SIDES, Crossing, time_shifts, with_flow
from hbpc_dask.tracing.tangents import tangents

COINCIDING = 1e-6
"""A root within this share of a step from a reset, or from where a switch turns, lies at that very time. Chosen."""


class Instant(NamedTuple):
    """What is known at the time of a jump."""

    h: float
    """The size of the step that it ends."""
    own_rate: Callable[[], Array]
    """That with which the state arrives."""
    rate_at: Callable[[Array], Array]
    """That of any other state."""
    mended: Callable[[Array, Array], Array]
    """For a state and its sensitivities, those that fit a DAE's constraints."""


class Triggers:
    def __init__(self, job: JobLike, directions: Directions) -> None:
        assert directions.trigger_trace is not None and directions.trigger_seeds is not None
        self._job, self._triggers, self._given_times = job, job.triggers, directions.given_times
        self._trace, self._seeds = directions.trigger_trace, directions.trigger_seeds
        self._still = np.zeros(len(directions.values))

    def compare(self, log: Array) -> None:
        """Raise `Mismatch` unless the trace is the functions in these rows. The recorder sees to the job's own."""
        if self._trace is not self._job.trigger_trace:
            compare_log(self._job.problem, self._triggers, self._trace, log, (log[:0, TIME], log[:0, STATE:]), len(log))

    def has_root_on(self, crossing: Crossing, rows: Array, h: float) -> bool:
        """Whether the function of any trigger in these `rows` of the log passes zero where a switch turns."""
        shifts = np.copysign(COINCIDING * abs(h) + smallest_step(crossing.t[0]), h) * BOTH_SIDES
        sides = list(zip(crossing.t + shifts, crossing.y + np.outer(shifts, crossing.velocity), strict=True))
        rooted = (self._triggers[kind] for kind in rows[:, KIND].astype(int) if kind >= 0 and self._triggers[kind].when)
        return any(math.prod(value_of(self._job.problem, each, t, y) for t, y in sides) <= 0 for each in rooted)

    def at_event(self, row: Array, h: float, sensitivities: Array, rate: Array) -> Array:
        """Those of the time and of the state, for a `row` of the log."""
        shift = self._root_shift(int(row[KIND]), row, with_flow(sensitivities, rate), abs(h))
        if shift is None:
            raise self._no_root(row)
        return _moves(shift, sensitivities, rate)

    def across(self, rows: Array, instant: Instant, arriving: Array) -> tuple[Array, list[Array]]:
        """The sensitivities after a jump, and those of the events that it causes.

        The `rows` of the log run from the state before it to that after it. A trigger that has no time of its own
        was carried across zero, and moves with the one before it.
        """
        sensitivities, shift, events, has_jumped = arriving, None, [], False
        for row, following in itertools.pairwise(rows[1:]):
            kind, y = int(row[KIND]), row[STATE:]
            own = self._own_shift(row, rows[0], instant, arriving, is_first=shift is None)
            if (shift := shift if own is None else own) is None:
                raise self._no_root(row)
            rate = None if not shift.any() else instant.rate_at(y) if has_jumped else instant.own_rate()
            moves = _moves(shift, instant.mended(y, sensitivities), rate)
            if not self._triggers[kind].to:
                events.append(moves)
                continue
            output = self._trace.program.outputs[len(self._triggers) + kind]
            _, (mapped,) = tangents(self._trace, self._seeds, (output,), row[TIME], y, moves)
            sensitivities, has_jumped = np.broadcast_to(mapped, arriving.shape), True
            if shift.any():
                sensitivities = sensitivities - np.outer(instant.rate_at(following[STATE:]), shift)
        return sensitivities, events

    def _own_shift(self, row: Array, cut: Array, instant: Instant, arriving: Array, *, is_first: bool) -> Array | None:
        """The dτ of the reset in this `row`, if it has a given time or a root where the step is `cut`."""
        kind = int(row[KIND])
        if not self._triggers[kind].to:
            return None
        if self._triggers[kind].when:
            window = abs(instant.h) * (1.0 if is_first else COINCIDING)
            return self._root_shift(kind, cut, with_flow(arriving, instant.own_rate()), window)
        if kind not in self._given_times:
            return self._still
        times, rates = self._given_times[kind]
        return np.asarray(rates[np.abs(times - row[TIME]).argmin()])

    def _root_shift(self, kind: int, row: Array, moves: Array, window: float) -> Array | None:
        """None unless the trigger's function passes zero within this `window` of the row's time."""
        output = self._trace.program.outputs[kind]
        (value,), (changes,) = tangents(self._trace, self._seeds, (output,), row[TIME], row[STATE:], moves)
        return time_shifts(changes)[0] if abs(value[0]) < window * abs(changes[0, -1]) < np.inf else None

    def _no_root(self, row: Array) -> CannotFollow:
        title = self._triggers[int(row[KIND])].title
        return CannotFollow(f"the function of {title} jumps over zero or only touches it, at t={row[TIME]:g}")


def _moves(shift: Array, sensitivities: Array, rate: Array | None) -> Array:
    """Those of the time and of the state. A time that stands still needs no `rate`."""
    return np.concatenate([shift[None], sensitivities if rate is None else sensitivities + np.outer(rate, shift)])
