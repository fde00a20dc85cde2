"""The `Runner` of the compiled loop for a lane among others. engine/wavefront/neighbours.py has the protocol."""

from __future__ import annotations

import functools
import math
import sys
import time
import weakref
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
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
from hbpc_dask.output.events.jump import Restart
from hbpc_dask.stepping.blocks import computing
from hbpc_dask.stepping.job import Job, RestartState
from hbpc_dask.stepping.lane import Links, result_lag, to_the_end
from hbpc_dask.stepping.layout import BASE, RESULT, STAGES, Layout, depth_of, slots_of
from hbpc_dask.stepping.rings import Ring, RingSize
from hbpc_dask.stepping.stepper import Stepper, StepResult
from hbpc_dask.stepping.wavefront.levels import CompiledLevels, joined
from hbpc_dask.stepping.wavefront.timing import LaneTiming
from hbpc_dask.stepping.windows import LaneOutcome

LOOK_SECONDS = 0.05
"""A lane that sleeps looks so often whether it is to stop."""
PICKLE_BYTES = 1024
"""A pickled message takes no more beside its arrays, unless it has an exception."""
UP_TO_Y, FROM_Y = Y % ROWS + 1, -Y
"""Of a point's rows, so many are I, İ and Y; and so many are Y, F and Ḟ."""
LONG_AGO = -(1 << 60)
READ_CHANNELS = {STAGES: "from_below", BASE: "from_above", RESULT: "results"}
WRITTEN_CHANNELS = {STAGES: "to_above", BASE: "to_below", RESULT: "results"}
"""Both name a field of `Neighbours` for each topic."""


class Surroundings(NamedTuple):
    """How a lane reaches its neighbours. The rings are by topic."""

    incoming: dict[str, Ring]
    outgoing: dict[str, Ring]
    stop_if_asked: Callable[[], None]
    """It raises if the lane is to stop."""
    has_own_core: bool
    links: Links | None = None
    """They carry the messages of rings that are not shared, and exceptions. A small system's threads have neither."""
    least_tries: int = 1
    """A window that the clock ends has so many at least."""
    by_blocks: bool = False
    """Whether the lane is to take one step at a time, and to yield after each block."""

    def send(self, topic: str, message: Any) -> None:
        assert self.links is not None
        self.links.send(topic, message)

    def receive(self, topic: str) -> Any:
        assert self.links is not None
        return self.links.receive(topic)


