"""Python's side of the compiled wavefront: it lays out the levels, runs windows and records their steps."""

from __future__ import annotations

import dataclasses
import functools
import math
import time
from typing import NamedTuple, cast

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.engine.slots.kernel import SlotKernel
from hbpc_dask.engine.state import Blueprint, address
from hbpc_dask.engine.units import LOOPED, SMALL
from hbpc_dask.engine.wavefront.state import DIVERGED, INEXACT, INFINITE, NO_FAILURE, TIMES, WAVEFRONT
from hbpc_dask.engine.wavefront.threads import ThreadGroup
from hbpc_dask.functions.comparison import Mismatch
from hbpc_dask.jit.entry import entry
from hbpc_dask.method import control
from hbpc_dask.method.coupling import COUPLINGS, Coupling
from hbpc_dask.method.error_test import RETRY, decision
from hbpc_dask.method.options import HBPC, top_level
from hbpc_dask.method.point import ROWS, Y
from hbpc_dask.method.stages.failure import Failure
from hbpc_dask.method.stages.protocol import NO_CONVERGENCE, NOT_FINITE, is_bare
from hbpc_dask.output.recorder import Accepted, Recorder
from hbpc_dask.stepping.blocks import SETTLED
from hbpc_dask.stepping.job import Job, RestartState
from hbpc_dask.stepping.stepper import TOO_INEXACT, Stepper, shorter_step_may_mend
from hbpc_dask.stepping.watch import Effort
from hbpc_dask.stepping.windows import LaneOutcome

BUFFER_BYTES = 1 << 22
MAX_BLOCKS_A_CALL = 1 << 18
"""Python sees Ctrl-C only between calls."""

CRAWLING_REJECTIONS = 100
CRAWLS = "its trace or the exact derivatives keep failing at t={:g}"

_REASONS = {DIVERGED: NO_CONVERGENCE, INFINITE: NOT_FINITE, INEXACT: TOO_INEXACT}
_NO_BLOCKS, _NO_TRIES = np.zeros((0, 5)), np.zeros((0, 3))


class Arrangement(NamedTuple):
    """Which level is in which phase and slot, and where it finds its base."""

    depth: int
    groups: int
    places: Array
    slots: Array
    """Both for each level. A place is a phase of a group."""
    tables: dict[str, Array]


def arrange(coupling: Coupling, k_max: int, width: int) -> Arrangement:
    depth = max(coupling.levels_per_worker(k_max), min(2, k_max + 1))
    groups = k_max // depth // width + 1
    slot, phase = np.divmod(np.arange(k_max + 1), depth)
    places = phase * groups + slot // width
    tables = {
        name: np.zeros(depth * groups, np.int64) for name in ("present", "own_base", "source_phase", "source_above")
    }
    for level in range(k_max + 1):
        source, bit = coupling.source(level, k_max), 1 << slot[level] % width
        tables["present"][places[level]] |= bit
        if source == level:
            tables["own_base"][places[level]] |= bit
        else:
            tables["source_phase"][phase[level]] = phase[source]
            tables["source_above"][phase[level]] = slot[source] > slot[level]
    return Arrangement(depth, groups, places, slot % width, tables)


