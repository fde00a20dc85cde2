"""The compiled loop that integrates the sensitivities along the state's accepted steps.

It only schedules. Each step is tried as one part, on the state's own stages. If the sensitivities need more, it is
cut into several, and the state at those stages is solved for as it is for output.
"""

from __future__ import annotations

import math

import numpy as np

from hbpc_dask.engine.attempt import control
from hbpc_dask.engine.directions import groups
from hbpc_dask.engine.directions.layout import workspace_at
from hbpc_dask.engine.directions.state import (
    ARRIVED,
    BEGIN_AFRESH,
    BETWEEN,
    FACTOR,
    FACTOR_INSTANT,
    LOAD,
    LOST,
    NO_STATE,
    PAUSED,
    Following,
    StateStage,
)
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.machine import call_entry, caller, offset
from hbpc_dask.jit.language.records import struct_reader
from hbpc_dask.jit.structs import Floats
from hbpc_dask.method.stages import sensitivities as tuning
from hbpc_dask.method.point import ROWS, I, Y
from hbpc_dask.method.stages.start import INSTANT

following_at, call_jacobian, growth_after = struct_reader(Following), caller(8), inline(tuning.growth_after)
NO_STATE_ERROR = -1.0
"""It takes the place of a part's error where a state could not be solved for."""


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
    end = f.ends[f.step] if (f.stop - f.ends[f.step]) / f.times[3 * f.step + 1] > 0 else f.stop
    left, shortest, first_output = end - f.t, tuning.SHORTEST * control.smallest_step(f.t), f.next_output
    count = abs(left) / max(min(f.longest, f.most_step), shortest)
    part_end = end if count <= 1 else f.t + left / (np.ceil(count) if count < 1e9 else count)
    f.h = part_end - f.t
    f.is_shortest = min(f.longest, abs(left)) <= shortest
    error = _try_part(f, part_end)
    if _is_taken(f, error):
        of_output = _write_outputs(f, part_end)
        if not _is_taken(f, of_output):
            error, f.next_output = of_output, first_output
    if error == NO_STATE_ERROR:
        return NO_STATE
    if not _is_taken(f, error) and f.kernel.needs_python:
        return PAUSED
    f.tries += 1
    f.parts += 1
    f.forced = 0 if error <= 1 else f.forced + f.is_shortest
    if f.forced > (tuning.MOST_FORCED if error < math.inf else 0):
        return LOST
    f.longest = abs(f.h) * growth_after(error)
    if _is_taken(f, error):
        groups.for_all(f, groups.ADVANCE)
        f.t, f.is_afresh = part_end, False
        if f.tries == 1 and part_end == end:  # The state's next step says more of what the next part can be.
            f.longest = math.inf
    return ARRIVED


@inline
def _is_taken(f: Following, error: float) -> bool:
    return 0 <= error <= 1 or (f.is_shortest and 0 <= error < math.inf)


@jit
def _try_part(f: Following, end: float) -> float:
    """Returns its error in tolerances."""
    start, h, s, w = f.t, f.h, f.s, workspace_at(f.workspaces[0])
    step_start, step_h, step_end = f.times[3 * f.step], f.times[3 * f.step + 1], f.times[3 * f.step + 2]
    first = control.inside(f.control, f.breakpoints, start, h)
    if f.is_afresh or first != start:
        if not _find_state(f, f.stages, first, 0 if start == step_start else -1):
            return NO_STATE_ERROR
        if not _begin(f) <= 1:
            return math.inf
    is_whole = start == step_start and end == step_end and s == f.state_stages
    for l in range(1, s):
        t, known = start + w.c[l] * (step_h if is_whole else h), l if is_whole else -1
        if l == s - 1:
            t, known = control.inside(f.control, f.breakpoints, end, -h), f.state_stages - 1 if end == step_end else -1
        if not _find_state(f, f.stages[l], t, known):
            return NO_STATE_ERROR
    for l in range(1, s):
        if not _linearise(f, f.stages[l]):
            return math.inf
    last = offset(f.stages[s - 1].point, (ROWS + Y) * f.kernel.length)
    for i in range(f.n):
        f.weights[i] = min(f.weights[i], 1 / (abs(last[i]) + f.atol[i] / f.rtol))
    return groups.for_all(f, groups.TRY)


