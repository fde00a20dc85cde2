"""The sensitivities at the roots of events, and across resets.

Where a time τ moves by dτ, the state there moves by S + V dτ, with V its rate. A reset maps that move by its own
derivatives. The sensitivities after it are the result, less the new rate times dτ.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.method.events.tables import KIND, STATE, TIME
from hbpc_dask.output.request import JobLike
from hbpc_dask.output.sensitivities.directions import CannotFollow, Directions
from hbpc_dask.output.sensitivities.switches import time_shifts, with_flow
from hbpc_dask.tracing.tangents import tangents

COINCIDING = 1e-6
"""A reset that follows another has a root of its own if that lies within this share of the step. Chosen."""


class Triggers:
    def __init__(self, job: JobLike, directions: Directions, rate_at: Callable[[float, Array], Array]) -> None:
        """`rate_at` gives that of any state."""
        assert directions.trigger_trace is not None and directions.trigger_seeds is not None
        self._triggers, self._given_times, self._rate_at = job.triggers, directions.given_times, rate_at
        self._trace, self._seeds = directions.trigger_trace, directions.trigger_seeds
        self._still = np.zeros(len(directions.values))

    def at_event(self, row: Array, h: float, sensitivities: Array, rate: Array) -> Array:
        """Those of the time and of the state, for a `row` of the log."""
        shift = self._root_shift(int(row[KIND]), row, with_flow(sensitivities, rate), abs(h))
        if shift is None:
            raise self._no_root(row)
        return _moves(shift, sensitivities, rate)

    def across(
        self, rows: Array, t: float, h: float, sensitivities: Array, rate: Callable[[], Array]
    ) -> tuple[Array, list[Array]]:
        """Those after a jump, and those of the events that it causes.

        The `rows` of the log run from the state before it to that after it. Rates are taken at the time `t`.
        """
        first, shift, events, before = rows[0], None, [], sensitivities
        velocity: Array | None = None
        for row, following in zip(rows[1:-1], rows[2:], strict=True):
            kind = int(row[KIND])
            trigger, own = self._triggers[kind], None
            if trigger.when is None:
                own = self._given_shift(kind, row[TIME])
            elif trigger.to:
                window = abs(h) * (1.0 if shift is None else COINCIDING)
                own = self._root_shift(kind, first, with_flow(before, rate()), window)
            if (shift := shift if own is None else own) is None:
                raise self._no_root(row)
            moves = np.concatenate([shift[None], sensitivities])
            if is_moving := shift.any():
                velocity = rate() if sensitivities is before else self._rate_at(t, row[STATE:])
                moves = _moves(shift, sensitivities, velocity)
            if not trigger.to:
                events.append(moves)
                continue
            output = self._trace.program.outputs[len(self._triggers) + kind]
            (sensitivities,) = tangents(self._trace, self._seeds, (output,), row[TIME], row[STATE:], moves)[1]
            sensitivities = np.broadcast_to(sensitivities, before.shape)
            if is_moving:
                sensitivities = sensitivities - np.outer(self._rate_at(t, following[STATE:]), shift)
        return sensitivities, events

    def _given_shift(self, kind: int, t: float) -> Array:
        if kind not in self._given_times:
            return self._still
        times, rates = self._given_times[kind]
        return np.asarray(rates[np.abs(times - t).argmin()])

    def _root_shift(self, kind: int, row: Array, moves: Array, window: float) -> Array | None:
        """None unless the trigger's function passes zero within this `window` of the row's time."""
        output = self._trace.program.outputs[kind]
        (value,), (changes,) = tangents(self._trace, self._seeds, (output,), row[TIME], row[STATE:], moves)
        return time_shifts(changes)[0] if abs(value[0]) < window * abs(changes[0, -1]) < np.inf else None

    def _no_root(self, row: Array) -> CannotFollow:
        title = self._triggers[int(row[KIND])].title
        return CannotFollow(f"the function of {title} jumps over zero or only touches it, at t={row[TIME]:g}")


def _moves(shift: Array, sensitivities: Array, rate: Array) -> Array:
    """Those of the time and of the state."""
    return np.concatenate([shift[None], sensitivities + np.outer(rate, shift)])
