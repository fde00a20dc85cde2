"""The sensitivities of a state at rest. All constants are chosen.

A linear solve with the Jacobian would lose conserved totals, and the start's part in them. So the run's stretches are
made again with sensitivities, and more follow until those have come to rest too.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.api.sensitivities.parameters import Parameters
from hbpc_dask.api.sensitivities.result import ZeroSensitivities, how_found, rows_of
from hbpc_dask.api.solve import solve
from hbpc_dask.api.steady import rest, stretches
from hbpc_dask.api.steady.stretches import Leg, Stretches
from hbpc_dask.core.checks import Array
from hbpc_dask.core.solution import IntegrationError, Solution
from hbpc_dask.core.thread_warnings import filtered_here
from hbpc_dask.method.error_test import Tolerance
from hbpc_dask.method.stages.protocol import EPS, as_real

MOST_SAMPLES = 1000
"""A stretch is looked at so often, if that takes little memory."""
MOST_SWINGING = 7
"""An oscillation of the sensitivities is given up once it has shown in so many stretches past the state's."""


class _Watched(NamedTuple):
    stretch: Solution
    length: float
    change: Array
    """By unknown and direction."""


def with_sensitivities(at_rest: Solution, run: Stretches, parameters: Parameters) -> Solution:
    """The stretch `at_rest` of this `run`, with the sensitivities at its end. The run's `stats` gain the new runs'."""
    replay = _Replay(run, parameters)
    found = replay.to_rest()
    assert found.sensitivities is not None
    time_axis = found.y.ndim - 1
    last = {name: each.take([-1], axis=time_axis) for name, each in found.sensitivities.items()}
    stats = dataclasses.replace(at_rest.stats, **how_found(replay.why_differences))
    values = found.sensitivity_parameters
    return dataclasses.replace(at_rest, sensitivities=last, sensitivity_parameters=values, stats=stats)


class _Replay:
    def __init__(self, run: Stretches, parameters: Parameters) -> None:
        self._run, self._parameters, self._tolerance = run, parameters, run.tolerance
        self.why_differences = ""
        self._last: Array | None = None
        """The sensitivities at the end of the last stretch."""
        self._sizes = self._tolerance.atol / self._tolerance.rtol
        """Each unknown's largest so far."""
        self._scales = 1 / np.maximum(np.abs(parameters.values), 1.0)
        """For each direction, the largest ratio so far of a sensitivity to the size of its unknown."""
        self._first_scales, self._swinging = self._scales, 0
        self._drift = rest.fastest_drift(run.problem, run.t, run.y, self._tolerance)
        self._ratio = stretches.GROWTH
        """How many times as long as the last a further stretch is."""

    def to_rest(self) -> Solution:
        """The first of two quiet stretches that hide no slow motion. Rounding has had less time to move its totals."""
        before = None
        for count, leg in enumerate(self._legs(), 1):
            now = self._watch(leg)
            is_past = self._is_state_at_rest(self._run.legs[count:])
            allowed = self._tolerance.rtol * self._magnitudes
            is_moving = now.change > allowed + np.minimum(self._rounding(now), stretches.MOST_DRIFT * allowed)
            is_last = abs(now.length) > self._run.furthest
            if is_past and is_moving.any():
                self._check(now, is_moving, is_last)
            elif is_past and (is_last or (before and not self._is_creeping(now, before))):
                return (before or now).stretch
            undrifted = stretches.TOTALS_SHARE * self._tolerance.rtol / (self._drift or math.ulp(0)) / abs(now.length)
            quiet_ratio = min(max(undrifted, stretches.GROWTH), stretches.QUIET_GROWTH)
            before, self._ratio = (None, stretches.GROWTH) if is_moving.any() else (now, quiet_ratio)
        raise AssertionError("the stretches have no end")

    def _is_state_at_rest(self, later: list[Leg]) -> bool:
        """Whether it stays near its end in these stretches. Their steps are so long that rounding would move totals."""
        allowed = self._tolerance.rtol * self._sizes
        return all((np.abs(as_real(leg.problem.y0) - self._run.y) <= allowed).all() for leg in later)

    def _legs(self) -> Iterator[Leg]:
        """Those of the run, and then ever more from the state at rest."""
        yield from self._run.legs
        problem, options = self._run.legs[-1]
        while True:
            start, end = problem.t_span
            problem = self._run.later_problem(end, self._ratio * (end - start))
            yield Leg(problem, options | {"first_step": stretches.FIRST_STEP_SHARE * abs(end - start)})

    def _watch(self, leg: Leg) -> _Watched:
        parameters, (start, end) = self._parameters.taken_over(leg.problem, self._last), leg.problem.t_span
        count = stretches.MOST_KEPT // (10 * self._sizes.size * parameters.values.size)
        times = stretches.sample_times(start, end, min(max(count, stretches.SAMPLES), MOST_SAMPLES))
        options: dict[str, Any] = leg.options | {"sensitivities": parameters}
        with contextlib.nullcontext() if self._last is None else filtered_here("ignore", ZeroSensitivities):
            stretch = solve(leg.problem, t_eval=times, **options)
        self._run.stats.append(stretch.stats)
        if stretch.stats.sensitivities == "differences":
            self.why_differences = stretch.stats.sensitivities_reason
        values, states = rows_of(stretch), as_real(stretch.y.reshape(-1, len(times)).T)
        least = self._tolerance.atol / self._tolerance.rtol
        self._sizes = np.maximum(self._sizes, np.abs(states).max(axis=0) + least)
        self._scales = np.maximum(self._scales, (np.abs(values) / self._sizes[:, None]).max(axis=(0, 1)))
        self._last = values[-1]
        return _Watched(stretch, end - start, np.ptp(values, axis=0))

    @property
    def _magnitudes(self) -> Array:
        """The tolerance of each sensitivity is a share of this."""
        return np.outer(self._sizes, self._scales)

    def _rounding(self, watched: _Watched) -> Array:
        return (rest.ROUNDINGS * EPS + abs(watched.length) * self._drift) * self._magnitudes

    def _is_creeping(self, now: _Watched, before: _Watched) -> bool:
        """Whether a motion that is too slow for the tolerance grows with the time."""
        grows = now.change > (now.length / before.length) ** 0.5 * before.change
        return bool((grows & (now.change > self._rounding(now))).any())

    def _check(self, now: _Watched, is_moving: Array, is_last: bool) -> None:
        """Raise if this stretch shows that the sensitivities will not come to rest."""
        stretch, rtol = now.stretch, self._tolerance.rtol
        tolerance = Tolerance(rtol, rtol * self._magnitudes.ravel())
        found = rest.oscillation_in(stretch.t, rows_of(stretch).reshape(len(stretch.t), -1), 0, tolerance)
        self._swinging += bool(found.takes_part.any())
        if found.is_lasting or self._swinging >= MOST_SWINGING:
            how, directions = "keep oscillating", found.takes_part.reshape(is_moving.shape).any(axis=0)
        elif (is_huge := self._scales > stretches.BLOW_UP * self._first_scales).any():
            how, directions = "grow beyond all bounds", is_huge
        elif is_last:
            how, directions = "keep changing", is_moving.any(axis=0)
        else:
            return
        label = self._parameters.label(int(directions.argmax()))
        raise IntegrationError(
            f"The steady state has no sensitivities to {label}: they {how}, up to t={stretch.t[-1]:.3g}. "
            "With a slightly different value, the run would come to rest far away, or never.",
            stretch,
        )