@jit
def _write_outputs(f: Following, end: float) -> float:
    """Those up to the part's `end`. Returns their largest error in tolerances."""
    largest = 0.0
    while f.next_output < f.n_outputs and (end - f.out_times[f.next_output]) / f.h >= 0:
        t, task = f.out_times[f.next_output], groups.OUTPUT_AT_END
        if t != end:
            if not _find_state(f, f.stages[f.s], t, -1):
                return NO_STATE_ERROR
            if not _linearise(f, f.stages[f.s]):
                return math.inf
            task = groups.OUTPUT_INSIDE
        largest = max(largest, groups.for_all(f, task))
        f.next_output += 1
    return largest


@jit
def _find_state(f: Following, stage: StateStage, t: float, known: int) -> bool:
    """That of the step's stage `known`, or with −1 the one at the time t. Returns whether there is one."""
    kernel, stage.t = f.kernel, t
    block = offset(f.blocks, f.step * f.state_stages * ROWS * kernel.rows_apart)
    if known >= 0:
        point = offset(block, known * ROWS * kernel.rows_apart)
        for row in range(ROWS + Y + 1):
            _copy(f.n, offset(stage.point, row * kernel.length), offset(point, row * kernel.rows_apart))
        return True
    if f.loaded != f.step:
        kernel.points, kernel.start, kernel.h = block, f.times[3 * f.step], f.times[3 * f.step + 1]
        call_entry(kernel.entry, kernel, LOAD)
        f.loaded = f.step
    kernel.stage = stage
    return not call_entry(kernel.entry, kernel, BETWEEN) or f.may_guess == f.step


@inline
def _copy(count: int, target: Floats, source: Floats) -> None:
    for i in range(count):
        target[i] = source[i]


@jit
def _take_entries(f: Following, stage: StateStage) -> None:
    """A second derivative may be infinite at one point, as that of y ** 1.5 is. The error test then mends its loss."""
    values, length = f.values, f.kernel.length
    values[f.time] = stage.t
    _copy(f.n, offset(values, f.state), offset(stage.point, (ROWS + Y) * length))
    _copy(f.n, offset(values, f.state + f.n), offset(stage.point, (ROWS + I) * length))
    call_jacobian(f.jacobian, values, values, f.index, f.tables, values, values, values, values)
    entries, places, total = stage.entries, f.places, 0.0
    for k in range(f.n_entries):
        entries[k] = values[places[k]]
        total += entries[k]
    for k in range(0 if abs(total) < math.inf else f.n_entries):
        if f.is_of_slope[k] and not abs(entries[k]) < math.inf:
            entries[k] = 0.0


@inline
def _linearise(f: Following, stage: StateStage) -> bool:
    """Make ready what all groups need at this stage of the part. Returns False if its matrix would mislead them."""
    kernel, w, h = f.kernel, workspace_at(f.workspaces[0]), f.h
    _take_entries(f, stage)
    kernel.stage, kernel.alpha, kernel.beta = stage, w.theta1 * h, 0.5 * w.theta2 * h * h
    return not call_entry(kernel.entry, kernel, FACTOR)


@jit
def _begin(f: Following) -> float:
    """Give the sensitivities their terms at the first stage's state, and mend their algebraic unknowns."""
    kernel = f.kernel
    _take_entries(f, f.stages)
    if workspace_at(f.workspaces[0]).has_mass:
        kernel.stage, kernel.alpha, kernel.beta = f.stages, 0.0, INSTANT
        call_entry(kernel.entry, kernel, FACTOR_INSTANT)
    return groups.for_all(f, groups.START)
