"""Sharing a small system's levels among lanes on threads, for as long as that pays.

With fixed steps, any number of them gives the same bits. So each window takes the way that was last seen to be quicker.
"""

from __future__ import annotations

import concurrent.futures
import dataclasses
import math
import threading
import time
from collections.abc import Callable

import numpy as np

from hbpc_dask.core.signals import CalledOff
from hbpc_dask.method.stages.protocol import Kernel
from hbpc_dask.output.recorder import Recorder
from hbpc_dask.stepping.job import Job, RestartState
from hbpc_dask.stepping.layout import Layout, even_layout, receivers_of
from hbpc_dask.stepping.rings import Ring
from hbpc_dask.stepping.stepper import Stepper
from hbpc_dask.stepping.wavefront.lane import CompiledLane, Surroundings, ring_sizes
from hbpc_dask.stepping.wavefront.whole import WholeWavefront
from hbpc_dask.stepping.windows import LaneOutcome, close_window

FIRST_BLOCKS = 1 << 14
"""One thread begins with so many blocks, a few milliseconds' worth, to learn how long a step takes."""
LEAST_SECONDS = 5e-3
"""Less work does not pay for setting lanes up."""
LONGEST_REST = 64


class LanesOnThreads:
    def __init__(self, alone: WholeWavefront, restart: RestartState, threads: int) -> None:
        self._job, self._alone, self._restart = alone.job, alone, restart
        self._layout = even_layout(alone.job.coupling, alone.job.k_max, threads)
        self._is_behind = False
        """Whether the threads have gone on without `_alone`."""
        self._step_seconds = math.nan
        self._rest, self._resting = 1, 0

    @property
    def kernel(self) -> Kernel:
        return self._alone.kernel

    @property
    def recorder(self) -> Recorder:
        return self._alone.recorder

    def run(self, tries: int, seconds: float = math.inf) -> LaneOutcome:
        assert self._job.n_steps is not None
        before, started = self._restart.progress.n_steps, time.perf_counter()
        pays = min(tries, self._job.n_steps - before) * self._step_seconds > LEAST_SECONDS and self._resting <= 0
        outcome = self._together(tries, seconds) if pays else self._on_one_thread(tries, seconds)
        self._restart = close_window([outcome]).restart
        step_seconds = (time.perf_counter() - started) / max(self._restart.progress.n_steps - before, 1)
        if not pays:
            self._step_seconds, self._resting = step_seconds, self._resting - 1
        elif step_seconds < self._step_seconds:
            self._rest = 1
        else:
            self._resting, self._rest = self._rest, min(4 * self._rest, LONGEST_REST)
        return outcome

    def _on_one_thread(self, tries: int, seconds: float) -> LaneOutcome:
        if self._is_behind:
            self._alone, self._is_behind = WholeWavefront(self._job, self._restart), False
        if math.isnan(self._step_seconds) and seconds < math.inf:
            tries = min(tries, FIRST_BLOCKS // (self._job.k_max + 1) + self._job.k_max)
        return self._alone.run(tries, seconds)

    def _together(self, tries: int, seconds: float) -> LaneOutcome:
        """The lanes last for one window. This thread has the top one, which records."""
        self._is_behind = True
        raised: list[BaseException] = []

        def stop_if_asked() -> None:
            if raised:
                raise raised[0]

        *lower, top = _lanes(self._job, self._restart, self._layout, self.kernel, stop_if_asked)
        with concurrent.futures.ThreadPoolExecutor(len(lower), "hbpc-lane") as pool:
            try:
                pending = [pool.submit(_window_and_end, lane, raised, tries, seconds) for lane in lower]
                last = top.run(tries)
                top.call_off()
                top.run_out()
                outcomes = [*(each.result() for each in pending), last]
            finally:
                raised.append(CalledOff())
        return _as_one(outcomes)


def _lanes(
    job: Job, restart: RestartState, layout: Layout, kernel: Kernel, check: Callable[[], None]
) -> list[CompiledLane]:
    incoming: list[dict[str, Ring]] = [{} for _ in layout]
    outgoing: list[dict[str, Ring]] = [{} for _ in layout]
    sizes = ring_sizes(job, kernel, layout)
    for index in range(len(layout)):
        for topic, receiver in receivers_of(index, len(layout)).items():
            outgoing[index][topic] = incoming[receiver][topic] = Ring(sizes[topic], threading.Semaphore(0))
    surroundings = [Surroundings(own, others, check, True) for own, others in zip(incoming, outgoing, strict=True)]
    return [CompiledLane(job, restart.of(layout[i]), layout, i, each) for i, each in enumerate(surroundings)]


def _window_and_end(lane: CompiledLane, raised: list[BaseException], tries: int, seconds: float) -> LaneOutcome:
    """The lanes above need some of its later ticks to finish the window. What it raises, the others raise too."""
    try:
        outcome = lane.run(tries, seconds)
        lane.run_out()
    except BaseException as error:
        raised.append(error)
        raise
    return outcome


def _as_one(outcomes: list[LaneOutcome]) -> LaneOutcome:
    window, efforts, count = close_window(outcomes), [outcome.effort for outcome in outcomes], len(outcomes)
    seconds = np.concatenate([effort.seconds for effort in efforts]) / count
    effort = efforts[-1]._replace(levels=range(len(seconds)), seconds=seconds, iterations=window.iterations)
    effort = effort._replace(threads=count, waited=sum(each.waited for each in efforts) / count)
    stepper = Stepper(window.restart.control)
    return dataclasses.replace(outcomes[-1], effort=effort, ends=window.restart.ends, stepper=stepper)
