"""What a run is to do, and the state from which it can go on."""

from __future__ import annotations

import contextlib
import dataclasses
import sys
from collections.abc import Callable
from typing import Any

from hbpc_dask.core import sizes
from hbpc_dask.core.checks import Array
from hbpc_dask.core.machine import cores
from hbpc_dask.core.problem import Problem, brings_linear_algebra
from hbpc_dask.engine.units import why_no_engine
from hbpc_dask.method.coupling import COUPLINGS, Coupling
from hbpc_dask.method.error_test import Tolerance
from hbpc_dask.method.options import HBPC, CoupledStep, top_level
from hbpc_dask.method.point import ROWS, Y
from hbpc_dask.method.stages.protocol import Accuracy, Kernel, as_real, bare_point, repeated
from hbpc_dask.output.request import Progress, Request, Sink
from hbpc_dask.tracing.program import Trace


@dataclasses.dataclass(eq=False)
class Job:
    """All that any process needs to compute any block of a run."""

    problem: Problem
    method: HBPC
    accuracy: Accuracy
    tolerance: Tolerance
    """With fixed steps, only what k_max="auto" corrects down to."""
    n_steps: int | None
    """None if the steps are adaptive."""
    control: Array
    breakpoints: Array
    """As method/control.py reads them."""
    request: Request
    trace: Trace | None
    """None for the numpy backend."""
    threads: int | None = None
    """The most that one process may use; by default as many as pay."""
    cores: int | None = None
    """Those of the worker that has the job. Elsewhere it has all of its process's."""
    comparisons: int = 0
    """At how many steps of each window the trace is compared with the functions."""
    traced_events: tuple[Callable[[Array, Array], Array] | None, ...] = ()
    """With a trace: each event function for many states at once, if it can be traced too."""
    given_breakpoints: Array | None = None
    """The user's own, if the trace has added others."""
    unlisted: Array | None = None
    """The times at which the trace's breakpoints cut fixed steps. The output leaves them out."""
    first_point: Array | None = None
    """The start with its terms, if they are known. A switch can make them differ from those of its state."""
    linear_solver: str = ""
    wants_engine: bool = True
    """False for what only the NumPy kernel can do, and for a short run that is not worth compiling for."""
    provenance: dict[str, Any] | None = None
    sink: Sink | None = dataclasses.field(default=None, init=False)
    """Where the states at `t_eval` go at once, if they are computed in this process and not to be kept."""
    spare: list[Kernel] = dataclasses.field(default_factory=list, init=False)
    """A kernel that has computed no block yet, for the next who asks. It stays in this process."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"spare": [], "sink": None}

    @property
    def adaptive(self) -> bool:
        return self.n_steps is None

    @property
    def is_unrolled(self) -> bool:
        return self.trace is not None and self.trace.program.is_unrolled

    @property
    def in_engine(self) -> bool:
        """Whether the steps run in machine code. Functions that are not traced do not depend on that."""
        return self.is_unrolled or (self.wants_engine and (self.trace is not None or not why_no_engine()))

    @property
    def calls_python(self) -> bool:
        """Whether blocks call the user's functions, or SciPy's solvers."""
        has_aids = self.problem.mass is not None or brings_linear_algebra(self.problem)
        return not self.is_unrolled and (self.trace is None or has_aids or not self.wants_engine)

    @property
    def share_in_one_process(self) -> float:
        """The time of a wavefront's blocks together, over that of the same blocks one by one. Measured on PDEs."""
        share_solves = self.in_engine and self.linear_solver.endswith("LU") and self.size > sizes.MOST_UNROLLED
        return 0.55 if share_solves and self.trace and self.coupling.useful_workers(self.k_max) > 1 else 1.0

    @property
    def condenses(self) -> bool:
        """Whether lanes send condensed blocks. Only the engine can use those, and with no NumPy kernel to help it."""
        is_looped = self.trace is not None and self.wants_engine and not self.is_unrolled
        return is_looped and self.adaptive and self.coupling.gauss_seidel and self.size >= sizes.LEAST_CONDENSED

    @property
    def useful_threads(self) -> int:
        """The most that can share a block."""
        return max(self.size // sizes.LEAST_FOR_A_THREAD, 1) if self.in_engine and not self.is_unrolled else 1

    def threads_here(self) -> int:
        """The most that this process is to use."""
        return min(self.threads or self.cores or sys.maxsize, cores()) if self.threads != 1 else 1

    @property
    def k_max(self) -> int:
        return top_level(self.method)

    @property
    def coupling(self) -> Coupling:
        return COUPLINGS[self.method.coupling]

    @property
    def size(self) -> int:
        """The number of real unknowns."""
        return self.accuracy.atol.size

    @property
    def block_bytes(self) -> int:
        return 8 * self.size * ROWS * (self.method.order // 2)

    def source(self, level: int) -> int:
        return self.coupling.source(level, self.k_max)

    def kernel(self) -> Kernel:
        kernel: Any = self.kernel_without_threads()
        if self.useful_threads > 1:
            kernel.use_threads(min(self.useful_threads, self.threads_here()))
        return kernel

    def kernel_without_threads(self) -> Kernel:
        if self.spare:
            with contextlib.suppress(IndexError):  # Another thread may be quicker.
                return self.spare.pop()
        if self.trace is not None and self.is_unrolled:
            from hbpc_dask.engine.slots.kernel import CompiledKernel

            return CompiledKernel(self.trace, self.method, self.accuracy)
        if self.in_engine:
            from hbpc_dask.engine.rows.kernel import LoopedKernel

            careful = None if self.adaptive else self._numpy_kernel
            return LoopedKernel(self.problem, self.method, self.accuracy, self.breakpoints[1::2], self.trace, careful)
        return self._numpy_kernel()

    def _numpy_kernel(self) -> Kernel:
        if isinstance(self.method, CoupledStep):
            from hbpc_dask.reference.limit import LimitKernel

            return LimitKernel(self.problem, self.method, self.accuracy, self.breakpoints[1::2])
        from hbpc_dask.reference.kernel import NumpyKernel

        return NumpyKernel(self.problem, self.method, self.accuracy, self.breakpoints[1::2], self.trace)

    def start(self) -> RestartState:
        y0, (t0, t_end) = as_real(self.problem.y0), self.problem.t_span
        progress = Progress(t0, y0, event_counts=(0,) * len(self.request.events or ()), finished=t0 == t_end)
        point = bare_point(y0) if self.first_point is None else self.first_point
        return RestartState(repeated(point, self.k_max + 1), self.control, progress)


@dataclasses.dataclass
class RestartState:
    """The state between two windows, from which a run can go on with any grain and any workers."""

    ends: Array
    """Each level's last point."""
    control: Array
    progress: Progress

    @property
    def levels(self) -> Array:
        return self.ends[:, Y]
