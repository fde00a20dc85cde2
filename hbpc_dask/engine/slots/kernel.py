"""The engine for a small system, as Python sees it."""

from __future__ import annotations

import functools

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Problem
from hbpc_dask.engine.kernel import EngineKernel, method_values, switch_values, workspace_shapes
from hbpc_dask.engine.slots.state import ROW_COUNTS, SlotWorkspace
from hbpc_dask.engine.state import BLOCK, EQUATIONS, POINT, START
from hbpc_dask.engine.units import IN_SLOTS
from hbpc_dask.functions.compiled.linking import unrolled_code
from hbpc_dask.functions.compiled.state import Stage, Unrolled
from hbpc_dask.jit import native
from hbpc_dask.jit.memory import Blueprint
from hbpc_dask.jit.structs import address
from hbpc_dask.linalg.growth.lapack import DGEEV
from hbpc_dask.linalg.small.state import SmallMatrix, pack_counts
from hbpc_dask.method.options import HBPC, PaperNewton
from hbpc_dask.method.point import ROWS, Y
from hbpc_dask.method.stages.protocol import Accuracy, Interval, StageEquation
from hbpc_dask.tracing.program import Program, Trace


@functools.lru_cache(maxsize=64)
def _blueprint(program: Program, n_numbers: int, method: HBPC, is_adaptive: bool) -> tuple[Blueprint, native.Library]:
    (code, routines), n, width = unrolled_code(program), program.size, native.vector_width()
    shapes = workspace_shapes(n, method.order // 2, width, ROW_COUNTS)
    shapes |= {name: (count, width) for name, count in (pack_counts(n) | {"numbers": n_numbers}).items()}
    values = {"n": n, "unknowns": n, "lapack": DGEEV, "needs_base_terms": True, **routines}
    values |= {name: code.address(name) for name in ("screen", "keep")}
    values |= {"is_published": isinstance(method.newton, PaperNewton)}
    values |= {"most_published_iterations": min(method.newton.max_iter, 1 << 30)}
    values |= switch_values(program) | method_values(method, is_adaptive)
    return Blueprint((SlotWorkspace, Unrolled, SmallMatrix), shapes, values), code


def fill_numbers(packs: Array, trace: Trace) -> None:
    """The trace's tables must outlast them."""
    packs.T[:] = trace.numbers
    if trace.tables.size > 1:
        packs.view(np.int64)[0] = address(trace.tables)


class SlotKernel(EngineKernel):
    """Asked for one block, it uses one slot."""

    pauses, counts = False, (0, 0)

    def __init__(self, problem: Problem, trace: Trace, method: HBPC, accuracy: Accuracy) -> None:
        self._blueprint, self._code = _blueprint(trace.program, trace.numbers.size, method, accuracy.is_adaptive)
        super().__init__(IN_SLOTS, [self._blueprint.take()], accuracy)
        self.slots, self._tables = self.width, trace.tables
        self._take_mass(problem, trace)
        fill_numbers(self._arrays["numbers"], trace)

    def __del__(self) -> None:
        if hasattr(self, "_memories"):
            self._blueprint.give_back(self._memories[0])

    def by_unknown(self, packs: Array) -> Array:
        return packs

    @property
    def linear_solver(self) -> str:
        return ("unrolled LU" if self._memories[0].structs[1].factor else "dense LU") if self.has_implicit else "none"

    def _evaluate(self, task: int) -> Array:
        self.workspace.point, self.workspace.active = self._memories[0].addresses["sample"], 1
        self._do(task)
        return self._arrays["sample"]

    def point(self, t: float, y: Array, h: float) -> Array:
        return self._one_point(t, y, START)

    def _one_point(self, t: float, y: Array, task: int) -> Array:
        self._arrays["stage"][0], self._arrays["sample"][Y] = t, y[:, None]
        return self._evaluate(task)[..., 0].copy()

    def _points_at(self, t: Array, y: Array) -> Array:
        if len(t) == 1:
            return self._one_point(t[0], y[0], POINT)[None]
        points = np.empty((len(t), ROWS, self.n))
        for first in range(0, len(t), self.width):
            slots = slice(first, first + self.width)
            count = len(points[slots])
            self._arrays["stage"][0, :count], self._arrays["sample"][Y, :, :count] = t[slots], y[slots].T
            points[slots] = self._evaluate(POINT)[..., :count].transpose(2, 0, 1)
        return points

    def block(self, level: int, step: Interval, base: Array, below: Array | None) -> tuple[Array, int]:
        self._take_block(step, base, below)
        self.workspace.predictors, self.workspace.active = -(below is None), 1
        if self._do(BLOCK):
            raise self._failure()
        return self._points[..., 0].copy(), int(self._arrays["iterations"][0, 0])

    def stages(self, equations: StageEquation, guesses: Array) -> Array:
        table = np.column_stack([*equations, guesses.reshape(len(guesses), -1)])
        count, packs, workspace = len(table), -(-len(table) // self.width), self.workspace
        padded = table[np.minimum(np.arange(packs * self.width), count - 1)]
        columns, split = padded.reshape(packs, self.width, -1).transpose(0, 2, 1), len(Stage.kinds)
        stages, rows = columns[:, :split].copy(), columns[:, split:].copy()
        workspace.their_stages, workspace.equations, workspace.n_equations = address(stages), address(rows), packs
        workspace.active = (1 << self.width) - 1
        self._do(EQUATIONS)
        return rows[:, -2 * self.n : -self.n].transpose(0, 2, 1).reshape(-1, self.n)[:count]
