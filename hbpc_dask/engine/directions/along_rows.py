"""What the sensitivities need of a large system's kernel.

Its first workspace solves for the states inside a step, and its second has the Newton matrices.
"""

from __future__ import annotations

from hbpc_dask.engine.directions.path import pose_on_path
from hbpc_dask.engine.directions.state import BETWEEN, FACTOR, LOAD, SOLVE, StateKernel, StateStage
from hbpc_dask.engine.rows.layout import workspace_at
from hbpc_dask.engine.rows.state import RowWorkspace
from hbpc_dask.engine.state import EQUATIONS, Between, Equation
from hbpc_dask.functions.compiled.state import Pair, Point
from hbpc_dask.jit.language.basics import WIDTH, inline
from hbpc_dask.jit.language.machine import address_of, call_entry, elements_of, packs_at
from hbpc_dask.jit.language.packs import spread
from hbpc_dask.jit.language.records import rows_reader, struct_reader
from hbpc_dask.jit.structs import Floats
from hbpc_dask.jit.threads.loops import copy_rows
from hbpc_dask.linalg import reuse, solving
from hbpc_dask.linalg.interface import Inverse, LinearSolver
from hbpc_dask.linalg.shifts import stage_shift
from hbpc_dask.method.point import ROWS

kernel_at, inverse_at, solver_at = struct_reader(StateKernel), struct_reader(Inverse), struct_reader(LinearSolver)
_pair_at, _point_at = rows_reader(Pair), rows_reader(Point)


def entry(address: int, task: int) -> int:
    kernel = kernel_at(address)
    first = workspace_at(kernel.workspace)
    w, failed = first if task <= BETWEEN else first.sibling, 0
    if task == LOAD:
        _load(kernel, w)
    elif task == BETWEEN:
        for k in range(kernel.n_stages):
            _between(kernel.between, w, kernel.stage[k])
    else:
        w.stage.t, w.stage.alpha, w.stage.beta = spread(kernel.stage.t), spread(kernel.alpha), spread(kernel.beta)
        failed = _solve(kernel, w) if task == SOLVE else _factor(kernel, w, task)
    kernel.needs_python |= w.calls.raised != 0 or w.calls.routines.request != 0
    return failed


@inline
def _point(w: RowWorkspace, rows: Floats) -> Point:
    return _point_at(packs_at(address_of(rows)), w.n)


@inline
def _load(kernel: StateKernel, w: RowWorkspace) -> None:
    w.step.start, w.step.h, target = spread(kernel.start), spread(kernel.h), elements_of(w.points.packs)
    for row in range(w.s * ROWS):
        for i in range(w.unknowns):
            target[row * WIDTH * w.n + i] = kernel.points[row * kernel.rows_apart + i]


@inline
def _between(between: Between, w: RowWorkspace, stage: StateStage) -> None:
    """The sibling keeps an inverse for the step, so that the first workspace need not make one of its own."""
    equation, point = between.equation, _point(w, stage.point)
    pose_on_path(between, w, spread(stage.t))
    w.point, w.point_base, w.rest, w.failed = point, equation.base, equation.rest, 0
    w.stage.t, w.stage.alpha, w.stage.beta = between.its_stage.t, between.its_stage.alpha, between.its_stage.beta
    w.history.rate = 0.0
    _guess(w, point, equation)
    if between.has_implicit:
        same = w.sibling.stage
        same.t, same.alpha, same.beta = w.stage.t, w.stage.alpha, w.stage.beta
        reuse.begin_stage(w.sibling.matrix, point)
        if call_entry(between.kernel, w, EQUATIONS):
            _guess(w, point, equation)


@inline
def _guess(w: RowWorkspace, point: Point, equation: Equation) -> None:
    copy_rows(w, point.Y, equation.Y, 1)
    copy_rows(w, point.I, equation.I, 1)


@inline
def _factor(kernel: StateKernel, w: RowWorkspace, task: int) -> int:
    matrix, stage, is_sound = w.matrix, kernel.stage, True
    if task == FACTOR:
        is_sound = reuse.begin_stage(matrix, _point(w, stage.point))
    else:
        reuse.renew_spare(matrix, _point(w, stage.point))
    stage.reach = stage_shift(w.stage)[1]
    stage.factors, stage.pivoting = address_of(matrix.inverse), address_of(matrix.solver)
    return not is_sound


@inline
def _solve(kernel: StateKernel, w: RowWorkspace) -> int:
    """The directions share the passes over the factors, as a wavefront's blocks do."""
    matrix, stage, pairs = w.matrix, kernel.stage, _pair_at(packs_at(address_of(kernel.residuals)), w.n)
    matrix.point, matrix.inverse = _point(w, stage.point), inverse_at(stage.factors)
    matrix.solver = solver_at(stage.pivoting)
    for k in range(kernel.directions):
        solving.queue(matrix, pairs[k], pairs[k], kernel.largest[k])
    solving.flush(matrix)
    return w.calls.raised
