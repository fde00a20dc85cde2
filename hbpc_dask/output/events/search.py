"""Going through accepted steps, up to the first reset or terminal event."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import has_constraints
from hbpc_dask.method.control import step_at_start
from hbpc_dask.method.events import rules
from hbpc_dask.method.events.tables import COUNT, CUT, ENTRY, HELD, KIND, OWNER, STATE, STOP, TALLY, TIME
from hbpc_dask.method.point import Y
from hbpc_dask.method.stages.protocol import Kernel
from hbpc_dask.output.events.jump import Jump, Restart, Row, note_event
from hbpc_dask.output.events.roots import Root, roots_in
from hbpc_dask.output.pieces import Pieces, pieces_of
from hbpc_dask.output.request import JobLike


class Found(NamedTuple):
    """What has happened in some steps."""

    n_steps: int
    """So many of them stand. The others lie beyond a restart."""
    log: Array
    """As in method/events/tables.py. The owners count these steps."""
    tallies: Array
    """After them."""
    restart: Restart | None = None
    """Unless the compiled loop has made it."""
    pieces: Pieces | None = None
    """Those of all the steps, if they were needed and none was cut."""


def is_terminal(job: JobLike, tallies: Array) -> bool:
    return any(0 < trigger.terminal <= count for trigger, count in zip(job.triggers, tallies[:, COUNT], strict=True))


def at_start(job: JobLike, kernel: Kernel, point: Array | None) -> Found:
    """What happens before the first step, whose `point` may not be known yet. A reset there gives a restart."""
    (start, end), tallies, rows = job.problem.t_span, np.zeros((len(job.triggers), TALLY)), list[Row]()
    h = float(step_at_start(start, end))
    restart = Jump(job, kernel, start, h, tallies, rows).at_start(point) if job.problem.resets else None
    return Found(0, _log(job, rows, np.zeros(1)), tallies, restart)


def search(job: JobLike, kernel: Kernel, times: Array, points: Array, tallies: Array) -> Found:
    """In the steps with these `times` and top-level `points`."""
    tallies, rows, (count, is_due) = tallies.copy(), list[Row](), _up_to_a_stop(job, times[:, 2])
    ends, pieces, roots = times[:count, 2], None, list[Root]()
    if any(trigger.when for trigger in job.triggers):
        pieces = pieces_of(job, kernel, times[:count], points[:count])
        roots = _first_stopping(job, times[:count], pieces, tallies, rows, is_due)
    if not (roots or is_due or is_terminal(job, tallies)):
        return Found(count, _log(job, rows, ends), tallies, None, pieces)
    if is_terminal(job, tallies):
        _, t, y = rows[-1]
        step, restart = int(_steps_of(job, ends, t)), None
        rows.append((CUT, t, y))
    else:
        step, t = _place_of(job, times[:count], roots[-1].t) if roots else (count - 1, float(ends[-1]))
        (_, h, end), last = times[step].tolist(), points[step, -1]
        y = roots[-1].beyond if any(job.triggers[root.trigger].to for root in roots) else last[Y]
        rows.append((CUT, t, y))
        jump = Jump(job, kernel, t, h, tallies, rows)
        restart = jump.in_step(y, {root.trigger: root.side for root in roots}, last if t == end else None)
    log = _log(job, rows, ends)
    log[:, OWNER] = np.minimum(log[:, OWNER], step)
    return Found(step + 1, log, tallies, restart, pieces if t == ends[-1] else None)


def _place_of(job: JobLike, times: Array, t: float) -> tuple[int, float]:
    """A root's step and time. If it coincides with a step's end, it is there."""
    is_at_end = np.abs(times[:, 2] - t) <= rules.coincidence(times[:, 2], times[:, 1])
    if is_at_end.any():
        return int(is_at_end.argmax()), float(times[is_at_end.argmax(), 2])
    return min(int(_steps_of(job, times[:, 2], t)), len(times) - 1), t


def _up_to_a_stop(job: JobLike, ends: Array) -> tuple[int, bool]:
    """How many steps there are up to the first that ends at a given reset, and whether there is one.

    In a DAE any breakpoint counts, since algebraic unknowns may jump there and carry a function across zero.
    """
    stops = job.schedule[1 + STOP :: ENTRY]
    if has_constraints(job.problem) and any(trigger.when for trigger in job.triggers):
        stops = job.breakpoints[1::2]
    if not stops.size:
        return len(ends), False
    is_stop = stops.take(_steps_of(job, stops, ends), mode="clip") == ends
    return (int(is_stop.argmax()) + 1, True) if is_stop.any() else (len(ends), False)


def _first_stopping(
    job: JobLike, times: Array, pieces: Pieces, tallies: Array, rows: list[Row], is_due: bool
) -> list[Root]:
    """Log the events up to the first time at which a reset applies, and return the roots that coincide there."""
    last, (_, h, end) = list[Root](), times[-1].tolist()
    for roots in roots_in(job, pieces, tallies[:, HELD], end if is_due else math.nan):
        first = None
        for root in roots:
            if first is not None and abs(root.t - first) > root.window:
                break
            last = [each for each in last if abs(root.t - each.t) <= root.window] + [root]
            if job.triggers[root.trigger].to:
                first = root.t if first is None else first
            elif note_event(job, tallies, rows, (root.trigger, end if (root.t - end) / h > 0 else root.t, root.y)):
                return []
        if first is not None:
            return last
    return [root for root in last if is_due and abs(end - root.t) <= rules.coincidence(end, h)]


def _steps_of(job: JobLike, ends: Array, t: Array | float) -> Array:
    """For each time, the first of the `ends` that is not before it."""
    if job.problem.t_span[0] <= job.problem.t_span[1]:
        return np.asarray(ends.searchsorted(t))
    return np.asarray(len(ends) - ends[::-1].searchsorted(t, side="right"))


def _log(job: JobLike, rows: list[Row], ends: Array) -> Array:
    log = np.zeros((len(rows), STATE + job.y0.size))
    for line, (kind, t, y) in zip(log, rows, strict=True):
        line[KIND], line[TIME], line[STATE:] = kind, t, y
    log[:, OWNER] = np.minimum(_steps_of(job, ends, log[:, TIME]), len(ends) - 1)
    return log
