"""Taking the sensitivities through accepted steps, with a stop wherever they jump or an event wants them."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import has_constraints
from hbpc_dask.method import control
from hbpc_dask.method.events.tables import AFTER, CUT, KIND, OWNER, STATE, TIME
from hbpc_dask.output.request import JobLike
from hbpc_dask.output.sensitivities.directions import CannotFollow, Carried, Followed
from hbpc_dask.output.sensitivities.integrator import Integrator
from hbpc_dask.output.sensitivities.resets import Instant, Triggers
from hbpc_dask.output.sensitivities.switches import Crossing, moving_switches
from hbpc_dask.output.steps import Accepted, Ends


class Stop(NamedTuple):
    t: float
    action: Callable[[], None]


class Follower:
    def __init__(self, job: JobLike) -> None:
        assert job.directions is not None
        self._job, self._n_events = job, len(job.request.events or ())
        self._integrator = integrator = Integrator(job, job.directions)
        self._switches = moving_switches(job, integrator.kernel, job.directions.seeds)
        self._triggers = Triggers(job, job.directions) if job.triggers else None
        self._shape, self._is_dae = job.directions.start.shape, has_constraints(job.problem)
        self._crossings: dict[int, list[Crossing]] = {}
        self._after: list[Array] = []
        self._events: list[Array] = []

    @property
    def threads(self) -> int:
        return self._integrator.threads

    def start(self, log: Array | None) -> Followed:
        """At the start, where the resets in this `log` apply."""
        job, integrator, (t, end) = self._job, self._integrator, self._job.problem.t_span
        self._take_up(integrator.first_carried())
        values, h = self._mended(job.first_time, job.y0, integrator.values), float(control.step_at_start(t, end))
        rows = None
        if self._triggers and log is not None and len(log):
            self._triggers.compare(log)
            rows = np.vstack([np.append([0, CUT, t], job.y0), log])
        crossing = self._switches and self._switches.at(t, h, job.y0 if rows is None else rows[-1, STATE:])
        if crossing and self._moves(crossing):
            self._at_end(rows, crossing.t[0], job.first_time, h, crossing)
        else:
            self._at_end(rows, job.first_time, job.first_time, h, None)
        return self._followed(values[None])

    def follow(self, carried: Carried, steps: Accepted, ends: Ends, log: Array | None, times: Array) -> Followed:
        """From what is `carried`, through these steps with their `log`, and with output at these `times`."""
        integrator, way = self._integrator, np.sign(steps.times[0, 1])
        self._take_up(carried)
        values, stops = integrator.take_steps(steps, ends.t, times), list[Stop]()
        if self._triggers and log is not None and len(log):
            self._triggers.compare(log)
        self._crossings = self._switches.inside(steps) if self._switches else {}
        for step, crossings in self._crossings.items():
            reached = (each for each in crossings if way * each.t[0] <= way * ends.t[step])  # A root may cut the step.
            stops += [Stop(each.t[0], functools.partial(self._cross, each)) for each in reached]
        if self._switches or log is not None:
            stops += self._stops(steps, ends, np.zeros((0, STATE)) if log is None else log)
        for stop in sorted(stops, key=lambda stop: way * stop.t):
            integrator.go_to(stop.t)
            stop.action()
        integrator.go_to(ends.t[-1])
        return self._followed(values)

    def _take_up(self, carried: Carried) -> None:
        self._integrator.take_up(carried)
        self._after, self._events, self._crossings = [], [], {}

    def _followed(self, values: Array) -> Followed:
        (n, count), carried = self._shape, self._integrator.carried()
        after, events = np.reshape(self._after, (-1, n, count)), np.reshape(self._events, (-1, n + 1, count))
        if not all(np.isfinite(each).all() for each in (values, after, events) if each.size):
            raise CannotFollow("the exact derivatives are not finite")
        return Followed(carried, values, after, events)

    def _stops(self, steps: Accepted, ends: Ends, log: Array) -> Iterator[Stop]:
        """At the events' roots, and then at the ends of those steps that have a reset or a breakpoint."""
        job, kinds, jumps = self._job, log[:, KIND], {}
        is_in_jump = np.zeros(len(log), bool)
        for cut, after in zip(np.flatnonzero(kinds == CUT), np.flatnonzero(kinds == AFTER), strict=False):
            jumps[int(log[cut, OWNER])], is_in_jump[cut:after] = log[cut : after + 1], True
        for row in log[(kinds >= 0) & ~is_in_jump]:
            step = int(row[OWNER])
            h, end = steps.times[step, 1], ends.t[step]
            yield Stop(row[TIME] if (end - row[TIME]) / h > 0 else end, functools.partial(self._at_event, row, h))
        at_breakpoints = np.flatnonzero(np.isin(ends.t, job.breakpoints[1::2])).tolist() if self._switches else []
        for step in sorted({*jumps, *at_breakpoints}):
            t, h, crossing = ends.t[step], steps.times[step, 1], None
            if self._switches and step in at_breakpoints:
                crossing = self._switches.at(t, h, ends.after[step])
            last, first = (control.inside(job.control, job.breakpoints, t, way) for way in (-h, h))
            yield Stop(t, functools.partial(self._at_end, jumps.get(step), last, first, h, crossing))

    def _cross(self, crossing: Crossing) -> None:
        assert self._switches is not None
        if crossing.jumps:
            values = self._integrator.values
            self._integrator.jump_to(values + self._switches.jump(crossing, values))

    def _rate_at_root(self, rows: Array, t: float, h: float) -> Array:
        """That of the state in the first of these `rows` of the log.

        In a step in which the right side jumps, a root's state may lie on either side of a switch that has the same
        function. The rate must be that of the side which the sensitivities have.
        """
        assert self._triggers is not None
        in_step = self._crossings.get(int(rows[0, OWNER]), ())
        if not (on_root := [each for each in in_step if each.jumps and self._triggers.has_root_on(each, rows, h)]):
            return self._integrator.own_rate(t, rows[0, STATE:])
        passed = [each for each in on_root if (t - each.t[0]) / h >= 0]  # A sign turns twice: to zero, and from it.
        return np.asarray(passed[-1].rates[1] if passed else on_root[0].rates[0])

    def _at_event(self, row: Array, h: float) -> None:
        assert self._triggers is not None
        rate = self._rate_at_root(row[None], row[TIME], h)
        self._events.append(self._triggers.at_event(row, h, self._integrator.values, rate))

    def _at_end(self, rows: Array | None, last: float, first: float, h: float, crossing: Crossing | None) -> None:
        """The resets in these `rows` apply with the right side of the time `last`, and then that jumps to `first`."""
        integrator, has_reset = self._integrator, rows is not None and (rows[:, KIND] >= self._n_events).any()
        if has_reset and self._is_dae and self._moves(crossing):
            raise CannotFollow(f"a reset coincides with a jump of a DAE whose time moves, at t={last:g}")
        if rows is not None:
            self._reset(rows, last, first, h)
        if crossing:
            self._cross(crossing)
        if rows is not None and has_reset:
            self._after.append(self._mended(first, rows[-1, STATE:], integrator.values))

    def _reset(self, rows: Array, last: float, first: float, h: float) -> None:
        assert self._triggers is not None
        integrator = self._integrator
        own_rate = functools.cache(functools.partial(self._rate_at_root, rows, last, h))
        instant = Instant(
            h, own_rate, functools.partial(integrator.rate_at, last), functools.partial(self._mended, first)
        )
        values, events = self._triggers.across(rows, instant, integrator.values)
        integrator.jump_to(values)
        self._events += events

    def _moves(self, crossing: Crossing | None) -> bool:
        """Whether there is one, and it changes the sensitivities."""
        return bool(crossing and self._switches and self._switches.jump(crossing, self._integrator.values).any())

    def _mended(self, t: float, y: Array, values: Array) -> Array:
        """Those `values` at this state that fit a DAE's constraints. The integrator then has them."""
        if not self._is_dae:
            return values
        self._integrator.jump_to(values)
        self._integrator.mend(t, y)
        return self._integrator.values
