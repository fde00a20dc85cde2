"""Driving the compiled loop from one time to another, and deciding what it leaves to Python."""

from __future__ import annotations

import math

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.signals import check_called_off
from hbpc_dask.engine.directions.linking import STAGES, CompiledDirections, Equations
from hbpc_dask.engine.directions.state import ARRIVED, BEGIN_AFRESH, FOLLOW, LOST
from hbpc_dask.functions.differences import scattered
from hbpc_dask.method.error_test import Tolerance
from hbpc_dask.method.point import ROWS, F, I, Y
from hbpc_dask.method.stages import sensitivities as tuning
from hbpc_dask.method.stages.protocol import EPS
from hbpc_dask.method.tableau import weight_series
from hbpc_dask.output.request import JobLike
from hbpc_dask.output.sensitivities.directions import CannotFollow, Carried, Directions
from hbpc_dask.output.steps import Accepted
from hbpc_dask.tracing.tangents import tangents
from hbpc_dask.tracing.transforms.rolling import rolled

MANY_TRIES, TRIES_A_CALL = 64, 1024
"""A step with the first number of parts may be following rounding. It is looked at after at most the second."""
NOISE = 1e3 * EPS
"""The states inside a step are exact to about this share. Chosen."""


def tolerance_of(job: JobLike) -> Tolerance:
    """Fixed steps have none of their own."""
    if job.adaptive:
        return job.tolerance
    return Tolerance(tuning.FIXED_RTOL, np.full(job.y0.size, 1e-3 * tuning.FIXED_RTOL * (np.abs(job.y0).max() or 1.0)))


