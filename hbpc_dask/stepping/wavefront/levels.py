"""Some levels in the compiled loop: laying them out, calling the loop, and recording the top level's steps."""

from __future__ import annotations

import dataclasses
import math
import time

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.engine.events.linking import CompiledEvents
from hbpc_dask.engine.kernel import EngineKernel
from hbpc_dask.engine.slots.kernel import SlotKernel
from hbpc_dask.engine.state import REASONS, UNDER_WAY
from hbpc_dask.engine.wavefront.messages import SAMPLE_SIZE
from hbpc_dask.engine.wavefront.state import BUFFER_BYTES, Try, Wavefront, blueprint
from hbpc_dask.functions.comparison import Mismatch
from hbpc_dask.jit.entry import entry
from hbpc_dask.jit.structs import address
from hbpc_dask.method import control
from hbpc_dask.method.error_test import RETRY, decision
from hbpc_dask.method.events.tables import OWNER
from hbpc_dask.method.point import Y
from hbpc_dask.method.stages.failure import Failure
from hbpc_dask.method.stages.protocol import NO_CONVERGENCE, is_bare
from hbpc_dask.output.events.jump import Restart
from hbpc_dask.output.events.search import Found
from hbpc_dask.output.recorder import Recorder
from hbpc_dask.output.steps import Accepted
from hbpc_dask.stepping.blocks import computing
from hbpc_dask.stepping.job import Job, RestartState
from hbpc_dask.stepping.stepper import Stepper, shorter_step_may_mend
from hbpc_dask.stepping.watch import CRAWLING_REJECTIONS, CRAWLING_SHARE

PAUSE_SECONDS = 0.05
"""Python sees Ctrl-C only between calls."""
CRAWLS = "its trace or the exact derivatives keep failing at t={:g}"

NO_BLOCKS, _NO_TRIES = np.zeros((0, SAMPLE_SIZE)), np.zeros((0, len(Try.kinds)))


def joined(logs: list[Array]) -> Array:
    return logs[0] if len(logs) == 1 else np.concatenate(logs)


