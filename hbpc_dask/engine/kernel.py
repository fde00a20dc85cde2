"""What the engine's two kernels share on Python's side."""

from __future__ import annotations

import abc
import functools
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.core.problem import Problem, mass_of
from hbpc_dask.engine.state import ERROR, GROWTH, JUMPS, KINKS, NO_SWITCHES, SINGLE_PACKS, Between, Equation, row_counts
from hbpc_dask.functions.compiled.state import Stage
from hbpc_dask.functions.mass.switches import may_change_index
from hbpc_dask.jit.entry import Entry, entry
from hbpc_dask.jit.memory import Memory, aligned_zeros
from hbpc_dask.jit.unit import Unit
from hbpc_dask.method import newton_tuning as tuning
from hbpc_dask.method.coupling import COUPLINGS
from hbpc_dask.method.options import HBPC
from hbpc_dask.method.point import ROWS
from hbpc_dask.method.predictor import predictions
from hbpc_dask.method.stages.growth import followed_up_to
from hbpc_dask.method.stages.protocol import NO_CONVERGENCE, NOT_FINITE, Accuracy, Interval, Kernel
from hbpc_dask.method.tableau import (
    curvature_weights,
    error_weights,
    hermite_basis,
    sampling_nodes,
    tableau,
    weight_series,
)
from hbpc_dask.tracing.evaluate import written_points
from hbpc_dask.tracing.operations import OPERATIONS
from hbpc_dask.tracing.program import Program, Trace
from hbpc_dask.tracing.switches import may_turn_back

LENT = ("points", "step", "iterations", "base")
"""A compiled loop points these fields of a workspace at its own memory."""


def workspace_shapes(n: int, s: int, width: int, more_rows: dict[str, int]) -> dict[str, tuple[int, ...]]:
    shapes: dict[str, tuple[int, ...]] = {name: (count, width) for name, count in SINGLE_PACKS.items()}
    shapes |= {name: (rows, n, width) for name, rows in (row_counts(s) | more_rows).items()}
    return shapes | {"points": (s, ROWS, n, width)}


