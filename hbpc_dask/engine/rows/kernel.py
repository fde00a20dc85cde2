"""The engine for a large system or for callbacks, as Python sees it."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hbpc_dask.core import sizes
from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.core.machine import Split
from hbpc_dask.core.problem import Problem, mass_of
from hbpc_dask.engine.kernel import EngineKernel, method_values, switch_values, workspace_shapes
from hbpc_dask.engine.rows.linking import Linked
from hbpc_dask.engine.rows.state import History, RowWorkspace
from hbpc_dask.engine.state import BLOCK, EQUATIONS, NO_SWITCHES, POINT, START, UNKNOWN_SWITCHES
from hbpc_dask.engine.units import ALONG_ROWS
from hbpc_dask.functions.compiled.state import NO_REQUEST, PACK, USE_DOUBLE, USE_WHOLE_JACOBIAN, Calls
from hbpc_dask.jit.entry import Entry
from hbpc_dask.jit.memory import Blueprint, Memory
from hbpc_dask.jit.structs import address
from hbpc_dask.jit.threads.team import Team
from hbpc_dask.jit.threads.turns import out_of_turn
from hbpc_dask.linalg.chebyshev import SEGMENT
from hbpc_dask.linalg.interface import BATCH, Matrix
from hbpc_dask.linalg.select import Selection
from hbpc_dask.linalg.solver import LinearSystem
from hbpc_dask.method.newton_tuning import EXACT_LEVELS, LEAST_ATOL_IN_SINGLE
from hbpc_dask.method.options import HBPC, Newton, top_level
from hbpc_dask.method.point import ROWS, I, Y
from hbpc_dask.method.stages.protocol import Accuracy, Interval, Kernel, StageEquation, as_real
from hbpc_dask.method.stages.roots import LEAST_SIZE
from hbpc_dask.tracing.program import Trace
from hbpc_dask.tracing.transforms.rolling import rolled

EVERY_SLOT = (1 << PACK) - 1
SHARED_ROWS = ("atol", "negligible", "error_atol")
MASS_ROWS = ("differential", "free", "zeros")
"""All workspaces use those of the first."""


def _packs(unknowns: int) -> int:
    """Whole segments, with three numbers to spare. Long rows are kept from starting in the same sets of the cache."""
    n = SEGMENT // PACK * -(-(unknowns + 3) // SEGMENT)
    return n + (12 - n) % 32 if n > 256 else n


@functools.lru_cache(maxsize=16)
def _blueprint(unknowns: int, method: HBPC, is_adaptive: bool) -> Blueprint:
    n = _packs(unknowns)
    values = {"n": n, "unknowns": unknowns, "k_max": top_level(method), "settles": method.k_max == "auto"}
    shapes = workspace_shapes(n, method.order // 2, PACK, {"probe": 2, "leftover": 2})
    return Blueprint((RowWorkspace, Calls, Matrix), shapes, values | method_values(method, is_adaptive))


class RowKernel(EngineKernel):
    slots, pauses = 1, True

    def __init__(
        self,
        problem: Problem,
        method: HBPC,
        accuracy: Accuracy,
        breakpoints: Array,
        trace: Trace | None,
        rescue: Callable[[], Kernel] | None = None,
    ) -> None:
        """A kernel is made by `rescue` for what this one's Newton iteration gives up on."""
        blueprint = _blueprint(accuracy.atol.size, method, accuracy.is_adaptive)
        super().__init__(ALONG_ROWS, [Memory(blueprint) for _ in range(BATCH)], accuracy)
        self._take_mass(problem, trace)
        self._rescue = functools.cache(rescue) if rescue else None
        self._linked, self._team = Linked(problem, accuracy, breakpoints, trace, self.n), Team()
        self._own_points, self._lends_points = self._points[..., 0], False
        self._last_step: Interval | None = None
        self._has_changed = False
        """Whether the engine was set up anew after its last call."""
        k_max, size = top_level(method), np.abs(as_real(problem.y0)).max()
        self._histories = np.zeros((k_max + 2, self.s), np.dtype(History))
        by_level = accuracy.by_level and trace is None and self._size <= sizes.MOST_WITH_MATRICES_BY_LEVEL
        has_slack = accuracy.is_adaptive and method.newton == Newton() and method.k_max != "auto"
        self._share(by_level=by_level, slack_levels=(k_max + 1 - EXACT_LEVELS) * has_slack)
        self._share(saves_calls=has_slack and trace is None)
        if accuracy.is_adaptive:
            self._watch_switches(trace)
        may_be_single = accuracy.negligible is not None and accuracy.negligible.min() >= LEAST_ATOL_IN_SINGLE * size
        system = LinearSystem(self._size, self.n, self._team, accuracy.is_adaptive, mass=mass_of(problem))
        self._new_selection = functools.partial(Selection, system, (k_max + 1) * by_level, may_be_single)
        self._floor, self._earlier_counts, self._blocks = LEAST_SIZE * size or 1.0, (0, 0), 1
        self._select(may_use_linear_part=has_slack)

    def _share(self, **values: Any) -> None:
        """Give all workspaces what they have in common, and these values."""
        rows = {name: self._memories[0].addresses[name] for name in (*SHARED_ROWS, *MASS_ROWS)}
        for name in SHARED_ROWS:  # The numbers to spare are divided by.
            self._arrays[name].reshape(-1)[self._size :] = 1.0
        for memory, sibling in zip(self._memories, [*self._memories[1:], self._memories[0]], strict=True):
            workspace, calls, matrix = memory.structs
            workspace.set(
                **values, **rows, sibling=sibling.address, watch=self._linked.watch, histories=self._histories
            )
            workspace.team = calls.team = matrix.team = self._team.address
            calls.routines, matrix.negligible = address(self._linked.routines), rows["negligible"]

    def _watch_switches(self, trace: Trace | None) -> None:
        values = {"switches": UNKNOWN_SWITCHES} if trace is None else switch_values(rolled(trace.program))
        if trace is not None and values["switches"] != NO_SWITCHES:
            self._linked.link_sides(trace)
        for memory in self._memories:
            memory.structs[0].set(**values)

    def _select(self, *, may_use_linear_part: bool) -> None:
        self._selection = selection = self._new_selection()
        self._linked.set_up(selection, may_use_linear_part)
        selection.expect(self._blocks)
        selection.struct.floor, self._histories[:] = self._floor, 0
        for number, memory in enumerate(self._memories):
            memory.structs[2].set(algebra=address(selection.struct), spare=selection.spare(number), solver=0)

    def by_unknown(self, packs: Array) -> Array:
        return packs.reshape(*packs.shape[:-2], -1)[..., : self._size, None]

    @property
    def linear_solver(self) -> str:
        return self._selection.name

    @property
    def shares_solves(self) -> bool:
        return self._selection.shares_solves

    @property
    def is_banded(self) -> bool:
        return any(solver.is_banded for solver in self._selection.solvers[:1])

    @property
    def counts(self) -> tuple[int, int]:
        (jacobians, factorizations), algebra = self._earlier_counts, self._selection.struct
        return jacobians + algebra.jacobians, factorizations + algebra.factorizations

    @property
    def threads(self) -> int:
        return self._team.most

    def use_threads(self, count: int) -> None:
        self._team.enlarge(count)
        self._selection.expect(self._blocks)

    def measuring(self, counts: Sequence[int]) -> contextlib.AbstractContextManager[list[Split]]:
        return self._team.measuring(counts)

    def work_in_place(self) -> None:
        self._lends_points = self._rescue is None  # That one would need the level below.

    def expect_blocks(self, count: int, levels: range) -> None:
        self._blocks, has_top_level = min(count, BATCH), levels.stop > self.workspace.k_max
        for memory in self._memories:
            memory.structs[0].first_level = 0 if self.workspace.by_level else levels.start
        if called := self._linked.called_terms:
            called.has_top_level = has_top_level
        self._selection.expect(self._blocks)

    @property
    def verified_methods(self) -> Array | None:
        return called.methods if (called := self._linked.called_terms) else None

    def raised(self, number: int) -> BaseException | None:
        return self._linked.failures.errors.get(number)

    def call(self, code: Entry, address: int, task: int) -> int:
        self._team.wake()
        with np.errstate(all="ignore"):
            is_long = code is not self.entry and not (self._linked.called_terms or self._linked.called_jacobian)
            result = out_of_turn(code.call, address, task) if is_long else code.call(address, task)
            self._attend()
        return result

    def _attend(self) -> None:
        """Do what the engine has asked for."""
        routines, called = self._linked.routines, self._linked.called_jacobian
        request, routines.request = routines.request, NO_REQUEST
        self._has_changed = request != NO_REQUEST
        self._linked.failures.raise_interruption()
        if request == USE_WHOLE_JACOBIAN or (request and called and called.is_outdated):
            self._earlier_counts = self.counts
            self._select(may_use_linear_part=False)
        elif request == USE_DOUBLE:
            self._selection.set_precision(False)
            self._selection.expect(self._blocks)

    def _do(self, task: int) -> int:
        self._memories[0].structs[1].raised = self._memories[0].structs[1].spacing = 0
        return super()._do(task)

    def point(self, t: float, y: Array, h: float) -> Array:
        if called := self._linked.called_terms:
            called.expect_steps(h)
            with np.errstate(all="ignore"):
                if h or not called.terms.is_verified:
                    called.verify(t, y)
                self._attend()
                if not self.workspace.has_mass:
                    return called.terms(t, y)
        return self._one_point(t, y, START)

    def _points_at(self, t: Array, y: Array) -> Array:
        return np.array([self._one_point(time, state, POINT) for time, state in zip(t, y, strict=True)])

    def _one_point(self, t: float, y: Array, task: int) -> Array:
        point = self.by_unknown(self._arrays["sample"])[..., 0]
        self._arrays["sample"][:] = 0
        self._arrays["stage"][0], point[Y], self.workspace.point = t, y, self._memories[0].addresses["sample"]
        self.workspace.active = EVERY_SLOT
        if self._do(task):
            self._raise_unless_mendable(self._memories[0])
        return point.copy()

    def block(self, level: int, step: Interval, base: Array, below: Array | None) -> tuple[Array, int]:
        workspace, points = self.workspace, self._own_points
        self._take_block(step, base, below)
        workspace.is_condensed = False
        workspace.predictors, workspace.active = EVERY_SLOT * (below is None), EVERY_SLOT
        workspace.level, workspace.next = level, 0
        if step != self._last_step and not workspace.by_level:
            workspace.first_level, self._last_step = level, step
        if not self._do(BLOCK):
            return points if self._lends_points else points.copy(), int(self._arrays["iterations"][0, 0])
        self._arrays["points"][:] = 0  # The numbers to spare may be NaN.
        error = self._raise_unless_mendable(self._memories[0])
        if self._rescue:
            return (self if self._has_changed else self._rescue()).block(level, step, base, below)
        raise error or self._failure()

    def _raise_unless_mendable(self, memory: Memory) -> StageFailure | None:
        error = self.raised(memory.structs[1].raised)
        if error is not None and not isinstance(error, StageFailure):
            raise error
        return error

    def stages(self, equations: StageEquation, guesses: Array) -> Array:
        states = np.empty_like(guesses[:, 0])
        self._histories[-1] = 0
        for first in range(0, len(states), BATCH):
            batch = list(zip(range(first, len(states)), self._memories, strict=False))
            for i, memory in batch:
                self._pose(memory, StageEquation(*(column[i] for column in equations)), guesses[i])
            batch[-1][1].structs[0].next = 0
            self._do(EQUATIONS)
            for i, memory in batch:
                self._raise_unless_mendable(memory)
                states[i] = np.nan if memory.structs[0].failed else self.by_unknown(memory.arrays["sample"])[Y, :, 0]
        if self._rescue and (lost := np.isnan(states[:, 0])).any():
            states[lost] = self._rescue().stages(StageEquation(*(column[lost] for column in equations)), guesses[lost])
        return states

    def _pose(self, memory: Memory, equation: StageEquation, guess: Array) -> None:
        """Give a workspace an equation for output. It is solved as exactly as the top level's."""
        arrays, addresses, workspace = memory.arrays, memory.addresses, memory.structs[0]
        arrays["stage"].T[:], arrays["sample"][:] = equation[:3], 0
        arrays["sample"].reshape(ROWS, -1)[[Y, I], : self._size] = guess
        arrays["predicted_base"].reshape(-1)[: self._size] = equation.base
        arrays["rests"].reshape(-1)[: self._size] = equation.rest
        workspace.point, workspace.point_base = addresses["sample"], addresses["predicted_base"]
        workspace.rest, workspace.next = addresses["rests"], workspace.sibling
        self._make_top(memory)

    def _make_top(self, memory: Memory) -> None:
        """Have a workspace solve as the top level does, but for output."""
        workspace, calls, matrix = memory.structs
        workspace.history, workspace.iterations = address(self._histories[-1]), memory.addresses["iterations"]
        workspace.predictors = workspace.active = EVERY_SLOT
        workspace.failed = workspace.stage_number = calls.raised = calls.h = 0
        workspace.level = matrix.level = workspace.k_max
        matrix.is_top = matrix.is_checked = matrix.makes_totals = matrix.for_output = calls.is_predicting = True

    def serve_directions(self) -> None:
        """Get ready for engine/directions/along_rows.py, and raise what a solver of the user's has raised there."""
        for memory in self._memories[:2]:
            self._raise_unless_mendable(memory)
            self._make_top(memory)
        self._memories[0].structs[2].is_checked = self._memories[1].structs[2].for_output = False
        self.expect_blocks(BATCH, range(self.workspace.k_max + 1))

    def _look_at(self, step: Interval, points: Array) -> None:
        super()._look_at(step, points)
        _, calls, matrix = self._memories[0].structs
        calls.h, matrix.for_output = step.h, False

    def damps_growth(self, step: Interval, points: Array) -> bool:
        """The engine has watched the stages that it solved. The rescue may have solved others."""
        if self._linked.watch.is_damped:
            return True
        return bool(self._rescue and self._rescue.cache_info().currsize and self._rescue().damps_growth(step, points))
