"""What a run is to do, and how far it has come."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask._checks import Array
from hbpc_dask._problem import Problem
from hbpc_dask.kernels.compiled.trace import Trace
from hbpc_dask.kernels.protocol import ROWS, Accuracy, Kernel, Y, as_real, bare_point
from hbpc_dask.method.coupling import COUPLINGS, Coupling
from hbpc_dask.method.options import HBPC, CoupledStep, top_level
from hbpc_dask.pipeline.failure import Failure


def repeated(y: Array, rows: int) -> Array:
    """`y` in so many rows, which share its memory."""
    return np.ndarray((rows, *y.shape), float, y, strides=(0, *y.strides))


class Tolerance(NamedTuple):
    """What errors are measured against."""

    rtol: float
    atol: Array

    def norm(self, error: Array, before: Array, after: Array) -> Any:
        """The weighted root mean square along the last axis, for a step from `before` to `after`."""
        scaled = error / (self.atol + self.rtol * np.maximum(np.abs(before), np.abs(after)))
        return np.sqrt(np.vecdot(scaled, scaled) / scaled.shape[-1])


class Event(NamedTuple):
    function: Callable[..., Any]
    direction: float
    terminal: int
    """The run stops at this root of it; never if 0."""


class Request(NamedTuple):
    """What is to be kept. Output times that are a step's but for rounding are exactly that here."""

    t_eval: Array | None = None
    dense: bool = False
    events: tuple[Event, ...] | None = None
    keep_levels: bool = False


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
    comparisons: int = 0
    """At how many steps of each window the trace is compared with the functions."""
    traced_events: tuple[Callable[[Array, Array], Array] | None, ...] = ()
    """With a trace: each event function for many states at once, if it can be traced too."""
    spare: list[Kernel] = dataclasses.field(default_factory=list, init=False)
    """A kernel that has computed no block yet, for the next who asks. It stays in this process."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"spare": []}

    @property
    def adaptive(self) -> bool:
        return self.n_steps is None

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
        if self.spare:
            with contextlib.suppress(IndexError):  # Another thread may be quicker.
                return self.spare.pop()
        if self.trace is not None:
            from hbpc_dask.kernels.compiled.kernel import CompiledKernel

            return CompiledKernel(self.trace, self.method, self.accuracy)
        if isinstance(self.method, CoupledStep):
            from hbpc_dask.kernels.limit import LimitKernel

            return LimitKernel(self.problem, self.method, self.accuracy, self.breakpoints[1::2])
        from hbpc_dask.kernels.numpy_kernel import NumpyKernel

        return NumpyKernel(self.problem, self.method, self.accuracy, self.breakpoints[1::2])

    def start(self) -> Edge:
        y0, (t0, t_end) = as_real(self.problem.y0), self.problem.t_span
        progress = Progress(t0, y0, event_counts=(0,) * len(self.request.events or ()), finished=t0 == t_end)
        return Edge(repeated(bare_point(y0), self.k_max + 1), self.control, progress)


@dataclasses.dataclass
class Progress:
    """How far the top level has come."""

    t: float
    y: Array
    n_steps: int = 0
    n_rejected: int = 0
    event_counts: tuple[int, ...] = ()
    last_level: int | None = None
    """Where the last step's corrections ended, if k_max is "auto"."""
    finished: bool = False
    """At the end of the span, or at a terminal event."""
    at_event: bool = False
    failure: Failure | None = None

    def copy(self) -> Progress:
        return Progress(*vars(self).values())

    @property
    def over(self) -> bool:
        return self.finished or self.failure is not None


@dataclasses.dataclass
class Edge:
    """The state between two windows, from which a run can go on with any grain and any workers."""

    ends: Array
    """Each level's last point."""
    control: Array
    progress: Progress

    @property
    def levels(self) -> Array:
        return self.ends[:, Y]