def method_values(method: HBPC, is_adaptive: bool) -> dict[str, Any]:
    """A workspace's fields that follow from the method."""
    order, theta, (c, B1, B2) = method.order, method.theta, map(np.ascontiguousarray, tableau(method.order))
    most_iterations = tuning.MOST_ADAPTIVE_ITERATIONS if is_adaptive else tuning.MOST_ITERATIONS
    return {
        **{"s": order // 2, "c": c, "B1": B1, "B2": B2, "theta1": theta[0], "theta2": theta[1]},
        "gauss_seidel": COUPLINGS[method.coupling].gauss_seidel,
        "predictions": np.array(predictions(order, method.predictor, theta)),
        "error_weights": error_weights(order),
        "curvature_weights": curvature_weights(order),
        "hermite": hermite_basis(order),
        "sampling_nodes": sampling_nodes(order),
        "is_adaptive": is_adaptive,
        "most_iterations": min(method.newton.max_iter, most_iterations),
        "damps_ends": is_adaptive and theta[1] > 0,
        "followed": followed_up_to(theta, is_adaptive),
    }


@functools.lru_cache(maxsize=4)
def switch_values(program: Program) -> dict[str, Any]:
    """A table counts among the jumps, since its data are no part of the program."""
    names = {program.nodes[index].name for index in program.switches[1]}
    jumps = any(OPERATIONS[name].jumps or name == "search" for name in names)
    return {"switches": JUMPS if jumps else KINKS if names else NO_SWITCHES, "may_turn_back": may_turn_back(program)}


def new_between(n: int, s: int, width: int) -> Between:
    packs = {"equation": len(Equation.kinds) * n, "its_stage": len(Stage.kinds), "weights": 8 * s}
    between = Between(**{name: aligned_zeros(length, width) for name, length in packs.items()})
    return between.set(n=n, series=weight_series(2 * s))


class EngineKernel(Kernel):
    """Python gives it one block at a time, in its first workspace. A compiled loop can give it several."""

    pauses: bool
    """Whether its steps may take so long that a compiled loop returns to Python between them."""

    def __init__(self, units: tuple[Unit, Unit], memories: list[Memory], accuracy: Accuracy) -> None:
        """The `units` are those of a block and of a wavefront."""
        self.entry, self.wavefront_unit = entry(units[0]), units[1]
        self._memories, self._size = memories, accuracy.atol.size
        self.address, self.workspace, self._arrays = memories[0].address, memories[0].structs[0], memories[0].arrays
        self.s, _, self.n, self.width = self._arrays["points"].shape
        self._points = self.by_unknown(self._arrays["points"])
        tolerance = accuracy.tolerance
        self._fill("atol", accuracy.atol + tuning.FINEST_ATOL)
        self._fill("negligible", np.inf if accuracy.negligible is None else accuracy.negligible)
        self._fill("error_atol", tolerance.atol if tolerance else 1.0)
        for memory in memories:
            workspace = memory.structs[0]
            workspace.rtol = max(accuracy.rtol, tuning.FINEST_RTOL)
            workspace.error_rtol = tolerance.rtol if tolerance else 0.0
            workspace.sampling = accuracy.sampling
            memory.arrays["spacing"].fill(accuracy.spacing)

    def _take_mass(self, problem: Problem, trace: Trace | None) -> None:
        self.is_tabulated = bool(trace and trace.is_tabulated)
        self._trace, self.has_implicit, mass = trace, problem.implicit is not None, mass_of(problem)
        if mass is None:
            return
        self._fill("differential", mass.is_differential)
        self._fill("free", mass.free)
        projects, watches_index = bool(trace and trace.reduction), may_change_index(problem, trace)
        for memory in self._memories:
            workspace = memory.structs[0]
            workspace.has_mass, workspace.has_constraints = True, mass.is_singular
            workspace.projects, workspace.watches_index = projects, watches_index

    def between(self) -> Between:
        """New memory for a compiled loop that solves for states inside this kernel's steps."""
        between = new_between(self.n, self.s, self.width)
        return between.set(kernel=self.entry.address, has_implicit=self.has_implicit)

    def points(self, t: Array, y: Array) -> Array:
        return written_points(self._trace, t, y) if self._trace and self._trace.reduction else self._points_at(t, y)

    @abc.abstractmethod
    def _points_at(self, t: Array, y: Array) -> Array:
        """It is `points`, from the machine code."""

    @abc.abstractmethod
    def by_unknown(self, packs: Array) -> Array:
        """A view of rows with the unknowns along the last axis but one, and the blocks of a pack along the last."""

    def _fill(self, name: str, values: Any) -> None:
        self.by_unknown(self._arrays[name][0]).T[:] = values

    def call(self, code: Entry, address: int, task: int) -> int:
        """Run machine code that may use this kernel."""
        return code.call(address, task)

    def _do(self, task: int) -> int:
        return self.call(self.entry, self.address, task)

    def expect_blocks(self, count: int, levels: range) -> None:
        """A compiled loop can compute so many at once, of these levels."""

    @property
    def verified_methods(self) -> Array | None:
        """What lanes tell each other of the derivatives of functions that are called back."""
        return None

    def raised(self, number: int) -> BaseException | None:
        """What a callback has raised, by the number that the engine noted."""
        return None

    def use_own_memory(self) -> None:
        """Take the first workspace back from a compiled loop."""
        for name in LENT:
            setattr(self.workspace, name, self._memories[0].addresses[name])
        self.workspace.measures_change = False

    def _take_block(self, step: Interval, base: Array, below: Array | None) -> None:
        self._arrays["step"][: len(step)].T[:] = step
        self.by_unknown(self._arrays["base"])[-len(base) :] = base[..., None]
        if below is not None and not np.may_share_memory(below, self._points):
            self._points[-len(below) :] = below[..., None]
        self._arrays["iterations"][:] = 0

    def _failure(self) -> StageFailure:
        return StageFailure(NOT_FINITE if self.workspace.infinite & 1 else NO_CONVERGENCE)

    def _look_at(self, step: Interval, points: Array) -> None:
        self._arrays["step"][: len(step)].T[:] = step
        if not np.may_share_memory(points, self._points):
            self._points[:] = points[..., None]
        self.workspace.slot, self.workspace.active = 0, 1

    def damps_growth(self, step: Interval, points: Array) -> bool:
        self._look_at(step, points)
        return bool(self._do(GROWTH))

    def step_error(self, step: Interval, points: Array, change: float) -> float:
        self._look_at(step, points)
        self._arrays["change"][:] = change * change
        self._do(ERROR)
        return float(self._arrays["errors"][0, 0])
