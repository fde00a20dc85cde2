"""Laying out the times that steps must end on: the breakpoints of method/control.py, and the schedule of resets.

It does so for many runs at once, since each member of an ensemble may have its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.core import checks
from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Problem, reset_times
from hbpc_dask.method.control import smallest_step
from hbpc_dask.method.events.rules import MOST_RESETS
from hbpc_dask.method.events.tables import ENTRY, GIVEN, NO_SCHEDULE, STOP, TRIGGER, Tables

NO_BREAKPOINTS, _NO_TIMES = np.zeros(1), np.zeros(0)
NO_RESET = -1
ON_THE_GRID = 1e-7
"""A breakpoint this near a time of the fixed steps, as a share of a step, takes its place and leaves no sliver."""


class Stops(NamedTuple):
    """Times in any order, each with its run and its reset."""

    runs: Array
    times: Array
    resets: Array
    """`NO_RESET` for a plain breakpoint."""

    @classmethod
    def of(cls, times: Sequence[Array], reset: int = NO_RESET, count: int = 1) -> Stops:
        """There is an array of `times` for each of so many runs, or else one for all."""
        lengths, joined = [len(each) for each in times], np.concatenate(times)
        runs = np.arange(count).repeat(lengths)
        return cls(runs, joined if len(times) == count else np.tile(joined, count), np.full(len(runs), reset))


def given_times(times: Any) -> Array:
    """The argument `breakpoints`."""
    if times is None:
        return _NO_TIMES
    return checks.vector("breakpoints", list(times) if isinstance(times, set | range) else times)


def stops_of_resets(problems: Sequence[Problem], count: int = 1) -> list[Stops]:
    """There is a problem for each of so many runs, or else one for all."""
    stops = []
    for k in (k for k, reset in enumerate(problems[0].resets) if reset.at is not None):
        times = [reset_times(problem, k) for problem in problems]
        if (most := max(map(len, times))) > MOST_RESETS:
            raise ValueError(
                f"reset {k} has {most:,} times, and the limit is {MOST_RESETS:,}. Solve the span in parts."
            )
        stops.append(Stops.of(times, k, count))
    return stops


def stops_of_schedule(schedule: Array) -> Stops:
    entries = schedule[1:].reshape(-1, ENTRY)
    return Stops(np.zeros(len(entries), int), entries[:, GIVEN], entries[:, TRIGGER].astype(int))


def laid_out_for_one(
    times: Array, resets: Sequence[Stops], span: tuple[float, float], grid: tuple[int, float] | None
) -> tuple[Array, Array]:
    """The breakpoints and the schedule of a single run."""
    if not (times.size or resets):
        return NO_BREAKPOINTS, NO_SCHEDULE
    breakpoints, schedule = laid_out([Stops.of([times]), *resets], np.array([span]), grid and np.array([grid]))
    return breakpoints.floats, schedule.floats


def laid_out(parts: Sequence[Stops], spans: Array, grids: Array | None) -> tuple[Tables, Tables]:
    """The breakpoints and the schedules of runs with these `spans`, and these numbers and sizes of fixed steps.

    Times outside a span are left out. Those that differ only by rounding become one, which is a reset's if it can be.
    """
    (runs, given, resets), t = _in_order(Stops(*map(np.concatenate, zip(*parts, strict=True))), spans)
    is_new = np.ones(t.size, dtype=bool)
    is_new[1:] = (np.abs(t[1:] - t[:-1]) > (rounding_of(t) * (t != spans[runs, 1]))[1:]) | (runs[1:] != runs[:-1])
    group, own, stops = is_new.cumsum() - 1, runs[is_new], t[is_new]
    of_resets = np.flatnonzero(resets != NO_RESET)
    of_resets = of_resets[np.lexsort((resets[of_resets], group[of_resets]))]
    np.put(stops, group[of_resets[::-1]], t[of_resets[::-1]])
    entries = {STOP: stops[group[of_resets]], GIVEN: given[of_resets], TRIGGER: resets[of_resets]}
    schedules = _tables(runs[of_resets], entries, len(spans))
    added = 0 if grids is None else _added_steps(own, stops, spans[own], grids[own])
    return _tables(own, dict(enumerate([stops, added])), len(spans)), schedules


def rounding_of(t: Array) -> Array:
    """Times that are no further from these count as the same."""
    return np.asarray(4 * np.maximum(smallest_step(1.0) * np.abs(np.where(np.isinf(t), 0.0, t)), smallest_step(0.0)))


def _in_order(stops: Stops, spans: Array) -> tuple[Stops, Array]:
    """Those within their spans, by run and then as they are reached; and their times, moved onto an end nearby."""
    (start, end), t, rounding = spans[stops.runs].T, stops.times, rounding_of(stops.times)
    t = np.where(np.abs(t - start) <= rounding, start, np.where(np.abs(t - end) <= rounding, end, t))
    inside = np.flatnonzero((np.minimum(start, end) <= t) & (t <= np.maximum(start, end)))
    order = inside[np.lexsort((np.where(start <= end, t, -t)[inside], stops.runs[inside]))]
    return Stops(*(column[order] for column in stops)), t[order]


@np.errstate(all="ignore")
def _added_steps(runs: Array, t: Array, spans: Array, grids: Array) -> Array:
    """For each breakpoint, how many steps those of its run up to it add to the grid."""
    (start, end), (count, h) = spans.T, grids.T
    number = np.rint((t - start) / h)
    slack = ON_THE_GRID * np.abs(h) + smallest_step(1.0) * np.abs(spans).max(axis=1) + smallest_step(0.0)
    near = (np.abs(start + number * h - t) <= np.minimum(slack, 0.1 * np.abs(h))) & (number > 0) & (number < count)
    is_same_time = (number[1:] == number[:-1]) & (runs[1:] == runs[:-1])
    near[1:] &= ~(near[:-1] & is_same_time)  # Only one can take a time's place.
    so_far = np.append(0, (~near & (t != start) & (t != end)).cumsum())
    return np.asarray(so_far[1:] - so_far[runs.searchsorted(runs)])


def _tables(runs: Array, columns: dict[int, Any], count: int) -> Tables:
    """For each of so many runs the number of its rows, and then those. The `columns` go by their places."""
    lengths, width = np.bincount(runs, minlength=count), len(columns)
    starts, places = np.arange(count) + width * (lengths.cumsum() - lengths), runs + 1 + width * np.arange(len(runs))
    floats = np.empty(count + width * len(runs))
    floats[starts] = lengths
    for place, column in columns.items():
        floats[place:][places] = column
    return Tables(floats, starts)


def added_steps(breakpoints: Array) -> int:
    """How many steps they add to fixed ones."""
    return int(breakpoints[-1])


def on_the_grid(t: Array, breakpoints: Array, h: float) -> Array:
    """Times of the grid of fixed steps, or the breakpoints that have taken their place."""
    taken = breakpoints[1::2][np.diff(breakpoints[2::2], prepend=0) == 0]
    return snapped_to(taken, t, ON_THE_GRID * abs(h) + smallest_step(np.abs(t).max(initial=0)))


def snapped_to(targets: Array, t: Array, reach: Any) -> Array:
    """Each time, or the nearest of the `targets` if that is within its `reach`."""
    if not targets.size:
        return t
    targets = np.sort(targets)
    nearest = targets[np.searchsorted((targets[1:] + targets[:-1]) / 2, t)]
    return np.where(np.abs(nearest - t) <= reach, nearest, t)
