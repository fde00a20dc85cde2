"""The compiled loop that integrates the sensitivities along the state's accepted steps.

It only schedules. A step is one part, unless the sensitivities need shorter ones.
"""

from __future__ import annotations

import math

import numpy as np

from hbpc_dask.engine.attempt import control
from hbpc_dask.engine.directions import groups
from hbpc_dask.engine.directions.entries import may_hide_pulse, state_of, take_doubtful_entries, take_entries
from hbpc_dask.engine.directions.layout import workspace_at
from hbpc_dask.engine.directions.state import (
    ARRIVED,
    BEGIN_AFRESH,
    BETWEEN,
    FACTOR,
    FACTOR_INSTANT,
    LOAD,
    LOST,
    PAUSED,
    Following,
    StateStage,
)
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.machine import call_entry, offset
from hbpc_dask.jit.language.records import struct_reader
from hbpc_dask.method.point import ROWS
from hbpc_dask.method.stages import sensitivities as tuning
from hbpc_dask.method.stages.start import INSTANT

following_at, growth_after = struct_reader(Following), inline(tuning.growth_after)


def entry(address: int, task: int) -> int:
    f = following_at(address)
    if task == BEGIN_AFRESH:
        return ARRIVED if _begin(f) <= 1 else LOST
    while f.t != f.stop:
        if not f.tries_left or f.kernel.needs_python:
            return PAUSED
        f.tries_left -= 1
        if f.t == f.ends[f.step]:
            f.step, f.tries = f.step + 1, 0
        outcome = _go_on(f)
        if outcome != ARRIVED:
            return outcome
    return ARRIVED


@inline
def _go_on(f: Following) -> int:
    """Try the next part. What is left of the step at hand, up to the stop, is cut into equal ones."""
    step_size = f.times[3 * f.step + 1]
    end = f.ends[f.step] if (f.stop - f.ends[f.step]) / step_size > 0 else f.stop
    left, longest, shortest = end - f.t, f.longest * abs(step_size), tuning.SHORTEST * control.smallest_step(f.t)
    count = abs(left) / max(longest, shortest) - (0.0 if f.tries else tuning.STRETCH)
    part_end = end if count <= 1 else f.t + left / np.ceil(count)
    f.h, f.is_shortest = part_end - f.t, min(longest, abs(left)) <= shortest
    error = _try_with_outputs(f, part_end)
    if not _is_taken(f, error) and f.kernel.needs_python:
        return PAUSED
    f.tries += 1
    f.forced = 0 if error <= 1 else f.forced + f.is_shortest
    if f.forced > (tuning.MOST_FORCED if error < math.inf else 0):
        return LOST
    growth = growth_after(error)
    at_least = f.longest if growth >= 1 else 0.0  # A stop may have cut the part short.
    f.longest = max(f.h / step_size * growth, at_least)
    if _is_taken(f, error):
        groups.for_all(f, groups.ADVANCE)
        f.t, f.is_afresh = part_end, False
    return ARRIVED


@inline
def _is_taken(f: Following, error: float) -> bool:
    return error <= 1 or (f.is_shortest and error < math.inf)


@inline
def _try_with_outputs(f: Following, end: float) -> float:
    """Returns the part's error, as a share of the allowed one. Only a part that is taken leaves its outputs."""
    error, first_output = _try_part(f, end), f.next_output
    if _is_taken(f, error):
        of_outputs = _write_outputs(f, end)
        if not _is_taken(f, of_outputs):
            error, f.next_output = of_outputs, first_output
    return error


@jit
def _try_part(f: Following, end: float) -> float:
    start, h, s, w = f.t, f.h, f.s, workspace_at(f.workspaces[0])
    f.stages.t = control.inside(f.control, f.breakpoints, start, h)
    for l in range(1, s - 1):
        f.stages[l].t = start + w.c[l] * h
    f.stages[s - 1].t = control.inside(f.control, f.breakpoints, end, -h)
    begins, is_sampled = f.is_afresh or f.stages.t != start, abs(h) > (s - 1) * f.sampling
    first = 0 if begins or is_sampled else 1
    _find_states(f, f.stages[first], s - first)
    if begins and not _begin(f) <= 1:
        return math.inf
    for l in range(1, s):
        if not _linearise(f, f.stages[l]):
            return math.inf
    if is_sampled and may_hide_pulse(f):
        return tuning.PULSE_ERROR
    take_doubtful_entries(f)
    last = state_of(f, f.stages[s - 1])
    for i in range(f.n):
        f.weights[i] = min(f.weights[i], 1 / (abs(last[i]) + f.atol[i] / f.rtol))
    return groups.for_all(f, groups.TRY)


@jit
def _write_outputs(f: Following, end: float) -> float:
    """Those up to the part's `end`. Returns their largest error."""
    largest = 0.0
    while f.next_output < f.n_outputs and (end - f.out_times[f.next_output]) / f.h >= 0:
        t, task = f.out_times[f.next_output], groups.OUTPUT_AT_END
        if t != end:
            f.stages[f.s].t = t
            _find_states(f, f.stages[f.s], 1)
            if not _linearise(f, f.stages[f.s]):
                return math.inf
            task = groups.OUTPUT_INSIDE
        largest = max(largest, groups.for_all(f, task))
        f.next_output += 1
    return largest


@jit
def _find_states(f: Following, stages: StateStage, count: int) -> None:
    kernel = f.kernel
    if f.loaded != f.step:
        kernel.points = offset(f.blocks, f.step * f.state_stages * ROWS * kernel.rows_apart)
        kernel.start, kernel.h, f.loaded = f.times[3 * f.step], f.times[3 * f.step + 1], f.step
        call_entry(kernel.entry, kernel, LOAD)
    kernel.stage, kernel.n_stages = stages, count
    call_entry(kernel.entry, kernel, BETWEEN)


@inline
def _linearise(f: Following, stage: StateStage) -> bool:
    """Make ready what all groups need at this stage of the part. Returns False if its matrix would mislead them."""
    kernel, w, h = f.kernel, workspace_at(f.workspaces[0]), f.h
    take_entries(f, stage)
    kernel.stage, kernel.alpha, kernel.beta = stage, w.theta1 * h, 0.5 * w.theta2 * h * h
    return not call_entry(kernel.entry, kernel, FACTOR)


@jit
def _begin(f: Following) -> float:
    """Give the sensitivities their terms at the first stage's state, and mend their algebraic unknowns."""
    kernel = f.kernel
    take_entries(f, f.stages)
    if workspace_at(f.workspaces[0]).has_mass:
        kernel.stage, kernel.alpha, kernel.beta = f.stages, 0.0, INSTANT
        call_entry(kernel.entry, kernel, FACTOR_INSTANT)
    return groups.for_all(f, groups.START)
