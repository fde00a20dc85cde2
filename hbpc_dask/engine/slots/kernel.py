"""The compiled backend as Python sees it."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.engine.state import (
    BLOCK,
    ESTIMATE,
    GROWTH_IN_SLOT,
    JUMPS,
    KINKS,
    NO_SWITCHES,
    NOISE,
    POINT,
    ROUTINES,
    STAGES,
    WORKSPACE,
    Blueprint,
    address,
    matrix_counts,
    pack_counts,
)
from hbpc_dask.engine.units import SMALL
from hbpc_dask.jit import native
from hbpc_dask.jit.entry import entry
from hbpc_dask.linalg.growth.lapack import DGEEV
from hbpc_dask.method.coupling import COUPLINGS
from hbpc_dask.method.options import HBPC, PaperNewton
from hbpc_dask.method.point import ROWS, Y
from hbpc_dask.method.predictor import predictions
from hbpc_dask.method.stages.growth import followed_up_to
from hbpc_dask.method.stages.protocol import EPS, NO_CONVERGENCE, NOT_FINITE, Accuracy, Interval, Kernel, StageEquation
from hbpc_dask.method.tableau import curvature_weights, error_weights, hermite_basis, sampling_nodes, tableau
from hbpc_dask.tracing.operations import OPERATIONS
from hbpc_dask.tracing.program import Program, Trace
from hbpc_dask.tracing.switches import may_turn_back

QUICK_ITERATIONS, QUICK_ADAPTIVE_ITERATIONS = 50, 12
"""The most iterations from one guess."""


@functools.lru_cache(maxsize=64)
def problem_code(program: Program) -> tuple[native.Library, tuple[int, ...]]:
    """The problem's machine code, and where each of its routines starts. Raises `Untraceable`."""

    def make_llvm() -> str:
        from hbpc_dask.tracing.code.emit import llvm_module
        from hbpc_dask.tracing.code.unrolled import routines

        return llvm_module(routines(program), native.vector_width())

    library = native.Library(repr(program), make_llvm)
    return library, tuple(library.address(name) for name in ROUTINES)


@functools.lru_cache(maxsize=4)
def switch_values(program: Program) -> dict[str, Any]:
    """A table counts among the jumps, since its data are no part of the program."""
    names = {program.nodes[index].name for index in program.switches[1]}
    jumps = any(OPERATIONS[name].jumps or name == "search" for name in names)
    return {"switches": JUMPS if jumps else KINKS if names else NO_SWITCHES, "may_turn_back": may_turn_back(program)}


def method_values(method: HBPC) -> dict[str, Any]:
    return {
        "s": method.order // 2,
        "gauss_seidel": COUPLINGS[method.coupling].gauss_seidel,
        "max_iter": min(method.newton.max_iter, 1 << 30),
        "paper": isinstance(method.newton, PaperNewton),
        "theta1": method.theta[0],
        "theta2": method.theta[1],
    }


@functools.lru_cache(maxsize=64)
def method_tables(method: HBPC) -> dict[str, Array]:
    return {
        "tableau": np.concatenate(tableau(method.order), axis=None),
        "predictions": np.array(predictions(method.order, method.predictor, method.theta)),
        "error_weights": error_weights(method.order),
        "curvature_weights": curvature_weights(method.order),
        "nodes": sampling_nodes(method.order),
        "hermite_basis": hermite_basis(method.order),
    }


def set_accuracy(struct: Any, method: HBPC, accuracy: Accuracy) -> None:
    struct["rtol"], struct["sampling"] = max(accuracy.rtol, 2 * EPS), accuracy.sampling
    struct["spacing"] = accuracy.spacing
    struct["noise"], struct["damps_ends"] = NOISE, accuracy.negligible is not None and method.theta[1] > 0
    struct["quick"] = QUICK_ITERATIONS if accuracy.negligible is None else QUICK_ADAPTIVE_ITERATIONS
    struct["is_fixed"] = accuracy.negligible is None
    struct["followed"] = followed_up_to(method.theta, accuracy.negligible is not None)


@functools.lru_cache(maxsize=64)
def _blueprint(program: Program, n: int, n_numbers: int, method: HBPC) -> tuple[Blueprint, native.Library]:
    code, routines = problem_code(program)
    s, width = method.order // 2, native.vector_width()
    values = {
        "n": n,
        "unknowns": n,
        "lapack": address(DGEEV),
        **switch_values(program),
        **method_values(method),
        **dict(zip(ROUTINES, routines, strict=True)),
    }
    shapes: dict[str, tuple[int, ...]] = {
        name: (count, width) for name, count in (pack_counts(n, s, n_numbers) | matrix_counts(n)).items()
    }
    shapes["points"] = s, ROWS, n, width
    return Blueprint(WORKSPACE, shapes, values, method_tables(method)), code