class Integrator:
    """It has the sensitivities at one time."""

    def __init__(self, job: JobLike, directions: Directions) -> None:
        assert job.trace is not None
        self._job, self._trace, self._directions, self._tolerance = job, job.trace, directions, tolerance_of(job)
        has_switches = bool(rolled(job.trace.program).switches[1])
        sampling = min(job.accuracy.sampling, job.accuracy.spacing if has_switches else math.inf)
        of_steps = job.method.order, job.accuracy, self._tolerance, job.breakpoints, sampling
        self._compiled = CompiledDirections(
            Equations(job.problem, job.trace, directions.seeds, *of_steps), job.threads_here
        )
        self.kernel, self._struct = self._compiled.kernel, self._compiled.struct
        self._struct.set(control=job.control, settled=(tuning.SETTLED if job.adaptive else tuning.FIXED_SETTLED) ** 2)
        self._struct.allowed = tuning.ALLOWED_WITH_SWITCHES if has_switches else tuning.ALLOWED
        self._carried: Carried | None = None
        """What it has given last, unless it has moved on since."""
        self._has_arrived = False
        """Whether its last part has ended at this time, with no jump since."""

    @property
    def threads(self) -> int:
        return max(self._compiled.threads, self.kernel.threads)

    def first_carried(self) -> Carried:
        directions, (rtol, atol) = self._directions, self._tolerance
        point = np.full((ROWS, *directions.start.shape), np.nan)
        point[Y] = directions.start
        scales = tuning.LEAST_SCALE / np.maximum(np.abs(directions.values), 1.0)
        return Carried(point, np.zeros_like(directions.start), scales, 1 / (np.abs(self._job.y0) + atol / rtol), 1.0)

    def take_up(self, carried: Carried) -> None:
        compiled, is_own, self._carried = self._compiled, carried is self._carried, None
        if not is_own:
            compiled.set_rows(slice(None), carried.point)
            compiled.peaks = carried.peaks
            compiled.scales[: compiled.count], compiled.weights[:] = carried.scales, carried.weights
            self._struct.set(longest=carried.longest, is_afresh=math.isnan(carried.point[F, 0, 0]), forced=0)
        self._has_arrived = False

    def carried(self) -> Carried:
        compiled, point = self._compiled, self._compiled.rows(slice(None))
        if self._struct.is_afresh:
            point[:Y] = point[F:] = np.nan
        scales = compiled.scales[: compiled.count].copy()
        self._carried = Carried(point, compiled.peaks, scales, compiled.weights.copy(), self._struct.longest)
        return self._carried

    @property
    def values(self) -> Array:
        return self._compiled.rows(Y)

    def jump_to(self, values: Array) -> None:
        self._compiled.set_rows(Y, values)
        self._struct.is_afresh, self._has_arrived = True, False

    def mend(self, t: float, y: Array) -> None:
        """Make the algebraic unknowns' sensitivities consistent, at this state."""
        self._compiled.set_first_stage(t, self.kernel.point(t, y, 0.0))
        if self._compiled.call(BEGIN_AFRESH, 0) == LOST:
            raise CannotFollow(f"the constraints' derivatives are not finite at t={t:g}")

    def rate_at(self, t: float, y: Array) -> Array:
        return np.asarray(self.kernel.point(t, y, 0.0)[F])

    def own_rate(self, t: float, y: Array) -> Array:
        """That of the state y, which it has now. A stage's own W has none of the errors that stiffness magnifies."""
        if not self._has_arrived:
            return self.rate_at(t, y)
        rate = self._compiled.stage_point(STAGES - 1)[I].copy()
        if self._job.problem.explicit and not self._trace.reduction:
            (point,) = self.kernel.points(np.array([t]), y[None])
            rate += point[F] - point[I]
        return rate

    def take_steps(self, steps: Accepted, ends: Array, out_times: Array) -> Array:
        """Returns the array that gets the sensitivities at the `out_times`."""
        if not self._job.adaptive:
            self._check_resolved(steps)
        self._way = math.copysign(1, steps.times[0, 1])
        return self._compiled.take_steps(steps.times, ends, steps.points, out_times)

    def _check_resolved(self, steps: Accepted) -> None:
        """Fixed steps can pass over a fast start and still end well. But inside them there is no state to follow."""
        order, states = self._job.method.order, steps.points[:, :, Y]
        of_states, of_slopes = np.split(weight_series(order)[order - 1, 1], 2)
        highest = of_states @ states + steps.times[:, 1:2] * (of_slopes @ steps.points[:, :, F])
        sizes = np.maximum(np.abs(states).max(axis=(0, 1)), 1 / self._compiled.weights)
        if (is_rough := (np.abs(highest) > tuning.FIXED_ROUGHNESS * sizes).any(axis=1)).any():
            raise CannotFollow(f"the fixed steps do not resolve the state at t={steps.times[is_rough.argmax(), 0]:g}")

    def go_to(self, t: float) -> None:
        """Within the steps that it has taken, unless it is there already."""
        f, outcome = self._struct, None
        if self._way * (t - f.t) <= 0:
            return
        f.stop = t
        while outcome != ARRIVED:
            outcome = self._compiled.call(FOLLOW, MANY_TRIES if f.tries >= MANY_TRIES else TRIES_A_CALL)
            if outcome == LOST:
                raise CannotFollow(f"the exact derivatives are not finite or not smooth at t={f.t:g}")
            if f.tries > tuning.FIXED_TRIES and not self._job.adaptive:
                raise CannotFollow(f"the fixed steps are too long for exact ones at t={f.t:g}")
            if outcome != ARRIVED and f.tries >= MANY_TRIES:
                self._allow_for_noise()
            check_called_off()
        self._has_arrived = True

    def _allow_for_noise(self) -> None:
        """Raise the scales so far that parts no longer follow what rounding in the state does to the right side."""
        f, compiled, directions = self._struct, self._compiled, self._directions
        y, moves = compiled.stage_point(STAGES - 1)[Y], np.zeros((compiled.n + 1, compiled.count))
        parts = tuple(x for x in self._trace.program.outputs[:2] if x is not None)
        states = y, y * (1 + NOISE * scattered(y.size))
        here, beside = (sum(tangents(self._trace, directions.seeds, parts, f.t, z, moves)[1]) for z in states)
        scales = np.nan_to_num(np.abs((here - beside) * f.h) / self._tolerance.atol[:, None]).max(axis=0)
        np.maximum(compiled.scales[: compiled.count], scales, out=compiled.scales[: compiled.count])
