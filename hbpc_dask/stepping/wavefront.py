"""The `Runner` of the compiled wavefront: it runs windows of all levels, and records their steps."""

from __future__ import annotations

import dataclasses
import functools
import math
import time

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.engine.kernel import EngineKernel
from hbpc_dask.engine.slots.kernel import SlotKernel
from hbpc_dask.engine.state import REASONS, UNDER_WAY
from hbpc_dask.engine.wavefront.state import Wavefront, blueprint
from hbpc_dask.engine.wavefront.threads import ThreadGroup
from hbpc_dask.functions.comparison import Mismatch
from hbpc_dask.jit.entry import entry
from hbpc_dask.jit.structs import address
from hbpc_dask.method import control
from hbpc_dask.method.error_test import RETRY, decision
from hbpc_dask.method.point import Y
from hbpc_dask.method.stages.failure import Failure
from hbpc_dask.method.stages.protocol import is_bare
from hbpc_dask.output.recorder import Accepted, Recorder
from hbpc_dask.stepping.blocks import SETTLED, computing
from hbpc_dask.stepping.job import Job, RestartState
from hbpc_dask.stepping.stepper import Stepper, shorter_step_may_mend
from hbpc_dask.stepping.watch import Effort
from hbpc_dask.stepping.windows import LaneOutcome

PAUSE_SECONDS = 0.05
"""Python sees Ctrl-C only between calls."""
STEPS_TIMES_SIZE, LEAST_STEPS, MOST_STEPS = 1 << 21, 16, 64
"""A window can end only where no steps overlap. That costs about two steps, and is made to happen every so many."""
CRAWLING_REJECTIONS = 100
CRAWLS = "its trace or the exact derivatives keep failing at t={:g}"

_NO_BLOCKS, _NO_TRIES = np.zeros((0, 5)), np.zeros((0, 3))


