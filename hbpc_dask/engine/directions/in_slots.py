"""What the sensitivities need of a small system's kernel. All its slots hold the one state."""

from __future__ import annotations

from hbpc_dask.engine.directions.path import pose_on_path
from hbpc_dask.engine.directions.state import BETWEEN, LOAD, SOLVE, StateKernel, StateStage
from hbpc_dask.engine.slots.layout import workspace_at
from hbpc_dask.engine.slots.state import SlotWorkspace
from hbpc_dask.engine.state import EQUATIONS, Equation
from hbpc_dask.functions.compiled.state import Pair
from hbpc_dask.jit.language.basics import inline
from hbpc_dask.jit.language.machine import address_of, call_entry, integers_at, packs_at
from hbpc_dask.jit.language.packs import slot_of, spread
from hbpc_dask.jit.language.records import rows_reader, struct_reader
from hbpc_dask.linalg.small import lu
from hbpc_dask.method.point import ROWS, I, Y

kernel_at, pair_at = struct_reader(StateKernel), rows_reader(Pair)


def entry(address: int, task: int) -> int:
    kernel = kernel_at(address)
    w = workspace_at(kernel.workspace)
    if task == LOAD:
        _load(kernel, w)
        return 0
    if task == BETWEEN:
        _between(kernel, w)
        return 0
    matrix, stage = w.matrix, kernel.stage
    matrix.factors = matrix.lu = packs_at(stage.factors)
    matrix.swaps = integers_at(stage.pivoting)
    if task == SOLVE:
        lu.solve(matrix, pair_at(packs_at(address_of(kernel.residuals)), w.n), False)
        return 0
    w.stage.t, w.stage.alpha, w.stage.beta = spread(stage.t), spread(kernel.alpha), spread(kernel.beta)
    for i in range((ROWS + Y + 1) * w.n):
        w.sample.packs[i] = stage.point[i]
    lu.factor(matrix, w.sample, False)
    return 0


@inline
def _load(kernel: StateKernel, w: SlotWorkspace) -> None:
    w.step.start, w.step.h = spread(kernel.start), spread(kernel.h)
    for row in range(w.s * ROWS):
        for i in range(w.n):
            w.points.packs[row * w.n + i] = kernel.points[row * kernel.rows_apart + i]


@inline
def _between(kernel: StateKernel, w: SlotWorkspace) -> None:
    """Newton's iteration works in the stage's own memory for factors, which are made afterwards."""
    stage, between, equation, matrix = kernel.stage, kernel.between, kernel.between.equation, w.matrix
    matrix.factors = matrix.lu = packs_at(stage.factors)
    matrix.swaps = integers_at(stage.pivoting)
    pose_on_path(between, w, spread(stage.t))
    _take_state(w, stage, equation)
    w.equations, w.their_stages, w.n_equations, w.active = equation, between.its_stage, 1, 1
    if between.has_implicit and not call_entry(between.kernel, w, EQUATIONS):
        _take_state(w, stage, equation)


@inline
def _take_state(w: SlotWorkspace, stage: StateStage, equation: Equation) -> None:
    for i in range(w.n):
        stage.point[(ROWS + Y) * w.n + i] = slot_of(equation.Y[i], 0)
        stage.point[(ROWS + I) * w.n + i] = slot_of(equation.I[i], 0)
