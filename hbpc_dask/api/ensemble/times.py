"""Members' own spans and output times: checking them, and laying out the times that each one's steps end on."""

from __future__ import annotations

import functools
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.api.arguments.breakpoints import NO_RESET, Stops, given_times, laid_out, stops_of_resets
from hbpc_dask.api.arguments.request import DRIFT, ROUNDING
from hbpc_dask.api.arguments.steps import fixed_steps
from hbpc_dask.core import checks
from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Problem, checked_span
from hbpc_dask.method import control
from hbpc_dask.method.events.tables import Tables
from hbpc_dask.stepping.ensemble.slots import Times
from hbpc_dask.stepping.job import Job
from hbpc_dask.tracing import parameters
from hbpc_dask.tracing.jumps import jumps

NO_TABLES = Tables(np.zeros(1), np.zeros(1, np.int64))


class OwnTimes(NamedTuple):
    """Both have a row for each member."""

    spans: Array
    t_eval: Array
    """NaN may fill its rows up."""

    def some(self, members: Array) -> OwnTimes:
        return OwnTimes(self.spans[members], self.t_eval[members])

    @property
    def envelope(self) -> tuple[float, float]:
        """A span that holds all of theirs."""
        low, high = float(self.spans.min()), float(self.spans.max())
        return (low, high) if self.spans[0, 0] <= self.spans[0, 1] else (high, low)


def has_rows(value: Any) -> bool:
    """Whether a `t_span` or a `t_eval` has one for each member."""
    if getattr(value, "ndim", 1) != 1:
        return bool(value.ndim > 1)
    return isinstance(value, Collection) and np.ndim(next(iter(value), 0)) > 0


def checked_times(span: Any, t_eval: Any) -> OwnTimes:
    """One of the two has rows."""
    spans = checks.numbers_in("t_span", span) if has_rows(span) else np.array([checked_span(span)])
    if spans.shape[1:] != (2,):
        raise ValueError(f"t_span needs a start and an end for each member, but has shape {spans.shape}")
    times = spans[:, 1:] if t_eval is None else _rows(t_eval) if has_rows(t_eval) else checks.vector("t_eval", t_eval)
    if has_rows(span) and has_rows(t_eval) and len(spans) != len(times):
        raise ValueError(f"t_span has {len(spans):,} rows and t_eval {len(times):,}, but each member needs one of both")
    count = len(spans if has_rows(span) else times)
    return OwnTimes(np.broadcast_to(spans, (count, 2)), np.broadcast_to(times, (count, times.shape[-1])))


def check_order(own: OwnTimes) -> None:
    """It takes memory for all the times, so it comes after the check of that."""
    (start, end), t = own.spans.T[..., None], own.t_eval
    slack, is_nan = ROUNDING * np.maximum(abs(start), abs(end)) + DRIFT * abs(end - start), np.isnan(t)
    faults = {
        "must be sorted in the direction of t_span, with no time twice": np.diff(t) * np.where(end < start, -1, 1) <= 0,
        "may have NaN only at its end": is_nan[:, :-1] & ~is_nan[:, 1:],
        "is not within its t_span. Give a row for each member, and fill the shorter ones up with NaN": (
            (t < np.minimum(start, end) - slack) | (t > np.maximum(start, end) + slack)
        ),
    }
    for fault, found in faults.items():
        if found.any():
            raise ValueError(f"t_eval of member {found.any(axis=1).argmax()} {fault}")


def _rows(t_eval: Any) -> Array:
    """Rows of different lengths are filled up, as are masked entries."""
    try:
        if getattr(t_eval, "ndim", 1) > 1:
            times = np.asarray(np.ma.filled(t_eval.astype(float), np.nan))
        else:
            times = np.full((len(t_eval), max(map(len, t_eval))), np.nan)
            for row, own in zip(times, t_eval, strict=True):
                row[: len(own)] = own
    except (TypeError, ValueError):
        raise TypeError(f"t_eval must be times, or a row of times for each member, not {t_eval!r:.80}") from None
    if times.ndim > 2:
        raise ValueError(f"t_eval must have one or two dimensions, but has shape {times.shape}")
    return times


def times_in_slots(
    job: Job, options: dict[str, Any], own: OwnTimes | None, problems: Sequence[Problem], found: list[Array]
) -> Times:
    """For members like the `job`. Their `problems` give the resets' times, and their traces have `found` jumps.

    Each of the two lists has an entry for every member, or else one for all.
    """
    assert job.request.t_eval is not None
    count = max(len(problems), len(found), len(own.spans) if own else 1)
    spans = own.spans if own else np.array([job.problem.t_span])
    controls, t_eval = job.control[None], job.request.t_eval[None].copy()
    if own:
        controls = _controls(job, options, spans)
        t_eval = np.clip(own.t_eval, spans.min(axis=1, keepdims=True), spans.max(axis=1, keepdims=True), order="C")
    if not (job.breakpoints[0] or own or job.problem.resets or any(map(len, found))):
        return Times(controls, t_eval, NO_TABLES, NO_TABLES)
    parts = [Stops.of([given_times(options["breakpoints"])], NO_RESET, count), Stops.of(found, NO_RESET, count)]
    each = np.broadcast_to(controls, (count, controls.shape[1]))
    grids = None if job.adaptive else each[:, [control.N_STEPS, control.FIXED_H]]
    stops = parts + stops_of_resets(problems, count)
    return Times(controls, t_eval, *laid_out(stops, np.broadcast_to(spans, (count, 2)), grids))


def _controls(job: Job, options: dict[str, Any], spans: Array) -> Array:
    controls = np.tile(job.control, (len(spans), 1))
    controls[:, [control.T_START, control.END, control.T_END]] = spans[:, [0, 0, 1]]
    if not job.adaptive:
        grid_of = functools.cache(lambda *span: fixed_steps(span, options["n_steps"], options["dt"])[:3])
        controls[:, [control.N_STEPS, control.FIXED_H, control.LAST_H]] = [grid_of(*span) for span in spans.tolist()]
    return controls


def jumps_of_members(job: Job, own: OwnTimes | None, numbers: Array, varying: int | None) -> list[Array] | None:
    """The times at which each one's right side jumps, or one array for all; None if some cannot be found.

    The first so many parameters are `varying`; with None, any number may.
    """
    assert job.trace is not None
    traced, spans = job.trace.written, [tuple(span) for span in own.spans.tolist()] if own else [job.problem.t_span]
    switches = traced.program.switches[0]
    moving = switches if varying is None else parameters.timed_by_parameters(traced.program, varying)
    if not switches or not (moving or own):
        return [job.breakpoints[1::2] if switches else np.zeros(0)]
    spans = spans * (len(numbers) // len(spans))
    times = parameters.thresholds(traced, moving, numbers) if moving else np.zeros((len(numbers), 0))
    if times is None:
        found = [jumps(traced._replace(numbers=row), span) for row, span in zip(numbers, spans, strict=True)]
        return [each.times for each in found] if all(each.are_all for each in found) else None
    fixed = {span: jumps(traced, span, [k for k in switches if k not in moving]) for span in set(spans)}
    if not all(each.are_all for each in fixed.values()):
        return None
    return [np.append(fixed[span].times, row) for span, row in zip(spans, times, strict=True)]
