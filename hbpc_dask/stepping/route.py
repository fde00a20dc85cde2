"""The route of a run: how its functions are reached, and which kernel computes its blocks."""

from __future__ import annotations

import dataclasses
import enum

from hbpc_dask.core.problem import Problem, solves_in_python
from hbpc_dask.engine.units import why_no_engine
from hbpc_dask.method.stages.protocol import Kernel
from hbpc_dask.tracing.program import Trace


class Functions(enum.Enum):
    UNROLLED = enum.auto()
    """They were traced, and have become straight-line code."""
    LOOPS = enum.auto()
    """They were traced, and have become loops."""
    CALLBACKS = enum.auto()
    """They are called as they are."""


class KernelKind(enum.Enum):
    SLOTS = enum.auto()
    """The engine, with a block in each SIMD slot."""
    ROWS = enum.auto()
    """The engine, with neighbouring unknowns in the slots."""
    REFERENCE = enum.auto()
    LIMIT = enum.auto()
    """The reference's kernel for `LimitRK`."""


@dataclasses.dataclass(frozen=True)
class Route:
    """api/route.py chooses it once for a job. All else asks it, and derives nothing anew."""

    functions: Functions
    kernel: KernelKind
    calls_python: bool
    """Whether blocks call the user's functions, or SciPy's solvers."""
    reason: str
    """Why the backend is the one that it is, in words."""
    linear_solver: str = ""
    """That with which the kernel begins, in words. It is for display alone."""
    shares_solves: bool = False
    """Whether the blocks that one process computes at once share each pass over the factors."""
    is_banded: bool = False
    """Whether the factors are, so that threads cannot share a solve."""
    slots: int = 1
    """So many blocks fit the SIMD slots of the machine that chose the route."""

    @classmethod
    def of(cls, problem: Problem, traced: Trace | None, kernel: KernelKind, reason: str) -> Route:
        if traced is None:
            return cls(Functions.CALLBACKS, kernel, True, reason)
        if traced.program.is_unrolled:
            return cls(Functions.UNROLLED, kernel, False, reason)
        calls_python = kernel is not KernelKind.ROWS or solves_in_python(problem)
        return cls(Functions.LOOPS, kernel, calls_python, reason)

    @property
    def backend(self) -> str:
        return "numpy" if self.functions is Functions.CALLBACKS else "compiled"

    @property
    def is_unrolled(self) -> bool:
        return self.functions is Functions.UNROLLED

    def with_solver_of(self, kernel: Kernel) -> Route:
        """Only a kernel that has been set up knows its linear solver."""
        solver = kernel.linear_solver, kernel.shares_solves and not self.calls_python, kernel.is_banded, kernel.slots
        return Route(self.functions, self.kernel, self.calls_python, self.reason, *solver)

    def degraded(self, reason: str) -> Route:
        """The same functions in the reference kernel."""
        return dataclasses.replace(self, kernel=KernelKind.REFERENCE, calls_python=True, reason=reason)

    def here(self) -> Route:
        """The route that this process can take. Callbacks do without an engine that it cannot compile."""
        if self.functions is not Functions.CALLBACKS or self.kernel is not KernelKind.ROWS:
            return self
        if not (cause := why_no_engine()):
            return self
        addition = "" if cause in self.reason else f"; the steps run in NumPy, because {cause}"
        return self.degraded(self.reason + addition)
