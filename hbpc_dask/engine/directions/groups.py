"""What one group of directions does in a part: its levels, its error, and its output."""

from __future__ import annotations

import math

from hbpc_dask.engine.attempt import mean_square
from hbpc_dask.engine.between import pose_between
from hbpc_dask.engine.block import compute_blocks, damp_if_run_away
from hbpc_dask.engine.directions import solving
from hbpc_dask.engine.directions.layout import select, take_update, workspace_at
from hbpc_dask.engine.directions.state import DirectionWorkspace, Following
from hbpc_dask.engine.error.test import find_errors
from hbpc_dask.engine.start import begin_at
from hbpc_dask.functions.compiled.linearised import add_slope, find_forcing
from hbpc_dask.jit.language.basics import WIDTH, inline, jit
from hbpc_dask.jit.language.packs import EVERY_SLOT, larger, largest_of_slots, slot_of, spread, where
from hbpc_dask.jit.structs import Pack, Packs
from hbpc_dask.jit.threads.loops import EACH_ALONE, copy_rows, shared
from hbpc_dask.method.point import ROWS
from hbpc_dask.method.stages import sensitivities as tuning

START, TRY, OUTPUT_INSIDE, OUTPUT_AT_END, ADVANCE = range(5)
"""What the groups are to do. Those that can fail leave an error."""


@jit
def for_all(f: Following, task: int) -> float:
    """Returns the largest error. If any is over 1, it is that of the first such group, however threads share them."""
    f.first_failed = f.groups
    _on_threads(f, f.threads, EACH_ALONE, task)
    largest = 0.0
    for group in range(f.groups):
        if not f.errors[group] <= 1:
            return f.errors[group]
        largest = max(largest, f.errors[group])
    return largest


@shared
def _on_threads(f: Following, task: int, first: int, end: int) -> None:
    for thread in range(first, end):
        w, group = workspace_at(f.workspaces[thread]), thread
        while group < f.first_failed:
            f.errors[group] = _do(f, w, group, task)
            if not f.errors[group] <= 1 and not f.is_shortest:
                f.first_failed = group
            group += f.threads


@jit
def _do(f: Following, w: DirectionWorkspace, group: int, task: int) -> float:
    w.base = w.points = f.points[group * w.s]
    w.matrix.directions = min(f.directions - group * WIDTH, WIDTH)
    w.step.start = w.step.first = spread(f.t)
    w.step.h, w.failed, last = spread(f.h), 0, w.points[w.s - 1]
    if task == START:
        return _start(f, w, group)
    if task == TRY:
        return _try(f, w, group)
    if task == OUTPUT_INSIDE:
        return _output_inside(f, w, group)
    if task == OUTPUT_AT_END:
        _write(f, group, last.Y)
    else:
        _advance(f, w, group)
    return 0.0


@inline
def _advance(f: Following, w: DirectionWorkspace, group: int) -> None:
    last, peaks = w.points[w.s - 1], f.peaks + group * w.n
    copy_rows(w, w.points.packs, last.packs, ROWS)
    for i in range(w.n):
        peaks[i] = larger(abs(last.Y[i]), peaks[i])
    f.scales[group] = f.new_scales[group]


@inline
def _take_forcing(f: Following, w: DirectionWorkspace, group: int, number: int) -> None:
    select(w, number)
    find_forcing(w.calls, f.rates + group * f.n_rates)


@inline
def _worst(x: Pack) -> float:
    return slot_of(largest_of_slots(where(x == x, x, math.inf)), 0)


@jit
def _set_tolerances(f: Following, w: DirectionWorkspace, group: int, sensitivities: Packs) -> None:
    """For the scale that the directions have once they have reached these `sensitivities`."""
    scale, largest, atol = f.scales[group], spread(0.0), w.error_atol
    for i in range(w.n):
        size = abs(sensitivities[i])
        scale, largest = larger(f.weights[i] * size, scale), larger(size, largest)
    f.new_scales[group], floor = scale, tuning.ROUNDING * largest + tuning.FINEST
    scale = larger(f.least_scales[group], scale)
    for i in range(w.n):
        atol[i] = scale * f.atol[i] + floor


@jit
def _least_scale(f: Following, w: DirectionWorkspace, group: int) -> Pack:
    """The state is in doubt by its `atol`, and shorter parts cannot mend what that does to the sensitivities."""
    doubt, square, scale = w.update, f.h * f.h, spread(0.0)
    for i in range(2 * w.n):
        doubt.packs[i] = 0.0
    _take_forcing(f, w, group, w.s)
    add_slope(w.calls, w.points, square, doubt.Y)
    select(w, w.s - 1)
    add_slope(w.calls, w.points, -square, doubt.Y)
    solving.solve_soon(w.matrix, doubt)
    for i in range(w.n):
        scale = larger(scale, abs(doubt.Y[i]) * (tuning.DOUBT_SHARE / f.atol[i]))
    return where(scale < math.inf, scale, 0.0)


@inline
def _start(f: Following, w: DirectionWorkspace, group: int) -> float:
    _take_forcing(f, w, group, 0)
    f.least_scales[group] = 0.0
    _set_tolerances(f, w, group, w.points.Y)
    failed, total = begin_at(w, w.points, EVERY_SLOT), spread(0.0)
    for i in range(ROWS * w.n):
        total += 0.0 * w.points.packs[i]
    return math.inf if failed else _worst(total)


@inline
def _try(f: Following, w: DirectionWorkspace, group: int) -> float:
    """Every level starts from the last part's end, and they go on until a correction no longer matters."""
    last = w.points[w.s - 1]
    for number in range(1, w.s):
        _take_forcing(f, w, group, number)
    f.least_scales[group] = _least_scale(f, w, group)
    _set_tolerances(f, w, group, w.points.Y)
    for level in range(tuning.LEVELS):
        w.predictors, w.measures_change = EVERY_SLOT if level == 0 else 0, level > 0
        compute_blocks(w)
        if w.failed:
            return math.inf
        if level == 0:
            _set_tolerances(f, w, group, last.Y)
        elif _worst(w.change[0]) <= f.settled:
            break
    _set_tolerances(f, w, group, last.Y)
    damp_if_run_away(w)
    w.change[0] = mean_square(w, w.rise)
    find_errors(w)
    return _worst(w.errors[0]) / f.allowed


@inline
def _output_inside(f: Following, w: DirectionWorkspace, group: int) -> float:
    between, equation, point = w.between, w.between.equation, w.sample
    _take_forcing(f, w, group, w.s)
    _set_tolerances(f, w, group, w.points[w.s - 1].Y)
    pose_between(between, w, spread(f.out_times[f.next_output]))
    w.point, w.point_base, w.rest = point, equation.base, equation.rest
    w.stage.alpha, w.stage.beta = between.its_stage.alpha, between.its_stage.beta
    copy_rows(w, point.Y, equation.Y, 1)
    copy_rows(w, point.I, equation.I, 1)
    for _ in range(tuning.LEVELS):
        take_update(w)
        change = _worst(mean_square(w, w.update.Y))
        if change <= f.settled:
            break
    _write(f, group, point.Y)
    return math.sqrt(change) / f.allowed


@inline
def _write(f: Following, group: int, sensitivities: Packs) -> None:
    out = f.outputs + (f.next_output * f.n * f.groups + group)
    for i in range(f.n):
        out[i * f.groups] = sensitivities[i]
