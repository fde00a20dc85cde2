"""The `Runner` of the compiled loop for a lane among others. engine/wavefront/neighbours.py has the protocol."""

from __future__ import annotations

import ctypes
import functools
import math
import sys
import time
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.machine import ThreadTimes, seconds_queued, thread_times
from hbpc_dask.engine.kernel import EngineKernel
from hbpc_dask.engine.state import MOOT
from hbpc_dask.engine.wavefront.messages import Channel, Neighbours
from hbpc_dask.jit.callbacks import Failures, callback
from hbpc_dask.jit.memory import aligned_zeros
from hbpc_dask.jit.structs import address
from hbpc_dask.method import control
from hbpc_dask.method.point import ROWS, Y
from hbpc_dask.method.stages.failure import Failure
from hbpc_dask.method.stages.protocol import Kernel
from hbpc_dask.stepping.blocks import computing
from hbpc_dask.stepping.job import Job, RestartState
from hbpc_dask.stepping.lane import Links, result_lag
from hbpc_dask.stepping.layout import BASE, RESULT, STAGES, Layout, depth_of, result_delay, slots_of
from hbpc_dask.stepping.rings import Ring, RingSize
from hbpc_dask.stepping.stepper import Stepper, StepResult
from hbpc_dask.stepping.watch import Effort
from hbpc_dask.stepping.wavefront.levels import CompiledLevels, joined
from hbpc_dask.stepping.windows import MAX_SAMPLED_BLOCKS, LaneOutcome

SPIN_SECONDS = 2e-3
"""Waking a thread takes up to a tenth of a millisecond, which matters little beside a longer wait."""
MOST_QUEUED = 0.3
"""A lane that waits for a core for more than this share of the time leaves its core to others while it waits."""
LOOK_SECONDS = 0.05
"""A lane that sleeps looks so often whether it is to stop."""
PICKLE_BYTES = 1024
"""A pickled message takes no more beside its arrays, unless it has an exception."""
UP_TO_Y, FROM_Y = Y % ROWS + 1, -Y
"""Of a point's rows, so many are I, İ and Y; and so many are Y, F and Ḟ."""
LONG_AGO = -(1 << 60)


class Surroundings(NamedTuple):
    """How a lane reaches its neighbours. The rings are by topic."""

    links: Links
    incoming: dict[str, Ring]
    outgoing: dict[str, Ring]
    has_own_core: bool
    least_tries: int = 1
    """A window has so many at least."""