class SlotKernel(Kernel):
    """The `Kernel` of the compiled backend. Asked for one block, it uses one slot."""

    along_space, counts = False, (0, 0)

    def __init__(self, trace: Trace, method: HBPC, accuracy: Accuracy) -> None:
        self.n, self.s = accuracy.atol.size, method.order // 2
        self.width, self.entry = native.vector_width(), entry(*SMALL[0])
        self._blueprint, self._code = _blueprint(trace.program, self.n, trace.numbers.size, method)
        self._memory = self._blueprint.take()
        self.struct, self.address, self._packs = self._memory.struct, self._memory.address, self._memory.arrays
        set_accuracy(self.struct, method, accuracy)
        self._packs["numbers"].T[:], self._tables = trace.numbers, trace.tables
        if trace.tables.size > 1:
            self._packs["numbers"].view(np.int64)[0] = address(trace.tables)
        self._packs["atol"].T[:] = accuracy.atol + 1e-100
        self._packs["negligible"].T[:] = np.inf if accuracy.negligible is None else accuracy.negligible
        self._points = self._packs["points"]

    def __del__(self) -> None:
        if hasattr(self, "_memory"):
            self._blueprint.give_back(self._memory)

    def work_in_place(self) -> None:
        pass

    @property
    def linear_solver(self) -> str:
        return "unrolled LU" if self.struct["factor"] else "dense LU"

    def use_own_memory(self) -> None:
        """Take the kernel back from a compiled loop, which points it at its own blocks."""
        for name in ("points", "times", "iterations"):
            self.struct[name] = self._memory.addresses[name]

    def _do(self, task: int) -> int:
        return self.entry.call(self.address, task)

    def point(self, t: float, y: Array, h: float) -> Array:
        self._packs["stage"][0] = t
        self._points[0, Y] = y[:, None]
        self._do(POINT)
        return self._points[0, ..., 0].copy()

    def points(self, t: Array, y: Array) -> Array:
        """The point of each time and state."""
        if len(t) == 1:
            return self.point(t[0], y[0], 0.0)[None]
        points = np.empty((len(t), ROWS, self.n))
        for first in range(0, len(t), self.width):
            slots = slice(first, first + self.width)
            count = len(points[slots])
            self._packs["stage"][0, :count], self._points[0, Y, :, :count] = t[slots], y[slots].T
            self._do(POINT)
            points[slots] = self._points[0, ..., :count].transpose(2, 0, 1)
        return points

    def block(self, level: int, step: Interval, base: Array, below: Array | None) -> tuple[Array, int]:
        self._packs["times"].T[:] = step
        self._packs["base"][-base.size :] = base.reshape(-1, 1)
        if below is not None:
            self._points[-len(below) :] = below[..., None]
        iterations = self._packs["iterations"]
        iterations[:] = 0
        self.struct["predictors"], self.struct["active"] = -(below is None), 1
        if self._do(BLOCK):
            raise StageFailure(NOT_FINITE if self.struct["infinite"] & 1 else NO_CONVERGENCE)
        return self._points[..., 0].copy(), int(iterations[0, 0])

    def stages(self, equations: StageEquation, guesses: Array) -> Array:
        table = np.column_stack([*equations, guesses.reshape(len(guesses), -1)])
        count, packs = len(table), -(-len(table) // self.width)
        padded = table[np.minimum(np.arange(packs * self.width), count - 1)]
        batch = padded.reshape(packs, self.width, -1).transpose(0, 2, 1).copy()
        struct, paper = self.struct, self.struct["paper"]
        struct["batch"], struct["batch_size"], struct["active"] = address(batch), packs, (1 << self.width) - 1
        struct["paper"] = 0
        self._do(STAGES)
        struct["paper"] = paper
        return batch[:, -2 * self.n : -self.n].transpose(0, 2, 1).reshape(-1, self.n)[:count]

    def _take_block(self, step: Interval, points: Array) -> None:
        self._packs["times"].T[:] = step
        self._points[:] = points[..., None]
        self.struct["slot"] = 0

    def damps_growth(self, step: Interval, points: Array) -> bool:
        self._take_block(step, points)
        return bool(self._do(GROWTH_IN_SLOT))

    def estimates(self, step: Interval, points: Array) -> Array:
        self._take_block(step, points)
        count = self._do(ESTIMATE)
        return self._packs["estimates"][:, 0].reshape(4, -1)[:count, : self.n].copy()