@functools.lru_cache(maxsize=16)
def _blueprint(
    method: HBPC, n: int, width: int, along_space: bool, adaptive: bool, keep_levels: bool
) -> tuple[Blueprint, Arrangement]:
    """For rows of n packs."""
    k_max, s, length = top_level(method), method.order // 2, n * width if along_space else n
    arranged = depth, groups, _, _, tables = arrange(COUPLINGS[method.coupling], k_max, 1 if along_space else width)
    shapes: dict[str, tuple[int, ...]] = {
        "points": (groups, s, ROWS, n, width),
        "times": (groups, TIMES, width),
        "ends": (depth * groups + 1, ROWS, n, width),
        "iterations": (depth * groups, width),
        "active": (groups,),
        "atol": (n, width),
    }
    output = {"out_times": (3,), "out_tries": (3,), "out_points": (s, ROWS, length)}
    trails = (k_max + 1, length) if keep_levels else (0,)
    rows = BUFFER_BYTES // (8 * sum(map(math.prod, [*output.values(), trails])))
    rows = max(1, min(rows, MAX_BLOCKS_A_CALL // (k_max + 1)))
    shapes |= {name: (rows, *shape) for name, shape in output.items()}
    shapes |= {"out_trails": (rows + groups, *trails)} if keep_levels else {}  # Also for the steps under way
    values = {
        "rows": rows,
        "trail_rows": rows + groups,
        "groups": groups,
        "last_group": groups,
        "depth": depth,
        "k_max": k_max,
        "adaptive": adaptive,
        "settles": method.k_max == "auto",
        "settled": SETTLED,
    }
    return Blueprint(WAVEFRONT, shapes, values, tables), arranged


class CompiledLane:
    """A `Runner` for all levels."""

    def __init__(self, job: Job, restart: RestartState) -> None:
        self.job, self.stepper = job, Stepper(restart.control)
        self.progress = restart.progress.copy()
        self.recorder = Recorder(job, self.progress)
        self.kernel = kernel = cast(SlotKernel, job.kernel())
        self._loop = entry(*(LOOPED if kernel.along_space else SMALL)[1])
        self._blueprint, self._arranged = _blueprint(
            job.method, kernel.n, kernel.width, kernel.along_space, job.adaptive, job.request.keep_levels
        )
        self._memory = memory = self._blueprint.take()
        self._struct = struct = memory.struct
        self._ends, self._iterations = self._by_slot(memory.arrays["ends"]), memory.arrays["iterations"]
        if kernel.along_space:  # A row has numbers to spare.
            memory.arrays["atol"].fill(1.0)
        self._by_slot(memory.arrays["atol"])[:], struct["rtol"] = job.tolerance.atol[:, None], job.tolerance.rtol
        struct["kernel"], struct["workspace"] = kernel.entry.address, kernel.address
        struct["control"] = address(self.stepper.control)
        struct["breakpoints"] = address(job.breakpoints)
        self._times, self._tries, self._points = (memory.arrays[f"out_{name}"] for name in ("times", "tries", "points"))
        self._trails = memory.arrays.get("out_trails")
        self._load(restart)
        self._threads, self._taken_back = None, 0
        most = 1 if job.adaptive or kernel.along_space else self._arranged.groups
        if most > 1 and job.trace and (threads := min(most, job.threads_here())) > 1:
            kernels = [SlotKernel(job.trace, job.method, job.accuracy) for _ in range(threads)]
            self._threads = ThreadGroup(self._loop, memory, kernels, self.stepper.control)

    def __del__(self) -> None:
        if hasattr(self, "_memory"):
            self._blueprint.give_back(self._memory)

    def _by_slot(self, packs: Array) -> Array:
        """A view with the unknowns along the last axis but one, and the blocks of a pack along the last."""
        return packs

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
        """Returns the tries of each call. The pipeline is empty after every call."""
        logs: list[Array] = []
        while tries and not self.progress.over and (not logs or time.time() <= deadline):
            # Start with short calls if steps may be wasted, as past a terminal event, or threads are yet to be tried.
            growing = max(32, 4 * self.job.k_max, self.progress.n_steps - self._taken_back)
            short = self.job.request.events or self._threads or self._taken_back
            batch = min(tries, len(self._times), growing if short else tries)
            self._begin(batch)
            alone = functools.partial(self._loop.call, self._memory.address, 0)
            if self._threads and self.job.n_steps:
                self._threads.call(min(batch, self.job.n_steps - self.progress.n_steps) + self.job.k_max // 2, alone)
            else:
                alone()
            logs.append(self._collect(is_empty=True))
            self._check_for_crawling(logs[-1])
            tries -= batch
        return logs

    def _begin(self, tries: int) -> None:
        self._struct["tries_left"] = tries
        self._struct["first_number"] = self._first_number = self.progress.n_steps

    def _collect(self, *, is_empty: bool) -> Array:
        """Record the steps of a call, and return its tries. A failure counts once the steps before it are through."""
        struct, progress = self._struct, self.progress
        self.kernel.use_own_memory()
        progress.last_level, log = (
            int(struct["last_level"]),
            self._tries[: struct["tested"]].copy() if self.job.adaptive else _NO_TRIES,
        )
        first = progress.n_steps
        if unkept := self._keep(0, int(struct["accepted"])):
            log = self._take_back(progress.n_steps - first, unkept, log)
        elif is_empty and struct["failure"] and not progress.over:
            place = float(struct["failed_start"]), int(struct["failed_number"]), int(struct["failed_level"])
            progress.failure = self._failure(*place)
        progress.n_rejected += int(struct["rejected"])
        struct["accepted"] = struct["tested"] = struct["rejected"] = 0
        return log

    def _failure(self, t: float, step: int, level: int) -> Failure:
        return Failure(_REASONS[self._struct["failure"]], t, step, level, hopeless=self.job.adaptive)

    def _check_for_crawling(self, log: Array) -> None:
        """End the run if steps keep failing outright and get nowhere, as where an exact derivative is infinite."""
        progress = self.progress
        if len(log) < CRAWLING_REJECTIONS or progress.over or self._struct["error"] < math.inf or not self.job.trace:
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
            numbers = self.progress.n_steps - self._first_number + np.arange(last - first)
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
        self._struct["failure"], self._struct["rejected"] = NO_FAILURE, len(log) - row
        if decision(math.inf, True, start, h) != RETRY:
            progress.failure = dataclasses.replace(failure, hopeless=True)
        control.reject(self.stepper.control, progress.n_steps, start, h, math.inf)
        self._ends[:], self._taken_back = self._points[row, 0, :, : self.job.size, None], progress.n_steps + 1
        self._memory.arrays["active"][:], self._first_number = 0, progress.n_steps
        self._struct["first_number"] = progress.n_steps
        return log