def ring_sizes(job: Job, kernel: Kernel, layout: Layout) -> dict[str, RingSize]:
    """By topic. No lane is further ahead of another than the lowest is of the step results."""
    row = 8 * (kernel.n * kernel.width // kernel.slots if isinstance(kernel, EngineKernel) else job.size)
    stages = (UP_TO_Y if job.condenses else ROWS) * (job.method.order // 2 - 1)
    trail = (job.k_max + 1) * job.request.keep_levels
    rows = {STAGES: 2 * ROWS + stages + trail, BASE: ROWS, RESULT: 2 * ROWS * job.adaptive}
    messages = result_lag(job, len(layout)) + 2
    return {topic: RingSize(messages, count * row + messages * PICKLE_BYTES) for topic, count in rows.items()}


class _Sleep:
    """What a lane does where a channel needs Python. It is apart from the lane, so that callbacks make no cycle."""

    def __init__(self, links: Links) -> None:
        self.links, self.seconds = links, 0.0

    def until_it_comes(self, topic: str, ring: Ring, channel: Channel) -> None:
        began = time.perf_counter()
        if ring.bell is None:
            ring.add(self.links.receive(topic))
        while ring.bell and ring.count <= channel.next:
            self.links.between_blocks()
            ring.bell.acquire(timeout=LOOK_SECONDS)
        self.seconds += time.perf_counter() - began

    def end(self, topic: str, ring: Ring, channel: Channel) -> None:
        """That of the other lane."""
        if ring.bell is None:
            self.links.send(topic, ring.packed(channel.next))
        else:
            ring.bell.release()


class CompiledLane(CompiledLevels):
    def __init__(self, job: Job, restart: RestartState, layout: Layout, index: int, surroundings: Surroundings) -> None:
        """`restart.ends` starts at the lane's first level, and includes the one above its last."""
        levels = layout[index]
        super().__init__(job, restart, levels, depth_of(job, levels))
        self._surroundings, self._is_top = surroundings, levels.stop > job.k_max
        self._sleep, self._failures = _Sleep(surroundings.links), Failures(lambda: None)
        self._heard: dict[int, Failure] = {}
        self._lane = lane = Neighbours(delay=result_delay(job, layout), accepted_number=-1, window_end=LONG_AGO)
        lane.last_number, lane.earliest_end = restart.progress.n_steps - 1, surroundings.least_tries - 1
        lane.least_tries = max(surroundings.least_tries, *(slots_of(job, each) for each in layout))
        self._struct.set(neighbours=address(lane), condenses=job.condenses)
        lane.set(methods=self.kernel.verified_methods)
        self._describe_rows()
        self._connect()
        self._set_up_timing()

    def _describe_rows(self) -> None:
        """A corrector needs no I and İ of its base. A Gauss–Seidel sweep needs only the state of the first point."""
        job, length = self.job, self._points.shape[-1]
        self._kept_ends = aligned_zeros(len(self.levels) * ROWS, length).reshape(-1, ROWS, length)
        self._kept_control = np.zeros_like(self.stepper.control)
        self._lane.set(kept_ends=self._kept_ends, kept_control=self._kept_control, control_size=self._kept_control.size)
        self._lane.row_bytes = 8 * length
        self._lane.base_rows = FROM_Y * (job.coupling.corrector_reach > 0)
        self._lane.first_rows = 1 if job.coupling.gauss_seidel else FROM_Y
        self._lane.stage_rows = UP_TO_Y if job.condenses else ROWS

    def _connect(self) -> None:
        ends = (
            (self._surroundings.incoming, self._sleep.until_it_comes, {STAGES: "from_below", BASE: "from_above"}),
            (self._surroundings.outgoing, self._sleep.end, {STAGES: "to_above", BASE: "to_below"}),
        )
        for rings, action, fields in ends:
            for topic, ring in rings.items():
                python = callback(Channel, functools.partial(action, topic, ring), self._failures)
                self._lane.set(**{(fields | {RESULT: "results"})[topic]: ring.channel(python)})
        self._lane.set(explain=self._weak_callback(CompiledLane._explain), hear=self._weak_callback(CompiledLane._hear))

    def _weak_callback(self, method: Callable[[CompiledLane], None]) -> Any:
        """A cycle would keep a large system's memory until Python next collects garbage."""
        lane = weakref.proxy(self)
        return callback(Neighbours, lambda _: method(lane), self._failures)

    def _explain(self) -> None:
        self._surroundings.links.send(STAGES, self._failure())

    def _hear(self) -> None:
        """The engine may ignore this one, and still need the last that it took."""
        self._lane.heard += 1
        self._heard = {number: failure for number, failure in self._heard.items() if number == self._struct.raised}
        self._heard[self._lane.heard] = self._surroundings.links.receive(STAGES)

    def _failure(self) -> Failure:
        return self._heard.get(self._struct.raised) or super()._failure()

    def _set_up_timing(self) -> None:
        """Blocks in SIMD slots take about as long as reading the clock."""
        self._seconds, self._counted = np.zeros((2, self.job.k_max + 1))
        self._samples = np.empty((MAX_SAMPLED_BLOCKS, 5))
        self._looked, self._queued = -math.inf, 0.0
        if sys.platform != "win32":
            self._lane.set(clock=ctypes.CDLL(None).clock_gettime, time=np.zeros(2, np.int64))
        if self._lane.clock and self.kernel.pauses:
            self._lane.set(seconds=self._seconds, counted=self._counted, samples=self._samples)
            self._lane.most_samples = MAX_SAMPLED_BLOCKS

    def call_off(self) -> None:
        """Have the top lane take no more steps. All lanes then end within a few ticks."""
        self._lane.is_over, self._struct.failure = True, MOOT
        self._memory.arrays["active"][:] = 0

    def run_out(self) -> None:
        """Go on until the top lane, which has been called off, ends all of them."""
        while not self._lane.has_ended:
            self._window(sys.maxsize, math.inf)

    def run(self, tries: int, seconds: float = math.inf) -> LaneOutcome:
        """Only the lowest lane heeds `tries` and `seconds`. The others end a window when its last try has passed."""
        lane, started, used, first = self._lane, time.time(), thread_times(), self._lane.last_number + 1
        self._iterations.fill(0.0)
        self._seconds[:] = self._counted[:] = lane.n_samples = 0
        self._sleep.seconds = lane.spun = 0.0
        with computing(self.job):
            logs = self._window(tries, started + seconds)
        ends = self._ends_by_level() if lane.has_ended else self._kept_ends[..., : self.job.size].copy()
        outcome = LaneOutcome(self._effort(started, used, first), ends, has_ended=lane.has_ended)
        if not self.levels.start:
            outcome.stepper = Stepper(self.stepper.control if lane.has_ended else self._kept_control)
        if self._is_top:
            self._add_steps(outcome, logs)
        return outcome

    def _window(self, tries: int, deadline: float) -> list[Array]:
        logs, lane, is_paused = [], self._lane, not self._lane.has_ended
        self._struct.tries_left, self._struct.is_due = tries, False
        while is_paused:
            self._surroundings.links.between_blocks()
            self._choose_spinning()
            is_paused = self._call(self._next_output() if self._is_top else math.nan, deadline)
            if lane.cut_off:
                raise self._failures.errors.pop(lane.cut_off)
            if self._is_top:
                logs.append(self._collect(is_empty=lane.is_stuck))
            if self.progress.over:
                self.call_off()
        return logs

    def _next_output(self) -> float:
        """Python must hear of the run's last step at once, as it tells the others."""
        inside = self.recorder.next_output() if self.kernel.pauses else math.nan
        return self.job.problem.t_span[1] if math.isnan(inside) else inside

    def _choose_spinning(self) -> None:
        if self._surroundings.has_own_core and self._lane.clock and (now := time.time()) > self._looked + LOOK_SECONDS:
            queued = seconds_queued()
            is_crowded = queued - self._queued > MOST_QUEUED * (now - self._looked)
            self._looked, self._queued, self._lane.spin_seconds = now, queued, 0.0 if is_crowded else SPIN_SECONDS

    def _reject(self, row: int) -> None:
        """The loop tells the lowest lane, as it does of its own rejections."""
        super()._reject(row)
        start, h, _ = self._times[row].tolist()
        self._struct.set(failed_number=self.progress.n_steps, failed_start=start, failed_h=h, error=math.inf)
        self._lane.epoch += 1
        self._lane.is_stuck = False

    def _effort(self, started: float, used: ThreadTimes, first_step: int) -> Effort:
        lane, ended, after, iterations = self._lane, time.time(), thread_times(), self._iterations_by_level()
        awake = max(ended - started - self._sleep.seconds, 1e-9)
        seconds = self._seconds[self.levels.start : self.levels.stop].copy()
        if not lane.seconds:
            seconds = max(awake - lane.spun, 0.0) / max(iterations.sum(), 1) * iterations
        blocks = self._samples[: lane.n_samples].copy()
        blocks[:, 2] += time.time() - time.monotonic()
        share, steps = seconds.sum() / awake, range(min(first_step, lane.last_number + 1), lane.last_number + 1)
        lost = share * (after.system - used.system), share * max(awake - (after.total - used.total), 0.0)
        waited = self._sleep.seconds + lane.spun
        return Effort(
            self.levels, steps, started, ended, waited, seconds, iterations, blocks, *lost, self.kernel.threads
        )

    def _add_steps(self, outcome: LaneOutcome, logs: list[Array]) -> None:
        """With what the lowest lane may not have known when it ended the window."""
        job, state, done = self.job, self.stepper.control, self.progress.n_steps
        if job.adaptive and logs:
            outcome.tries = joined(logs)
            self._check_for_crawling(outcome.tries)
        outcome.progress, outcome.chunk = self.progress.copy(), self.recorder.take()
        if self._lane.epoch and state[control.INDEX] == done:  # No step has been accepted since the last rejection.
            outcome.stepper = Stepper(state)
            outcome.stepper.retry_from = self._ends_by_level()[-1]
        elif job.adaptive:
            recent = range(max(done - int(state[control.LAG]), 0), done)
            results = (StepResult(False, number, error=control.error_of(state, number)) for number in recent)
            outcome.step_results = list(enumerate(results))
