"""What the sensitivities need of a small system's kernel. All its slots hold the one step."""

from __future__ import annotations

from hbpc_dask.engine.directions.path import pose_on_path
from hbpc_dask.engine.directions.state import BETWEEN, LOAD, SOLVE, StateKernel, StateStage
from hbpc_dask.engine.slots.layout import workspace_at
from hbpc_dask.engine.slots.state import SlotWorkspace
from hbpc_dask.engine.state import EQUATIONS, Between, Equation
from hbpc_dask.functions.compiled.state import Pair
from hbpc_dask.jit.language.basics import WIDTH, inline
from hbpc_dask.jit.language.machine import address_of, call_entry, elements_of, integers_at, packs_at
from hbpc_dask.jit.language.packs import spread, where
from hbpc_dask.jit.language.records import rows_reader, struct_reader
from hbpc_dask.jit.structs import Slots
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
        for first in range(0, kernel.n_stages, WIDTH):
            _between(kernel.between, w, kernel.stage[first], min(kernel.n_stages - first, WIDTH))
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
def _between(between: Between, w: SlotWorkspace, stages: StateStage, count: int) -> None:
    """Each stage has a slot. Newton's iteration works in the first one's memory for factors, which are made later."""
    equation, matrix, t, slots = between.equation, w.matrix, spread(stages.t), (1 << count) - 1
    matrix.factors = matrix.lu = packs_at(stages.factors)
    matrix.swaps = integers_at(stages.pivoting)
    for k in range(1, count):
        t = where(1 << k, stages[k].t, t)
    pose_on_path(between, w, t)
    _take_states(w, stages, equation, slots)
    if between.has_implicit:
        w.equations, w.their_stages, w.n_equations, w.active = equation, between.its_stage, 1, slots
        _take_states(w, stages, equation, slots & ~call_entry(between.kernel, w, EQUATIONS))


@inline
def _take_states(w: SlotWorkspace, stages: StateStage, equation: Equation, slots: Slots) -> None:
    for k in range(WIDTH):
        for i in range(w.n if slots >> k & 1 else 0):
            stages[k].point[(ROWS + Y) * w.n + i] = elements_of(equation.Y + i)[k]
            stages[k].point[(ROWS + I) * w.n + i] = elements_of(equation.I + i)[k]
