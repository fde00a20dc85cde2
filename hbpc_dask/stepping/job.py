"""What a run is to do, and the state from which it can go on."""

from __future__ import annotations

import contextlib
import dataclasses
import sys
from typing import TYPE_CHECKING, Any

from hbpc_dask.core import sizes
from hbpc_dask.core.checks import Array
from hbpc_dask.core.machine import cores
from hbpc_dask.core.problem import Problem, has_constraints, mass_of
from hbpc_dask.method import control
from hbpc_dask.method.coupling import COUPLINGS, Coupling
from hbpc_dask.method.error_test import Tolerance
from hbpc_dask.method.events.tables import NO_SCHEDULE
from hbpc_dask.method.options import HBPC, CoupledStep, top_level
from hbpc_dask.method.point import ROWS, Y
from hbpc_dask.method.stages.protocol import Accuracy, Kernel, as_real, bare_point, repeated
from hbpc_dask.output.events.search import Found, is_terminal
from hbpc_dask.output.events.triggers import Trigger
from hbpc_dask.output.request import Progress, Request, Sink
from hbpc_dask.output.sensitivities.directions import Directions, Followed
from hbpc_dask.stepping.route import Functions, KernelKind, Route
from hbpc_dask.tracing.program import Trace

if TYPE_CHECKING:
    from hbpc_dask.output.sensitivities.follower import Follower

