"""The compiled engine for a large system, as Python sees it."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Problem
from hbpc_dask.kernels.compiled.kernel import BLOCKS, method_tables, method_values, set_accuracy
from hbpc_dask.kernels.compiled.workspace import (
    BLOCK,
    ESTIMATE,
    POINT,
    STAGES,
    WORKSPACE,
    Blueprint,
    Memory,
    address,
    aligned_zeros,
    pack_counts,
)
from hbpc_dask.kernels.looped.memory import (
    ALONG_SPACE,
    BATCH,
    FACTOR_SET,
    FACTORS,
    KRYLOV,
    KRYLOV_VECTORS,
    NO_MATRIX,
    PACK,
    PANELS,
    ROUTINES,
    SYSTEM,
)
from hbpc_dask.kernels.looped.plan import Plan, plan_for
from hbpc_dask.kernels.protocol import (
    NO_CONVERGENCE,
    NOT_FINITE,
    Accuracy,
    Interval,
    Kernel,
    StageEquation,
    StageFailure,
    as_real,
)
from hbpc_dask.method.options import HBPC, Newton, top_level
from hbpc_dask.method.point import ROWS, I, Y
from hbpc_dask.tracing.entry import entry
from hbpc_dask.tracing.looped import Looped
from hbpc_dask.tracing.program import Trace

EVERY_SLOT = (1 << PACK) - 1
KRYLOV_ITERATIONS, ADAPTIVE_KRYLOV_ITERATIONS = 5000, 300
DRIFT_A_COST, LEAST_DRIFT, MOST_DRIFT = 0.01, 0.02, 0.25
"""The drift at which a Jacobian is renewed grows with what factors cost."""
SLACK, EXACT_LEVELS = 0.5, 2
"""With the default Newton, the levels below the top few may keep this share of the next one's correction as error."""
LEAST_ATOL_IN_SINGLE = 1e-16
"""Of the state's size. Smaller components would be lost to the range of float32."""


def panels_entry(is_single: bool) -> tuple[str, int, str]:
    return "hbpc_dask.kernels.looped.panels", 2 * PACK, "float32" if is_single else "float64"


def _packs(unknowns: int) -> int:
    """With three numbers to spare. Long rows are kept from starting in the same sets of the cache."""
    n = (unknowns + 3 + PACK - 1) // PACK
    return n + (10 - n) % 32 if n > 256 else n