class CompiledLevels:
    """What the compiled runners share. They differ in how a window ends."""

    def __init__(self, job: Job, restart: RestartState, levels: range, depth: int) -> None:
        self.job, self.levels, self.stepper = job, levels, Stepper(restart.control)
        self.progress = restart.progress.copy()
        self.recorder = Recorder(job, self.progress)
        self._taken_back, self._ticks = 0, 1
        with computing(job):
            kernel = job.kernel()
            assert isinstance(kernel, EngineKernel)
            self.kernel = kernel
            self._lay_out(depth)
            self._load(restart)
            self._events = self._linked_events() if job.compiles_triggers and levels.stop > job.k_max else None

    def __del__(self) -> None:
        if hasattr(self, "_memory"):
            self._blueprint.give_back(self._memory)

    def _lay_out(self, depth: int) -> None:
        job, kernel = self.job, self.kernel
        shape, keeps_levels = (kernel.s, kernel.n, kernel.width, kernel.slots), job.request.keep_levels
        self._blueprint, self._arranged = blueprint(
            job.method.coupling, job.k_max, self.levels, depth, shape, keeps_levels
        )
        self._memory, self._loop = self._blueprint.take(), entry(kernel.wavefront_unit)
        self._struct: Wavefront = self._memory.structs[0]
        struct, arrays = self._struct, self._memory.arrays
        self._ends, self._iterations = kernel.by_unknown(arrays["ends"]), arrays["iterations"]
        self._times, self._tries, self._points = arrays["out_times"], arrays["out_tries"], arrays["out_points"]
        self._trails = arrays.get("out_trails")
        self._own = self._arranged.places[: len(self.levels)], self._arranged.slots[: len(self.levels)]
        struct.kernel, struct.workspace = kernel.entry.address, kernel.address
        struct.control, struct.breakpoints = address(self.stepper.control), address(job.breakpoints)
        kernel.expect_blocks(1 if job.route.calls_python else self._arranged.groups, self.levels)

    def _linked_events(self) -> CompiledEvents:
        job, tallies = self.job, self.progress.tallies
        assert isinstance(self.kernel, SlotKernel) and job.trigger_trace is not None and tallies is not None
        events = CompiledEvents(self.kernel, job.trigger_trace, job.triggers)
        events.struct.set(control=self.stepper.control, breakpoints=job.breakpoints, schedule=job.schedule)
        self._struct.rows = min(self._struct.rows, BUFFER_BYTES // tallies.nbytes + 1)
        self._tallies = np.empty((self._struct.rows + 1, *tallies.shape))
        self._tallies[0] = tallies
        self._struct.set(events=events.address, tallies=address(self._tallies))
        return events

    def _load(self, restart: RestartState) -> None:
        if not restart.progress.n_steps and not is_bare(restart.ends[0]):
            self._ends[: self._struct.places] = restart.ends[0, ..., None]
            return
        step, point = self.stepper.copy().propose(self.job.breakpoints).interval, None
        for place, slot, end in zip(self._arranged.places, self._arranged.slots, restart.ends, strict=True):
            if is_bare(end) and step and (point is None or restart.progress.n_steps):
                point = self.kernel.point(step.first, end[Y], step.h)
            self._ends[place, ..., slot] = point if is_bare(end) and step else end

    def _ends_by_level(self, rows: slice = slice(None)) -> Array:
        return self._ends[self._own[0], rows, :, self._own[1]]

    def _iterations_by_level(self) -> Array:
        return self._iterations[self._own].astype(np.int64)

    def _call(self, next_output: float, deadline: float) -> bool:
        """Returns whether the loop has only paused. It is given as many ticks as fit between two pauses."""
        struct, before = self._struct, time.time()
        struct.pause_at, struct.next_output = struct.tick + self._ticks, next_output
        if is_paused := bool(self.kernel.call(self._loop, self._memory.address, 0)):
            now = time.time()
            if now - before > PAUSE_SECONDS:
                self._ticks = max(self._ticks // 2, 1)
            elif struct.tick == struct.pause_at:
                self._ticks *= 2
            struct.is_due = now > deadline
        return is_paused

    def _collect(self, *, is_empty: bool) -> Array:
        """Record the steps of a call, and return its tries. A failure counts once the steps before it are through."""
        struct, progress = self._struct, self.progress
        self.kernel.use_own_memory()
        progress.last_level, first = struct.last_level, progress.n_steps
        log = self._tries[: struct.tested].copy() if self.job.adaptive else _NO_TRIES
        roots, decided = self._events.take_log() if self._events else None, struct.accepted - struct.is_undecided
        setback = self._keep(0, decided, roots) or self._keep(decided, struct.accepted, None)
        if isinstance(setback, Exception):
            log = self._take_back(progress.n_steps - first, setback, log)
        elif setback:
            log = self._up_to(progress.n_steps - first, log)
            self._go_back(setback, control.AFTER_RESET)
        elif struct.is_undecided and not progress.over:  # Nothing has come of it, but the later steps are gone.
            _, h, end = self._times[decided].tolist()
            self._go_back(Restart(end, h, self._points[decided, -1]), control.AFTER_RESET)
        elif is_empty and struct.failure and not progress.over:
            progress.failure = self._failure()
        if self._events:
            self._tallies[0], struct.is_undecided = progress.tallies, False
        progress.n_rejected += struct.rejected
        struct.accepted = struct.tested = struct.rejected = 0
        return log

    def _failure(self) -> Failure:
        struct, error = self._struct, self.kernel.raised(self._struct.raised)
        place = struct.failed_start, struct.failed_number, struct.failed_level
        if not isinstance(error, Exception):
            return Failure(REASONS[struct.failure], *place, hopeless=self.job.adaptive)
        is_hopeless = self.job.adaptive and isinstance(error, StageFailure)
        return dataclasses.replace(Failure.caught(error, *place), hopeless=is_hopeless)

    def _check_for_crawling(self, log: Array) -> None:
        """End the run if steps keep failing outright and get nowhere, as where an exact derivative is infinite."""
        progress = self.progress
        if len(log) < CRAWLING_REJECTIONS or progress.over or self._struct.error < math.inf or not self.job.trace:
            return
        is_stuck = abs(progress.t - log[0, 0]) < 1e-3 * abs(self.job.problem.t_span[1] - progress.t)
        if is_stuck and len(log) - log[:, 2].sum() >= max(CRAWLING_REJECTIONS, CRAWLING_SHARE * len(log)):
            place = progress.t, progress.n_steps, 0
            if self.job.trace.reduction:  # No other backend can go on.
                progress.failure = Failure(NO_CONVERGENCE, *place, hopeless=True)
            else:
                progress.failure = Failure.caught(Mismatch(CRAWLS.format(progress.t)), *place)

    def _keep(self, first: int, last: int, roots: Array | None) -> Exception | Restart | None:
        """Record these steps, with the log of their `roots` if the loop has found those.

        If one of them makes that fail, record those before it, and return why. If Python resets, return the restart.
        """
        if first == last or self.progress.over:
            return None
        size, trails, found = self.job.size, None, None
        if self._trails is not None:
            numbers = self.progress.n_steps + np.arange(last - first)
            trails = self._trails[numbers % len(self._trails), :, :size]
        if roots is not None:
            log = roots[slice(*roots[:, OWNER].searchsorted([first, last]))].copy()
            log[:, OWNER] -= first
            found = Found(last - first, log, self._tallies[last].copy())
        try:
            steps = Accepted(self._times[first:last], self._points[first:last, ..., :size], trails)
            return self.recorder.record(steps, self.kernel, found)
        except Exception as error:
            if last - first == 1 or isinstance(error, Mismatch):
                return error
            middle = (first + last) // 2
            return self._keep(first, middle, roots) or self._keep(middle, last, roots)

    def _up_to(self, steps: int, log: Array) -> Array:
        """The tries up to the end of so many steps. The later ones no longer count."""
        log = log[: np.flatnonzero(log[:, 2])[steps - 1] + 1] if self.job.adaptive else log
        self._struct.rejected = int(np.count_nonzero(log[:, 2] == 0))
        return log

    def _take_back(self, row: int, why: Exception, log: Array) -> Array:
        """Reject the step in `row`, which could not be recorded, or else end the run. Returns the tries up to it."""
        progress, (start, h, _) = self.progress, self._times[row].tolist()
        failure = Failure.caught(why, start, progress.n_steps, self.job.k_max)
        if not (self.job.adaptive and shorter_step_may_mend(why)):
            progress.failure = failure
            return log
        log = self._up_to(row + 1, log)
        log[-1, 2] = 0
        self._struct.rejected += 1
        if decision(math.inf, True, start, h) != RETRY:
            progress.failure = dataclasses.replace(failure, hopeless=True)
        self._go_back(Restart(start, h, self._points[row, 0, :, : self.job.size]), math.inf)
        return log

    def _go_back(self, restart: Restart, error: float) -> None:
        """Empty the pipeline, and go on from there. The `error` is for the control."""
        control.reject(self.stepper.control, self.progress.n_steps, restart.t, restart.h, error)
        self._ends[: self._struct.places] = restart.point[..., None]
        self._struct.failure, self._taken_back = UNDER_WAY, self.progress.n_steps + 1
        self._memory.arrays["active"][:] = 0
        self._ticks = 1