SHARE_WITH_SHARED_SOLVES = 0.8
"""It was measured on PDEs, from 0.7 with sparse factors to 1 with banded ones."""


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
    route: Route
    threads: int | None = None
    """The most that one process may use; by default as many as pay."""
    cores: int | None = None
    """Those of the worker that has the job. Elsewhere it has all of its process's."""
    comparisons: int = 0
    """At how many steps of each window the trace is compared with the functions."""
    triggers: tuple[Trigger, ...] = ()
    trigger_trace: Trace | None = None
    """That of their functions, for a small system. It lacks the resets' `to` if any of those cannot be traced."""
    compiles_triggers: bool = False
    """Whether a compiled loop is to run that."""
    schedule: Array = dataclasses.field(default_factory=NO_SCHEDULE.copy)
    opening: Found | None = None
    """What the triggers make of the start."""
    given_breakpoints: Array | None = None
    """The user's own, if the trace has added others."""
    unlisted: Array | None = None
    """The times at which the trace's breakpoints cut fixed steps. The output leaves them out."""
    first_point: Array | None = None
    """The start with its terms, if they are known. A switch can make them differ from those of its state."""
    is_checkpointed: bool = True
    """Otherwise nothing goes on from its last restart state, of which only the levels' states are needed."""
    provenance: dict[str, Any] | None = None
    directions: Directions | None = None
    """Those of the sensitivities that follow the steps."""
    first_sensitivities: Followed | None = None
    spare_follower: Follower | None = dataclasses.field(default=None, init=False)
    """One that has followed no step yet. It stays in this process."""
    sink: Sink | None = dataclasses.field(default=None, init=False)
    """Where the states at `t_eval` go at once, if they are computed in this process and not to be kept."""
    spare: list[Kernel] = dataclasses.field(default_factory=list, init=False)
    """A kernel that has computed no block yet, for the next who asks. It stays in this process."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"spare": [], "sink": None, "spare_follower": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "route" not in state:  # Users' pickled graphs hold jobs from before there were routes.
            state["route"] = _route_of_old_job(state)
            state["accuracy"] = state["accuracy"]._replace(tolerance=state["tolerance"])
        vars(self).update({"schedule": NO_SCHEDULE} | state)
        if self.problem.mass is not None and mass_of(self.problem) is None:  # Theirs inverted it, in the trace too.
            from hbpc_dask.functions.mass.arranging import arranged

            problem = arranged(self.problem)
            kernel = KernelKind.LIMIT if self.route.kernel is KernelKind.LIMIT else KernelKind.REFERENCE
            self.problem, self.trace, self.route = problem, None, Route.of(problem, None, kernel, self.route.reason)

    @property
    def adaptive(self) -> bool:
        return self.n_steps is None

    @property
    def may_restart(self) -> bool:
        """Whether all levels may have to start again though no step was rejected."""
        return bool(self.problem.resets or (self.triggers and self.breakpoints[0] and has_constraints(self.problem)))

    @property
    def index(self) -> int:
        """That of the DAE as it was written; 0 for an ODE."""
        return has_constraints(self.problem) + (
            self.trace.reduction.rounds if self.trace and self.trace.reduction else 0
        )

    @property
    def is_unrolled(self) -> bool:
        return self.route.is_unrolled

    def _do_without_the_engine(self, wanted: bool) -> None:
        self.route = self.route if wanted else self.route.degraded(self.route.reason)

    wants_engine = property(fset=_do_without_the_engine, doc="Users' copies of graphs/emulated.py of 0.4.0 set it.")

    @property
    def share_in_one_process(self) -> float:
        """The time of a wavefront's blocks together, over that of the same blocks one by one."""
        overlaps = self.route.shares_solves and self.size > sizes.MOST_UNROLLED
        return SHARE_WITH_SHARED_SOLVES if overlaps and self.coupling.useful_workers(self.k_max) > 1 else 1.0

    @property
    def condenses(self) -> bool:
        """Whether compiled lanes send condensed blocks."""
        has_engine = self.route.functions is Functions.LOOPS and self.route.kernel is KernelKind.ROWS
        return has_engine and self.adaptive and self.coupling.gauss_seidel and self.size >= sizes.LEAST_CONDENSED

    @property
    def useful_threads(self) -> int:
        """The most that can share a block."""
        return max(self.size // sizes.LEAST_FOR_A_THREAD, 1) if self.route.kernel is KernelKind.ROWS else 1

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

    @property
    def restart_bytes(self) -> int:
        return 8 * self.size * ROWS * (self.k_max + 1)

    def source(self, level: int) -> int:
        return self.coupling.source(level, self.k_max)

    def kernel(self) -> Kernel:
        kernel = self.kernel_without_threads()
        if self.useful_threads > 1:
            kernel.use_threads(min(self.useful_threads, self.threads_here()))
        return kernel

    def kernel_without_threads(self) -> Kernel:
        if self.spare:
            with contextlib.suppress(IndexError):  # Another thread may be quicker.
                return self.spare.pop()
        self.route = self.route.here()
        if self.route.kernel is KernelKind.SLOTS:
            from hbpc_dask.engine.slots.kernel import SlotKernel

            assert self.trace is not None
            return SlotKernel(self.problem, self.trace, self.method, self.accuracy)
        if self.route.kernel is KernelKind.ROWS:
            from hbpc_dask.engine.rows.kernel import RowKernel

            rescue = None if self.adaptive else self._reference_kernel
            return RowKernel(self.problem, self.method, self.accuracy, self.breakpoints[1::2], self.trace, rescue)
        return self._reference_kernel()

    def follower(self) -> Follower:
        from hbpc_dask.output.sensitivities.follower import Follower

        spare, self.spare_follower = self.spare_follower, None
        return spare or Follower(self)

    def _reference_kernel(self) -> Kernel:
        from hbpc_dask.reference.kernel import ReferenceKernel
        from hbpc_dask.reference.limit.kernel import LimitKernel

        kind = LimitKernel if self.route.kernel is KernelKind.LIMIT else ReferenceKernel
        return kind(self.problem, self.method, self.accuracy, self.breakpoints[1::2], self.trace)

    @property
    def y0(self) -> Array:
        """The real state at the start, with its algebraic unknowns mended, and before any reset."""
        return as_real(self.problem.y0) if self.first_point is None else self.first_point[Y]

    @property
    def first_time(self) -> float:
        """Where the first stage is evaluated."""
        t, end = self.problem.t_span
        if not self.breakpoints[0]:
            return t
        return float(control.inside(control.fixed_steps((t, end), 1, 0, 0), self.breakpoints, t, end - t))

    def point_at_start(self, y: Array) -> Array:
        """That of the real state y, by the spare kernel. Differences take their spacing from the span."""
        h = 0.0 if self.trace else float(control.step_at_start(*self.problem.t_span))
        return self.spare[0].point(self.first_time, y, h)

    def start(self) -> RestartState:
        (t0, t_end), point = self.problem.t_span, bare_point(self.y0) if self.first_point is None else self.first_point
        progress = Progress(t0, self.y0, finished=t0 == t_end)
        progress.sensitivities = self.first_sensitivities and self.first_sensitivities.carried
        if opening := self.opening:
            point = opening.restart.point if opening.restart else point
            progress.y, progress.tallies = point[Y], opening.tallies
            progress.at_event = is_terminal(self, opening.tallies)
            progress.finished |= progress.at_event
        return RestartState(repeated(point, self.k_max + 1), self.control, progress)


def _route_of_old_job(state: dict[str, Any]) -> Route:
    traced, kernel = state["trace"], KernelKind.ROWS if state.pop("wants_engine") else KernelKind.REFERENCE
    if isinstance(state["method"], CoupledStep):
        kernel = KernelKind.LIMIT
    elif traced is not None and traced.program.is_unrolled:
        kernel = KernelKind.SLOTS
    return dataclasses.replace(Route.of(state["problem"], traced, kernel, ""), linear_solver=state.pop("linear_solver"))


@dataclasses.dataclass
class RestartState:
    """The state between two windows, from which a run can go on with any grain and any workers."""

    ends: Array
    """Each level's last point. A run that is over and has no checkpoint may have only their states, in one row."""
    control: Array
    progress: Progress

    def __reduce__(self) -> tuple[Any, ...]:
        """At the start all levels share one point, and it travels once."""
        if self.ends.strides[0]:
            return RestartState, (self.ends, self.control, self.progress)
        return _from_one_point, (self.ends[0], len(self.ends), self.control, self.progress)

    @property
    def levels(self) -> Array:
        return states_of(self.ends)

    def of(self, levels: range) -> RestartState:
        """What a lane needs of it: its own levels, and the one above."""
        return dataclasses.replace(self, ends=self.ends[levels.start : levels.stop + 1])


def states_of(ends: Array) -> Array:
    """Each level's, as a view."""
    return ends[:, Y if ends.shape[1] == ROWS else 0]


def _from_one_point(point: Array, levels: int, control: Array, progress: Progress) -> RestartState:
    return RestartState(repeated(point, levels), control, progress)
