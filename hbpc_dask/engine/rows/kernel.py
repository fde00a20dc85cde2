"""The compiled engine for a large system or for callbacks, as Python sees it."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from hbpc_dask.core import sizes
from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.core.problem import Problem, brings_linear_algebra
from hbpc_dask.engine.slots.kernel import method_tables, method_values, set_accuracy
from hbpc_dask.engine.state import (
    BLOCK,
    CONDENSE,
    ESTIMATE,
    GROWTH_IN_SLOT,
    NOISE,
    POINT,
    STAGES,
    WORKSPACE,
    Blueprint,
    Memory,
    address,
    aligned_zeros,
    pack_counts,
)
from hbpc_dask.engine.units import BLOCKS
from hbpc_dask.functions.compiled.called import CalledTerms
from hbpc_dask.functions.compiled.linking import link_switches
from hbpc_dask.functions.jacobian import Jacobian
from hbpc_dask.functions.terms import Terms
from hbpc_dask.jit.callbacks import Callbacks, Handler
from hbpc_dask.jit.entry import entry
from hbpc_dask.jit.threads.team import Team
from hbpc_dask.linalg.growth.called import CalledGrowth
from hbpc_dask.linalg.growth.spectrum import Growth
from hbpc_dask.linalg.in_python.jacobians import CalledMatrices
from hbpc_dask.linalg.in_python.newton_matrix import LinearAlgebra
from hbpc_dask.linalg.interface import (
    ALONG_SPACE,
    BATCH,
    FACTOR_SET,
    IN_PYTHON,
    JACOBIAN,
    KRYLOV_VECTORS,
    NO_MATRIX,
    PACK,
    ROUTINES,
    SEGMENT,
    SYSTEM,
)
from hbpc_dask.linalg.linear_part import stiff_linear_part
from hbpc_dask.linalg.select import Algebra, point_to
from hbpc_dask.method.options import HBPC, Newton, top_level
from hbpc_dask.method.point import ROWS, I, Y
from hbpc_dask.method.stages.protocol import (
    NO_CONVERGENCE,
    NOT_FINITE,
    Accuracy,
    Interval,
    Kernel,
    StageEquation,
    as_real,
)
from hbpc_dask.tracing.looped import Looped
from hbpc_dask.tracing.program import Trace

EVERY_SLOT = (1 << PACK) - 1
KRYLOV_ITERATIONS, ADAPTIVE_KRYLOV_ITERATIONS = 5000, 300
EXACT_LEVELS = 2
"""With adaptive steps and the default Newton, the levels below so many at the top have slack."""
LEAST_ATOL_IN_SINGLE = 1e-16
"""Of the state's size. Smaller components would be lost to the range of float32."""


def _packs(unknowns: int) -> int:
    """Whole segments, with three numbers to spare. Long rows are kept from starting in the same sets of the cache."""
    n = SEGMENT // PACK * -(-(unknowns + 3) // SEGMENT)
    return n + (12 - n) % 32 if n > 256 else n


