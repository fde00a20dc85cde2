"""The compiled backend as Python sees it."""

from __future__ import annotations

import functools

import numpy as np

from hbpc_dask._checks import Array
from hbpc_dask.kernels.compiled import native
from hbpc_dask.kernels.compiled.entry import entry
from hbpc_dask.kernels.compiled.trace import Program, Trace
from hbpc_dask.kernels.compiled.workspace import (
    BLOCK,
    DAMP,
    POINT,
    ROUTINES,
    STAGES,
    WORKSPACE,
    Blueprint,
    address,
    pack_counts,
)
from hbpc_dask.kernels.protocol import (
    EPS,
    NO_CONVERGENCE,
    NOT_FINITE,
    ROWS,
    Accuracy,
    Interval,
    StageEquation,
    StageFailure,
    Y,
)
from hbpc_dask.method.coupling import COUPLINGS
from hbpc_dask.method.options import HBPC, PaperNewton
from hbpc_dask.method.predictor import predictions
from hbpc_dask.method.tableau import tableau
from hbpc_dask.method.weights import corrector_coefficients

BLOCKS = "hbpc_dask.kernels.compiled.blocks"


@functools.lru_cache(maxsize=64)
def problem_code(program: Program) -> tuple[native.Library, tuple[int, ...]]:
    """The problem's machine code, and where each of its routines starts. Raises `Untraceable`."""

    def make_llvm() -> str:
        from hbpc_dask.kernels.compiled.emit import llvm_module
        from hbpc_dask.kernels.compiled.routines import routines

        return llvm_module(routines(program), native.vector_width())

    library = native.Library(repr(program), make_llvm)
    return library, tuple(library.address(name) for name in ROUTINES)


@functools.lru_cache(maxsize=64)
def _blueprint(program: Program, n: int, n_numbers: int, method: HBPC) -> tuple[Blueprint, native.Library]:
    code, routines = problem_code(program)
    s, width = method.order // 2, native.vector_width()
    values = {
        "n": n,
        "s": s,
        "gauss_seidel": COUPLINGS[method.coupling].gauss_seidel,
        "max_iter": min(method.newton.max_iter, 1 << 30),
        "paper": isinstance(method.newton, PaperNewton),
        "theta1": method.theta[0],
        "theta2": method.theta[1],
        **dict(zip(ROUTINES, routines, strict=True)),
    }
    shapes: dict[str, tuple[int, ...]] = {name: (count, width) for name, count in pack_counts(n, s, n_numbers).items()}
    shapes["points"] = s, ROWS, n, width
    tables = {
        "tableau": np.concatenate(tableau(method.order), axis=None),
        "predictions": np.array(predictions(method.order, method.predictor, method.theta)),
    }
    return Blueprint(WORKSPACE, shapes, values, tables), code


class CompiledKernel:
    """The `Kernel` of the compiled backend. Asked for one block, it uses one lane."""

    vouched = ""

    def __init__(self, trace: Trace, method: HBPC, accuracy: Accuracy) -> None:
        self.n, self.s, self.theta = accuracy.atol.size, method.order // 2, method.theta
        self.width, self.entry = native.vector_width(), entry(BLOCKS)
        self._blueprint, self._code = _blueprint(trace.program, self.n, trace.numbers.size, method)
        self._memory = self._blueprint.take()
        self.record, self.address, self._packs = self._memory.record, self._memory.address, self._memory.arrays
        self.record["rtol"] = max(accuracy.rtol, 2 * EPS)
        self._packs["numbers"].T[:] = trace.numbers
        self._packs["atol"].T[:] = accuracy.atol + 1e-100
        self._points = self._packs["points"]

    def __del__(self) -> None:
        if hasattr(self, "_memory"):
            self._blueprint.give_back(self._memory)

    def use_own_memory(self) -> None:
        """Take the kernel back from a compiled loop, which points it at its own blocks."""
        for name in ("points", "times", "iterations"):
            self.record[name] = self._memory.addresses[name]

    def _do(self, task: int) -> int:
        return self.entry.call(self.address, task)

    def point(self, t: float, y: Array, h: float) -> Array:
        return self.point_in_every_lane(t, y)[..., 0].copy()

    def point_in_every_lane(self, t: float, y: Array) -> Array:
        """A view, which holds until the next call."""
        self._packs["stage"][0] = t
        self._points[0, Y] = y[:, None]
        self._do(POINT)
        return self._points[0]

    def block(self, level: int, step: Interval, base: Array, below: Array | None) -> tuple[Array, int]:
        self._packs["times"].T[:] = step
        self._packs["base"][-base.size :] = base.reshape(-1, 1)
        if below is not None:
            self._points[-len(below) :] = below[..., None]
        iterations = self._packs["iterations"]
        iterations[:] = 0
        self.record["predictors"], self.record["active"] = -(below is None), 1
        if self._do(BLOCK):
            raise StageFailure(NOT_FINITE if self.record["infinite"] & 1 else NO_CONVERGENCE)
        return self._points[..., 0].copy(), int(iterations[0, 0])

    def stages(self, equations: StageEquation, guesses: Array) -> Array:
        table = np.column_stack([*equations, guesses])
        count, packs = len(table), -(-len(table) // self.width)
        padded = table[np.minimum(np.arange(packs * self.width), count - 1)]
        batch = padded.reshape(packs, self.width, -1).transpose(0, 2, 1).copy()
        record, paper = self.record, self.record["paper"]
        record["batch"], record["batch_size"], record["active"] = address(batch), packs, (1 << self.width) - 1
        record["paper"] = 0
        self._do(STAGES)
        record["paper"] = paper
        return batch[:, -self.n :].transpose(0, 2, 1).reshape(-1, self.n)[:count]

    def damp(self, step: Interval, point: Array, v: Array) -> Array:
        self._packs["stage"].T[:] = step.end, *corrector_coefficients(self.theta, step.h)
        self._points[-1] = point[..., None]
        self._packs["update"][:] = v[:, None]
        self._do(DAMP)
        return self._packs["update"][:, 0].copy()