@functools.lru_cache(maxsize=16)
def _blueprint(unknowns: int, method: HBPC) -> Blueprint:
    n, s = _packs(unknowns), method.order // 2
    shapes: dict[str, tuple[int, ...]] = {
        name: (count // n, n * PACK) if name not in ("stage", "times", "iterations") else (count, PACK)
        for name, count in pack_counts(n, s, 0).items()
    }
    return Blueprint(WORKSPACE, shapes, {"n": n, "unknowns": unknowns, **method_values(method)}, method_tables(method))


class LoopedKernel:
    """The `Kernel` for a program of loops. The compiled loop gives it a batch of blocks, and Python one."""

    verified = ""
    along_space, width = True, PACK

    def __init__(
        self,
        trace: Trace,
        problem: Problem,
        method: HBPC,
        accuracy: Accuracy,
        careful: Callable[[], Kernel] | None = None,
    ) -> None:
        """A `careful` kernel is made for what this one's Newton iteration gives up on."""
        self._careful = functools.cache(careful) if careful else None
        self._size, self.n, self.s = accuracy.atol.size, _packs(accuracy.atol.size), method.order // 2
        self.entry, self._k_max, self._last_step = entry(BLOCKS, *ALONG_SPACE), top_level(method), None
        is_adaptive = accuracy.negligible is not None
        self._slack = SLACK if is_adaptive and method.newton == Newton() and method.k_max != "auto" else 0.0
        self._kept: list[Any] = [trace]
        """What the structs point to."""
        self._history = np.zeros((self._k_max + 2, self.s, 2))
        """Of each level's stages, and of those for output."""
        self._systems = np.zeros(1, SYSTEM)
        self._system, self._sets = self._systems[0], np.zeros(0, FACTOR_SET)
        self._link(Looped(trace), trace, problem, accuracy)
        self._workspaces = [Memory(_blueprint(self._size, method)) for _ in range(BATCH)]
        self._first, self.address = self._workspaces[0], self._workspaces[0].address
        limits = self._first.arrays["atol"][0], self._first.arrays["negligible"][0]
        limits[0][:] = limits[1][:] = 1.0
        limits[0][: self._size] = accuracy.atol + 1e-100
        limits[1][: self._size] = accuracy.negligible if is_adaptive else np.inf
        for k, memory in enumerate(self._workspaces):
            struct = memory.struct
            set_accuracy(struct, method, accuracy)
            struct["atol"], struct["negligible"] = map(address, limits)
            struct["system"], struct["floor_share"] = address(self._systems), not is_adaptive
            struct["sibling"] = self._workspaces[(k + 1) % BATCH].address
            struct["own_set"] = address(self._sets) + (len(self._sets) - BATCH + k) * FACTOR_SET.itemsize

    def _point_to(self, struct: Any, **arrays: Array) -> None:
        self._kept += arrays.values()
        for name, array in arrays.items():
            assert array.flags.c_contiguous
            struct[name] = address(array)

    def _link(self, looped: Looped, trace: Trace, problem: Problem, accuracy: Accuracy) -> None:
        """Fill in the system."""
        system, code, y0 = self._system, looped.code, as_real(problem.y0)
        layout, routines = code.layout, np.zeros((len(ROUTINES), 3), np.int64)
        for row, name in zip(routines, ROUTINES, strict=True):
            if name in code.addresses:
                result = layout.results["explicit" if name.startswith("explicit") else "implicit"]
                row[:] = code.addresses[name], address(code.indices[name]), result
        rows = {"velocity": 1, "scratch": 2, "krylov": 2 * KRYLOV_VECTORS}
        self._point_to(system, **{name: aligned_zeros(count * self.n, PACK) for name, count in rows.items()})
        self._point_to(
            system, values=looped.memories[0], changes=looped.memories[1], tables=trace.tables, routines=routines
        )
        self._kept.append(looped)
        system["time"], system["state"], system["copies_state"] = layout.time, layout.state, layout.mixes_state
        system["is_linear"], system["floor"] = code.is_linear, 1e-6 * np.abs(y0).max() or 1.0
        system["most_krylov"] = KRYLOV_ITERATIONS if accuracy.negligible is None else ADAPTIVE_KRYLOV_ITERATIONS
        entries = looped.jacobian_entries(problem.t_span[0], y0) if code.is_linear else None
        plan = plan_for(code, entries)
        system["solver"] = NO_MATRIX if problem.implicit is None else FACTORS if plan else KRYLOV
        self.linear_solver = "none" if problem.implicit is None else plan.name if plan else "Krylov iteration"
        system["most_drift"] = min(max(DRIFT_A_COST * plan.cost, LEAST_DRIFT), MOST_DRIFT) if plan else 1.0
        if plan and code.jacobian:
            _, starts, columns, places = code.jacobian
            present = np.zeros(len(places)) if entries is None else entries
            self._point_to(
                system, starts=starts, columns=columns, entries=places, present=present, sizes=np.ones(len(starts))
            )
            system["rows"] = len(starts) - 1
            self._make_factors(plan, 0 if code.is_linear else len(places))
            is_in_range = (
                accuracy.negligible is not None and accuracy.negligible.min() >= LEAST_ATOL_IN_SINGLE * np.abs(y0).max()
            )
            self._set_precision(is_in_range)

    def _make_factors(self, plan: Plan, entries: int) -> None:
        """Memory that is never written to is never taken, such as half of that for factors in float32."""
        system, panels, count = self._system, np.zeros(1, PANELS), len(plan.tables["starts"]) - 1
        self._sets, self._work = (
            np.zeros(plan.sets + BATCH, FACTOR_SET),
            aligned_zeros(PACK * count + 2 * PACK, 2 * PACK),
        )
        for each in self._sets:
            self._point_to(each, factors=aligned_zeros(plan.packs, 2 * PACK), entries=np.zeros(entries))
        items = {"sources": np.zeros(BATCH, np.int64), "targets": np.zeros(BATCH, np.int64), "scales": np.ones(BATCH)}
        diagonals = aligned_zeros(plan.sides * PACK * count, 2 * PACK)
        self._point_to(panels[0], **plan.tables, **items, work=self._work, diagonals=diagonals)
        panels["count"], panels["size"], panels["sides"] = count, self._size // plan.copies, plan.sides
        panels["n_others"], panels["second_row"] = len(plan.tables["others"]), 8 * PACK * self.n
        self._point_to(system, panels=panels, sets=self._sets)
        system["copies"], system["n_sets"] = plan.copies, plan.sets

    def _set_precision(self, is_single: bool) -> None:
        self._system["panels_entry"] = entry(*panels_entry(is_single)).address
        self._system["is_single"], self._system["wants_double"], self._sets["used"] = is_single, 0, 0

    @property
    def counts(self) -> tuple[int, int]:
        """The Jacobians and the factorisations so far."""
        return int(self._system["jacobians"]), int(self._system["factorizations"])

    def mind_precision(self) -> None:
        """Go on with factors in float64, if the engine has asked for that."""
        if self._system["wants_double"]:
            self._set_precision(False)

    def for_the_loop(self) -> dict[str, Any]:
        """Fields of its struct."""
        pause = address(self._systems) + SYSTEM.fields["wants_double"][1]  # type: ignore[index]
        levels = self._k_max + 1 - EXACT_LEVELS
        return {"history": address(self._history), "wants_pause": pause, "slack": self._slack, "slack_levels": levels}

    def use_own_memory(self) -> None:
        """Take the kernel back from a compiled loop, which points it at its own blocks."""
        for memory in self._workspaces:
            for name in ("points", "times", "iterations", "base"):
                memory.struct[name] = memory.addresses[name]

    def _points(self, memory: Memory) -> Array:
        return memory.arrays["points"].reshape(self.s, ROWS, -1)[..., : self._size]

    def _do(self, task: int) -> int:
        result = self.entry.call(self.address, task)
        self.mind_precision()
        return result

    def point(self, t: float, y: Array, h: float) -> Array:
        point = self._points(self._first)[0]
        self._first.arrays["stage"][0], point[Y] = t, y
        self._do(POINT)
        return point.copy()

    def points(self, t: Array, y: Array) -> Array:
        """The point of each time and state."""
        return np.array([self.point(time, state, 0.0) for time, state in zip(t, y, strict=True)])

    def block(self, level: int, step: Interval, base: Array, below: Array | None) -> tuple[Array, int]:
        arrays, struct, points = self._first.arrays, self._first.struct, self._points(self._first)
        arrays["times"].T[:], arrays["base"][-len(base) :, : self._size], arrays["iterations"][:] = step, base, 0
        if below is not None:
            points[-len(below) :] = below
        struct["predictors"], struct["active"], struct["next"] = EVERY_SLOT * (below is None), EVERY_SLOT, 0
        struct["compares"], self._last_step = level in (0, 1, self._k_max) or step != self._last_step, step  # type: ignore[assignment]
        struct["history"], struct["for_output"] = address(self._history[level]), 0
        struct["slack"] = self._slack * (level <= self._k_max - EXACT_LEVELS)
        if self._do(BLOCK):
            arrays["points"][:] = 0  # The numbers to spare may be NaN.
            if self._careful:
                return self._careful().block(level, step, base, below)
            raise StageFailure(NOT_FINITE if struct["infinite"] & 1 else NO_CONVERGENCE)
        return points.copy(), int(arrays["iterations"][0, 0])

    def stages(self, equations: StageEquation, guesses: Array) -> Array:
        states = np.empty_like(guesses[:, 0])
        self._history[-1] = 0
        for first in range(0, len(states), BATCH):
            batch = list(zip(range(first, len(states)), self._workspaces, strict=False))
            for i, memory in batch:
                arrays, struct = memory.arrays, memory.struct
                arrays["stage"].T[:], arrays["points"][:ROWS] = [column[i] for column in equations[:3]], 0
                arrays["stage_base"][0, : self._size], arrays["rests"][0, : self._size] = (
                    equations.base[i],
                    equations.rest[i],
                )
                self._points(memory)[0, [Y, I]] = guesses[i]
                for name, array in (("point", "points"), ("point_base", "stage_base"), ("rest", "rests")):
                    struct[name] = memory.addresses[array]
                struct["predictors"] = struct["active"] = struct["for_output"] = EVERY_SLOT
                struct["failed"] = struct["stage_number"] = struct["slack"] = 0
                struct["history"], struct["compares"] = address(self._history[-1]), 1
                struct["next"] = 0 if i == batch[-1][0] else struct["sibling"]
            self._do(STAGES)
            for i, memory in batch:
                states[i] = np.nan if memory.struct["failed"] else self._points(memory)[0, Y]
        if self._careful and (lost := np.isnan(states[:, 0])).any():
            states[lost] = self._careful().stages(StageEquation(*(column[lost] for column in equations)), guesses[lost])
        return states

    def estimates(self, step: Interval, points: Array) -> Array:
        arrays = self._first.arrays
        arrays["times"].T[:], self._points(self._first)[:], self._first.struct["for_output"] = step, points, 0
        return arrays["estimates"][: 2 * self._do(ESTIMATE) : 2, : self._size].copy()