@functools.lru_cache(maxsize=16)
def _blueprint(unknowns: int, method: HBPC) -> Blueprint:
    n, s = _packs(unknowns), method.order // 2
    shapes: dict[str, tuple[int, ...]] = {
        name: (count // n, n * PACK) if name not in ("stage", "times", "iterations") else (count, PACK)
        for name, count in pack_counts(n, s, 0).items()
    }
    return Blueprint(WORKSPACE, shapes, {"n": n, "unknowns": unknowns, **method_values(method)}, method_tables(method))


def _growth_of_trace(problem: Problem, accuracy: Accuracy, breakpoints: Array, trace: Trace | None) -> Growth:
    """Like the engine, it has no use for a `jac` of the user's."""
    problem = copy.copy(problem)
    vars(problem).update(jac=None)
    terms = Terms(problem, breakpoints, trace)
    assert terms.implicit is not None
    algebra = LinearAlgebra(problem, Jacobian(problem, terms.implicit, accuracy.negligible))
    return Growth(terms, lambda: algebra, accuracy.rtol)


class RowKernel(Kernel):
    """The `Kernel` for loops and for callbacks. The compiled loop gives it a batch of blocks, and Python one."""

    verified = ""
    along_space, width = True, PACK

    def __init__(
        self,
        problem: Problem,
        method: HBPC,
        accuracy: Accuracy,
        breakpoints: Array,
        trace: Trace | None,
        careful: Callable[[], Kernel] | None = None,
    ) -> None:
        """A `careful` kernel is made for what this one's Newton iteration gives up on."""
        self._careful = functools.cache(careful) if careful else None
        self._size, self.n, self.s = accuracy.atol.size, _packs(accuracy.atol.size), method.order // 2
        self.entry, self._k_max, self._last_step = entry(BLOCKS, *ALONG_SPACE), top_level(method), None
        self._kept: list[Any] = [trace]
        """What the structs point to."""
        self._history = np.zeros((self._k_max + 2, self.s, 2))
        """Of each level's stages, and of those for output."""
        self.team = Team()
        self._systems = np.zeros(1, SYSTEM)
        self._system, self._blocks = self._systems[0], 1
        self._workspaces = [Memory(_blueprint(self._size, method)) for _ in range(BATCH)]
        self._first, self.address = self._workspaces[0], self._workspaces[0].address
        self._own_points, self._lends_points = (
            self._first.arrays["points"].reshape(self.s, ROWS, -1)[..., : self._size],
            False,
        )
        self._set_options(problem, method, accuracy, trace is None)
        self._link(problem, accuracy, breakpoints, trace)
        if accuracy.negligible is not None:
            link_switches(self._workspaces, trace, self._kept)

    def _set_options(self, problem: Problem, method: HBPC, accuracy: Accuracy, is_untraced: bool) -> None:
        system, negligible, size = self._system, accuracy.negligible, np.abs(as_real(problem.y0)).max()
        is_adaptive = system["is_adaptive"] = negligible is not None
        self._is_single = negligible is not None and negligible.min() >= LEAST_ATOL_IN_SINGLE * size
        system["by_level"] = accuracy.by_level and is_untraced and self._size <= sizes.MOST_WITH_MATRICES_BY_LEVEL
        system["k_max"], system["settles"] = self._k_max, method.k_max == "auto"
        self._has_slack = is_adaptive and method.newton == Newton() and method.k_max != "auto"
        system["slack_levels"] = (self._k_max + 1 - EXACT_LEVELS) * self._has_slack
        system["floor"], system["least_noise"] = 1e-6 * size or 1.0, NOISE
        system["most_krylov"] = ADAPTIVE_KRYLOV_ITERATIONS if is_adaptive else KRYLOV_ITERATIONS
        rows = {"velocity": 1, "scratch": 2, "krylov": 2 * KRYLOV_VECTORS}
        point_to(system, self._kept, **{name: aligned_zeros(count * self.n, PACK) for name, count in rows.items()})
        limits = self._first.arrays["atol"][0], self._first.arrays["negligible"][0]
        limits[0][:] = limits[1][:] = 1.0
        limits[0][: self._size] = accuracy.atol + 1e-100
        limits[1][: self._size] = np.inf if negligible is None else negligible
        for k, memory in enumerate(self._workspaces):
            struct = memory.struct
            set_accuracy(struct, method, accuracy)
            struct["team"] = self.team.address
            struct["atol"], struct["negligible"] = map(address, limits)
            struct["system"], struct["sibling"] = address(self._systems), self._workspaces[(k + 1) % BATCH].address

    def _link(self, problem: Problem, accuracy: Accuracy, breakpoints: Array, trace: Trace | None) -> None:
        """Tell the system where its routines are: in the trace's code, or in Python."""
        system, routines, handlers = self._system, np.zeros((len(ROUTINES), 3), np.int64), dict[int, Handler]()
        self._looped = Looped(trace) if trace is not None and problem.mass is None else None
        self._called_terms = self._called_matrices = self._constant = self._linear_part = None
        make_growth = functools.partial(_growth_of_trace, problem, accuracy, breakpoints, trace)
        if self._looped and trace is not None:
            self._link_code(self._looped, trace, routines)
        if not self._looped or brings_linear_algebra(problem):
            terms = Terms(problem, breakpoints, trace)
            terms.expect_steps(1e-3 * min(abs(problem.t_span[1] - problem.t_span[0]), 1e12))
            if not self._looped:
                self._called_terms = CalledTerms(terms, accuracy, system)
                handlers |= self._called_terms.handlers()
            if terms.implicit:
                jacobian = Jacobian(problem, terms.implicit, accuracy.negligible)
                self._called_matrices = called = CalledMatrices(jacobian, 8 * PACK * self.n, system)
                handlers |= called.handlers()
                make_growth = functools.partial(Growth, terms, lambda: called.algebra, accuracy.rtol)
            routines[[task for task in handlers if task <= JACOBIAN], 0] = IN_PYTHON
        elif self._looped.code.is_linear:
            self._constant = self._looped.jacobian_entries(problem.t_span[0], as_real(problem.y0))
        elif trace is not None and self._has_slack:
            self._linear_part = stiff_linear_part(self._looped, trace, problem.t_span[0], as_real(problem.y0))
        handlers |= CalledGrowth(make_growth, self._size, 8 * PACK * self.n, system).handlers()
        self._callbacks = Callbacks(handlers, self._systems["wants_pause"])
        for name, value in self._callbacks.fields.items():
            system[name] = value
        point_to(system, self._kept, routines=routines, history=self._history)
        self._set_up_algebra()
        if problem.implicit is None:
            system["solver"], self._algebra.name = NO_MATRIX, "none"

    def _link_code(self, looped: Looped, trace: Trace, routines: Array) -> None:
        system, code, (values, changes) = self._system, looped.code, looped.memories
        for row, name in zip(routines, ROUTINES, strict=True):
            if name in code.addresses:
                result = code.layout.results["explicit" if name.startswith("explicit") else "implicit"]
                row[:] = code.step_addresses[name], address(code.indices[name]), result
        point_to(system, self._kept, values=values, jacobian_values=values, changes=changes, tables=trace.tables)
        layout = code.layout
        system["time"], system["state"], system["copies_state"] = layout.time, layout.state, layout.mixes_state

    def _set_up_algebra(self) -> None:
        levels = (self._k_max + 1) * int(self._system["by_level"])
        algebra = Algebra(self._system, self._size, self.n, levels, self.team, is_single=self._is_single and not levels)
        if self._called_matrices:
            algebra.for_callbacks(self._called_matrices)
        elif self._looped and self._linear_part:
            algebra.for_linear_part(self._looped.code, self._linear_part)
        elif self._looped:
            algebra.for_trace(self._looped.code, self._constant)
        algebra.expect_blocks(self._blocks)
        self._algebra, self._history[:] = algebra, 0
        for k, memory in enumerate(self._workspaces):
            memory.struct["own_set"] = address(algebra.sets) + (len(algebra.sets) - BATCH + k) * FACTOR_SET.itemsize

    @property
    def linear_solver(self) -> str:
        return self._algebra.name

    @property
    def counts(self) -> tuple[int, int]:
        """The Jacobians and the factorisations so far."""
        return int(self._system["jacobians"]), int(self._system["factorizations"])

    @property
    def threads(self) -> int:
        return self.team.most

    def use_threads(self, count: int) -> None:
        self.team.enlarge(count)
        self._algebra.expect_threads()

    def measuring(self, counts: Any) -> Any:
        return self.team.measuring(counts)

    @property
    def shares_solves(self) -> bool:
        return self._algebra._plan is not None and self._algebra._segments is None

    def work_in_place(self) -> None:
        self._lends_points = self._careful is None  # That one would need the level below.

    def expect_blocks(self, count: int) -> None:
        """So many can be computed at once."""
        self._blocks, self._first.struct["is_condensed"] = min(count, BATCH), 0
        self._algebra.expect_blocks(self._blocks)

    def attend(self) -> bool:
        """Do what the engine has paused for, between two of its calls. Returns whether it had."""
        if not self._system["wants_pause"]:
            return False
        self._system["wants_pause"] = 0
        self._callbacks.raise_interruption()
        if self._system["wants_whole"] or (self._called_matrices and self._called_matrices.is_outdated):
            self._linear_part = None
            self._set_up_algebra()
        elif self._system["wants_double"]:
            self._algebra.set_precision(False)
        return True

    def raised(self, number: int) -> BaseException | None:
        """What a callback has raised, by the number that the engine noted."""
        return self._callbacks.failures.errors.get(number)

    def use_own_memory(self) -> None:
        """Take the kernel back from a compiled loop, which points it at its own blocks."""
        for memory in self._workspaces:
            for name in ("points", "times", "iterations", "base"):
                memory.struct[name] = memory.addresses[name]

    def _do(self, task: int) -> tuple[int, bool]:
        """The result, and whether the engine has been changed since."""
        self._first.struct["raised"] = 0
        self.team.wake()
        with np.errstate(all="ignore"):
            return self.entry.call(self.address, task), self.attend()

    def point(self, t: float, y: Array, h: float) -> Array:
        if called := self._called_terms:
            called.expect_steps(h)
            with np.errstate(all="ignore"):
                if h or not called.terms.is_verified:
                    called.verify(t, y)
                self.attend()
                return called.terms(t, y)
        point, struct = self._first.arrays["probe"][:, : self._size], self._first.struct
        self._first.arrays["stage"][0], point[Y] = t, y
        self._first.arrays["probe"][:, self._size :], struct["points"] = 0, struct["probe"]
        self._do(POINT)
        struct["points"] = self._first.addresses["points"]
        return point.copy()

    def points(self, t: Array, y: Array) -> Array:
        """The point of each time and state."""
        return np.array([self.point(time, state, 0.0) for time, state in zip(t, y, strict=True)])

    def block(self, level: int, step: Interval, base: Array, below: Array | None) -> tuple[Array, int]:
        arrays, struct, points = self._first.arrays, self._first.struct, self._own_points
        arrays["times"].T[:], arrays["base"][-len(base) :, : self._size], arrays["iterations"][:] = step, base, 0
        if below is not None and below is not points:
            points[-len(below) :, : below.shape[1]] = below
        struct["is_condensed"] = below is not None and below.shape[1] < ROWS
        struct["predictors"], struct["active"], struct["next"] = EVERY_SLOT * (below is None), EVERY_SLOT, 0
        if step != self._last_step and not self._system["by_level"]:
            self._system["first_level"], self._last_step = level, step  # type: ignore[assignment]
        struct["level"] = level
        failed, is_changed = self._do(BLOCK)
        if failed:
            arrays["points"][:], error = 0, self.raised(int(struct["raised"]))  # The numbers to spare may be NaN.
            if error is not None and not isinstance(error, StageFailure):
                raise error
            if self._careful:
                return (self if is_changed else self._careful()).block(level, step, base, below)
            raise error or StageFailure(NOT_FINITE if struct["infinite"] & 1 else NO_CONVERGENCE)
        return points if self._lends_points else points.copy(), int(arrays["iterations"][0, 0])

    def condensed(self, points: Array) -> Array:
        """The last block's later stages with three rows, which is all that another such kernel needs to correct it."""
        assert points is self._own_points
        self._do(CONDENSE)
        return points[1:, : Y + 1]

    def stages(self, equations: StageEquation, guesses: Array) -> Array:
        states = np.empty_like(guesses[:, 0])
        self._history[-1] = 0
        for first in range(0, len(states), BATCH):
            batch = list(zip(range(first, len(states)), self._workspaces, strict=False))
            for i, memory in batch:
                arrays, struct = memory.arrays, memory.struct
                arrays["stage"].T[:], arrays["probe"][:] = [column[i] for column in equations[:3]], 0
                arrays["stage_base"][0, : self._size], arrays["rests"][0, : self._size] = (
                    equations.base[i],
                    equations.rest[i],
                )
                arrays["probe"][[Y, I], : self._size] = guesses[i]
                for name, array in (("point", "probe"), ("point_base", "stage_base"), ("rest", "rests")):
                    struct[name] = memory.addresses[array]
                struct["predictors"] = struct["active"] = struct["for_output"] = EVERY_SLOT
                struct["failed"] = struct["stage_number"] = struct["slack"] = struct["raised"] = 0
                struct["history"], struct["compares"], struct["level"] = address(self._history[-1]), 1, self._k_max
                struct["next"] = 0 if i == batch[-1][0] else struct["sibling"]
            self._do(STAGES)
            for i, memory in batch:
                if (error := self.raised(int(memory.struct["raised"]))) and not isinstance(error, StageFailure):
                    raise error
                states[i] = np.nan if memory.struct["failed"] else memory.arrays["probe"][Y, : self._size]
        if self._careful and (lost := np.isnan(states[:, 0])).any():
            states[lost] = self._careful().stages(StageEquation(*(column[lost] for column in equations)), guesses[lost])
        return states

    def damps_growth(self, step: Interval, points: Array) -> bool:
        """The engine has watched the stages that it solved. The careful kernel may have solved others."""
        if self._do(GROWTH_IN_SLOT)[0]:
            return True
        return bool(
            self._careful and self._careful.cache_info().currsize and self._careful().damps_growth(step, points)
        )

    def estimates(self, step: Interval, points: Array) -> Array:
        arrays = self._first.arrays
        arrays["times"].T[:], self._first.struct["for_output"] = step, 0
        if points is not self._own_points:
            self._own_points[:] = points
        return arrays["estimates"][: 2 * self._do(ESTIMATE)[0] : 2, : self._size].copy()