class WavefrontRunner:
    def __init__(self, job: Job, restart: RestartState) -> None:
        self.job, self.stepper = job, Stepper(restart.control)
        self.progress = restart.progress.copy()
        self.recorder = Recorder(job, self.progress)
        with computing(job):
            kernel = job.kernel()
            assert isinstance(kernel, EngineKernel)
            self.kernel = kernel
            self._lay_out()
            self._load(restart)
        self._threads, self._taken_back = None, 0
        most = self._arranged.groups if job.is_unrolled and not job.adaptive else 1
        if most > 1 and job.trace and (threads := min(most, job.threads_here())) > 1:
            kernels = [SlotKernel(job.trace, job.method, job.accuracy) for _ in range(threads)]
            self._threads = ThreadGroup(self._loop, self._memory, kernels, self.stepper.control)

    def __del__(self) -> None:
        if hasattr(self, "_memory"):
            self._blueprint.give_back(self._memory)

    def _lay_out(self) -> None:
        job, kernel = self.job, self.kernel
        shape = kernel.s, kernel.n, kernel.width, kernel.slots
        self._blueprint, self._arranged = blueprint(job.method.coupling, job.k_max, shape, job.request.keep_levels)
        self._memory, self._loop = self._blueprint.take(), entry(kernel.wavefront_unit)
        self._struct: Wavefront = self._memory.structs[0]
        struct, arrays = self._struct, self._memory.arrays
        self._ends, self._iterations = kernel.by_unknown(arrays["ends"]), arrays["iterations"]
        self._times, self._tries, self._points = arrays["out_times"], arrays["out_tries"], arrays["out_points"]
        self._trails = arrays.get("out_trails")
        struct.kernel, struct.workspace = kernel.entry.address, kernel.address
        struct.control, struct.breakpoints = address(self.stepper.control), address(job.breakpoints)
        struct.settled = SETTLED if job.method.k_max == "auto" else 0.0
        struct.drains_every = min(max(STEPS_TIMES_SIZE // job.size, LEAST_STEPS), MOST_STEPS)
        kernel.expect_blocks(1 if job.route.calls_python else self._arranged.groups)

    def _load(self, restart: RestartState) -> None:
        if not restart.progress.n_steps and not is_bare(restart.ends[0]):
            self._ends[:] = restart.ends[0, ..., None]
            return
        step, point = self.stepper.copy().propose(self.job.breakpoints).interval, None
        for place, slot, end in zip(self._arranged.places, self._arranged.slots, restart.ends, strict=True):
            if is_bare(end) and step and (point is None or restart.progress.n_steps):
                point = self.kernel.point(step.first, end[Y], step.h)
            self._ends[place, ..., slot] = point if is_bare(end) and step else end

    def run(self, tries: int, seconds: float = math.inf) -> LaneOutcome:
        started, first = time.time(), self.progress.n_steps
        self._iterations.fill(0.0)
        with computing(self.job):
            logs = self._window(tries, started + seconds)
        ended, (_, _, places, slots, _) = time.time(), self._arranged
        iterations = self._iterations[places, slots].astype(np.int64)
        shares = (ended - started) / max(sum(iterations.tolist()), 1) * iterations
        steps, threads = range(first, self.progress.n_steps), len(self._threads or ()) or self.kernel.threads
        effort = Effort(
            range(len(places)), steps, started, ended, 0.0, shares, iterations, _NO_BLOCKS, 0.0, 0.0, threads
        )
        outcome = LaneOutcome(effort, self._ends[places, ..., slots], self.stepper.copy(), self.progress.copy())
        outcome.chunk = self.recorder.take()
        outcome.tries = (logs[0] if len(logs) == 1 else np.concatenate(logs)) if self.job.adaptive and logs else None
        return outcome

    def _window(self, tries: int, deadline: float) -> list[Array]:
        """Returns the steps that were tested, in several tables."""
        logs: list[Array] = []
        while tries and not self.progress.over and (not logs or time.time() <= deadline):
            batch = tries if self.kernel.pauses else self._batch(tries)
            new = self._drive(batch, deadline)
            self._check_for_crawling(new[0] if len(new) == 1 else np.concatenate(new))
            logs += new
            tries -= batch
        return logs

    def _batch(self, tries: int) -> int:
        """The tries of a call that cannot pause. They start few if steps may be wasted, or threads are yet untried."""
        if self.job.request.events or self._threads or self._taken_back:
            tries = min(tries, max(32, 4 * self.job.k_max, self.progress.n_steps - self._taken_back))
        return min(tries, len(self._times))

    def _drive(self, tries: int, deadline: float) -> list[Array]:
        """Call the loop, and record its steps whenever it pauses, until the pipeline is empty."""
        struct, logs, is_paused, ticks = self._struct, [], True, 1
        struct.tries_left, struct.first_number, struct.is_due = tries, self.progress.n_steps, False
        while is_paused and not self.progress.over:
            before, struct.pause_at = time.time(), struct.tick + ticks
            struct.next_output = self.recorder.next_output() if self.kernel.pauses else math.nan
            if is_paused := self._call(tries):
                now = time.time()
                is_short = now - before < PAUSE_SECONDS and struct.tick == struct.pause_at
                ticks, struct.is_due = 2 * ticks if is_short else max(ticks // 2, 1), now > deadline
            logs.append(self._collect(is_empty=not is_paused))
        return logs

    def _call(self, tries: int) -> bool:
        """Returns whether the loop has only paused."""
        alone = functools.partial(self.kernel.call, self._loop, self._memory.address, 0)
        if not (self._threads and self.job.n_steps):
            return bool(alone())
        self._threads.call(min(tries, self.job.n_steps - self.progress.n_steps) + self.job.k_max // 2, alone)
        return False

    def _collect(self, *, is_empty: bool) -> Array:
        """Record the steps of a call, and return its tries. A failure counts once the steps before it are through."""
        struct, progress = self._struct, self.progress
        self.kernel.use_own_memory()
        progress.last_level, first = struct.last_level, progress.n_steps
        log = self._tries[: struct.tested].copy() if self.job.adaptive else _NO_TRIES
        if unkept := self._keep(0, struct.accepted):
            log = self._take_back(progress.n_steps - first, unkept, log)
        elif is_empty and struct.failure and not progress.over:
            progress.failure = self._failure()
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
        if is_stuck and len(log) - log[:, 2].sum() >= max(CRAWLING_REJECTIONS, 0.1 * len(log)):
            progress.failure = Failure.caught(Mismatch(CRAWLS.format(progress.t)), progress.t, progress.n_steps, 0)

    def _keep(self, first: int, last: int) -> Exception | None:
        """Record these steps. If one of them makes that fail, record those before it, and return why."""
        if first == last or self.progress.over:
            return None
        size, trails = self.job.size, None
        if self._trails is not None:
            numbers = self.progress.n_steps - self._struct.first_number + np.arange(last - first)
            trails = self._trails[numbers % len(self._trails), :, :size]
        try:
            self.recorder.record(
                Accepted(self._times[first:last], self._points[first:last, ..., :size], trails), self.kernel
            )
        except Exception as error:
            if last - first == 1 or isinstance(error, Mismatch):
                return error
            return self._keep(first, (first + last) // 2) or self._keep((first + last) // 2, last)
        return None

    def _take_back(self, row: int, why: Exception, log: Array) -> Array:
        """Reject the step in `row`, which could not be recorded, or else end the run. Returns the tries up to it."""
        progress, (start, h, _) = self.progress, self._times[row].tolist()
        failure = Failure.caught(why, start, progress.n_steps, self.job.k_max)
        if not (self.job.adaptive and shorter_step_may_mend(why)):
            progress.failure = failure
            return log
        log = log[: np.flatnonzero(log[:, 2])[row] + 1]
        log[-1, 2] = 0
        self._struct.failure, self._struct.rejected = UNDER_WAY, len(log) - row
        if decision(math.inf, True, start, h) != RETRY:
            progress.failure = dataclasses.replace(failure, hopeless=True)
        control.reject(self.stepper.control, progress.n_steps, start, h, math.inf)
        self._ends[:], self._taken_back = self._points[row, 0, :, : self.job.size, None], progress.n_steps + 1
        self._memory.arrays["active"][:] = 0
        self._struct.first_number = progress.n_steps
        return log