def ring_sizes(job: Job, kernel: Kernel, layout: Layout) -> dict[str, RingSize]:
    """By topic. No lane is further ahead of another than the lowest is of the step results."""
    row = 8 * (kernel.n * kernel.width // kernel.slots if isinstance(kernel, EngineKernel) else job.size)
    stages = (UP_TO_Y if job.condenses else ROWS) * (job.method.order // 2 - 1)
    trail = (job.k_max + 1) * job.request.keep_levels
    rows = {STAGES: 2 * ROWS + stages + trail, BASE: ROWS, RESULT: 2 * ROWS * (job.adaptive or job.may_restart)}
    messages = result_lag(job, len(layout)) + 2
    return {topic: RingSize(messages, count * row + messages * PICKLE_BYTES) for topic, count in rows.items()}


def _result_delay(job: Job, slots: list[int]) -> int:
    """In ticks, for lanes with so many slots each. The control needs each result by a certain step."""
    lag = result_lag(job, len(slots))
    return min(lag, job.coupling.useful_workers(job.k_max) - sum(slots) + len(slots)) if job.adaptive else lag


def _wait(surroundings: Surroundings, timing: LaneTiming, topic: str, ring: Ring, channel: Channel) -> None:
    """Until the channel's next message is there."""
    began = time.perf_counter()
    if ring.bell is None:
        ring.add(surroundings.receive(topic))
    while ring.bell and ring.count <= channel.next:
        surroundings.stop_if_asked()
        ring.bell.acquire(timeout=LOOK_SECONDS)
    timing.slept += time.perf_counter() - began


def _tell(surroundings: Surroundings, topic: str, ring: Ring, channel: Channel) -> None:
    """Have the reader learn of the message that the channel has just got."""
    if ring.bell is None:
        surroundings.send(topic, ring.packed(channel.next))
    else:
        ring.bell.release()


class CompiledLane(CompiledLevels):
    def __init__(self, job: Job, restart: RestartState, layout: Layout, index: int, surroundings: Surroundings) -> None:
        """`restart.ends` starts at the lane's first level, and includes the one above its last."""
        levels, by_blocks = layout[index], surroundings.by_blocks
        super().__init__(job, restart, levels, len(levels) if by_blocks else depth_of(job, levels))
        slots = [1 if by_blocks else slots_of(job, each) for each in layout]
        self._surroundings, self._is_top = surroundings, levels.stop > job.k_max
        self._failures = Failures(lambda: None)
        self._heard: dict[int, Failure] = {}
        self._lane = lane = Neighbours(delay=_result_delay(job, slots), accepted_number=-1, window_end=LONG_AGO)
        lane.set(last_number=restart.progress.n_steps - 1, most_slots=max(slots), least_tries=surroundings.least_tries)
        self._struct.set(neighbours=address(lane), condenses=job.condenses, by_blocks=by_blocks)
        lane.set(methods=self.kernel.verified_methods)
        self._describe_rows()
        times_blocks = self.kernel.pauses or by_blocks  # Those in SIMD slots take little longer than reading the clock.
        self._timing = LaneTiming(lane, job.k_max, times_blocks=times_blocks, may_spin=surroundings.has_own_core)
        self._connect()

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
        around = self._surroundings
        reading = around.incoming, functools.partial(_wait, around, self._timing), READ_CHANNELS
        writing = around.outgoing, functools.partial(_tell, around), WRITTEN_CHANNELS
        for rings, action, fields in (reading, writing):
            for topic, ring in rings.items():
                python = callback(Channel, functools.partial(action, topic, ring), self._failures)
                self._lane.set(**{fields[topic]: ring.channel(python)})
        self._lane.set(explain=self._weak_callback(CompiledLane._explain), hear=self._weak_callback(CompiledLane._hear))

    def _weak_callback(self, method: Callable[[CompiledLane], None]) -> Any:
        """A cycle would keep a large system's memory until Python next collects garbage."""
        lane = weakref.proxy(self)
        return callback(Neighbours, lambda _: method(lane), self._failures)

    def _explain(self) -> None:
        self._surroundings.send(STAGES, self._failure())

    def _hear(self) -> None:
        """The engine may ignore this one, and still need the last that it took."""
        self._lane.heard += 1
        self._heard = {number: failure for number, failure in self._heard.items() if number == self._struct.raised}
        self._heard[self._lane.heard] = self._surroundings.receive(STAGES)

    def _failure(self) -> Failure:
        return self._heard.get(self._struct.raised) or super()._failure()

    def call_off(self) -> None:
        """Have the top lane take no more steps. All lanes then end within a few ticks."""
        self._lane.is_over, self._struct.failure = True, MOOT
        self._memory.arrays["active"][:] = 0

    def run_out(self) -> None:
        """Go on until the top lane, which has been called off, ends all of them."""
        while not self._lane.has_ended:
            self.run(sys.maxsize)

    def run(self, tries: int, seconds: float = math.inf) -> LaneOutcome:
        return to_the_end(self.window(tries, seconds))

    def window(self, tries: int, seconds: float) -> Generator[None, None, LaneOutcome]:
        """It yields whenever the loop pauses. Only the lowest lane heeds `tries` and `seconds`."""
        lane, started, first, logs = self._lane, time.time(), self._lane.last_number + 1, list[Array]()
        self._struct.tries_left, self._struct.is_due = tries, False
        self._timing.begin()
        self._iterations.fill(0.0)
        with computing(self.job):
            while not lane.has_ended and self._go_on(started + seconds, logs):
                yield
        steps = range(min(first, lane.last_number + 1), lane.last_number + 1)
        threads = max(self.kernel.threads, self.recorder.threads)
        effort = self._timing.effort(self.levels, steps, started, self._iterations_by_level(), threads)
        outcome = LaneOutcome(effort, self._window_ends(), has_ended=lane.has_ended)
        if not self.levels.start:
            outcome.stepper = Stepper(self.stepper.control if lane.has_ended else self._kept_control)
        if self._is_top:
            self._add_steps(outcome, logs)
        return outcome

    def _window_ends(self) -> Array:
        if not self._lane.has_ended:
            return self._kept_ends[..., : self.job.size].copy()
        return self._ends_by_level(slice(None) if self.job.is_checkpointed else slice(Y, Y + 1))

    def _go_on(self, deadline: float, logs: list[Array]) -> bool:
        """Call the loop once, and record what it has done. Returns whether it has only paused."""
        lane = self._lane
        self._surroundings.stop_if_asked()
        with self._timing.call():
            is_paused = self._call(self._next_output() if self._is_top else math.nan, deadline)
            if lane.cut_off:
                raise self._failures.errors.pop(lane.cut_off)
            if self._is_top:
                logs.append(self._collect(is_empty=lane.is_stuck))
        if self.progress.over:
            self.call_off()
        return is_paused

    def _next_output(self) -> float:
        """Python must hear of the run's last step at once, as it tells the others."""
        inside = self.recorder.next_output() if self.kernel.pauses else math.nan
        return self.job.problem.t_span[1] if math.isnan(inside) else inside

    def _go_back(self, restart: Restart, error: float) -> None:
        """The loop tells the lowest lane, as it does of its own rejections."""
        super()._go_back(restart, error)
        self._struct.set(failed_number=self.progress.n_steps, failed_start=restart.t, failed_h=restart.h, error=error)
        self._lane.epoch += 1
        self._lane.is_stuck = False

    def _add_steps(self, outcome: LaneOutcome, logs: list[Array]) -> None:
        """With what the lowest lane may not have known when it ended the window."""
        job, state, done = self.job, self.stepper.control, self.progress.n_steps
        if job.adaptive and logs:
            outcome.tries = joined(logs)
            self._check_for_crawling(outcome.tries)
        outcome.progress, outcome.chunk = self.progress.copy(), self.recorder.take()
        if self._lane.epoch and state[control.INDEX] == done:  # No step has been accepted since the epoch began.
            outcome.stepper = Stepper(state)
            outcome.stepper.retry_from = self._ends_by_level()[-1]
        elif job.adaptive:
            recent = range(max(done - int(state[control.LAG]), 0), done)
            results = (StepResult(False, number, error=control.error_of(state, number)) for number in recent)
            outcome.step_results = list(enumerate(results))
